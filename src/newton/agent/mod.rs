//! An agent's side: its columns, its penalty and its coefficients. It knows the root only by its orders.

mod columns;
mod hessian;
mod kernel;
mod penalty;
mod recruiting;
mod replies;
mod rounded;
mod seat;
mod system;

use std::ops::Range;

use columns::Columns;
use hessian::Hessian;
pub use hessian::MOST_COLUMNS;
use kernel::Kernel;
use penalty::SmoothedPenalty;
use recruiting::Recruiting;
use seat::Seat;
use system::System;

use super::messages::{Direction, IMAGES, MOST_TAKEN_AT_ONCE, Order, Reply, Slopes, Tuning};
use crate::block::{Stacked, chunks};
use crate::error::{Result, require, require_length};
use crate::interrupt::Interrupt;
use crate::linalg::{axpy, symmetric};
use crate::network::Network;
use crate::penalty::Penalty;

/// Rows of up to this many columns fill the registers so badly that a copy by columns pays.
const MOST_COPIED: usize = 16;

/// One agent: its columns, its penalty and its coefficients.
///
/// An order is carried out by [`Self::prepare`], then [`Self::multiply`] and [`Self::correlate`] on all rows, a tile
/// at a time or at once, and then [`Self::reply`].
#[derive(Debug)]
pub struct Agent<'a> {
    columns: Columns<'a>,
    seat: Seat,
    /// The columns' squared norms, with 1 in place of 0.
    norms: Vec<f64>,
    recruiting: Recruiting,
    penalty: SmoothedPenalty,
    hessian: Hessian,
    system: System,
    /// If set, it takes the place of the system.
    kernel: Option<Kernel>,
    /// The point of the smoothed problem, and the proximal point that is the answer.
    x: Vec<f64>,
    answer: Vec<f64>,
    /// This agent's part of the starting intercept.
    given_intercept: f64,
    /// The multipliers are yet to be guessed from a gradient.
    is_fresh: bool,
    in_process: bool,
    tuning: Tuning,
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
    pub fn new(
        network: &Network,
        index: usize,
        mut block: Stacked<'a>,
        penalty: Penalty,
        interrupt: Interrupt,
    ) -> Result<Self> {
        let (size, classes) = (block.count(), block.classes());
        if size <= MOST_COPIED * classes {
            block.block.store_by_column()?;
        }
        let is_small = block.is_dense() && size <= MOST_TAKEN_AT_ONCE && classes == 1;
        let gram = is_small.then(|| block.block.gram(&interrupt)).transpose()?;
        let norms = match &gram {
            Some(gram) => (0..size).map(|j| gram.diagonal(j)).collect(),
            None => block.block.norms(&interrupt)?.repeat(classes),
        };
        let columns = Columns::new(block, (0..size).filter(|&j| norms[j] > 0.0).collect());
        let mut agent = Self {
            hessian: Hessian::new(network, &columns),
            columns,
            seat: Seat::new(index, network),
            norms: norms.iter().map(|&norm| if norm > 0.0 { norm } else { 1.0 }).collect(),
            recruiting: Recruiting::FRESH,
            penalty: SmoothedPenalty::new(size),
            system: System::new(),
            kernel: None,
            x: Vec::new(),
            answer: vec![0.0; size],
            given_intercept: 0.0,
            is_fresh: true,
            in_process: network.settings.in_process,
            tuning: Tuning::ZERO,
            direction: vec![0.0; size],
            factors: [None, None],
            gradient: Vec::new(),
            foresight: Vec::new(),
            remainder: Vec::new(),
            interrupt,
        };
        agent.set_penalty(penalty)?;
        if let Some(gram) = gram {
            let all = agent.columns.resting.clone();
            let entries = |j: usize| all[j..].iter().map(|&i| gram.row(all[j])[i]).collect::<Vec<_>>();
            agent.join(&all, Some(symmetric(all.len(), |j, column| column.copy_from_slice(&entries(j)))))?;
        }
        Ok(agent)
    }

    /// Sets the coefficients, and this agent's part of the intercept, before the first order.
    pub fn start_from(&mut self, coefficients: &[f64], intercept: f64) -> Result<()> {
        let Columns { all, active, resting, .. } = &self.columns;
        let has_intercepts = all.classes() > 1 && coefficients.len() == self.norms.len() + all.classes();
        let coefficients = if has_intercepts { &coefficients[..self.norms.len()] } else { coefficients };
        require_length("the starting coefficients", coefficients.len(), self.norms.len())?;
        // A constant column has no say in its coefficient.
        self.x = vec![0.0; coefficients.len()];
        resting.iter().chain(active).for_each(|&j| self.x[j] = coefficients[j]);
        self.x.iter_mut().zip(self.penalty.penalty.coordinates()).for_each(|(x, c)| *x = x.clamp(c.lower, c.upper));
        self.answer = self.x.clone();
        self.given_intercept = intercept + all.centres(coefficients)[0];
        Ok(())
    }

    /// The next order must be [`Order::Begin`].
    pub fn set_penalty(&mut self, penalty: Penalty) -> Result<()> {
        let size = self.norms.len();
        require_length("a penalty", penalty.coordinates().len(), size)?;
        self.penalty.replace(penalty)?;
        self.penalty.watch(&self.columns.active);
        if self.penalty.couples() {
            require(size <= MOST_COLUMNS, "the width of a block", "within the Newton solver's limit", size as f64)?;
            self.columns.resting = (0..size).filter(|j| self.columns.active.binary_search(j).is_err()).collect();
            self.hessian.keep_whole();
        }
        if self.kernel.is_some() && self.penalty.is_rounded && !self.penalty.couples() {
            // Without a basis, columns are free to rest again. A path would otherwise gather all that it has ever tried.
            let coordinates = self.penalty.penalty.coordinates();
            self.columns.rest(|j| !coordinates[j].is_smooth_at(self.answer[j]));
            self.join(&[], None)?;
        }
        (self.is_fresh, self.recruiting) = (true, Recruiting::FRESH);
        self.start_from(&self.answer.clone(), self.intercept(&[]))
    }

    /// Lets resting columns take part. `gram` is that of all that then do, if it is at hand.
    fn join(&mut self, joining: &[usize], gram: Option<faer::Mat<f64>>) -> Result<()> {
        let old = self.columns.active.clone();
        self.columns.join(joining);
        self.system.widen(&old, &self.columns.active);
        self.penalty.watch(&self.columns.active);
        self.hessian.widen(&self.columns, &self.norms, gram, &self.interrupt)
    }

    /// With several classes, they are followed by this agent's part of each intercept, with the root's `levels`.
    pub fn coefficients(&self, levels: &[f64]) -> Vec<f64> {
        let (mut answer, classes) = (self.answer.clone(), self.columns.all.classes());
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
        let centres = self.columns.all.centres(&answer);
        answer.extend(centres.iter().enumerate().map(|(class, centre)| levels.get(class).unwrap_or(&0.0) - centre));
        answer
    }

    /// This agent's part of the only intercept, with the root's `levels`.
    pub fn intercept(&self, levels: &[f64]) -> f64 {
        if self.columns.all.classes() > 1 {
            0.0
        } else {
            levels.iter().sum::<f64>() - self.columns.all.centres(&self.answer)[0]
        }
    }

    /// The columns that a round reads.
    pub fn block(&self) -> &Stacked<'a> {
        self.columns.read()
    }

    /// Whether an order can follow the last, so that carrying it out is safe.
    pub fn accepts(&self, last: &Order, order: &Order) -> bool {
        match (last, order) {
            (Order::Slopes(_), Order::Direction(order)) => {
                let ranks = self.seat.ranks();
                [order.correction.len(), order.projection.len()] == [ranks.iter().sum::<usize>(); 2]
                    && order.wanted.len() == 1 + ranks.len()
            }
            (_, Order::Slopes(order)) => {
                let Tuning { stiffness, reference, floor, curvature, barrier, steepness, reach, .. } = order.tuning;
                let weighs = order.curvatures.as_ref().map(|given| given.values.iter().all(|&value| value >= 0.0));
                let has_remainder = self.remainder.len() == self.columns.active.len();
                [stiffness, reference, floor, curvature].iter().all(|&number| number > 0.0)
                    && (barrier == 0.0 || [barrier, steepness, reach].iter().all(|&number| number > 0.0))
                    && weighs.unwrap_or(!self.is_fresh)
                    && self.seat.accepts(&order.joinings)
                    && self.seat.completion(&order.joinings).0.len() <= self.system.lacking()
                    && (has_remainder || order.joinings[self.seat.basis()].length == 0.0)
            }
            _ => false,
        }
    }

    /// All steps at once.
    pub fn carry_out(&mut self, order: &Order) -> Result<Reply> {
        self.prepare(order)?;
        let (count, mut correlation) = (self.columns.all.rows().count(), vec![0.0; self.block().count()]);
        let mut images = Self::blank_images(std::slice::from_ref(self));
        for rows in chunks(0..count, self.block().height()) {
            self.interrupt.check()?;
            for (at, image) in images.iter_mut().enumerate().filter(|(_, image)| rows.start < image.len()) {
                let rows = rows.start..rows.end.min(image.len());
                self.multiply(at, rows.clone(), &mut image[rows]);
            }
            self.correlate(order, rows, &mut correlation);
        }
        let mut reply = self.reply(order, &correlation)?;
        reply.add(Reply { images, ..Reply::default() });
        Ok(reply)
    }

    pub fn prepare(&mut self, order: &Order) -> Result<()> {
        self.factors = match order {
            Order::Begin => [self.x.iter().any(|&x| x != 0.0).then(|| self.x.clone()), None],
            Order::Slopes(order) => [None, self.step(order)?],
            Order::Direction(order) => self.direct(order),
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
        let count = self.columns.all.rows().count();
        at.checked_sub(1).map_or(count, |basis| count * self.seat.images(basis) / self.seat.copies())
    }

    /// Writes some rows of such a part. A sparse block takes only all rows at once.
    pub fn multiply(&self, at: usize, rows: Range<usize>, image: &mut [f64]) {
        self.columns.product(rows, self.factors_of(at).expect("a part in this image"), image);
    }

    /// Adds some rows' part of `Aᵀμ`, if the order has the slopes of all rows.
    pub fn correlate(&self, order: &Order, rows: Range<usize>, correlation: &mut [f64]) {
        if let Order::Slopes(order) = order
            && let Some(slopes) = order.of_all_rows()
        {
            self.block().add_transposed(rows.clone(), &slopes[rows], correlation);
        }
    }

    /// Solves its part of the system, and returns the factors of the images that are wanted.
    fn direct(&mut self, Direction { correction, projection, wanted, .. }: &Direction) -> [Option<Vec<f64>>; 2] {
        self.seat.rest();
        let columns = &self.columns;
        if let Some(kernel) = &self.kernel {
            let direction = kernel.direction(columns, &self.gradient, correction);
            self.direction = columns.spread(&direction);
            return [Some(columns.as_read(&direction)), None];
        }
        self.remainder = self.system.direction(&self.gradient, &correction[self.seat.places()]);
        self.direction = columns.spread(&self.remainder);
        let whole = wanted[0].then(|| columns.as_read(&self.remainder));
        self.system.reduce(&mut self.remainder, &projection[self.seat.places()]);
        if self.seat.copies() > 1 {
            self.remainder = columns.picked(&columns.all.strongest(&columns.spread(&self.remainder), &self.norms));
        }
        [whole, wanted[1 + self.seat.basis()].then(|| columns.as_read(&self.remainder))]
    }

    /// Moves along the last direction, and returns what joins the basis if the root lacks its image.
    fn step(&mut self, order: &Slopes) -> Result<Option<Vec<f64>>> {
        if order.tuning.distance != 0.0 {
            self.penalty.rounded.follow(&self.x, &self.direction, order.tuning.distance);
            axpy(order.tuning.distance, &self.direction, &mut self.x);
        }
        if order.shift && !self.is_fresh {
            self.penalty.visit(&self.x)?;
            self.penalty.shift(&self.norms);
        }
        self.tuning = order.tuning;
        self.seat.follow(&order.joinings);
        let Some(joining) = order.joinings.get(self.seat.basis()).filter(|joining| joining.length != 0.0) else {
            return Ok(None);
        };
        let mut new = std::mem::take(&mut self.remainder);
        self.system.reduce(&mut new, &joining.known);
        new.iter_mut().for_each(|entry| *entry /= joining.length);
        if !joining.kept.is_empty() {
            self.system.compress(&joining.kept);
        }
        self.system.push(&new);
        if self.seat.copies() > 1 {
            let mut all = self.columns.spread(&new);
            for _ in 1..self.seat.copies() {
                all.rotate_right(self.x.len() / self.seat.copies());
                self.system.push(&self.columns.picked(&all));
            }
        }
        Ok(joining.needs_image().then(|| self.columns.as_read(&new)))
    }
}
