//! The label holder's side: the loss, the summed predictions and the choice of each step. It knows the agents only by
//! the sums of their replies.

mod basis;
mod escape;
mod kernel;
mod model;
mod rounded;
mod scores;
mod search;
mod smoothing;
mod stopping;
mod subspace;
mod system;
mod teams;
mod weights;
mod whole;

use std::sync::Arc;

use escape::Escape;
use kernel::Kernel;
use model::LossModel;
use rounded::Rounded;
use scores::Scores;
use search::Profile;
use smoothing::Smoothing;
use stopping::{Evidence, Stopping};
use subspace::Subspace;
use system::Solution;
use teams::{crossings, pays};
use weights::Weights;

use super::messages::{
    Census, Direction, FARTHEST, IMAGES, Joining, Line, MOST_TEAMS, Model, Order, Reply, Slopes, Strain, Tuning,
    Verdict,
};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::loss::Labels;
use crate::network::Network;
use crate::progress::{Record, Status};

/// After a step shorter than this that counted on kinks, the next takes each envelope as it is.
const FORESIGHT_FAILED: f64 = 0.3;
/// The share of the rows' mean curvature that agents assume once the root has the exact one on all of their columns.
const NOMINAL: f64 = 1e-5;
/// Rounded kinks need steps that are nearly Newton's, while envelopes get by on rough ones. Up to this many columns, the
/// steps are good enough without a kernel or whole bases.
const FEW_COLUMNS: usize = 64;
/// Once the loss of all rows is this share of one row's at the start, each row is on its right side.
const SEPARATED: f64 = 0.01;
/// That holds for the answer too if its predictions are this near.
const SEPARATED_WAY: f64 = 1.0;

/// The label holder's side of a fit. It gives an order, takes in the summed reply, and gives the next.
#[derive(Debug)]
pub struct Root {
    labels: Arc<Labels>,
    scores: Scores,
    weights: Weights,
    subspace: Subspace,
    /// If set, it takes the place of the bases.
    kernel: Option<Kernel>,
    /// The round from which it is to be set and whether it is constant, and whether bases have been given up for it.
    kernel_due: Option<(usize, bool)>,
    has_switched: bool,
    in_process: bool,
    smoothing: Smoothing,
    stopping: Stopping,
    escape: Escape,
    loss_model: Box<dyn LossModel>,
    max_rounds: usize,
    /// The links of the tree, and those that each team's images cross.
    links: usize,
    columns: usize,
    /// Whether the bases could be kept whole.
    affords_whole: bool,
    crossings: Vec<usize>,
    is_warm: bool,
    /// Multipliers to start from.
    given: Option<Vec<f64>>,
    /// The agents are judging those, and their reply will say how far the kinks must be rounded.
    is_probing: bool,
    /// A typical row's curvature at the start.
    reference: f64,
    /// The last reply to slopes.
    model: (Model, Strain),
    rounds: usize,
    /// Sent over all links since the last verdict.
    numbers: usize,
    interrupt: Interrupt,
}

/// The last direction, and what became of it.
#[derive(Default)]
struct Step {
    distance: f64,
    joinings: Vec<Joining>,
    shift: bool,
    is_cautious: bool,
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
        let (rows, is_warm) = (labels.rows().clone(), start.is_some());
        let mut given = start.flatten().filter(|slopes| slopes.len() == rows.count());
        given.iter_mut().for_each(|slopes| rows.unscale(0, slopes));
        let scores = Scores::new(labels.clone());
        Ok(Self {
            is_probing: given.is_some() && scores.rounded.is_some(),
            weights: Weights::default(),
            smoothing: Smoothing::new(&scores, false),
            scores,
            stopping: Stopping::new(&labels, network.settings.tol),
            escape: Escape::default(),
            loss_model: model::of(&labels, has_intercept, is_warm),
            max_rounds: network.settings.max_rounds,
            links: network.graph.size() - 1,
            columns: 0,
            affords_whole: false,
            crossings: crossings(network),
            is_warm,
            given,
            reference: 0.0,
            model: (Model::ZERO, Strain::ZERO),
            rounds: 0,
            numbers: 0,
            subspace: Subspace::new(rows),
            kernel: None,
            kernel_due: None,
            has_switched: false,
            in_process: network.settings.in_process,
            labels,
            interrupt,
        })
    }

    /// Prepares for [`Order::Begin`], after the agents' penalties have changed. The basis stays.
    pub fn next_stage(&mut self) {
        (self.given, self.is_warm) = ((self.scores.step > 0.0).then(|| self.scores.slopes().to_vec()), true);
        self.stopping = Stopping::new(&self.labels, self.stopping.tol);
        (self.escape, self.rounds) = (Escape::default(), 0);
    }

    /// The root's part of each score's intercept.
    pub fn intercepts(&self) -> Vec<f64> {
        self.loss_model.intercepts().iter().map(|intercept| intercept + self.labels.level()).collect()
    }

    /// The loss's slopes, in the iteration's scale.
    pub fn slopes(&self) -> Vec<f64> {
        let mut slopes =
            self.scores.rounded.as_ref().map_or_else(|| self.scores.slopes().to_vec(), Rounded::dual_slopes);
        self.labels.rows().scale(0, &mut slopes);
        slopes
    }

    /// Takes in the sum of all replies to its last `order`, and returns the next.
    pub fn answer(&mut self, order: &Order, mut reply: Reply) -> Result<Order> {
        self.count_numbers(order, &reply);
        let (sums, rows) = (&mut &reply.sums[..], self.labels.rows());
        reply.images.resize(IMAGES, Vec::new());
        let of_bases = if self.subspace.is_whole() { 0 } else { MOST_TEAMS };
        reply.images[..=of_bases].iter_mut().for_each(|image| rows.unscale(0, image));
        let (mut whole, images, count) = (reply.images.remove(0), reply.images, rows.count());
        match order {
            Order::Begin => {
                whole.resize(count, 0.0);
                self.begin(Census::from_numbers(sums.to_vec()), whole)
            }
            Order::Slopes(order) => {
                let model = Model::from_numbers(take(sums, Model::FIELDS));
                self.model = (model, Strain::from_numbers(take(sums, Strain::FIELDS)));
                let parts = self.subspace.extend(&order.joinings, sums, images);
                if std::mem::take(&mut self.is_probing) {
                    return self.resume();
                } else if self.subspace.awaits_images() {
                    return Ok(self.first_slopes());
                }
                let (share, gain) = (self.loss_model.intercept_share(), self.model.0.gain);
                if let Some(kernel) = &mut self.kernel {
                    let solution = kernel.solve(sums, &self.weights.values, &*self.loss_model, gain);
                    return self.direct(solution, vec![true]);
                }
                self.subspace.weigh(&*self.loss_model, &self.weights.values, &self.interrupt)?;
                self.direct(self.subspace.solve(&parts, share, gain), self.subspace.wanted())
            }
            Order::Direction(order) => {
                let line = Line::from_numbers(take(sums, Line::FIELDS));
                let end = Strain::from_numbers(take(sums, Strain::FIELDS));
                let way = if whole.is_empty() { self.subspace.image(&order.projection, &images) } else { whole };
                let joinings =
                    if self.kernel.is_some() { Vec::new() } else { self.subspace.split(order, sums, &images) };
                drop(images);
                let is_damped = self
                    .kernel
                    .as_ref()
                    .is_some_and(|kernel| kernel.is_too_damped(self.weights.mean, line.size, line.descent));
                let step = self.step(line, end, reply.ramps.as_chunks().0, way)?;
                if is_damped && self.affords_whole {
                    self.kernel = None;
                    self.prepare_bases()?;
                    return Ok(self.slopes_order(Step { joinings: self.subspace.completions(), ..step }));
                }
                Ok(self.slopes_order(Step { joinings, ..step }))
            }
        }
    }

    fn count_numbers(&mut self, order: &Order, reply: &Reply) {
        self.numbers += self.links * (order.numbers() + reply.sums.len() + reply.ramps.len());
        for (at, image) in reply.images.iter().enumerate() {
            let own = at.checked_sub(1).filter(|_| self.subspace.bases() > 1).and_then(|team| self.crossings.get(team));
            self.numbers += image.len() * own.unwrap_or(&self.links);
        }
    }

    fn begin(&mut self, census: Census, mut predictions: Vec<f64>) -> Result<Order> {
        self.loss_model.begin(if self.is_warm { census.level } else { 0.0 }, &mut predictions);
        self.labels.shift(0, 1.0, &mut predictions);
        self.columns = census.columns as usize;
        let has_kernel = self.in_process && kernel::first_round(&self.labels, census, true).is_some();
        self.affords_whole = whole::is_affordable(self.labels.rows().count(), self.links + 1, census);
        if !(has_kernel || self.affords_whole || self.columns <= FEW_COLUMNS) {
            (self.scores.rounded, self.is_probing) = (None, false);
        }
        // A later stage is like the last.
        let due = kernel::first_round(&self.labels, census, self.scores.rounded.is_some());
        let due = due.filter(|_| self.in_process);
        let due = due.map(|round| if self.has_switched { 0 } else { round });
        (self.kernel, self.kernel_due) = (None, due.map(|round| (round, kernel::is_constant(&self.labels, census))));
        self.smoothing = Smoothing::new(&self.scores, self.is_warm && census.warm > 0.0);
        let given = self.given.take();
        if self.is_probing {
            self.smoothing.restart(f64::EPSILON);
        }
        self.scores.restart(predictions, given.clone(), self.smoothing.level(census.columns))?;
        if !self.is_probing {
            self.loss_model.fit_intercepts(&mut self.scores)?;
            self.scores.keep_rows_within(census.columns)?;
        }
        self.scores.start_duals(given);
        self.reference = Weights::typical(&self.scores);
        self.stopping.objective = self.labels.null_value();
        self.weights.is_stale = true;
        if due != Some(0) {
            self.prepare_bases()?;
        }
        Ok(self.first_slopes())
    }

    fn prepare_bases(&mut self) -> Result<()> {
        if self.scores.rounded.is_some() && self.affords_whole {
            self.subspace.keep_whole(self.links + 1, self.columns);
        }
        let (classes, count, is_kinked) =
            (self.labels.loss().profile().scores, self.labels.rows().count(), self.scores.is_smoothed());
        let has_teams = pays(count, self.columns, classes, is_kinked) || self.loss_model.wants_teams(self.columns);
        let teams = if has_teams { self.crossings.len() } else { 1 };
        self.subspace.prepare(teams, classes, self.columns, is_kinked)
    }

    /// Rounds the kinks off as far as the gaps of a warm start call for.
    fn resume(&mut self) -> Result<Order> {
        self.stopping.objective = self.scores.value()? + self.model.0.penalty;
        self.smoothing.restart(self.stopping.excess(self.evidence(0.0, 1.0)));
        self.scores.sharpen(self.smoothing.level(self.model.0.columns))?;
        self.weights.is_stale = true;
        Ok(self.first_slopes())
    }

    fn first_slopes(&mut self) -> Order {
        self.slopes_order(Step { joinings: self.subspace.completions(), ..Step::default() })
    }

    fn slopes_order(&mut self, Step { distance, mut joinings, shift, is_cautious }: Step) -> Order {
        if let Some((round, is_constant)) = self.kernel_due.take_if(|due| self.rounds >= due.0) {
            self.kernel = Some(Kernel::new(self.labels.rows().clone(), is_constant, self.scores.rounded.is_some()));
            (self.subspace, self.weights.is_stale) = (Subspace::new(self.labels.rows().clone()), true);
            self.has_switched |= round > 0;
            joinings.clear();
        }
        let curvatures = self.weights.is_stale.then(|| {
            self.subspace.forget_curvature();
            let diagonal = self.weights.renew(&self.scores);
            self.loss_model.renew(&self.scores, &self.weights, diagonal)
        });
        let slopes = self.scores.tell(self.loss_model.slopes(&self.scores));
        let is_spanned =
            self.kernel.is_none() && (self.subspace.is_whole() || self.rounds > 0 && self.subspace.is_complete());
        let tuning = Tuning {
            distance,
            reference: self.reference,
            floor: self.weights.floor,
            curvature: self.weights.mean,
            nominal: if is_spanned && self.scores.rounded.is_some() { NOMINAL * self.weights.mean } else { 0.0 },
            ..self.smoothing.tuning(&self.scores)
        };
        let kernel = self
            .kernel
            .as_ref()
            .map(|kernel| kernel.order(&self.weights.values, self.weights.mean, !self.scores.is_smoothed()));
        Order::Slopes(Box::new(Slopes {
            tuning,
            shift,
            foresees: !is_cautious,
            // A column that joins late must find its place among rounded kinks that are already sharp. But where the
            // rows can all be fitted, sharper kinks upset the slopes for a round, and far too many would join.
            scans: if self.scores.rounded.is_some() { !(shift && kernel.is_some()) } else { self.stopping.is_near },
            is_whole: self.subspace.is_whole(),
            kernel,
            joinings,
            slopes,
            curvatures,
        }))
    }

    /// Judges the round, and asks for the direction.
    fn direct(&mut self, solution: Solution, wanted: Vec<bool>) -> Result<Order> {
        let gain = solution.gain + self.loss_model.intercept_gain(&self.scores);
        let verdict = if self.rounds > 0 { Some(self.judge(gain, solution.damping)?) } else { None };
        Ok(Order::Direction(Direction {
            verdict,
            gain,
            correction: solution.correction,
            projection: solution.projection,
            wanted,
        }))
    }

    fn evidence(&self, gain: f64, damping: f64) -> Evidence {
        let ((model, strain), Scores { totals, step, .. }) = (self.model, &self.scores);
        let of_loss = self.scores.rounded.as_ref().map_or(0.0, Rounded::barrier);
        let barrier = if strain.gap > 0.0 { self.smoothing.tuning(&self.scores).barrier } else { of_loss };
        let damping = if self.kernel.is_some() || self.subspace.is_complete() { damping } else { 1.0 };
        Evidence { gain, model, strain, totals: *totals, step: *step, curvature: self.weights.mean, damping, barrier }
    }

    fn judge(&mut self, gain: f64, damping: f64) -> Result<Verdict> {
        let (evidence, loss) = (self.evidence(gain, damping), self.labels.loss().profile());
        let Evidence { model, strain, totals, .. } = evidence;
        let [primal_residual, dual_residual] = self.stopping.measure(evidence, self.rounds, || self.scores.value())?;
        let separates = strain.way < SEPARATED_WAY
            && self.stopping.objective < SEPARATED * self.labels.null_value() / self.labels.rows().count() as f64;
        let status = if self.escape.is_escaping || loss.open && separates && model.restrained == 0.0 {
            Some(Status::Unbounded)
        } else if !(gain.is_finite() && totals.slope_squares.is_finite()) {
            Some(Status::Diverged)
        } else if self.stopping.is_met && !self.escape.is_striding {
            Some(Status::Converged)
        } else if self.smoothing.is_infeasible() {
            Some(Status::Infeasible)
        } else if self.rounds >= self.max_rounds {
            Some(Status::OutOfRounds)
        } else {
            self.stopping.has_stalled(self.rounds).then_some(Status::Stalled)
        };
        let bytes = std::mem::take(&mut self.numbers) * size_of::<f64>();
        Ok(Verdict { record: Record { primal_residual, dual_residual, rho: self.smoothing.share, bytes }, status })
    }

    /// Searches the line, and sharpens the kinks once the smoothed problem is nearly solved.
    fn step(&mut self, line: Line, end: Strain, ramps: &[[f64; 3]], mut way: Vec<f64>) -> Result<Step> {
        self.rounds += 1;
        let intercept_step = self.loss_model.complete(&self.scores, &mut way);
        let descent = line.descent + self.loss_model.intercept_gain(&self.scores);
        // Longer steps after rows that run away would keep the others from coming to rest.
        let farthest = if self.escape.is_striding { 1.0 } else { FARTHEST }.min(self.loss_model.reach(&way));
        let profile = Profile { descent, curvature: line.curvature, is_foreseen: line.foreseen > 0.0, farthest, ramps };
        let distance = if descent.is_normal() && descent > 0.0 { self.scores.advance(&way, profile)? } else { 0.0 };
        self.loss_model.advance(distance, &intercept_step);
        self.kernel.iter_mut().for_each(|kernel| kernel.adapt(distance));
        let is_exact = self.kernel.is_some() || self.subspace.is_complete();
        let cancelled = if is_exact && distance >= 0.5 && self.stopping.is_slow(self.rounds) {
            way.iter().zip(self.labels.rows().roots()).map(|(way, root)| (way * root).powi(2)).sum::<f64>().sqrt()
        } else {
            f64::INFINITY
        };
        self.stopping.add_drift(distance * line.size.sqrt(), distance * cancelled);
        self.escape.observe(&self.scores, self.reference, descent, (&way, distance), line.resisted.sqrt());

        let is_blocked = profile.is_foreseen && distance < FORESIGHT_FAILED;
        let (strain, totals, step) =
            (if distance > 0.5 { end } else { self.model.1 }, self.scores.totals, self.scores.step);
        let (gain, columns) = (descent * distance.max(1.0), self.model.0.columns);
        let waits = self.scores.rounded.is_some() && self.kernel.is_some() && self.model.0.waiting > 0.0;
        let is_due = self.stopping.is_noise
            || !(is_blocked || waits) && self.smoothing.is_due(&self.scores, strain, (distance, gain));
        let can_gain = strain.moved + step * totals.shift_squares > 0.0 || self.scores.rounded.is_some();
        let shift = is_due && can_gain && self.stopping.is_too_smooth(totals, step, strain);
        if shift {
            let tolerances = self.stopping.tolerances(totals, step, strain);
            self.smoothing.shrink(&self.scores, strain, (distance, gain), tolerances);
        }
        let shift = shift || self.smoothing.widens(&self.scores, (distance, descent), columns);
        if shift {
            self.scores.sharpen(self.smoothing.level(columns))?;
            self.stopping.forget_gains();
        } else {
            self.scores.keep_rows_within(columns)?;
        }
        self.weights.review(&self.scores, &way, shift);
        // Where scores part widely, risk sets lose their curvature while its diagonal part stays.
        self.weights.is_stale |=
            (self.escape.is_striding || self.kernel.is_some()) && self.labels.loss().risk_sets().is_some();
        Ok(Step { distance, shift, is_cautious: is_blocked || self.smoothing.has_relented, joinings: Vec::new() })
    }
}
