//! When to stop, from the summed reports alone.

use super::thresholds::*;
use super::{Network, Report, Steps, Survey};
use crate::loss::Shape;
use crate::progress::Status;

/// The largest residuals at which a fit may stop.
struct Goals {
    primal: f64,
    dual: f64,
}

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
        let (agents, tol, loss) = (network.graph.size() as f64, network.settings.tol.min(LOOSEST_TOL), network.loss);
        let Survey { natural_step, null_loss, spread } = self.survey;
        let natural_step = if loss.shape == Shape::Constraint { steps.sigma } else { natural_step };
        if evaluated {
            self.objective = report.objective;
        }
        let noise = ROUNDING * (spread + report.product.min(LARGEST_PRODUCT * spread)).sqrt();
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
            Shape::Kinked => ratio(self.gap * slope, 2.0 * objective.max(KINKED_FLOOR * tol * null_loss)),
            // The first-order cost cancels against the penalties', which leaves the curvature's.
            Shape::Smooth if tol >= FINE_TOL => {
                ratio(self.gap * slope.min(CURVATURE_MARGIN * loss.curvature * self.gap.abs()), 2.0 * objective)
            }
            _ => ratio(self.gap * slope, 2.0 * objective),
        };
        if self.gap < GAP_FALL * self.least_gap.0 || self.gap <= tol * spread.sqrt() {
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
        let margin = if loss.shape == Shape::Smooth { RIDGE_MARGIN } else { 1.0 };
        let mut hidden = margin * 0.5 * error * error * report.quadratic_looseness.0[1];
        if error * report.linear_looseness.0[1] < L1_SHARE {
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

    /// The whole rule: both residuals are within their goals or the duality gap is certified, and the predictions are
    /// inside the domain of the loss.
    pub fn is_met(&mut self, network: &Network, round: usize) -> bool {
        let (tol, loss) = (network.settings.tol, network.loss);
        if self.residual() <= CLOSE * tol {
            self.close_since.get_or_insert(round);
        }
        let goals = if loss.shape.is_smooth() { self.smooth_goals(network, round) } else { self.kinked_goals(network) };
        let within = |residual: f64, goal: f64| residual <= goal.max(tol.min(loss.precision));
        let small = within(self.primal, goals.primal) && within(self.dual, goals.dual);
        let is_seen = self.bound <= HARMLESS * tol || self.dual <= SEEN * network.angle || network.angle > NARROW;
        tol > 0.0 && is_seen && (small || self.is_certified(network, round)) && self.gap <= loss.clearance
    }

    /// Whether the residuals, however small, may miss a gain within one agent's block.
    pub fn is_blind(&self, network: &Network) -> bool {
        network.own_angle < BLURRED
    }

    fn kinked_goals(&self, network: &Network) -> Goals {
        let tol = network.settings.tol;
        let resting = network.loss.shape == Shape::Kinked && tol >= FINE_TOL && self.prospect <= RESTING * tol;
        Goals { primal: KINKED_GOAL * tol, dual: tol * if resting { RESTING_GOAL } else { KINKED_GOAL } }
    }

    /// Nearly collinear columns at different agents leave a small residual far from the optimum. Where the penalty
    /// does not rule that out, the dual one must go lower, and the less time the acceleration has had, the further.
    fn smooth_goals(&self, network: &Network, round: usize) -> Goals {
        let (tol, shape) = (network.settings.tol, network.loss.shape);
        let waited = self.close_since.map_or(0.0, |since| round as f64 / since as f64);
        let reached = |rung: &&Rung| {
            waited >= rung.waited && rung.round.is_none_or(|first| shape == Shape::Smooth && round >= first)
        };
        let depth = if self.bound <= tol * if round < EARLY.0 { EARLY.1 } else { HARMLESS } {
            1.0
        } else {
            LADDER.iter().find(reached).map_or(DEEPEST, |rung| rung.depth)
        };
        let dual = (depth * tol).max(tol.min(LEAST_GOAL));
        if tol >= FINE_TOL {
            return Goals { primal: tol * if network.graph.size() == 1 { LONE_GOAL } else { 1.0 }, dual };
        }
        let goal = match waited {
            _ if self.bound <= tol * tol => dual,
            ..FINE_WAIT => FINE_DEPTH * tol,
            ..EXACT_WAIT if self.exact => EXACT_DEPTH * tol,
            _ => dual,
        };
        Goals { primal: goal, dual: goal }
    }

    /// Rows on which the loss is flat keep the residuals up long after they have ceased to matter.
    fn is_certified(&self, network: &Network, round: usize) -> bool {
        let tol = network.settings.tol;
        let dragging =
            network.loss.shape == Shape::Smooth && round >= DRAGGING_ROUND && self.residual() <= DRAGGING * tol;
        dragging && tol >= FINE_TOL && self.certificate <= CERTIFIED * tol
    }

    /// Whether a round that evaluated the objective shows that there is no optimum.
    pub fn hopeless(&self, network: &Network, report: &Report) -> Option<Status> {
        let separated =
            self.objective < SEPARATED * self.survey.null_loss / network.rows as f64 && self.gap < SEPARATED_GAP;
        if network.loss.open && separated && report.restrained == 0.0 {
            return Some(Status::Unbounded);
        }
        let walled = network.loss.shape == Shape::Constraint || network.loss.clearance.is_finite();
        (walled && self.pressure > INFEASIBLE_PRESSURE).then_some(Status::Infeasible)
    }

    /// The error in the summed predictions that is surely harmless.
    pub fn leeway(&self, network: &Network) -> f64 {
        let Survey { natural_step, spread, .. } = self.survey;
        let tol = network.settings.tol;
        let share = (tol.min(LOOSEST_TOL) * if network.loss.fades { 1.0 } else { LEEWAY }).max(LEAST_GOAL);
        (share * (self.objective * natural_step).sqrt()).max(LEAST_LEEWAY * spread.sqrt())
    }
}
