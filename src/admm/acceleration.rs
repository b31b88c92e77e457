//! Chooses between the two accelerations.
//!
//! Anderson's method is far faster where the round is nearly linear, and stalls among kinks. Halpern's always makes
//! headway. A loss may be of either kind at its own scale (Huber's is all kink when errors dwarf delta), so each phase
//! of Anderson's must earn the next, and Halpern's hands back now and then for a trial. A loss that fades
//! stays with Anderson's: its optimum is far off along a flat valley, where Halpern's crawls and drives the steps up.

use super::anderson::Anderson;
use super::halpern::Halpern;
use super::{Network, Plan, Report};
use crate::loss::Shape;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Method {
    Plain,
    Anderson,
    Halpern,
}

#[derive(Clone, Debug)]
pub(super) struct Acceleration {
    pub method: Method,
    anderson: Anderson,
    halpern: Halpern,
    /// The round at which this phase ends.
    review: usize,
    /// The least relative residual before this phase, and so far.
    best: (f64, f64),
    next_landmark: usize,
}

impl Acceleration {
    pub fn new() -> Self {
        let (anderson, halpern) = (Anderson::new(), Halpern::default());
        Self { method: Method::Plain, anderson, halpern, review: 0, best: (0.0, 0.0), next_landmark: 0 }
    }

    /// Starts a fit at `slot`.
    pub fn begin(&mut self, network: &Network, slot: usize) {
        (self.method, self.review) = match network.loss.shape {
            _ if !network.settings.accelerate => (Method::Plain, usize::MAX),
            Shape::Quadratic { .. } => (Method::Anderson, usize::MAX),
            Shape::Smooth => (Method::Anderson, 64),
            Shape::Kinked | Shape::Constraint => (Method::Halpern, 200),
        };
        (self.best, self.next_landmark) = ((0.1, f64::INFINITY), 8);
        self.reset(slot);
    }

    /// Moves the start of a stage's first round along the line through the last two stages' results, by `stride` times
    /// their distance.
    pub fn follow_path(&mut self, plan: &mut Plan, stride: f64) {
        if self.method == Method::Anderson {
            let earlier = self.anderson.reserved.replace(plan.mix[0].0);
            plan.mix.extend(earlier.map(|slot| (slot, -stride)));
        }
    }

    fn reset(&mut self, slot: usize) {
        self.anderson.reset(slot);
        self.halpern.reset(slot);
    }

    /// Takes in a round. Returns false if its result is dropped.
    pub fn observe(&mut self, plan: &mut Plan, report: &Report, round: usize) -> bool {
        match self.method {
            Method::Plain => {}
            Method::Halpern => self.halpern.observe(report, round),
            Method::Anderson => {
                if report.changed > 0.0 {
                    self.anderson.reset(plan.output);
                    plan.differences.clear();
                }
                return self.anderson.observe(plan, report);
            }
        }
        true
    }

    /// After a round with this relative residual, decides whether to restart from its landmark, which `adapted` steps
    /// call for too.
    pub fn settle(&mut self, network: &Network, plan: &mut Plan, round: usize, residual: f64, adapted: bool) {
        self.best.1 = self.best.1.min(residual);
        plan.restart = plan.landmark && (adapted || self.method == Method::Halpern);
        if plan.landmark && round >= self.review {
            let earned = network.loss.fades || self.method == Method::Halpern || self.best.1 * 3.0 <= self.best.0;
            let length = if earned { (round / 10).max(64) } else { round };
            (self.method, self.review) = (if earned { Method::Anderson } else { Method::Halpern }, round + length);
            plan.restart |= !earned;
            self.best = (self.best.1, f64::INFINITY);
        }
        if plan.restart {
            self.anderson.reserved = None;
            self.reset(0);
            plan.output = 0;
        }
    }

    /// Whether a round should report the way from the landmark, so that the steps and the method can change after it.
    /// Steps that make `brisk` progress are left alone.
    pub fn wants_landmark(&mut self, network: &Network, round: usize, kept: bool, brisk: bool) -> bool {
        if brisk && round >= self.next_landmark {
            self.next_landmark = round + 4;
        }
        let due = match self.method {
            Method::Halpern => self.halpern.is_spent(),
            _ => kept && (round >= self.review || network.settings.rho.is_none() && round >= self.next_landmark),
        };
        if due && round >= self.next_landmark {
            self.next_landmark = round + if network.is_nimble() { round / 2 } else { round };
        }
        due
    }

    /// Sets where the round starts. `leeway` is the error that an extrapolation may cause.
    pub fn plan(&mut self, plan: &mut Plan, network: &Network, round: usize, leeway: f64) {
        match self.method {
            Method::Plain => plan.start_from(plan.output),
            // A fixed number of sweeps is not an exact proximal step, whose reflection could expand.
            Method::Halpern => self.halpern.plan(plan, if network.settings.sweeps.is_some() { 1.0 } else { 2.0 }),
            Method::Anderson => {
                let (least, most) = network.memory();
                let most = most - usize::from(self.anderson.reserved.is_some());
                let extrapolate = !plan.landmark && !plan.milestone && round < network.settings.max_rounds;
                self.anderson.plan(plan, (round / 6).max(least).min(most), if extrapolate { leeway } else { 0.0 });
            }
        }
    }
}
