//! One agent of a fit whose other agents are elsewhere.

mod admm;
mod newton;

use std::sync::Arc;

use super::axes::Axes;
use crate::admm::Steps;
use crate::block::{Block, Matrix, Rows};
use crate::error::{Error, Result};
use crate::interrupt::Interrupt;
use crate::loss::{Labels, Loss, Response};
use crate::net::Post;
use crate::network::{Network, Settings};
use crate::penalty::Penalty;
use crate::progress::{Best, Record, Status};

/// What one agent has of a [`Problem`](super::Problem).
pub struct Share<'a> {
    pub matrix: Matrix<'a>,
    pub penalty: Penalty,
    /// Needed only where the agent has a part of the loss.
    pub response: Response<'a>,
    pub weights: Option<&'a [f64]>,
    pub loss: Arc<dyn Loss>,
    pub average: bool,
    pub intercept: bool,
    pub label_holder: Option<usize>,
    pub settings: Settings,
}

/// An agent's part of a checkpoint.
pub struct Snapshot {
    pub coefficients: Vec<f64>,
    /// Only ADMM has them.
    pub steps: Option<Steps>,
    /// For ADMM see [`Agent::state`](crate::admm::Agent::state). For Newton it is the agent's part of the intercept,
    /// and then at the root the loss's slopes.
    pub state: Vec<f64>,
}

/// Where all agents start.
pub enum Origin {
    Cold,
    /// This agent's coefficients and the whole intercept of an earlier solution.
    Warm {
        coefficients: Vec<f64>,
        intercept: f64,
        steps: Option<Steps>,
    },
    Resumed(Snapshot),
}

/// A checked share, as either solver starts from it. The penalty is on the scale of the summed loss.
struct Prepared<'a> {
    network: Network,
    labels: Option<Arc<Labels>>,
    block: Block<'a>,
    penalty: Penalty,
    origin: Origin,
    interrupt: Interrupt,
}

enum Solver<'a> {
    Admm(Box<admm::Admm<'a>>),
    Newton(Box<newton::Newton<'a>>),
}

impl Solver<'_> {
    fn history(&self) -> &[Record] {
        match self {
            Self::Admm(admm) => admm.controller.history(),
            Self::Newton(newton) => &newton.history,
        }
    }

    fn model(&self) -> (Vec<f64>, f64) {
        match self {
            Self::Admm(admm) => (admm.agent.coefficients().to_vec(), admm.agent.intercept()),
            Self::Newton(newton) => newton.model(),
        }
    }
}

pub struct Remote<'a> {
    solver: Solver<'a>,
    axes: Axes,
    settings: Settings,
    best: Best<(Vec<f64>, f64)>,
    /// From the user's scale of the penalties to that of the summed loss.
    penalty_factor: f64,
}

fn diverged() -> Error {
    Error::Invalid("the fit diverged: rescale the columns and the target".into())
}

impl<'a> Remote<'a> {
    pub async fn new(post: &mut Post, share: Share<'a>, mut origin: Origin, interrupt: Interrupt) -> Result<Self> {
        let Share { matrix, mut penalty, loss, intercept, settings, .. } = share;
        let (index, graph) = (post.roll().index, post.roll().graph.clone());
        let rows = Arc::new(Rows::new(matrix.shape().0, share.weights)?);
        let network = Network::new(settings, graph, loss.profile(), share.label_holder, rows.count())?;
        let penalty_factor = network.penalty_factor(share.average, rows.total());
        penalty.scale(penalty_factor);
        let needs_labels =
            if settings.newton { network.rooted_tree().order[0] == index } else { network.loss_share(index) > 0.0 };
        let labels = needs_labels
            .then(|| Labels::new(loss, share.response, rows.clone(), intercept).map(Arc::new))
            .transpose()?;
        let block = Block::new(index, matrix, rows, intercept)?;
        let (axes, block, penalty) = Axes::choose(&network, block, penalty, &interrupt)?;
        if let Origin::Warm { coefficients, .. } | Origin::Resumed(Snapshot { coefficients, .. }) = &mut origin {
            *coefficients = axes.inward(std::mem::take(coefficients));
        }
        let prepared = Prepared { network, labels, block, penalty, origin, interrupt };
        let solver = if settings.newton {
            Solver::Newton(Box::new(newton::Newton::new(index, prepared)?))
        } else {
            Solver::Admm(Box::new(admm::Admm::new(post, prepared).await?))
        };
        Ok(Self { solver, axes, settings, best: Best::NONE, penalty_factor })
    }

    /// Goes on from the current solution with another penalty. ADMM needs a new start from its coefficients.
    pub fn next_stage(&mut self, mut penalty: Penalty) -> Result<()> {
        penalty.scale(self.penalty_factor);
        self.best = Best::NONE;
        match &mut self.solver {
            Solver::Admm(_) => Err(Error::Invalid("over links, only Newton's method runs a path in one fit".into())),
            Solver::Newton(newton) => newton.next_stage(self.axes.penalty(penalty)?),
        }
    }

    /// Runs one round, and returns why the fit is over, if it is. If all agents are `ready`, each has a
    /// [snapshot](Self::snapshot) afterwards.
    pub async fn round(&mut self, post: &mut Post, ready: bool) -> Result<Option<Status>> {
        let status = match &mut self.solver {
            Solver::Admm(admm) => admm.round(post, ready).await?,
            Solver::Newton(newton) => newton.round(post, ready).await?,
        };
        if status.is_none() {
            self.best.observe(self.solver.history(), || self.solver.model());
        }
        Ok(self.settings.review(self.history(), status))
    }

    /// What a later fit can go on from. There is one after the last round, too.
    pub fn snapshot(&self) -> Option<Snapshot> {
        let snapshot = match &self.solver {
            Solver::Admm(admm) => admm.snapshot(),
            Solver::Newton(newton) => newton.snapshot(),
        };
        snapshot.map(|own| Snapshot { coefficients: self.axes.outward(own.coefficients), ..own })
    }

    pub fn history(&self) -> &[Record] {
        self.solver.history()
    }

    /// This agent's coefficients, and its part of the intercept.
    pub fn model(&self) -> (Vec<f64>, f64) {
        let (coefficients, intercept) = self.solver.model();
        (self.axes.outward(coefficients), intercept)
    }

    /// The same of the earlier round of this stage that seemed nearest to the optimum.
    pub fn best(&self) -> Option<(Vec<f64>, f64)> {
        self.best.point().map(|(coefficients, intercept)| (self.axes.outward(coefficients.clone()), *intercept))
    }

    /// ADMM's last steps, for a warm start.
    pub fn steps(&self) -> Option<Steps> {
        match &self.solver {
            Solver::Admm(admm) => Some(admm.controller.plan().steps),
            Solver::Newton(_) => None,
        }
    }
}
