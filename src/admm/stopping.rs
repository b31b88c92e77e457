//! When to stop, from the summed reports alone.

use super::{Network, Report, Steps, Survey};
use crate::loss::Shape;
use crate::progress::Status;

/// Differences below this share of the vectors that they come from are rounding noise.
const ROUNDING: f64 = 2e-14;

#[derive(Clone, Debug)]
pub(super) struct Stopping {
    survey: Survey,
    pub objective: f64,
    /// The distance between `Σ Aᵢxᵢ` and the predictions that the loss was given.
    gap: f64,
    /// The gap and σ when the gap last fell, and the factor by which σ has fallen since.
    least_gap: (f64, f64),
    pressure: f64,
    /// Both are relative, and free of units.
    pub primal: f64,
    pub dual: f64,
    /// The first round whose residual was within a hundred times the tolerance.
    close_since: Option<usize>,
    /// A bound on the objective's relative excess, which only a penalty makes finite.
    bound: f64,
    /// The whole duality gap, relative to the objective. It needs a loss of bounded curvature and an L2 penalty.
    certificate: f64,
    /// The round had a closed form, so that only rounding limits the residuals.
    exact: bool,
    /// How far the predictions went between the last two landmarks.
    way: f64,
    /// The dual error times that way, relative to the objective: what going as far again could gain.
    prospect: f64,
}

fn ratio(error: f64, scale: f64) -> f64 {
    if error <= 0.0 { 0.0 } else { error / scale }
}

impl Stopping {
    pub fn new(survey: Survey) -> Self {
        Self {
            survey,
            objective: survey.null_loss,
            gap: f64::INFINITY,
            least_gap: (f64::INFINITY, 0.0),
            pressure: 0.0,
            primal: f64::INFINITY,
            dual: f64::INFINITY,
            close_since: None,
            bound: f64::INFINITY,
            certificate: f64::INFINITY,
            exact: false,
            way: f64::INFINITY,
            prospect: f64::INFINITY,
        }
    }

    pub fn residual(&self) -> f64 {
        self.primal.max(self.dual)
    }

    pub fn measure(&mut self, network: &Network, report: &Report, evaluated: bool, steps: Steps) {
        let (agents, tol, loss) = (network.graph.size() as f64, network.settings.tol.min(1e-5), network.loss);
        let Survey { natural_step, null_loss, spread } = self.survey;
        let natural_step = if loss.shape == Shape::Constraint { steps.sigma } else { natural_step };
        if evaluated {
            self.objective = report.objective;
        }
        let noise = ROUNDING * (spread + report.product.min(1e6 * spread)).sqrt();
        let least = if loss.of_errors { tol } else { tol * tol };
        let multiplier = (report.multiplier / agents).sqrt().max(least * spread.sqrt() / natural_step);
        self.gap = (agents * report.primal.max(0.0)).sqrt() - agents.sqrt() * noise;
        let objective = self.objective.max(tol * tol * null_loss);
        // What the gap costs: its product with the slope, which at a kink may be steeper than the multiplier.
        let slope = if loss.shape.is_smooth() {
            multiplier + self.gap / natural_step
        } else {
            multiplier.max(2.0 * loss.steepness)
        };
        self.primal = match loss.shape {
            Shape::Constraint => ratio(self.gap, spread.sqrt()).max(if objective > 0.0 {
                ratio(self.gap * slope, 2.0 * objective)
            } else {
                0.0
            }),
            Shape::Kinked => ratio(self.gap * slope, 2.0 * objective.max(1e-2 * tol * null_loss)),
            // The first-order cost cancels against the penalties', which leaves the curvature's.
            Shape::Smooth if tol >= 1e-8 => {
                ratio(self.gap * slope.min(100.0 * loss.curvature * self.gap.abs()), 2.0 * objective)
            }
            _ => ratio(self.gap * slope, 2.0 * objective),
        };
        if self.gap < 0.9 * self.least_gap.0 || self.gap <= tol * spread.sqrt() {
            self.least_gap = (self.gap, steps.sigma);
        }
        self.pressure = self.least_gap.1 / steps.sigma;

        let spectrum = network.spectrum;
        let disagreement = (report.disagreement / (agents * spectrum.smallest * spectrum.largest)).sqrt();
        let own = (report.loss_gap + report.local_error / agents).sqrt();
        // About what an agent divides by to get its multiplier.
        let divisor = (4.0 * steps.rho * network.graph.edge_count() as f64 + steps.sigma) / agents;
        self.dual = ratio(disagreement + own - noise / divisor, multiplier);
        // The loosest agent's multiplier can serve as the dual point, so only the second loosest hides anything.
        let error = self.dual * multiplier * (2.0 * agents * (spectrum.largest / spectrum.smallest).sqrt()).sqrt();
        let mut hidden = 0.5 * error * error * report.quadratic_looseness.0[1];
        if error * report.linear_looseness.0[1] < 0.1 {
            hidden = hidden.min(error * report.product.sqrt());
        }
        self.bound = ratio(hidden, objective);
        let penalties = 0.5 * error * error * report.quadratic_looseness.0[0];
        self.certificate = ratio(penalties + loss.curvature * self.gap * self.gap, objective);
        if report.moved_z > 0.0 {
            self.way = report.moved_z.sqrt();
        }
        self.prospect = ratio(self.dual * multiplier * self.way, objective);
        self.exact = report.local_error == 0.0 && report.loss_gap == 0.0;
    }

    /// Nearly collinear columns at different agents leave a small residual far from the optimum. Where the penalty
    /// does not rule that out, the dual one must go lower, and the less time the acceleration has had, the further.
    pub fn is_met(&mut self, network: &Network, round: usize) -> bool {
        let (tol, residual, loss) = (network.settings.tol, self.residual(), network.loss);
        if residual <= 100.0 * tol && self.close_since.is_none() {
            self.close_since = Some(round);
        }
        let waited = self.close_since.map_or(0.0, |since| round as f64 / since as f64);
        let depth = match waited {
            _ if !loss.shape.is_smooth() => 3.0,
            _ if self.bound <= 0.5 * tol => 1.0,
            3.0.. if loss.shape == Shape::Smooth && round >= 1500 => 1.0,
            3.0.. if loss.shape == Shape::Smooth && round >= 300 => 0.1,
            4.0.. => 1e-2,
            1.8.. => 1e-3,
            _ => 1e-5,
        };
        // A tolerance this small asks for the coefficients, whose error goes with the root of the objective's.
        let fine = tol < 1e-8 && loss.shape.is_smooth();
        let goal = match waited {
            ..1.6 if fine && self.bound > tol * tol => 1e-4 * tol,
            ..50.0 if fine && self.bound > tol * tol && self.exact => 1e-3 * tol,
            ..1.3 if fine => 1e-2 * tol,
            _ => (depth * tol).max(tol.min(1e-10)),
        };
        let goal = goal.max(tol.min(loss.precision));
        let resting = loss.shape == Shape::Kinked && tol >= 1e-8 && self.prospect <= 0.03 * tol;
        let small = self.dual <= goal.max(if resting { 30.0 * tol } else { 0.0 })
            && self.primal <= goal.max(if tol < 1e-8 { 0.0 } else { tol });
        // Rows on which the loss is flat keep the residuals up long after they have ceased to matter.
        let dragging = loss.shape == Shape::Smooth && !fine && round >= 100 && residual <= 10.0 * tol;
        let certified = dragging && self.certificate <= 0.1 * tol;
        tol > 0.0 && (small || certified) && self.gap <= loss.clearance
    }

    /// Whether a round that evaluated the objective shows that there is no optimum.
    pub fn hopeless(&self, network: &Network, report: &Report) -> Option<Status> {
        let separated = self.objective < 0.01 * self.survey.null_loss / network.rows as f64 && self.gap < 1.0;
        if network.loss.open && separated && report.restrained == 0.0 {
            return Some(Status::Unbounded);
        }
        let walled = network.loss.shape == Shape::Constraint || network.loss.clearance.is_finite();
        (walled && self.pressure > 1e12).then_some(Status::Infeasible)
    }

    /// The error in the summed predictions that is surely harmless.
    pub fn leeway(&self, network: &Network) -> f64 {
        let Survey { natural_step, spread, .. } = self.survey;
        let tol = network.settings.tol;
        let share = if network.loss.fades { tol.clamp(1e-10, 1e-5) } else { 1e-3 * tol.clamp(1e-7, 1e-5) };
        (share * (self.objective * natural_step).sqrt()).max(1e-12 * spread.sqrt())
    }
}
