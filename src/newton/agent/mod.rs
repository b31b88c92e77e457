//! An agent's side: its columns, its penalty and its coefficients. It knows the root only by its orders.

mod hessian;
mod penalty;
mod seat;

use std::ops::Range;

use hessian::Hessian;
use penalty::SmoothedPenalty;
pub use seat::Seat;

use super::messages::{
    Census, Direction, IMAGES, Line, MOST_TAKEN_AT_ONCE, Model, Order, Reply, Slopes, Strain, Tuning, line_length,
    model_length,
};
use crate::block::{Stacked, chunks};
use crate::error::{Result, require, require_length};
use crate::interrupt::Interrupt;
use crate::linalg::{axpy, dot};
use crate::penalty::Penalty;

/// The widest block. An agent keeps three square matrices of its columns, and factors one in most rounds.
pub const MOST_COLUMNS: usize = 2500;
/// The fewest columns that then join together. Each joining rebuilds the matrices.
const FEWEST_JOINING: usize = 32;
/// Rows of up to this many columns fill the registers so badly that a copy by columns pays.
const MOST_COPIED: usize = 16;
/// Stands for infinity in a sum that must stay finite.
const UNBOUNDED: f64 = 1e200;

/// One agent: its columns, its penalty and its coefficients.
///
/// An order is carried out by [`Self::prepare`], then [`Self::multiply`] and [`Self::correlate`] on all rows, a tile
/// at a time or at once, and then [`Self::reply`].
#[derive(Debug)]
pub struct Agent<'a> {
    block: Stacked<'a>,
    seat: Seat,
    /// The columns' squared norms, with 1 in place of 0.
    norms: Vec<f64>,
    /// The columns that could take part, and do not yet.
    resting: Vec<usize>,
    penalty: SmoothedPenalty,
    hessian: Hessian,
    /// The point of the smoothed problem, and the proximal point that is the answer.
    x: Vec<f64>,
    answer: Vec<f64>,
    /// This agent's part of the starting intercept.
    given_intercept: f64,
    /// The multipliers are yet to be guessed from a gradient.
    is_fresh: bool,
    tuning: Tuning,
    /// `Aᵀμ`.
    correlation: Vec<f64>,
    direction: Vec<f64>,
    /// What the columns are to be multiplied by, for the image of all agents and for that of its basis.
    factors: [Option<Vec<f64>>; 2],
    /// These three have only the columns that take part. The gradient includes the foresight.
    gradient: Vec<f64>,
    foresight: Vec<f64>,
    remainder: Vec<f64>,
    interrupt: Interrupt,
}

impl<'a> Agent<'a> {
    /// The penalty is on the scale of the summed loss.
    pub fn new(mut block: Stacked<'a>, seat: Seat, penalty: Penalty, interrupt: Interrupt) -> Result<Self> {
        let (size, classes) = (block.count(), block.classes());
        require(size <= MOST_COLUMNS, "the width of a block", "within the Newton solver's limit", size as f64)?;
        require_length("a penalty", penalty.coordinates().len(), size)?;
        if size <= MOST_COPIED * classes {
            block.block.store_by_column()?;
        }
        let is_small = block.is_dense() && size <= MOST_TAKEN_AT_ONCE && classes == 1;
        let gram = is_small.then(|| block.block.gram(&interrupt)).transpose()?;
        let norms = match &gram {
            Some(gram) => (0..size).map(|j| gram.diagonal(j)).collect(),
            None => block.block.norms(&interrupt)?.repeat(classes),
        };
        let penalty = SmoothedPenalty::new(penalty)?;
        let mut agent = Self {
            block,
            seat,
            resting: (0..size).filter(|&j| norms[j] > 0.0 || penalty.couples()).collect(),
            norms: norms.iter().map(|&norm| if norm > 0.0 { norm } else { 1.0 }).collect(),
            penalty,
            hessian: Hessian::new(),
            x: Vec::new(),
            answer: Vec::new(),
            given_intercept: 0.0,
            is_fresh: true,
            tuning: Tuning::ZERO,
            correlation: vec![0.0; size],
            direction: vec![0.0; size],
            factors: [None, None],
            gradient: Vec::new(),
            foresight: Vec::new(),
            remainder: Vec::new(),
            interrupt,
        };
        agent.start_from(&vec![0.0; size], 0.0)?;
        if let Some(gram) = gram {
            let columns = std::mem::take(&mut agent.resting);
            agent.hessian.widen(columns.clone(), &agent.norms, |i, j| gram.row(columns[j])[columns[i]]);
        }
        Ok(agent)
    }

    /// Sets the coefficients, and this agent's part of the intercept, before the first order.
    pub fn start_from(&mut self, coefficients: &[f64], intercept: f64) -> Result<()> {
        let has_intercepts = self.block.classes() > 1 && coefficients.len() == self.norms.len() + self.block.classes();
        let coefficients = if has_intercepts { &coefficients[..self.norms.len()] } else { coefficients };
        require_length("the starting coefficients", coefficients.len(), self.norms.len())?;
        // A constant column has no say in its coefficient.
        self.x = vec![0.0; coefficients.len()];
        self.resting.iter().chain(&self.hessian.columns).for_each(|&j| self.x[j] = coefficients[j]);
        self.x.iter_mut().zip(self.penalty.penalty.coordinates()).for_each(|(x, c)| *x = x.clamp(c.lower, c.upper));
        self.answer = self.x.clone();
        self.given_intercept = intercept + self.block.centres(coefficients)[0];
        Ok(())
    }

    /// The next order must be [`Order::Begin`].
    pub fn set_penalty(&mut self, penalty: Penalty) -> Result<()> {
        require_length("a penalty", penalty.coordinates().len(), self.x.len())?;
        self.penalty.replace(penalty)?;
        if self.penalty.couples() {
            self.resting = (0..self.x.len()).filter(|j| !self.hessian.columns.contains(j)).collect();
        }
        self.is_fresh = true;
        self.start_from(&self.answer.clone(), self.intercept(&[]))
    }

    /// With several classes, they are followed by this agent's part of each intercept, with the root's `levels`.
    pub fn coefficients(&self, levels: &[f64]) -> Vec<f64> {
        let (mut answer, classes) = (self.answer.clone(), self.block.classes());
        if classes == 1 {
            return answer;
        }
        // Where no penalty minds, only the differences between classes count, and a column's coefficients sum to zero.
        let width = answer.len() / classes;
        for own in (0..width).map(|j| (j..classes * width).step_by(width)) {
            if own.clone().all(|j| !self.penalty.resists(j, 1.0) && !self.penalty.resists(j, -1.0)) {
                let mean = own.clone().map(|j| answer[j]).sum::<f64>() / classes as f64;
                own.for_each(|j| answer[j] -= mean);
            }
        }
        let centres = self.block.centres(&answer);
        answer.extend(centres.iter().enumerate().map(|(class, centre)| levels.get(class).unwrap_or(&0.0) - centre));
        answer
    }

    /// This agent's part of the only intercept, with the root's `levels`.
    pub fn intercept(&self, levels: &[f64]) -> f64 {
        if self.block.classes() > 1 { 0.0 } else { levels.iter().sum::<f64>() - self.block.centres(&self.answer)[0] }
    }

    pub fn block(&self) -> &Stacked<'a> {
        &self.block
    }

    /// Whether an order can follow the last, so that carrying it out is safe.
    pub fn accepts(&self, last: &Order, order: &Order) -> bool {
        match (last, order) {
            (Order::Slopes(_), Order::Direction(order)) => {
                let ranks = self.seat.ranks();
                [order.correction.len(), order.projection.len()] == [ranks.iter().sum::<usize>(); 2]
                    && order.wanted.len() == 1 + ranks.len()
            }
            (Order::Begin | Order::Direction(_), Order::Slopes(order)) => {
                let Tuning { stiffness, reference, floor, curvature, .. } = order.tuning;
                let weighs = order.curvatures.as_ref().map(|given| given.values.iter().all(|&value| value >= 0.0));
                let has_remainder = self.remainder.len() == self.hessian.columns.len();
                [stiffness, reference, floor, curvature].iter().all(|&number| number > 0.0)
                    && weighs.unwrap_or(!self.is_fresh)
                    && self.seat.accepts(&order.joinings)
                    && (has_remainder || order.joinings[self.seat.basis()].length == 0.0)
            }
            _ => false,
        }
    }

    /// All steps at once.
    pub fn carry_out(&mut self, order: &Order) -> Result<Reply> {
        self.prepare(order)?;
        let (count, mut correlation) = (self.block.rows().count(), vec![0.0; self.x.len()]);
        let mut images = Self::blank_images(std::slice::from_ref(self));
        for rows in chunks(0..count, self.block.height()) {
            self.interrupt.check()?;
            for (at, image) in images.iter_mut().enumerate().filter(|(_, image)| rows.start < image.len()) {
                let rows = rows.start..rows.end.min(image.len());
                self.multiply(at, rows.clone(), &mut image[rows]);
            }
            self.correlate(order, rows, &mut correlation);
        }
        Ok(Reply { images, ..self.reply(order, &correlation)? })
    }

    pub fn prepare(&mut self, order: &Order) -> Result<()> {
        self.factors = match order {
            Order::Begin => [self.x.iter().any(|&x| x != 0.0).then(|| self.x.clone()), None],
            Order::Slopes(order) => [None, self.step(order)?],
            Order::Direction(Direction { correction, projection, wanted, .. }) => {
                self.remainder = self.hessian.direction(&self.gradient, &correction[self.seat.places()]);
                self.direction = self.spread(&self.remainder);
                self.hessian.reduce(&mut self.remainder, &projection[self.seat.places()]);
                if self.seat.copies() > 1 {
                    self.remainder = self.picked(&self.block.strongest(&self.spread(&self.remainder), &self.norms));
                }
                let remainder = wanted[1 + self.seat.basis()].then(|| self.spread(&self.remainder));
                [wanted[0].then(|| self.direction.clone()), remainder]
            }
        };
        Ok(())
    }

    fn factors_of(&self, image: usize) -> Option<&[f64]> {
        self.factors[image.min(1)].as_deref().filter(|_| image == 0 || image == 1 + self.seat.basis())
    }

    /// Whether it has a part in one of the reply's images.
    pub fn has_image(&self, at: usize) -> bool {
        self.factors_of(at).is_some()
    }

    /// Zeros for each image in which one of these agents has a part. The others are empty.
    pub fn blank_images(agents: &[Self]) -> Vec<Vec<f64>> {
        let giver = |at: usize| agents.iter().find(|agent| agent.has_image(at));
        (0..IMAGES).map(|at| vec![0.0; giver(at).map_or(0, |agent| agent.image_length(at))]).collect()
    }

    pub fn image_length(&self, at: usize) -> usize {
        self.block.rows().count() / if at > 0 { self.seat.copies() } else { 1 }
    }

    /// Writes some rows of such a part. A sparse block takes only all rows at once.
    pub fn multiply(&self, at: usize, rows: Range<usize>, image: &mut [f64]) {
        self.block.product(rows, self.factors_of(at).expect("a part in this image"), image);
    }

    /// Adds some rows' part of `Aᵀμ`, if the order has the slopes of all rows.
    pub fn correlate(&self, order: &Order, rows: Range<usize>, correlation: &mut [f64]) {
        if let Order::Slopes(order) = order
            && let Some(slopes) = order.of_all_rows()
        {
            self.block.add_transposed(rows.clone(), &slopes[rows], correlation);
        }
    }

    /// All of the reply but its images.
    pub fn reply(&mut self, order: &Order, correlation: &[f64]) -> Result<Reply> {
        match order {
            Order::Begin => {
                let census = Census {
                    level: self.given_intercept,
                    warm: self.factors[0].is_some().into(),
                    columns: self.x.len() as f64,
                };
                Ok(Reply { sums: census.numbers(Census::FIELDS), ..Reply::default() })
            }
            Order::Slopes(order) => self.model(order, correlation),
            Order::Direction(order) => self.line(order),
        }
    }

    /// From the columns that take part to all.
    fn spread(&self, values: &[f64]) -> Vec<f64> {
        let mut all = vec![0.0; self.x.len()];
        self.hessian.columns.iter().zip(values).for_each(|(&j, value)| all[j] = *value);
        all
    }

    /// The other way.
    fn picked(&self, all: &[f64]) -> Vec<f64> {
        self.hessian.columns.iter().map(|&j| all[j]).collect()
    }

    /// Moves along the last direction, and returns what joins the basis if the root lacks its image.
    fn step(&mut self, order: &Slopes) -> Result<Option<Vec<f64>>> {
        axpy(order.tuning.distance, &self.direction, &mut self.x);
        if order.shift && !self.is_fresh {
            self.penalty.visit(&self.x)?;
            self.penalty.shift(&self.norms);
        }
        self.tuning = order.tuning;
        self.penalty.set_stiffness(self.tuning, &self.norms);
        self.seat.follow(&order.joinings);
        let joining = &order.joinings[self.seat.basis()];
        if joining.length == 0.0 {
            return Ok(None);
        }
        let mut new = std::mem::take(&mut self.remainder);
        self.hessian.reduce(&mut new, &joining.known);
        new.iter_mut().for_each(|entry| *entry /= joining.length);
        if !joining.kept.is_empty() {
            self.hessian.compress(&joining.kept);
        }
        let mut new = self.spread(&new);
        for _ in 0..self.seat.copies() {
            self.hessian.push(&self.picked(&new));
            new.rotate_right(self.x.len() / self.seat.copies());
        }
        Ok(joining.needs_image().then_some(new))
    }

    /// Lets resting columns take part, and returns whether any did. Those that a kink holds wait until their gradient
    /// outweighs the others'.
    fn recruit(&mut self) -> Result<bool> {
        let error = |j: usize| self.penalty.offset(j, self.answer[j], self.correlation[j]).1.powi(2) / self.norms[j];
        let coordinates = self.penalty.penalty.coordinates();
        let may_rest = |j: usize| {
            self.x.len() > MOST_TAKEN_AT_ONCE && !self.penalty.couples() && !coordinates[j].is_smooth_at(self.x[j])
        };
        let (mut resting, mut joining): (Vec<usize>, Vec<usize>) = self.resting.iter().partition(|&&j| may_rest(j));
        if resting.iter().map(|&j| error(j)).sum::<f64>() > self.hessian.columns.iter().map(|&j| error(j)).sum() {
            let margin = |j: usize| {
                let (low, high) = coordinates[j].subgradients(self.x[j]);
                let pull = -self.correlation[j] - coordinates[j].l2 * self.x[j];
                (pull - low).min(high - pull) / self.norms[j].sqrt()
            };
            resting.sort_by(|&a, &b| margin(a).total_cmp(&margin(b)));
            joining.extend(resting.drain(..FEWEST_JOINING.max(self.hessian.columns.len() / 2).min(resting.len())));
        }
        if joining.is_empty() {
            return Ok(false);
        }
        self.resting = resting;
        let columns = [self.hessian.columns.clone(), joining].concat();
        let gram = self.block.gram(&columns, &self.interrupt)?;
        self.hessian.widen(columns, &self.norms, gram);
        Ok(true)
    }

    fn model(&mut self, order: &Slopes, correlation: &[f64]) -> Result<Reply> {
        match order.of_all_rows() {
            Some(_) => self.correlation.copy_from_slice(correlation),
            None => self.block.add_transposed_rows(&order.slopes, &mut self.correlation)?,
        }
        let settled = if std::mem::take(&mut self.is_fresh) { 0 } else { self.hessian.columns.len() };
        if self.recruit()? || order.curvatures.is_some() {
            self.hessian.weigh(&self.block, order.curvatures.as_ref(), self.tuning, &self.interrupt)?;
        }
        let columns = self.hessian.columns.clone();
        for &j in &columns[settled..] {
            self.penalty.set_multiplier(j, self.penalty.offset(j, self.x[j], self.correlation[j]).0);
        }
        let mut answer = self.x.clone();
        let strain = self.strain(&mut answer)?;
        self.answer = answer;

        let mut slopes = self.correlation.clone();
        columns.iter().zip(&self.hessian.coupling).for_each(|(&j, sum)| slopes[j] += self.tuning.level * sum);
        self.gradient = columns.iter().map(|&j| slopes[j] + self.penalty.slope(j, self.x[j])).collect();
        self.foresight = vec![0.0; columns.len()];
        if order.foresees && !self.penalty.couples() {
            self.foresight = self.penalty.foresee(&columns, &self.x, &self.hessian.loss, &self.gradient);
            axpy(1.0, &self.foresight, &mut self.gradient);
        }
        let curvature = (columns.iter().map(|&j| self.penalty.curvature(j)).collect(), self.penalty.coupling()?);
        let mut matrices = vec![columns.len() as f64];
        let gain = self.hessian.summarize(curvature, self.tuning.curvature, &self.gradient, &mut matrices)?;
        if let Some(newest) = &self.factors[1] {
            matrices.extend(self.hessian.measure(&self.picked(newest)).1);
        }
        let model = Model { gain, ..self.describe(&slopes)? };
        let mut sums = [model.numbers(Model::FIELDS), strain.numbers(Strain::FIELDS)].concat();
        self.seat.append(&matrices, model_length, &mut sums);
        Ok(Reply { sums, ..Reply::default() })
    }

    /// What the stopping rule needs to know of the answer, at which the loss has these `slopes`.
    fn describe(&self, slopes: &[f64]) -> Result<Model> {
        let (penalty, error) = (&self.penalty.penalty, |j: usize| self.penalty.offset(j, self.answer[j], slopes[j]).1);
        let mut model = Model {
            columns: self.hessian.columns.len() as f64,
            waiting: self.resting.iter().filter(|&&j| error(j) != 0.0).count() as f64,
            penalty: penalty.value(&self.answer).map(|value| if value.is_finite() { value.abs() } else { 0.0 })?,
            restrained: penalty.restrains(&self.answer).into(),
            ..Model::ZERO
        };
        for &j in &self.hessian.columns {
            let (square, coordinate) = (error(j).powi(2), penalty.coordinates()[j]);
            model.by_norm += square / self.norms[j];
            if square > 0.0 {
                model.by_l2 += (square / coordinate.l2).min(UNBOUNDED);
                model.by_l1 += (square / coordinate.l1.powi(2)).min(UNBOUNDED);
            }
            model.l1_squares += (coordinate.l1 * self.answer[j]).powi(2);
        }
        Ok(model)
    }

    /// Visits a point, and turns it into its answer.
    fn strain(&mut self, point: &mut [f64]) -> Result<Strain> {
        self.penalty.visit(point)?;
        let mut way = self.picked(point);
        let (moved, mut cost) = self.penalty.snap(point)?;
        for (way, &j) in way.iter_mut().zip(&self.hessian.columns) {
            *way -= point[j];
            cost += self.penalty.penalty.coordinates()[j].l2 * *way * *way;
        }
        let [curved, flat] = self.hessian.energies(&way);
        Ok(Strain { moved, cost: cost + curved, way: flat.sqrt() })
    }

    fn line(&mut self, order: &Direction) -> Result<Reply> {
        let direction = self.picked(&self.direction);
        let mut line = Line {
            descent: dot(&self.foresight, &direction) - dot(&self.gradient, &direction),
            foreseen: self.foresight.iter().any(|&change| change != 0.0).into(),
            level: dot(&self.hessian.coupling, &direction),
            ..Line::ZERO
        };
        for (j, (&d, coordinate)) in self.direction.iter().zip(self.penalty.penalty.coordinates()).enumerate() {
            line.curvature += coordinate.l2 * d * d;
            line.size += self.norms[j] * d * d;
            line.resisted += if self.penalty.resists(j, d) { self.norms[j] * d * d } else { 0.0 };
        }
        let (square, known) = self.hessian.measure(&self.remainder);
        let ramps = self.penalty.ramps(&self.x, &self.direction, order.gain)?;
        let mut end = self.x.clone();
        axpy(1.0, &self.direction, &mut end);
        let mut sums = [line.numbers(Line::FIELDS), self.strain(&mut end)?.numbers(Strain::FIELDS)].concat();
        self.seat.append(&[vec![square], known].concat(), line_length, &mut sums);
        Ok(Reply { sums, ramps, images: Vec::new() })
    }
}
