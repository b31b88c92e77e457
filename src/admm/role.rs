use std::sync::Arc;

use super::{Network, Steps};
use crate::loss::{Labels, Shape};

/// How an agent brings its share of the loss into its step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Form {
    /// It has no share.
    Unlabelled,
    /// A quadratic loss merges into the least-squares step.
    Closed { sigma: f64 },
    /// The loss is one more neighbour, reached by one proximal step a round. This is still a two-block ADMM, so it
    /// converges for every convex loss.
    Split,
    /// Block coordinate descent on `x` and `z`.
    Sweeps(usize),
}

/// An agent's place in the network.
#[derive(Debug)]
pub(super) struct Role {
    pub degree: f64,
    /// `κ · degree`: the weight of an agent's own multiplier in the consensus.
    pub inertia: f64,
    pub loss_share: f64,
    pub form: Form,
    pub labels: Option<Arc<Labels>>,
}

/// The constants of one round at one agent.
#[derive(Clone, Copy)]
pub(super) struct Gains {
    pub rho: f64,
    pub sigma: f64,
    /// sᵢ = 2ρκ·dᵢ.
    pub consensus: f64,
    /// What the penalty is multiplied by in the local step.
    pub scale: f64,
    /// The state holds `z − lead · μ`.
    pub lead: f64,
}

impl Role {
    pub fn new(network: &Network, agent: usize, labels: Option<Arc<Labels>>) -> Self {
        let degree = network.graph.neighbours(agent).len() as f64;
        let form = match (network.settings.sweeps, network.loss.shape) {
            _ if labels.is_none() => Form::Unlabelled,
            (Some(sweeps), _) if degree > 0.0 => Form::Sweeps(sweeps),
            (_, Shape::Quadratic { curvature }) => Form::Closed { sigma: curvature.recip() },
            _ => Form::Split,
        };
        let inertia = network.spectrum.tightness * degree;
        Self { degree, inertia, loss_share: network.loss_share(agent), form, labels }
    }

    /// Whether the state has a third vector, for the loss.
    pub fn tracks_loss(&self) -> bool {
        matches!(self.form, Form::Split | Form::Sweeps(_))
    }

    pub fn gains(&self, Steps { rho, sigma }: Steps) -> Gains {
        let consensus = 2.0 * rho * self.inertia;
        let (sigma, lead) = match self.form {
            Form::Unlabelled => (sigma, 0.0),
            Form::Closed { sigma } => (sigma, sigma),
            Form::Split => (sigma, sigma),
            Form::Sweeps(_) => (consensus / self.loss_share, 0.0),
        };
        Gains { rho, sigma, consensus, scale: consensus + self.loss_share * lead, lead }
    }
}
