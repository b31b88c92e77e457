use std::ops::Range;
use std::sync::Arc;

use super::role::{Form, Role};
use super::{Network, Plan, Report, Segment, Steps, Survey};
use crate::block::{Block, TILE, chunks};
use crate::error::{Result, require_length};
use crate::interrupt::Interrupt;
use crate::linalg::{axpy, squared_norm};
use crate::local::{Shortfall, Solver, Task};
use crate::loss::Labels;
use crate::penalty::Penalty;

/// One agent: its columns, its penalty, perhaps the labels, and its coefficients.
///
/// A round is [`Self::emit`], then [`Self::absorb`], then [`Self::report`]. The agent's vectors live in its
/// [`Segment`]s, which the runtime keeps so that it can hand different rows to different threads.
///
/// An agent that [can stream](Self::can_stream) may instead [prepare](Self::prepare) once, and then
/// [emit](Self::emit_tile) and absorb one tile after another. That round reads the columns once and not twice, because
/// the products that the next step needs are formed while the tile is still in the cache.
#[derive(Debug)]
pub struct Agent<'a> {
    block: Block<'a>,
    role: Role,
    penalty: Penalty,
    solver: Solver,
    x: Vec<f64>,
    /// `x` at the last [milestone](super::escape).
    milestone: Vec<f64>,
    /// The coefficient of the column of ones.
    level: f64,
    shortfall: Shortfall,
    looseness: (f64, f64),
    /// The penalty lets some coefficient grow without end.
    unrestrained: bool,
    memory: usize,
    /// `[A, 1]ᵀ · target` of each slot, when rounds are streamed.
    correlations: Vec<Vec<f64>>,
    interrupt: Interrupt,
}

/// A point that all agents start from, with whole vectors in the iteration's scale.
#[derive(Clone, Copy)]
pub struct Start<'s> {
    /// The sum of all agents' [`Agent::product`]s, plus `level`.
    pub prediction: &'s [f64],
    pub level: f64,
    pub multiplier: &'s [f64],
}

impl Start<'_> {
    /// The level that brings the agents' `implied` intercept to an earlier one. A quadratic loss finds its own at once.
    pub fn level(network: &Network, intercept: Option<f64>, implied: f64) -> f64 {
        let is_quadratic = matches!(network.loss.shape, crate::loss::Shape::Quadratic { .. });
        intercept.filter(|_| !is_quadratic).map_or(0.0, |intercept| intercept - implied)
    }
}

impl<'a> Agent<'a> {
    /// `labels` is `None` at an agent that has no share of the loss. The penalty is on the scale of the summed loss.
    pub fn new(
        network: &Network,
        index: usize,
        mut block: Block<'a>,
        labels: Option<Arc<Labels>>,
        penalty: Penalty,
        interrupt: Interrupt,
    ) -> Result<Self> {
        require_length("a penalty", penalty.coordinates().len(), block.columns())?;
        let mut agent = Self {
            solver: Solver::new(&mut block, &penalty, &interrupt)?,
            x: vec![0.0; block.columns()],
            milestone: vec![0.0; block.columns()],
            block,
            role: Role::new(network, index, labels),
            penalty,
            level: 0.0,
            shortfall: Shortfall::default(),
            looseness: (0.0, 0.0),
            unrestrained: false,
            memory: network.memory().1,
            correlations: Vec::new(),
            interrupt,
        };
        agent.reset_solver()?;
        Ok(agent)
    }

    fn reset_solver(&mut self) -> Result<()> {
        self.looseness = self.penalty.looseness((0..self.x.len()).map(|j| self.solver.norm(j)));
        let is_free = |j| !(self.penalty.holds_back(j, 1.0) && self.penalty.holds_back(j, -1.0));
        self.unrestrained = (0..self.x.len()).any(is_free);
        self.solver.reset(&mut self.block, &self.penalty, &mut self.x, &self.interrupt)
    }

    pub fn set_penalty(&mut self, penalty: Penalty) -> Result<()> {
        require_length("a penalty", penalty.coordinates().len(), self.x.len())?;
        self.penalty = penalty;
        self.reset_solver()
    }

    pub fn set_coefficients(&mut self, x: &[f64]) -> Result<()> {
        require_length("the starting coefficients", x.len(), self.x.len())?;
        self.x.copy_from_slice(x);
        self.reset_solver()
    }

    pub fn coefficients(&self) -> &[f64] {
        &self.x
    }

    /// This agent's part of the intercept.
    pub fn intercept(&self) -> f64 {
        let labelled = self.role.labels.as_ref().map_or(0.0, |labels| self.role.loss_share * labels.level());
        labelled + self.level - self.block.means().zip(&self.x).map(|(mean, x)| mean * x).sum::<f64>()
    }

    /// `out = A[rows] · x`.
    pub fn product(&self, rows: Range<usize>, out: &mut [f64]) {
        self.block.product(rows, &self.x, 0.0, out);
    }

    pub fn can_stream(&self) -> bool {
        self.role.labels.as_ref().is_none_or(|labels| labels.loss().profile().by_rows)
            && self.block.is_dense()
            && matches!(self.solver, Solver::Tall(_))
            && !matches!(self.role.form, Form::Sweeps(_))
    }

    /// The cold state of all rows, for whole rounds.
    pub fn whole_segment(&self) -> Result<Segment> {
        let count = self.block.rows().count();
        self.segment(0..count, count)
    }

    /// The cold state in runs of `length` rows, for streamed rounds.
    pub fn streamed_segments(&mut self, length: usize) -> Result<Vec<Segment>> {
        self.correlations = vec![vec![0.0; self.x.len() + 1]; self.memory + 1];
        chunks(0..self.block.rows().count(), length).map(|rows| self.segment(rows, TILE)).collect()
    }

    fn segment(&self, rows: Range<usize>, window: usize) -> Result<Segment> {
        let columns = self.correlations.first().map_or(0, |_| self.x.len());
        let mut segment = Segment::new(&self.role, rows.clone(), window, self.memory, columns)?;
        if let (Form::Split, Some(labels)) = (self.role.form, &self.role.labels) {
            segment.whole_landmark()[2].copy_from_slice(&labels.ideal()[rows]);
        }
        Ok(segment)
    }

    /// Makes the state the fixed point that `start` and the agent's coefficients would have if they were optimal.
    pub fn warm_up(&self, segment: &mut Segment, start: Start) {
        let rows = segment.rows();
        let (prediction, given) = (&start.prediction[rows.clone()], &start.multiplier[rows.clone()]);
        let [u, v, z, multiplier] = segment.whole_landmark();
        u.iter_mut().zip(given).for_each(|(u, given)| *u = self.role.inertia * given);
        self.block.product(rows, &self.x, self.role.loss_share * start.level, v);
        axpy(-self.role.loss_share, prediction, v);
        if self.role.tracks_loss() {
            z.copy_from_slice(prediction);
            multiplier.copy_from_slice(given);
        }
    }

    /// The mean of this agent's multiplier and its neighbours' after a round.
    pub fn consensus(&self, plan: &Plan, segments: &[Segment]) -> Vec<f64> {
        segments.iter().flat_map(|segment| segment.vector(plan.output, 0)).map(|u| u / self.role.inertia).collect()
    }

    /// The result of a whole round, given its slot, steps and multiplier: `u` and `v`, and for a tracked loss `z` and `μ`.
    pub fn state(&self, segment: &Segment, slot: usize, steps: Steps, multiplier: &[f64]) -> Vec<f64> {
        let mut state: Vec<f64> = segment.vector(slot, 0).chain(segment.vector(slot, 1)).copied().collect();
        if self.role.tracks_loss() {
            let lead = self.role.gains(steps).lead;
            state.extend(segment.vector(slot, 2).zip(multiplier).map(|(h, multiplier)| h + lead * multiplier));
            state.extend(multiplier);
        }
        state
    }

    pub fn survey(&self) -> Survey {
        let Some(labels) = &self.role.labels else { return Survey::ZERO };
        let share = self.role.loss_share;
        Survey {
            natural_step: share * labels.natural_step(),
            null_loss: share * labels.null_value(),
            spread: share * squared_norm(labels.ideal()),
        }
    }

    fn task<'t>(plan: &Plan, role: &Role, penalty: &'t Penalty, interrupt: &'t Interrupt) -> Task<'t> {
        Task {
            penalty,
            scale: role.gains(plan.steps).scale,
            accuracy: plan.accuracy,
            slack: plan.slack,
            scan: plan.scan,
            interrupt,
        }
    }

    /// Takes the local step, and writes the vector for the neighbours.
    pub fn emit(&mut self, plan: &Plan, segment: &mut Segment, multiplier: &mut [f64]) -> Result<()> {
        let gains = self.role.gains(plan.steps);
        if plan.restart {
            chunks(segment.rows(), TILE).for_each(|tile| segment.restart(gains, &tile));
        }
        segment.mix(&self.role, plan, segment.rows());
        let task = Self::task(plan, &self.role, &self.penalty, &self.interrupt);
        for _ in 0..if let Form::Sweeps(sweeps) = self.role.form { sweeps } else { 1 } {
            self.interrupt.check()?;
            let window = &mut segment.window;
            self.level = if self.block.is_centred() { self.block.rows().mean(&window.target) } else { 0.0 };
            let goal = (&window.target[..], self.level);
            self.shortfall = self.solver.solve(&self.block, task, goal, &mut self.x, &mut window.product)?;
            segment.respond(&self.role, gains, multiplier)?;
        }
        if plan.evaluate { segment.evaluate(&self.role, multiplier) } else { Ok(()) }
    }

    /// Takes in the sum of the neighbours' vectors on a tile that has been emitted.
    pub fn absorb(&self, plan: &Plan, segment: &mut Segment, tile: Range<usize>, own: &[f64], neighbour_sum: &[f64]) {
        segment.absorb(&self.role, plan, &tile, own, neighbour_sum);
        if !self.correlations.is_empty() {
            self.correlate(plan, segment, plan.output, tile);
        }
    }

    pub fn report(&mut self, plan: &Plan, segments: &mut [Segment]) -> Result<Report> {
        let mut report = Report::ZERO;
        segments.iter_mut().filter_map(|segment| segment.report.take()).for_each(|part| report += &part);
        self.collect(plan.output, segments);
        if plan.evaluate {
            report.objective += self.penalty.value(&self.x)?;
            report.restrained = self.penalty.restrains(&self.x).into();
        }
        if plan.milestone {
            for (j, (&x, old)) in self.x.iter().zip(&mut self.milestone).enumerate() {
                let step = x - std::mem::replace(old, x);
                if self.penalty.holds_back(j, step) {
                    report.resistance += self.solver.norm(j) * step * step;
                }
            }
        }
        report.unrestrained = self.unrestrained.into();
        (report.quadratic_looseness.0[0], report.linear_looseness.0[0]) = self.looseness;
        report.magnitude = report.product + self.role.gains(plan.steps).scale.powi(2) * report.multiplier;
        report.local_error = (self.shortfall.error / self.role.gains(plan.steps).scale).powi(2);
        report.unscanned = self.shortfall.unscanned.into();
        report.changed = self.shortfall.changed.into();
        Ok(report)
    }

    /// In a streamed round whose plan asks for a restart, this comes first, on every tile.
    pub fn restart_tile(&self, plan: &Plan, segment: &mut Segment, tile: Range<usize>) {
        segment.restart(self.role.gains(plan.steps), &tile);
        self.correlate(plan, segment, 0, tile);
    }

    /// Takes the local step of a streamed round. The target is linear in the state, so its products with the columns
    /// mix as the slots do.
    pub fn prepare(&mut self, plan: &Plan, segments: &mut [Segment]) -> Result<()> {
        if plan.restart {
            self.collect(0, segments);
        }
        let Solver::Tall(tall) = &mut self.solver else { unreachable!("only tall blocks stream") };
        let base = &self.correlations[plan.mix[0].0];
        let mixed = |j: usize| {
            base[j] + plan.mix[1..].iter().map(|&(k, factor)| factor * (self.correlations[k][j] - base[j])).sum::<f64>()
        };
        tall.correlation().iter_mut().enumerate().for_each(|(j, out)| *out = mixed(j));
        self.level = mixed(self.x.len()) / self.block.rows().total();
        self.shortfall = tall.solve(Self::task(plan, &self.role, &self.penalty, &self.interrupt), &mut self.x)?;
        Ok(())
    }

    pub fn emit_tile(
        &self,
        plan: &Plan,
        segment: &mut Segment,
        tile: Range<usize>,
        multiplier: &mut [f64],
    ) -> Result<()> {
        segment.mix(&self.role, plan, tile.clone());
        self.block.product(tile, &self.x, self.level, &mut segment.window.product[..multiplier.len()]);
        segment.respond(&self.role, self.role.gains(plan.steps), multiplier)?;
        if plan.evaluate { segment.evaluate(&self.role, multiplier) } else { Ok(()) }
    }

    fn correlate(&self, plan: &Plan, segment: &mut Segment, slot: usize, tile: Range<usize>) {
        let (target, sums) = segment.target_of(&self.role, plan.steps.rho, slot, &tile);
        let (columns, ones) = sums.split_at_mut(self.x.len());
        ones[0] += self.block.add_transposed(tile, target, columns);
    }

    fn collect(&mut self, slot: usize, segments: &mut [Segment]) {
        if let Some(sums) = self.correlations.get_mut(slot) {
            sums.fill(0.0);
            for segment in segments {
                axpy(1.0, &segment.correlation, sums);
                segment.correlation.fill(0.0);
            }
        }
    }
}
