use super::anderson::Anderson;
use super::stopping::Stopping;
use super::{Network, Plan, Report, Status, Steps, Survey};
use crate::local::Scan;
use crate::loss::Shape;

/// What is remembered of a round.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub primal_residual: f64,
    pub dual_residual: f64,
    pub rho: f64,
    /// Sent by all agents together.
    pub bytes: usize,
}

/// Turns each round's summed report into the next plan. It holds no data, and two controllers that are given the same
/// sums make the same plans.
#[derive(Clone, Debug)]
pub struct Controller {
    survey: Survey,
    plan: Plan,
    anderson: Anderson,
    stopping: Stopping,
    history: Vec<Record>,
    next_landmark: usize,
    /// The residuals at the last evaluation of the objective and the last scan of the columns.
    evaluated_at: f64,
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
            anderson: Anderson::new(),
            stopping: Stopping::new(survey),
            history: Vec::with_capacity(network.settings.max_rounds.min(1 << 16)),
            next_landmark: 0,
            evaluated_at: 0.0,
            scanned_at: (0, 0.0),
        };
        controller.begin(network);
        controller
    }

    /// Goes on from the last round's result, after the agents' penalties have changed.
    pub fn next_stage(&mut self, network: &Network) {
        self.plan.restart = false;
        self.begin(network);
    }

    fn begin(&mut self, network: &Network) {
        self.history.clear();
        self.stopping = Stopping::new(self.survey);
        self.next_landmark = 8;
        (self.evaluated_at, self.scanned_at) = (f64::INFINITY, (0, f64::INFINITY));
        self.anderson.reset(self.plan.output);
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

    /// Takes in a round. Returns why the fit is over, or else makes the next plan.
    pub fn advance(&mut self, network: &Network, report: &Report) -> Option<Status> {
        let (settings, round) = (network.settings, self.history.len() + 1);
        if report.changed > 0.0 {
            self.anderson.reset(self.plan.output);
            self.plan.differences.clear();
        }
        let kept = !settings.accelerate || self.anderson.observe(&self.plan, report);
        let agents = network.graph.size() as f64;
        let scale = (4.0 * self.plan.steps.rho * network.graph.edge_count() as f64 + self.plan.steps.sigma) / agents;
        self.stopping.measure(network, report, self.plan.evaluate && kept, scale);
        let scalars = 2 * (network.graph.size() - 1) * (Report::FIELDS + self.plan.differences.len());
        self.history.push(Record {
            primal_residual: self.stopping.primal,
            dual_residual: self.stopping.dual,
            rho: self.plan.steps.rho,
            bytes: network.exchange_bytes() + scalars * size_of::<f64>(),
        });

        let met = kept && self.stopping.is_met(network, round);
        if met && self.plan.evaluate && report.unscanned == 0.0 {
            return Some(Status::Converged);
        } else if kept && !report.residual.is_finite() {
            return Some(Status::Diverged);
        } else if round >= settings.max_rounds {
            return Some(Status::OutOfRounds);
        }

        if self.plan.evaluate && kept {
            self.evaluated_at = self.residual();
        }
        if self.plan.scan != Scan::Skip {
            self.scanned_at = (round, self.residual());
        }
        self.plan.restart = self.plan.landmark && self.adapt(report);
        if self.plan.restart {
            self.anderson.reset(0);
            self.plan.output = 0;
        }
        self.prepare(network, kept, met);
        None
    }

    /// Moves ρ towards the ratio of the ways that the primal and the dual side have gone. Returns whether it did.
    fn adapt(&mut self, report: &Report) -> bool {
        let rho = &mut self.plan.steps.rho;
        let factor = (1.4 * (report.moved_v / report.moved_u).sqrt() / (2.0 * *rho)).sqrt();
        // A change costs the acceleration its memory.
        let worthwhile = factor.is_normal() && !(1.0 / 3.0..=3.0).contains(&factor);
        if worthwhile {
            *rho *= factor.clamp(0.1, 10.0);
        }
        worthwhile
    }

    fn prepare(&mut self, network: &Network, kept: bool, met: bool) {
        let (settings, round, residual) = (network.settings, self.history.len() + 1, self.residual());
        let plan = &mut self.plan;
        plan.landmark = settings.rho.is_none() && round >= self.next_landmark && kept;
        if plan.landmark {
            self.next_landmark = 2 * round;
        }
        plan.evaluate = matches!(network.shape, Shape::Quadratic { .. })
            || residual <= 4.0 * settings.tol
            || residual <= 0.25 * self.evaluated_at
            || plan.landmark;
        let (scanned_round, scanned_residual) = self.scanned_at;
        let due = met || residual <= 0.1 * scanned_residual || round >= 2 * scanned_round + 4;
        plan.scan = match (settings.accelerate, due) {
            (false, _) => Scan::Exhaustive,
            (true, true) => Scan::Once,
            (true, false) => Scan::Skip,
        };
        plan.accuracy = if settings.accelerate { 1e-3 * residual.min(1.0) } else { 0.0 };
        if settings.accelerate {
            let (least, most) = network.memory();
            let extrapolate = !plan.landmark && round < settings.max_rounds;
            self.anderson.plan(
                plan,
                (round / 6).clamp(least, most),
                if extrapolate { self.stopping.leeway(network) } else { 0.0 },
            );
        } else {
            plan.start_from(plan.output);
        }
    }
}
