use super::active_set::ActiveSet;
use super::descent::Descent;
use super::{NOISE, Scan, Shortfall, Task, largest_gram};
use crate::block::{Block, Picked};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{Symmetric, squared_norm};
use crate::penalty::{Coordinate, Penalty};

/// A scan may take in this many columns, or as many as are in use if that is more.
const LEAST_GROWTH: usize = 48;
/// A column whose pull is this close to its threshold comes along, which saves a later scan.
const NEARLY: f64 = 0.85;

/// The step of a block with many columns, most of whose coefficients are zero. It works on those that have been
/// wanted so far, and a scan of the whole block finds more.
#[derive(Debug)]
pub struct WorkingSet {
    pub(super) block_norms: Vec<f64>,
    is_picked: Vec<bool>,
    pulls: Vec<f64>,
    candidates: Vec<(f64, usize)>,
    picked: Picked,
    /// These four have an entry for each picked column.
    x: Vec<f64>,
    penalty: Vec<Coordinate>,
    norms: Vec<f64>,
    correlation: Vec<f64>,
    method: Method,
}

#[derive(Debug)]
enum Method {
    Exact(Symmetric, ActiveSet),
    Iterative(Descent),
}

impl WorkingSet {
    pub(super) fn new(block: &mut Block, interrupt: &Interrupt) -> Result<Self> {
        Ok(Self {
            block_norms: block.norms(interrupt)?,
            is_picked: vec![false; block.columns()],
            pulls: vec![0.0; block.columns()],
            candidates: Vec::with_capacity(block.columns()),
            picked: Picked::default(),
            x: Vec::new(),
            penalty: Vec::new(),
            norms: Vec::new(),
            correlation: Vec::new(),
            method: Method::Exact(Symmetric::default(), ActiveSet::new(block.rows().count(), 0)),
        })
    }

    pub(super) fn reset(&mut self, block: &Block, penalty: &Penalty, x: &[f64], interrupt: &Interrupt) -> Result<()> {
        // A ridge penalty wants every column sooner or later.
        let wanted = |j: usize| {
            let term = penalty.coordinates()[j];
            x[j] != 0.0 || term.l1 == 0.0 && term.l2 > 0.0 && self.block_norms[j] > 0.0
        };
        let missing: Vec<usize> = (0..x.len()).filter(|&j| !self.is_picked[j] && wanted(j)).collect();
        self.pick(block, penalty, &missing, interrupt)?;
        for (k, &j) in self.picked.columns().iter().enumerate() {
            (self.x[k], self.penalty[k]) = (x[j], penalty.coordinates()[j]);
        }
        if let Method::Exact(_, active_set) = &mut self.method {
            active_set.reset();
        }
        Ok(())
    }

    fn pick(&mut self, block: &Block, penalty: &Penalty, columns: &[usize], interrupt: &Interrupt) -> Result<()> {
        self.picked.extend(block, columns);
        for &j in columns {
            self.is_picked[j] = true;
            self.x.push(0.0);
            self.correlation.push(0.0);
            self.penalty.push(penalty.coordinates()[j]);
            self.norms.push(self.block_norms[j]);
        }
        match &mut self.method {
            Method::Exact(..) if self.x.len() > largest_gram(block) => {
                self.method = Method::Iterative(Descent::default())
            }
            Method::Exact(gram, _) => self.picked.extend_gram(block, gram, interrupt)?,
            Method::Iterative(_) => {}
        }
        Ok(())
    }

    pub(super) fn solve(
        &mut self,
        block: &Block,
        task: Task,
        (target, level): (&[f64], f64),
        x: &mut [f64],
        product: &mut [f64],
    ) -> Result<Shortfall> {
        let mut shortfall = Shortfall { unscanned: true, ..Shortfall::default() };
        loop {
            shortfall.error = match &mut self.method {
                Method::Exact(gram, active_set) => {
                    self.picked.transposed(block, target, &mut self.correlation);
                    active_set.solve(gram, &self.correlation, &self.penalty, task, &mut self.x)?
                }
                Method::Iterative(descent) => {
                    let columns = (block, &self.picked, &self.norms[..], &self.penalty[..]);
                    descent.solve(columns, task, (target, level), &mut self.x)?
                }
            };
            self.picked.product(block, &self.x, level, product);
            if self.x.len() == x.len() {
                shortfall.unscanned = false;
            }
            if !shortfall.unscanned || task.scan == Scan::Skip || task.scan == Scan::Once && shortfall.changed {
                break;
            }
            product.iter_mut().zip(target).for_each(|(p, t)| *p = t - *p);
            if self.scan(block, task, product, NOISE * squared_norm(target).sqrt())? {
                shortfall.changed = true;
            } else {
                product.iter_mut().zip(target).for_each(|(p, t)| *p = t - *p);
                shortfall.unscanned = false;
                break;
            }
        }
        self.picked.columns().iter().zip(&self.x).for_each(|(&j, &value)| x[j] = value);
        // A step that is solved to the end is the same map every time.
        shortfall.changed &= task.scan == Scan::Once;
        Ok(shortfall)
    }

    /// Picks the columns that the residual pulls hardest away from zero. Returns false if it moves none.
    fn scan(&mut self, block: &Block, task: Task, residual: &[f64], noise: f64) -> Result<bool> {
        task.interrupt.check()?;
        block.transposed(residual, &mut self.pulls);
        self.candidates.clear();
        let mut wanted = false;
        for (j, (&pull, term)) in self.pulls.iter().zip(task.penalty.coordinates()).enumerate() {
            let threshold = task.scale * term.l1;
            let has_room = if pull > 0.0 { term.upper > 0.0 } else { term.lower < 0.0 };
            if pull.abs() > NEARLY * threshold && has_room && !self.is_picked[j] && self.block_norms[j] > 0.0 {
                let gain = (pull.abs() - threshold) / self.block_norms[j].sqrt();
                wanted |= gain > noise;
                self.candidates.push((gain, j));
            }
        }
        if wanted {
            let room = self.x.iter().filter(|&&x| x != 0.0).count().max(LEAST_GROWTH);
            if self.candidates.len() > room {
                self.candidates.select_nth_unstable_by(room, |a, b| b.0.total_cmp(&a.0));
                self.candidates.truncate(room);
            }
            let mut columns: Vec<usize> = self.candidates.iter().map(|&(_, j)| j).collect();
            columns.sort_unstable();
            self.pick(block, task.penalty, &columns, task.interrupt)?;
        }
        Ok(wanted)
    }
}
