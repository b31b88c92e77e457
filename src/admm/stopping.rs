//! When to stop, from the summed reports alone.

use super::{Network, Report, Survey};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Converged,
    OutOfRounds,
    /// The caller asked for it.
    Stopped,
    /// The iterates are no longer finite.
    Diverged,
}

/// Differences below this share of the vectors that they come from are rounding noise.
const ROUNDING: f64 = 2e-14;

#[derive(Clone, Debug)]
pub(super) struct Stopping {
    survey: Survey,
    objective: f64,
    /// Both are relative, and free of units.
    pub primal: f64,
    pub dual: f64,
    /// The first round whose residual was within a hundred times the tolerance.
    close_since: Option<usize>,
    /// A bound on the objective's relative excess, which only a penalty makes finite.
    bound: f64,
}

fn ratio(error: f64, scale: f64) -> f64 {
    if error <= 0.0 { 0.0 } else { error / scale }
}

impl Stopping {
    pub fn new(survey: Survey) -> Self {
        Self {
            survey,
            objective: survey.null_loss,
            primal: f64::INFINITY,
            dual: f64::INFINITY,
            close_since: None,
            bound: f64::INFINITY,
        }
    }

    pub fn residual(&self) -> f64 {
        self.primal.max(self.dual)
    }

    /// `scale` is about the number that an agent divides by to get its multiplier.
    pub fn measure(&mut self, network: &Network, report: &Report, evaluated: bool, scale: f64) {
        let (agents, tol) = (network.graph.size() as f64, network.settings.tol.min(1e-5));
        let Survey { natural_step, null_loss, spread } = self.survey;
        if evaluated {
            self.objective = report.objective;
        }
        let noise = ROUNDING * (spread + report.product.min(1e6 * spread)).sqrt();
        let multiplier = (report.multiplier / agents).sqrt().max(tol * spread.sqrt() / natural_step);
        let gap = (agents * report.primal.max(0.0)).sqrt() - agents.sqrt() * noise;
        let objective = self.objective.max(tol * tol * null_loss);
        self.primal = ratio(gap, 2.0 * objective / (multiplier + gap / natural_step));
        let spectrum = network.spectrum;
        let disagreement = (report.disagreement / (agents * spectrum.smallest * spectrum.largest)).sqrt();
        let own = (report.loss_gap + report.local_error / agents).sqrt();
        self.dual = ratio(disagreement + own - noise / scale, multiplier);
        // The loosest agent's multiplier can serve as the dual point, so only the second loosest hides anything.
        let error = self.dual * multiplier * (2.0 * agents * (spectrum.largest / spectrum.smallest).sqrt()).sqrt();
        let mut hidden = 0.5 * error * error * report.quadratic_looseness.0[1];
        if error * report.linear_looseness.0[1] < 0.1 {
            hidden = hidden.min(error * report.product.sqrt());
        }
        self.bound = ratio(hidden, objective);
    }

    /// Nearly collinear columns at different agents leave a small residual far from the optimum. Where the penalty
    /// does not rule that out, the residual must go lower, and the less time the acceleration has had, the further.
    pub fn is_met(&mut self, network: &Network, round: usize) -> bool {
        let (tol, residual) = (network.settings.tol, self.residual());
        if residual <= 100.0 * tol && self.close_since.is_none() {
            self.close_since = Some(round);
        }
        let waited = self.close_since.map_or(0.0, |since| round as f64 / since as f64);
        let depth = if self.bound <= 0.5 * tol {
            1.0
        } else if waited >= 4.0 {
            1e-2
        } else if waited >= 1.8 {
            1e-3
        } else {
            1e-5
        };
        tol > 0.0 && residual <= (depth * tol).max(tol.min(1e-10))
    }

    /// The error in the summed predictions that is surely harmless.
    pub fn leeway(&self, network: &Network) -> f64 {
        let Survey { natural_step, spread, .. } = self.survey;
        let share = 1e-3 * network.settings.tol.clamp(1e-7, 1e-5);
        (share * (self.objective * natural_step).sqrt()).max(1e-12 * spread.sqrt())
    }
}
