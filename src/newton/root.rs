use std::sync::Arc;

use super::escape::Escape;
use super::knob;
use super::messages::{Census, Direction, Line, Model, Order, Reply, Slopes, Strain, Tuning, Verdict};
use super::scores::Scores;
use super::search::Profile;
use super::stopping::{Evidence, Stopping};
use super::subspace::Subspace;
use crate::admm::Network;
use crate::block::RowValues;
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{dot, sum_over};
use crate::loss::{Labels, Shape};
use crate::progress::{Record, Status};

/// The label holder's side of a fit. It gives an order, takes in the summed reply, and gives the next.
#[derive(Debug)]
pub struct Root {
    scores: Scores,
    subspace: Subspace,
    stopping: Stopping,
    escape: Escape,
    has_intercept: bool,
    tol: f64,
    max_rounds: usize,
    links: usize,
    /// The intercept that goes with centred columns and targets.
    level: f64,
    /// Multipliers to start from.
    given: Option<Vec<f64>>,
    is_warm: bool,
    /// The share of the first smoothing that is left.
    smoothing: f64,
    first_step: f64,
    /// The least distance of the predictions from the loss's domain, and the steps of the multipliers since it fell.
    nearest: (f64, usize),
    damping: f64,
    tuning: Tuning,
    /// The curvatures that the model is built on.
    curvatures: Arc<RowValues>,
    /// The last reply to slopes.
    model: (Model, Strain),
    is_noise: bool,
    is_escaping: bool,
    rounds: usize,
    numbers: usize,
    interrupt: Interrupt,
}

fn take(sums: &mut &[f64], count: usize) -> Vec<f64> {
    sums.split_off(..count).expect("a reply as long as the root's own").to_vec()
}

impl Root {
    /// `start` is set for a warm start, with the loss's earlier slopes in the iteration's scale if they are known.
    pub fn new(
        network: &Network,
        labels: Arc<Labels>,
        has_intercept: bool,
        start: Option<Option<Vec<f64>>>,
        interrupt: Interrupt,
    ) -> Result<Self> {
        let rows = labels.rows().clone();
        let is_warm = start.is_some();
        let mut given = start.flatten().filter(|slopes| slopes.len() == rows.count());
        given.iter_mut().for_each(|slopes| rows.unscale(0, slopes));
        Ok(Self {
            stopping: Stopping::new(network.loss, rows.total()),
            first_step: labels.loss().smoothing(labels.scale()) * knob("SIG", 1.0),
            scores: Scores::new(labels),
            subspace: Subspace::new(rows)?,
            escape: Escape::default(),
            has_intercept,
            tol: network.settings.tol,
            max_rounds: network.settings.max_rounds,
            links: network.graph.size() - 1,
            level: 0.0,
            given,
            is_warm,
            smoothing: 1.0,
            nearest: (f64::INFINITY, 0),
            damping: 0.0,
            tuning: Tuning::ZERO,
            curvatures: Arc::new(RowValues::none()),
            model: (Model::ZERO, Strain::ZERO),
            is_noise: false,
            is_escaping: false,
            rounds: 0,
            numbers: 0,
            interrupt,
        })
    }

    /// Prepares for [`Order::Begin`], after the agents' penalties have changed. The basis stays.
    pub fn next_stage(&mut self) {
        (self.given, self.is_warm) = ((self.scores.step > 0.0).then(|| self.scores.slopes().to_vec()), true);
        self.stopping = Stopping::new(self.scores.labels.loss().profile(), self.scores.labels.rows().total());
        (self.escape, self.is_escaping, self.rounds) = (Escape::default(), false, 0);
    }

    /// The root's part of the intercept.
    pub fn intercept(&self) -> f64 {
        self.level + self.scores.labels.level()
    }

    /// The loss's slopes, in the iteration's scale.
    pub fn slopes(&self) -> Vec<f64> {
        self.scores.scaled_slopes()
    }

    /// Takes in the sum of all replies to its last `order`, and returns the next.
    pub fn answer(&mut self, order: &Order, mut reply: Reply) -> Result<Order> {
        self.numbers += self.links * (order.numbers() + reply.numbers());
        let (sums, rows) = (&mut &reply.sums[..], self.scores.labels.rows().clone());
        if !matches!(order, Order::Slopes(_)) {
            reply.image.resize(rows.count(), 0.0);
            rows.unscale(0, &mut reply.image);
        }
        match order {
            Order::Begin => self.begin(Census::from_numbers(sums.to_vec()), reply.image),
            Order::Slopes(order) => {
                self.model =
                    (Model::from_numbers(take(sums, Model::FIELDS)), Strain::from_numbers(take(sums, Strain::FIELDS)));
                if order.tuning.length > 0.0 {
                    reply.image.resize(rows.count(), 0.0);
                    self.subspace.push(&reply.image, &sums[sums.len() - self.subspace.rank() - 1..]);
                }
                self.direct(sums)
            }
            Order::Direction(order) => {
                let (line, end) =
                    (Line::from_numbers(take(sums, Line::FIELDS)), Strain::from_numbers(take(sums, Strain::FIELDS)));
                let has_room = (self.subspace.rank() as f64) < self.model.0.columns;
                let joining = self.subspace.split(&order.projection, line.remainder, sums, has_room);
                self.step(line, end, reply.ramps.as_chunks().0, reply.image, joining)
            }
        }
    }

    fn is_kinked(&self) -> bool {
        self.first_step > 0.0
    }

    /// The floor and the mean of the rows' curvatures, with it.
    fn curvature(&self) -> (f64, f64) {
        let labels = &self.scores.labels;
        let mean = self.scores.totals.curvature / labels.rows().total();
        let floor = if self.is_kinked() {
            knob("FLA", 1e-4) * mean + knob("FLB", 1e-3) / labels.natural_step()
        } else if mean > 0.0 {
            knob("FLS", 1e-8) * mean
        } else {
            1e-3 / labels.natural_step()
        };
        (floor, mean + floor)
    }

    fn begin(&mut self, census: Census, mut predictions: Vec<f64>) -> Result<Order> {
        let labels = self.scores.labels.clone();
        self.level = match (self.has_intercept, self.is_warm) {
            (false, _) => 0.0,
            (true, false) => labels.rows().mean(labels.ideal()),
            // On a path the agents know only their own parts.
            (true, true) if self.tuning.reference > 0.0 => self.level + census.level,
            (true, true) => census.level - labels.level(),
        };
        predictions.iter_mut().for_each(|prediction| *prediction += self.level);
        self.smoothing = if self.is_warm && census.warm > 0.0 { knob("WARM", 0.03) } else { 1.0 };
        self.scores.restart(predictions, self.given.take(), self.smoothing * self.first_step)?;
        for _ in 0..if self.has_intercept { 20 } else { 0 } {
            let (slope, curvature) = (self.scores.totals.slope, self.curvature().1 * labels.rows().total());
            if slope * slope <= knob("LEV", 1e-3) * labels.rows().total() * self.scores.totals.slope_squares {
                break;
            }
            let profile = Profile { descent: slope * slope / curvature, curvature: 0.0, ramps: &[] };
            self.level -=
                slope / curvature * self.scores.advance(&vec![-slope / curvature; labels.rows().count()], profile)?;
        }
        let least = if self.is_kinked() { 0.25 / labels.natural_step() } else { 0.0 };
        self.tuning = Tuning { reference: self.curvature().1.max(least), ..Tuning::ZERO };
        (self.damping, self.nearest) =
            (if self.is_kinked() { knob("DK", 1e-6) } else { knob("DS", 1e-10) }, (f64::INFINITY, 0));
        self.stopping.objective = self.scores.value()?;
        Ok(self.slopes_order(false, true, Vec::new(), Vec::new()))
    }

    fn slopes_order(&mut self, shift: bool, refresh: bool, known: Vec<f64>, kept: Vec<f64>) -> Order {
        let mut curvatures = None;
        if refresh {
            (self.tuning.floor, self.tuning.curvature) = self.curvature();
            self.curvatures = Arc::new(self.scores.weights());
            self.subspace.forget_curvature();
            curvatures = Some(self.curvatures.clone());
            // The agents have the Gram matrix already.
            if self.curvatures.rows.is_none() && self.curvatures.values.windows(2).all(|pair| pair[0] == pair[1]) {
                (self.tuning.floor, curvatures) = (self.tuning.curvature, Some(Arc::new(RowValues::none())));
            }
        }
        self.tuning.stiffness = if self.is_kinked() { knob("STK", 0.01) } else { knob("STS", 0.01) } / self.smoothing;
        self.tuning.level = -self.scores.totals.slope * self.level_share();
        Order::Slopes(Box::new(Slopes {
            tuning: self.tuning,
            shift,
            known,
            kept,
            slopes: self.scores.news(),
            curvatures,
        }))
    }

    /// One over the intercept's curvature.
    fn level_share(&self) -> f64 {
        if self.has_intercept { (self.tuning.curvature * self.scores.labels.rows().total()).recip() } else { 0.0 }
    }

    /// Solves the small system, and judges the round.
    fn direct(&mut self, sums: &[f64]) -> Result<Order> {
        self.subspace.weigh(&self.curvatures, &self.interrupt)?;
        let (rank, level_gain) = (self.subspace.rank(), -self.tuning.level * self.scores.totals.slope);
        let pull = &sums[rank * (rank + 1)..][..rank];
        let (mut correction, mut projection, mut gain) = (vec![0.0; rank], vec![0.0; rank], self.model.0.gain);
        while rank > 0 {
            let solution = self.subspace.solve(sums, self.level_share(), self.damping);
            let found = solution.as_ref().map_or(f64::NAN, |solution| gain + dot(pull, &solution.correction));
            // Rounding errors can outweigh a small damping. Without a solution each agent takes its own step.
            if let (Some(solution), true) = (solution, found >= 0.0) {
                (correction, projection, gain) = (solution.correction, solution.projection, found);
                break;
            } else if self.damping >= 1.0 {
                break;
            }
            self.damping = (1e3 * self.damping).min(1.0);
        }
        let gain = gain + level_gain;
        let verdict = if self.rounds > 0 { Some(self.judge(gain)?) } else { None };
        self.is_noise &= self.rounds > 0;
        Ok(Order::Direction(Direction { verdict, gain, correction, projection }))
    }

    fn judge(&mut self, gain: f64) -> Result<Verdict> {
        let ((model, strain), labels, totals) = (self.model, self.scores.labels.clone(), self.scores.totals);
        let is_complete = self.subspace.rank() as f64 >= model.columns;
        let damping = if is_complete { self.damping } else { 1.0 };
        let evidence = Evidence { gain, model, totals, curvature: self.tuning.curvature, damping };
        let primal_gap = self.stopping.primal_gap(totals, self.scores.step, strain);
        self.is_noise = self.stopping.is_noise(evidence);
        let residuals = |stopping: &Stopping| {
            [primal_gap, if self.is_noise { 0.0 } else { stopping.dual_gap(evidence) }]
                .map(|gap| stopping.residual(gap))
        };
        let is_near = residuals(&self.stopping).iter().all(|&residual| residual <= self.tol);
        if is_near || self.rounds.is_power_of_two() || gain > 0.1 * self.stopping.objective || self.is_noise {
            self.stopping.objective = self.scores.value()? + model.penalty;
        }
        let [primal_residual, dual_residual] = residuals(&self.stopping);
        let (residual, loss, objective) =
            (primal_residual.max(dual_residual), labels.loss().profile(), self.stopping.objective);
        let outside = self.scores.step * totals.shift_squares.sqrt() + strain.way;
        let is_met =
            residual <= self.tol && model.waiting == 0.0 && !self.escape.is_striding && outside <= loss.clearance;
        // Once the loss of all rows is a small share of one's, each row is on its right side.
        let separates = objective < 0.01 * labels.null_value() / labels.rows().count() as f64;
        let status = if self.is_escaping || loss.open && separates && model.restrained == 0.0 {
            Some(Status::Unbounded)
        } else if !(gain.is_finite() && totals.slope_squares.is_finite()) {
            Some(Status::Diverged)
        } else if self.tol > 0.0 && is_met {
            Some(Status::Converged)
        } else if self.nearest.1 >= 30 {
            Some(Status::Infeasible)
        } else if self.rounds >= self.max_rounds {
            Some(Status::OutOfRounds)
        } else {
            (self.stopping.has_stalled(residual, self.rounds) && self.tol > 0.0).then_some(Status::Stalled)
        };
        if knob("TRACE", 0.0) > 0.0 {
            eprintln!(
                "{:3} k={:3} F={:.9e} gain={:.1e} pri={:.1e} dual={:.1e} t={:.3} sm={:.1e} damp={:.0e} act={:.0} mv={:.1e} n={}",
                self.rounds,
                self.subspace.rank(),
                self.scores.value()? + model.penalty,
                gain / objective,
                primal_residual,
                dual_residual,
                self.tuning.distance,
                self.smoothing,
                self.damping,
                totals.curvature * self.scores.step,
                (strain.moved + self.scores.step * totals.shift_squares) / objective,
                self.is_noise
            );
        }
        let bytes = std::mem::take(&mut self.numbers) * size_of::<f64>();
        Ok(Verdict { record: Record { primal_residual, dual_residual, rho: self.smoothing, bytes }, status })
    }

    /// Searches the line, and lets the multipliers follow once the smoothed problem is nearly solved.
    fn step(
        &mut self,
        line: Line,
        end: Strain,
        ramps: &[[f64; 3]],
        mut way: Vec<f64>,
        (known, length): (Vec<f64>, f64),
    ) -> Result<Order> {
        self.rounds += 1;
        let level = self.tuning.level - line.level * self.level_share();
        way.iter_mut().for_each(|way| *way += level);
        let descent = line.descent - self.tuning.level * self.scores.totals.slope;
        let profile = Profile { descent, curvature: line.curvature, ramps };
        let distance = if descent.is_normal() && descent > 0.0 { self.scores.advance(&way, profile)? } else { 0.0 };
        self.level += distance * level;
        (self.tuning.distance, self.tuning.length) = (distance, length);
        let kept = if length > 0.0 { self.subspace.make_room() } else { Vec::new() };
        let (least, most) = if self.is_kinked() {
            (knob("DKMIN", 1e-10), knob("DKMAX", 1e-2))
        } else {
            (knob("DSMIN", 1e-12), knob("DSMAX", 1e-2))
        };
        if distance < knob("TLOW", 0.3) {
            self.damping = (self.damping * knob("DUP", 10.0)).min(most);
        } else if distance > knob("THIGH", 0.8) {
            self.damping = (self.damping / knob("DDOWN", 10.0)).max(least);
        }

        let loss = self.scores.labels.loss().profile();
        if loss.fades && descent <= 1e-4 * self.scores.labels.null_value() {
            self.is_escaping =
                self.escape.observe(&self.scores, self.tuning.reference, (&way, distance), line.resisted.sqrt());
        }
        let (strain, totals) = (if distance > 0.5 { end } else { self.model.1 }, self.scores.totals);
        let moved = strain.moved + self.scores.step * totals.shift_squares;
        let outside = self.scores.step * totals.shift_squares.sqrt() + strain.way;
        let primal = self.stopping.residual(self.stopping.primal_gap(totals, self.scores.step, strain));
        let is_needed = primal > 0.5 * self.tol || outside > 0.5 * loss.clearance;
        let ratio = if self.is_kinked() { knob("RK", 0.05) } else { knob("RS", 0.05) };
        let shift = is_needed && moved > 0.0 && (descent <= ratio * moved || self.is_noise);
        if shift {
            let shrink = if self.is_kinked() { knob("SHK", 0.3) } else { knob("SHS", 0.3) };
            self.smoothing = (shrink * self.smoothing).max(1e-30);
            if self.is_kinked() {
                self.scores.shift(
                    self.first_step * self.smoothing.max(1e-7).max(1e4 * loss.precision * f64::from(!loss.by_rows)),
                )?;
            }
            self.stopping.forget_gains();
            if loss.shape == Shape::Constraint || loss.clearance.is_finite() {
                let is_far = outside > 1e-6 * self.scores.labels.scale().spread;
                self.nearest = if outside < 0.9 * self.nearest.0 || !is_far {
                    (outside, 0)
                } else {
                    (self.nearest.0, self.nearest.1 + 1)
                };
            }
        }
        let refresh = self.curvatures.rows.is_some() || shift && self.is_kinked() || self.has_drifted(&way);
        Ok(self.slopes_order(shift, refresh, known, kept))
    }

    /// Whether the curvatures are so far from the model's, overall or along the last way, that it pays to rebuild it.
    fn has_drifted(&self, way: &[f64]) -> bool {
        if let Shape::Quadratic { .. } = self.scores.labels.loss().profile().shape {
            return false;
        }
        let [change, whole, change_along, along] = sum_over(
            [self.scores.curvatures(), &self.curvatures.values, way, self.scores.labels.rows().roots()],
            #[inline(always)]
            |[new, old, way, root]| {
                let (change, least) = (root * root * (new - old).abs(), root * root * new.min(old));
                [change, least, change * way * way, least * way * way]
            },
        );
        change > knob("DRIFT", 0.1) * whole || change_along > knob("DRIFT2", 0.2) * along
    }
}
