//! All agents of a fit in one process.
//!
//! Work is cut along lines that depend on the problem alone, and sums are taken in a fixed order, so the result is the
//! same on any number of threads. With more than one thread, a fit must run inside a rayon pool of that size.

mod admm;
mod crew;
mod newton;
mod precompute;

use std::sync::Arc;

use rayon::prelude::*;

pub use self::precompute::Pooled;
use super::axes::Axes;
use crate::admm::Steps;
use crate::block::{Block, Matrix, Rows};
use crate::error::{Result, require_length};
use crate::graph::Graph;
use crate::interrupt::Interrupt;
use crate::loss::{Labels, Loss, Response};
use crate::network::{Network, Settings};
use crate::penalty::Penalty;
use crate::progress::{Best, Record, Status};

/// Less work than this, in entries read per round, is not worth waking a thread for.
const LEAST_SHARED_WORK: usize = 200_000;

/// A fit whose blocks are all in this process, without its penalties.
pub struct Problem<'a> {
    pub matrices: Vec<Matrix<'a>>,
    pub response: Response<'a>,
    pub weights: Option<&'a [f64]>,
    pub loss: Arc<dyn Loss>,
    /// Take the weighted mean of the rows' losses, and not their sum.
    pub average: bool,
    pub intercept: bool,
    pub graph: Graph,
    pub label_holder: Option<usize>,
    pub settings: Settings,
    /// For ADMM. `None` does it where it is faster.
    pub precompute: Option<bool>,
}

/// An earlier solution to start from.
pub struct Warm {
    pub coefficients: Vec<Vec<f64>>,
    pub intercept: f64,
    pub steps: Option<Steps>,
    pub multiplier: Option<Vec<f64>>,
}

/// A checked problem, as either solver starts from it. The penalties are on the scale of the summed loss.
struct Prepared<'a> {
    network: Network,
    labels: Labels,
    blocks: Vec<Block<'a>>,
    penalties: Vec<Penalty>,
    intercept: bool,
    warm: Option<Warm>,
    threads: usize,
    interrupt: Interrupt,
}

/// What a solver does in one process.
trait Rounds {
    fn round(&mut self) -> Result<Option<Status>>;

    fn next_stage(&mut self, penalties: Vec<Penalty>, stride: f64) -> Result<()>;

    fn history(&self) -> &[Record];

    fn coefficients(&self) -> Vec<Vec<f64>>;

    fn intercept(&self) -> f64;

    fn steps(&self) -> Option<Steps>;

    fn multiplier(&self) -> Option<Vec<f64>>;

    fn is_precomputed(&self) -> bool;
}

pub struct Fit<'a> {
    rounds: Box<dyn Rounds + 'a>,
    axes: Vec<Axes>,
    settings: Settings,
    best: Best<(Vec<Vec<f64>>, f64)>,
    /// From the user's scale of the penalties to that of the summed loss.
    penalty_factor: f64,
}

/// Runs `work` on each item, on the threads of the current pool if `shared`.
fn each<T: Send>(shared: bool, items: &mut [T], work: impl Fn(usize, &mut T) -> Result<()> + Sync) -> Result<()> {
    if shared {
        items.par_iter_mut().with_max_len(1).enumerate().try_for_each(|(k, item)| work(k, item))
    } else {
        items.iter_mut().enumerate().try_for_each(|(k, item)| work(k, item))
    }
}

/// The same for work that uses its items up.
fn map<T: Send, U: Send>(shared: bool, items: Vec<T>, work: impl Fn(usize, T) -> Result<U> + Sync) -> Result<Vec<U>> {
    let results: Vec<Result<U>> = if shared {
        items.into_par_iter().with_max_len(1).enumerate().map(|(k, item)| work(k, item)).collect()
    } else {
        return items.into_iter().enumerate().map(|(k, item)| work(k, item)).collect();
    };
    results.into_iter().collect()
}

fn blocks<'a>(matrices: Vec<Matrix<'a>>, rows: &Arc<Rows>, centred: bool) -> Result<Vec<Block<'a>>> {
    matrices.into_iter().enumerate().map(|(agent, matrix)| Block::new(agent, matrix, rows.clone(), centred)).collect()
}

fn scaled(mut penalties: Vec<Penalty>, agents: usize, factor: f64) -> Result<Vec<Penalty>> {
    require_length("the list of penalties", penalties.len(), agents)?;
    penalties.iter_mut().for_each(|penalty| penalty.scale(factor));
    Ok(penalties)
}

impl<'a> Fit<'a> {
    pub fn new(
        problem: Problem<'a>,
        penalties: Vec<Penalty>,
        warm: Option<Warm>,
        threads: usize,
        interrupt: Interrupt,
    ) -> Result<Self> {
        Self::with_factor(problem, None, penalties, warm, threads, interrupt)
    }

    /// The same, perhaps with the factor of the blocks and this target that `precompute` would make.
    pub fn with_factor(
        problem: Problem<'a>,
        pooled: Option<Pooled>,
        penalties: Vec<Penalty>,
        mut warm: Option<Warm>,
        threads: usize,
        interrupt: Interrupt,
    ) -> Result<Self> {
        let Problem { matrices, response, loss, graph, intercept, settings, .. } = problem;
        let (agents, settings) = (graph.size(), Settings { in_process: true, ..settings });
        require_length("the list of blocks", matrices.len(), agents)?;
        require_length(
            "the starting coefficients",
            warm.as_ref().map_or(agents, |warm| warm.coefficients.len()),
            agents,
        )?;
        let rows = Arc::new(Rows::new(response.targets.len(), problem.weights)?);
        let network = Network::new(settings, graph, loss.profile(), problem.label_holder, rows.count())?;
        let penalty_factor = network.penalty_factor(problem.average, rows.total());
        let labels = Labels::new(loss, response, rows.clone(), intercept)?;
        let given = blocks(matrices, &rows, intercept)?.into_iter().zip(scaled(penalties, agents, penalty_factor)?);
        let chosen = map(threads > 1, given.collect(), |_, (block, penalty)| {
            Axes::choose(&network, block, penalty, &interrupt)
        })?;
        let (axes, blocks, penalties): (Vec<Axes>, _, _) = chosen.into_iter().collect();
        for (x, axes) in warm.iter_mut().flat_map(|warm| &mut warm.coefficients).zip(&axes) {
            *x = axes.inward(std::mem::take(x));
        }
        let prepared = Prepared { network, labels, blocks, penalties, intercept, warm, threads, interrupt };
        let rounds: Box<dyn Rounds> = if settings.newton {
            Box::new(newton::Newton::new(prepared)?)
        } else {
            Box::new(admm::Admm::new(prepared, problem.precompute, pooled)?)
        };
        Ok(Self { rounds, axes, settings, best: Best::NONE, penalty_factor })
    }

    /// Runs one round. Returns why the fit is over, if it is.
    pub fn round(&mut self) -> Result<Option<Status>> {
        let (status, rounds) = (self.rounds.round()?, &self.rounds);
        if status.is_none() {
            self.best.observe(rounds.history(), || (rounds.coefficients(), rounds.intercept()));
        }
        Ok(self.settings.review(rounds.history(), status))
    }

    /// Goes on from the current solution with penalties that have changed by `stride` times their last change.
    pub fn next_stage(&mut self, penalties: Vec<Penalty>, stride: f64) -> Result<()> {
        let given = scaled(penalties, self.axes.len(), self.penalty_factor)?.into_iter().zip(&self.axes);
        self.best = Best::NONE;
        self.rounds.next_stage(given.map(|(penalty, axes)| axes.penalty(penalty)).collect::<Result<_>>()?, stride)
    }

    /// The rounds of this stage.
    pub fn history(&self) -> &[Record] {
        self.rounds.history()
    }

    /// Each agent's. See [`Agent::coefficients`](crate::newton::Agent::coefficients) for a loss with several scores.
    pub fn coefficients(&self) -> Vec<Vec<f64>> {
        self.outward(self.rounds.coefficients())
    }

    fn outward(&self, coefficients: Vec<Vec<f64>>) -> Vec<Vec<f64>> {
        coefficients.into_iter().zip(&self.axes).map(|(z, axes)| axes.outward(z)).collect()
    }

    /// The coefficients and the intercept of the earlier round of this stage that seemed nearest to the optimum.
    pub fn best(&self) -> Option<(Vec<Vec<f64>>, f64)> {
        self.best.point().map(|(coefficients, intercept)| (self.outward(coefficients.clone()), *intercept))
    }

    pub fn intercept(&self) -> f64 {
        self.rounds.intercept()
    }

    /// ADMM's last steps, for a warm start.
    pub fn steps(&self) -> Option<Steps> {
        self.rounds.steps()
    }

    /// The loss's slopes, unless they are simply the residuals.
    pub fn multiplier(&self) -> Option<Vec<f64>> {
        self.rounds.multiplier()
    }

    pub fn is_precomputed(&self) -> bool {
        self.rounds.is_precomputed()
    }
}
