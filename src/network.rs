//! What every agent of a fit knows, under either solver.

use crate::error::{Result, require};
use crate::graph::{Graph, SpanningTree, Spectrum};
use crate::loss::Profile;
use crate::progress::{Record, Status, is_behind};

/// The user's choices. `None` means automatic.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Run Newton's method, which has no use for the next three.
    pub newton: bool,
    pub rho: Option<f64>,
    /// T, the sweeps of block coordinate descent in a round.
    pub sweeps: Option<usize>,
    pub accelerate: bool,
    pub tol: f64,
    pub max_rounds: usize,
    /// The rounds after which a fit may be found [behind](crate::progress::is_behind).
    pub forecast: Option<usize>,
    /// Newton's method has fallen behind, perhaps for columns that nearly cancel, which ADMM cannot see.
    pub is_wary: bool,
    /// All agents share a process, so a round costs only its arithmetic, and its messages reach nobody else.
    pub in_process: bool,
    /// The penalties that one fit goes through.
    pub stages: usize,
}

impl Settings {
    /// Adds the last reason for which a fit may be over.
    pub fn review(&self, history: &[Record], status: Option<Status>) -> Option<Status> {
        let is_behind = || self.forecast.is_some_and(|rounds| self.tol > 0.0 && is_behind(history, self.tol, rounds));
        status.or_else(|| is_behind().then_some(Status::Behind))
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            newton: false,
            rho: None,
            sweeps: None,
            accelerate: true,
            tol: 1e-5,
            max_rounds: 50_000,
            forecast: None,
            is_wary: false,
            in_process: false,
            stages: 1,
        }
    }
}

/// What every agent knows about the whole.
#[derive(Clone, Debug)]
pub struct Network {
    pub settings: Settings,
    pub graph: Graph,
    pub spectrum: Spectrum,
    pub loss: Profile,
    /// `None` when every agent has the labels.
    pub label_holder: Option<usize>,
    /// The rows of the original problem, which `precompute` does not change.
    pub rows: usize,
    /// The least share of its length by which a column is known to differ from a combination of others.
    pub angle: f64,
    /// The same for a column without a penalty, and the other columns of its agent.
    pub own_angle: f64,
}

impl Network {
    pub fn new(
        settings: Settings,
        graph: Graph,
        loss: Profile,
        label_holder: Option<usize>,
        rows: usize,
    ) -> Result<Self> {
        if let Some(rho) = settings.rho {
            require(rho > 0.0 && rho.is_finite(), "rho", "positive and finite", rho)?;
        }
        if let Some(holder) = label_holder {
            require(holder < graph.size(), "label_holder", "one of the agents", holder as f64)?;
        }
        require(settings.newton || loss.scores == 1, "the scores of a row", "one under ADMM", loss.scores as f64)?;
        require(settings.sweeps != Some(0), "bcd_iter", "positive", 0.0)?;
        require(settings.tol >= 0.0, "tol", "zero or more", settings.tol)?;
        require(settings.max_rounds > 0, "max_iter", "positive", 0.0)?;
        let mut spectrum = Spectrum::of(&graph);
        if settings.rho.is_some() || settings.sweeps.is_some() {
            spectrum.tightness = 1.0;
        }
        Ok(Self {
            settings,
            graph,
            spectrum,
            loss,
            label_holder,
            rows,
            angle: if settings.is_wary { 0.0 } else { 1.0 },
            own_angle: 1.0,
        })
    }

    /// wᵢ, an agent's part of the loss.
    pub fn loss_share(&self, agent: usize) -> f64 {
        match self.label_holder {
            None => (self.graph.size() as f64).recip(),
            Some(holder) => f64::from(holder == agent),
        }
    }

    /// The tree from the label holder, or else from the graph's centre.
    pub fn rooted_tree(&self) -> SpanningTree {
        self.label_holder.map_or_else(|| self.graph.spanning_tree(), |holder| self.graph.tree_from(holder))
    }

    /// From the user's scale of the penalties to that of the summed loss, given the sum of the rows' weights.
    pub fn penalty_factor(&self, average: bool, total_weight: f64) -> f64 {
        if average && self.loss.summed { total_weight } else { 1.0 }
    }
}
