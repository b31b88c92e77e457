//! The sums that an agent sends up the tree.

use std::ops::Range;

use faer::{MatMut, MatRef};

use super::Agent;
use super::kernel::Kernel;
use super::system::System;
use crate::error::Result;
use crate::linalg::{axpy, dot};
use crate::newton::messages::{
    Census, Direction, Line, Model, Order, Reply, Slopes, Strain, Tuning, line_length, model_length,
};

/// Stands for infinity in a sum that must stay finite.
const UNBOUNDED: f64 = 1e200;

impl Agent<'_> {
    /// All of the reply but its images.
    pub fn reply(&mut self, order: &Order, correlation: &[f64]) -> Result<Reply> {
        match order {
            Order::Begin => Ok(Reply { sums: self.census().numbers(Census::FIELDS), ..Reply::default() }),
            Order::Slopes(order) => self.model(order, correlation),
            Order::Direction(order) => self.line(order),
        }
    }

    fn census(&self) -> Census {
        let (level, warm, columns) = (self.given_intercept, self.factors[0].is_some().into(), self.x.len() as f64);
        if !self.in_process {
            return Census { level, warm, columns, ..Census::ZERO };
        }
        let coordinates = self.penalty.penalty.coordinates();
        Census {
            level,
            warm,
            columns,
            kinked: coordinates.iter().any(|coordinate| coordinate.kinks().next().is_some()).into(),
            coupled: self.penalty.couples().into(),
            looseness: coordinates.iter().zip(&self.norms).map(|(own, norm)| (norm / own.l2).min(UNBOUNDED)).sum(),
            entries: self.columns.all.block.stored() as f64,
        }
    }

    /// Brings the gradient of the loss, the columns that take part and their curvature up to date. Returns the newest
    /// direction's inner products with the basis, if its image is wanted.
    fn renew(&mut self, order: &Slopes, correlation: &[f64]) -> Result<Vec<f64>> {
        let newest = self.factors[1].take().map(|newest| self.columns.as_active(newest));
        let overlaps = newest.map(|newest| self.system.measure(&self.hessian, &newest).1).unwrap_or_default();
        self.columns.follow(&order.slopes, correlation)?;
        if order.kernel.is_none() && self.kernel.is_some() {
            self.system.widen(&[], &self.columns.active);
            self.hessian.restore(&self.columns, &self.norms, &self.interrupt)?;
        }
        if order.kernel.as_ref().is_some_and(|kernel| !kernel.needs_blocks) {
            self.hessian.keep_diagonal();
        }
        if self.is_fresh {
            self.penalty.begin(self.tuning, &self.columns.active);
        }
        let point = [&self.x[..], &self.answer, &self.norms];
        let joining = self.recruiting.choose(&mut self.columns, &self.penalty, point, order.scans);
        if !joining.is_empty() {
            self.join(&joining, None)?;
        }
        if self.hessian.has_earned_more(&self.columns) || !joining.is_empty() || order.curvatures.is_some() {
            // Columns that have just joined lie outside the basis, where the agent's own curvature counts.
            let nominal = if joining.is_empty() || self.is_fresh { self.tuning.nominal } else { 0.0 };
            self.hessian.weigh(
                &self.columns,
                order.curvatures.as_ref(),
                Tuning { nominal, ..self.tuning },
                &self.interrupt,
            )?;
            self.system.forget_hessian();
        }
        self.penalty.tune(self.tuning, &self.norms);
        for &j in if std::mem::take(&mut self.is_fresh) { &self.columns.active } else { &joining } {
            let at = [self.x[j], self.columns.correlation[j], self.norms[j]];
            self.penalty.admit(j, at, self.columns.all.rows(), self.tuning);
        }
        Ok(overlaps)
    }

    fn model(&mut self, order: &Slopes, correlation: &[f64]) -> Result<Reply> {
        let images = self.complete(self.seat.completion(&order.joinings))?;
        let overlaps = self.renew(order, correlation)?;
        let mut answer = self.x.clone();
        let strain = self.strain(&mut answer)?;
        self.answer = answer;

        let (active, slopes) = (&self.columns.active, self.columns.picked(&self.columns.correlation));
        self.gradient =
            active.iter().zip(&slopes).map(|(&j, slope)| slope + self.penalty.slope(j, self.x[j])).collect();
        self.foresight = vec![0.0; active.len()];
        if order.foresees && !self.penalty.couples() {
            self.foresight = self.penalty.foresee(active, &self.x, &self.hessian.loss, &self.gradient);
            axpy(1.0, &self.foresight, &mut self.gradient);
        }
        let mut curvatures: Vec<f64> = active.iter().map(|&j| self.penalty.curvature(j)).collect();
        let mut sums = [vec![0.0; Model::FIELDS], strain.numbers(Strain::FIELDS)].concat();
        let gain = if let Some(order) = &order.kernel {
            axpy(order.damping, &self.hessian.norms, &mut curvatures);
            if self.kernel.is_none() {
                self.system = System::new();
            }
            let kernel = self.kernel.insert(Kernel(curvatures));
            kernel.summarize(&self.columns, &self.gradient, &order.rows, &mut sums, &self.interrupt)?
        } else {
            let (penalty, mut own) = ((curvatures, self.penalty.coupling()?), vec![active.len() as f64]);
            let curvature = if self.tuning.nominal > 0.0 {
                self.tuning.nominal.min(self.tuning.reference)
            } else {
                self.tuning.curvature
            };
            let gain = self.system.summarize(&self.hessian, penalty, curvature, &self.gradient, &mut own)?;
            own.extend(overlaps);
            self.seat.append(&own, model_length, &mut sums);
            if order.is_whole {
                self.seat.append_own(self.system.lacking() as f64, &mut sums);
            }
            self.kernel = None;
            gain
        };
        sums[..Model::FIELDS].copy_from_slice(&Model { gain, ..self.describe(&slopes)? }.numbers(Model::FIELDS));
        Ok(Reply { sums, images, ramps: Vec::new() })
    }

    /// Adds that many directions to its basis, of which some are its own, and returns their images as a reply holds them.
    fn complete(&mut self, (places, missing): (Range<usize>, usize)) -> Result<Vec<Vec<f64>>> {
        self.system.complete(&self.hessian, places.clone(), missing);
        if places.is_empty() {
            return Ok(Vec::new());
        }
        let directions = self.system.newest(missing).take(places.end).skip(places.start);
        let directions: Vec<f64> = directions.flat_map(|new| self.columns.as_read(new)).collect();
        let (block, mut images) = (&self.block().block, vec![Vec::new(); 1 + self.seat.basis()]);
        let (count, mut own) = (block.rows().count(), vec![0.0; missing * block.rows().count()]);
        let out = MatMut::from_row_major_slice_mut(&mut own, count, missing).subcols_mut(places.start, places.len());
        let directions = MatRef::from_column_major_slice(&directions, block.columns(), places.len());
        block.products(directions, out, &self.interrupt)?;
        images.push(own);
        Ok(images)
    }

    /// What the stopping rule needs to know of the answer, at which the loss has these `slopes` on the active columns.
    fn describe(&self, slopes: &[f64]) -> Result<Model> {
        let penalty = &self.penalty.penalty;
        let mut model = Model {
            columns: self.columns.active.len() as f64,
            waiting: self.recruiting.waiting as f64,
            penalty: penalty.value(&self.answer).map(|value| if value.is_finite() { value.abs() } else { 0.0 })?,
            restrained: penalty.restrains(&self.answer).into(),
            ..Model::ZERO
        };
        for (&j, &slope) in self.columns.active.iter().zip(slopes) {
            let (square, coordinate) = (self.penalty.error(j, self.answer[j], slope).powi(2), penalty.coordinates()[j]);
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
        if self.penalty.is_smooth() {
            return Ok(Strain::ZERO);
        }
        self.penalty.visit(point)?;
        let mut way = self.columns.picked(point);
        let mut strain = self.penalty.snap(point)?;
        for (way, &j) in way.iter_mut().zip(&self.columns.active) {
            *way -= point[j];
            strain.cost += self.penalty.penalty.coordinates()[j].l2 * *way * *way;
        }
        let [curved, flat] = self.hessian.energies(&way);
        // A rounded kink's curvature holds only within its width, so the root prices the way by its length alone.
        let cost = strain.cost + if self.tuning.barrier > 0.0 { 0.0 } else { curved };
        Ok(Strain { cost, way: flat.sqrt(), ..strain })
    }

    fn line(&mut self, order: &Direction) -> Result<Reply> {
        let direction = self.columns.picked(&self.direction);
        let mut line = Line {
            descent: dot(&self.foresight, &direction) - dot(&self.gradient, &direction),
            foreseen: self.foresight.iter().any(|&change| change != 0.0).into(),
            ..Line::ZERO
        };
        for (&j, &d) in self.columns.active.iter().zip(&direction) {
            line.curvature += self.penalty.penalty.coordinates()[j].l2 * d * d;
            line.size += self.norms[j] * d * d;
            line.resisted += if self.penalty.resists(j, d) { self.norms[j] * d * d } else { 0.0 };
        }
        let ramps = self.penalty.ramps(&self.x, &self.direction, order.gain)?;
        let mut end = self.x.clone();
        axpy(1.0, &self.direction, &mut end);
        let mut sums = [line.numbers(Line::FIELDS), self.strain(&mut end)?.numbers(Strain::FIELDS)].concat();
        if self.kernel.is_none() {
            let (square, known) = self.system.measure(&self.hessian, &self.remainder);
            self.seat.append(&[vec![square], known].concat(), line_length, &mut sums);
        }
        Ok(Reply { sums, ramps, images: Vec::new() })
    }
}
