use super::acceleration::{Acceleration, Method};
use super::escape::Escape;
use super::stopping::Stopping;
use super::{Network, Plan, Report, Steps, Survey};
use crate::local::Scan;
use crate::loss::Shape;
use crate::progress::{Record, Status};

/// The history has room for this many rounds from the start, so that a round allocates nothing.
const RESERVED_ROUNDS: usize = 1 << 16;
/// ρ aims this far above the ratio of the ways, which saves rounds on sparse graphs.
const RHO_LEAD: f64 = 1.4;
/// One window's ratio is noisy, so a step changes by at most this factor at a time.
const LARGEST_CHANGE: f64 = 10.0;
/// A smooth loss's steps grow only until the primal residual is this many times the dual one.
const SKEW: f64 = 3.0;
/// The same for a loss that fades, whose primal residual overstates the cost of the gap on its flat rows.
const FADING_SKEW: f64 = 100.0;
/// The skew alone shrinks a step to no less than this share, which is just enough to count as a change.
const DEEPEST_CUT: f64 = 0.3;
/// A change costs Anderson's method its memory, so it must be by at least this factor, or that in a nimble fit.
const LEAST_CHANGE: (f64, f64) = (3.0, 2.0);
/// The steps stay within this factor of the natural one, so that their squares remain finite.
const STEP_RANGE: f64 = 1e30;
/// A fading loss flattens about as it falls, so σ stays below this many natural steps times the objective's fall.
const FADING_RANGE: f64 = 100.0;
/// The same for ρ and σ among kinks, where a slow drift along nearly collinear columns calls for ever longer steps.
const KINKED_RANGE: f64 = 1e4;
/// The same for any other smooth loss, where longer steps would leave the agents' predictions far apart.
const SMOOTH_RANGE: f64 = 1e5;
/// A residual that has fallen to this share makes progress brisk, and the last objective stale.
const GOOD_FALL: f64 = 0.25;
/// Progress is brisk if such a fall took this many rounds.
const BRISK_ROUNDS: usize = 4;
/// The objective scales the primal residual, so it is evaluated at least this often.
const EVALUATION_PERIOD: usize = 16;
/// Within this multiple of the tolerance a smooth loss is evaluated in every round, to stop without an extra one.
const NEARLY_MET: f64 = 4.0;
/// Left-out columns are scanned when the residual has fallen to this share, since others may now be wanted, or to that
/// after a scan that found none.
const SCAN_FALL: (f64, f64) = (0.1, 1e-3);
/// They are also scanned this many rounds after the round count has doubled, in case it stalls for want of them.
const SCAN_DELAY: usize = 4;
/// A local solver's error as a share of the residual. Extrapolations amplify it.
const LOCAL_ACCURACY: f64 = 1e-4;
/// The error of a penalty's model at first, as a share of the objective. Early rounds need no better one.
const FIRST_SLACK: f64 = 1e-3;
/// That error later, as a share of the residual or the tolerance, so that it never decides the stop.
const SLACK: f64 = 1e-2;

/// Turns each round's summed report into the next plan. It holds no data, and two controllers that are given the same
/// sums make the same plans.
#[derive(Clone, Debug)]
pub struct Controller {
    survey: Survey,
    plan: Plan,
    acceleration: Acceleration,
    stopping: Stopping,
    escape: Escape,
    history: Vec<Record>,
    kept: bool,
    /// As a share of the objective. It only falls.
    slack: f64,
    /// The residual at the last evaluation of the objective.
    evaluated_at: f64,
    /// The round of the last scan of the columns, and the residual that calls for the next.
    scanned_at: (usize, f64),
}

impl Controller {
    /// `steps` are those that an earlier fit ended with.
    pub fn new(network: &Network, survey: Survey, steps: Option<Steps>) -> Self {
        let spectrum = network.spectrum;
        let balance = 1.0 / (network.graph.size() as f64 * (spectrum.smallest * spectrum.largest).sqrt());
        let steps = match (network.settings.rho, steps) {
            (Some(rho), _) => Steps { rho, sigma: rho / balance },
            (None, Some(steps)) => steps,
            (None, None) => Steps { rho: balance * survey.natural_step, sigma: survey.natural_step },
        };
        let mut controller = Self {
            survey,
            plan: Plan::first(steps, network.memory().1),
            acceleration: Acceleration::new(),
            slack: 0.0,
            stopping: Stopping::new(survey),
            escape: Escape::default(),
            history: Vec::with_capacity(network.settings.max_rounds.min(RESERVED_ROUNDS)),
            kept: true,
            evaluated_at: 0.0,
            scanned_at: (0, 0.0),
        };
        controller.begin(network);
        controller
    }

    /// Goes on from the last round's result, after the agents' penalties have changed by `stride` times their last
    /// change.
    pub fn next_stage(&mut self, network: &Network, stride: f64) {
        self.plan.restart = false;
        self.begin(network);
        self.acceleration.follow_path(&mut self.plan, stride);
    }

    fn begin(&mut self, network: &Network) {
        self.history.clear();
        self.stopping = Stopping::new(self.survey);
        (self.escape, self.plan.milestone) = (Escape::default(), false);
        (self.evaluated_at, self.scanned_at) = (f64::INFINITY, (0, f64::INFINITY));
        self.slack = FIRST_SLACK;
        self.acceleration.begin(network, self.plan.output);
        self.prepare(network, true, false);
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub fn history(&self) -> &[Record] {
        &self.history
    }

    /// The number that is compared with the tolerance.
    pub fn residual(&self) -> f64 {
        self.stopping.residual()
    }

    /// False if the last round was an extrapolation whose result is dropped.
    pub fn has_kept(&self) -> bool {
        self.kept
    }

    /// Takes in a round. Returns why the fit is over, or else makes the next plan.
    pub fn advance(&mut self, network: &Network, report: &Report) -> Option<Status> {
        let (settings, round) = (network.settings, self.history.len() + 1);
        let kept = self.acceleration.observe(&mut self.plan, report, round);
        self.kept = kept;
        self.stopping.measure(network, report, self.plan.evaluate && kept, self.plan.steps);
        let scalars = 2 * (network.graph.size() - 1) * (Report::FIELDS + self.plan.differences.len());
        self.history.push(Record {
            primal_residual: self.stopping.primal,
            dual_residual: self.stopping.dual,
            rho: self.plan.steps.rho,
            bytes: network.exchange_bytes() + scalars * size_of::<f64>(),
        });

        if self.plan.milestone && self.escape.observe(report, round) {
            return Some(Status::Unbounded);
        }
        let met = kept && self.stopping.is_met(network, round) && !self.escape.is_suspect();
        if let (true, Some(status)) = (kept && self.plan.evaluate, self.stopping.hopeless(network, report)) {
            return Some(status);
        } else if met && self.plan.evaluate && report.unscanned == 0.0 {
            return Some(if self.stopping.is_blind(network) { Status::Stalled } else { Status::Converged });
        } else if kept && !report.residual.is_finite() {
            return Some(Status::Diverged);
        } else if round >= settings.max_rounds {
            return Some(Status::OutOfRounds);
        }

        if self.plan.evaluate && kept {
            self.evaluated_at = self.residual();
        }
        if self.plan.scan != Scan::Skip {
            self.scanned_at = (round, self.residual() * if report.changed > 0.0 { SCAN_FALL.0 } else { SCAN_FALL.1 });
        }
        let adaptable = self.plan.landmark && settings.rho.is_none() && !self.escape.is_under_way(round);
        let adapted = adaptable && self.adapt(network, report);
        self.acceleration.settle(network, &mut self.plan, round, self.stopping.residual(), adapted);
        self.plan.milestone = kept && self.escape.wants_milestone(network, report, self.stopping.dual);
        self.prepare(network, kept, met);
        None
    }

    /// Moves ρ and σ towards the ratios of the ways that the primal and the dual side have gone. Returns whether it did.
    fn adapt(&mut self, network: &Network, report: &Report) -> bool {
        let Steps { rho, sigma } = &mut self.plan.steps;
        let (halpern, shape) = (self.acceleration.method == Method::Halpern, network.loss.shape);
        let wishes = [
            RHO_LEAD * (report.moved_v / report.moved_u).sqrt() / (2.0 * *rho),
            (report.moved_z / report.moved_multiplier).sqrt() / *sigma,
        ];
        // Among kinks each ratio alone is erratic, so both lean on that of the whole state.
        let primal = report.moved_v / (2.0 * *rho) + report.moved_z / *sigma;
        let dual = report.moved_u * 2.0 * *rho + report.moved_multiplier * *sigma;
        let joint = (primal / dual).sqrt();
        let factors = wishes.map(|own| {
            let wish = match shape {
                Shape::Constraint => joint,
                _ if !halpern => own,
                _ if own.is_normal() => (own * joint).sqrt(),
                _ => joint,
            };
            if wish.is_nan() { 1.0 } else { wish.sqrt().clamp(LARGEST_CHANGE.recip(), LARGEST_CHANGE) }
        });
        // Longer steps would widen a gap between the residuals that is already wide.
        let skew = if network.loss.fades { FADING_SKEW } else { SKEW } * self.stopping.dual / self.stopping.primal;
        let capped = !halpern && skew.is_normal() && shape.is_smooth();
        let cut = if shape == Shape::Smooth { DEEPEST_CUT } else { 1.0 };
        let factors = factors.map(|factor| if capped { factor.min(skew.sqrt().max(cut)) } else { factor });
        let fall = (self.survey.null_loss / self.stopping.objective).max(1.0);
        let room = match shape {
            _ if network.loss.fades => FADING_RANGE * fall * self.survey.natural_step / *sigma,
            Shape::Kinked => KINKED_RANGE * fall * self.survey.natural_step / sigma.max(*rho),
            Shape::Constraint => f64::INFINITY,
            Shape::Smooth => SMOOTH_RANGE * self.survey.natural_step / sigma.max(*rho),
            Shape::Quadratic { .. } => SMOOTH_RANGE * self.survey.natural_step / *rho,
        };
        let factors = factors.map(|factor| factor.min(room.max(1.0)));
        let band = if halpern {
            1.0
        } else if network.is_nimble() {
            LEAST_CHANGE.1
        } else {
            LEAST_CHANGE.0
        };
        let worthwhile = factors.iter().any(|factor| !(1.0 / band..=band).contains(factor));
        if worthwhile {
            let limits = (self.survey.natural_step / STEP_RANGE, STEP_RANGE * self.survey.natural_step);
            *rho = (*rho * factors[0]).clamp(limits.0, limits.1);
            *sigma = (*sigma * factors[1]).clamp(limits.0, limits.1);
        }
        worthwhile
    }

    fn prepare(&mut self, network: &Network, kept: bool, met: bool) {
        let (settings, round, residual) = (network.settings, self.history.len() + 1, self.residual());
        let plan = &mut self.plan;
        let earlier = self
            .history
            .iter()
            .rev()
            .nth(BRISK_ROUNDS)
            .map_or(0.0, |past| past.primal_residual.max(past.dual_residual));
        plan.landmark = self.acceleration.wants_landmark(network, round, kept, residual <= GOOD_FALL * earlier);
        let is_free = matches!(network.loss.shape, Shape::Quadratic { .. });
        plan.evaluate = is_free
            || met
            || residual <= GOOD_FALL * self.evaluated_at
            || plan.landmark
            || round % EVALUATION_PERIOD == 0;
        plan.evaluate |= residual <= NEARLY_MET * settings.tol && network.loss.shape.is_smooth();
        let (scanned_round, scanned_residual) = self.scanned_at;
        let due = met || residual <= scanned_residual || round >= 2 * scanned_round + SCAN_DELAY;
        plan.scan = match (self.acceleration.method, due) {
            (Method::Plain, _) => Scan::Exhaustive,
            (Method::Halpern, _) if due || plan.restart => Scan::Once,
            (_, true) => Scan::Once,
            (_, false) => Scan::Skip,
        };
        plan.accuracy = if settings.accelerate { LOCAL_ACCURACY * residual.min(1.0) } else { 0.0 };
        self.slack = self.slack.min(SLACK * residual).max(SLACK * settings.tol);
        plan.slack = self.slack * self.stopping.objective / network.graph.size() as f64;
        self.acceleration.plan(plan, network, round, self.stopping.leeway(network));
    }
}
