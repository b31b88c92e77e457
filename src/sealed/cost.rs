//! What a sealed fit will cost, from the operations' own bytes and the usual numbers of steps.

use sysinfo::System;

use super::Task;
use super::search::LANES;
use crate::loss::Family;
use crate::penalty::Penalty;

/// Fits run side by side until they have this many rows, or entries of their Hessians, together.
const ROWS_AT_ONCE: usize = 1 << 18;
const ENTRIES_AT_ONCE: usize = 1 << 20;
/// The memory of the stretches that are under way, and that of each entry of a Hessian.
const BUFFERS: f64 = 6e7;
const BY_ENTRY: f64 = 500.0;
/// That of each row which passes through a join.
const BY_JOINED: f64 = 200.0;

pub(super) fn at_once(task: &Task, rows: usize) -> usize {
    let rows = if let Family::Squared { .. } = task.family { 1 } else { rows };
    (ROWS_AT_ONCE / rows.max(1)).min(ENTRIES_AT_ONCE / task.size().pow(2).max(1)).max(1)
}

#[derive(Clone, Copy, Debug)]
pub struct Cost {
    /// The bytes over all links.
    pub bytes: f64,
    /// The bytes of memory in one process, beyond its own data.
    pub memory: f64,
}

/// For one row in one step: the bytes that are opened under masks, those that are dealt, and those in memory.
fn by_row(family: Family) -> [f64; 3] {
    match family {
        Family::Squared { .. } => [0.0, 0.0, 50.0],
        Family::Logistic | Family::NegativeBinomial { .. } | Family::SquaredHinge => [65.0, 650.0, 300.0],
        Family::Tweedie { .. } => [110.0, 500.0, 400.0],
        Family::Cox { .. } => [170.0, 1200.0, 1500.0],
        Family::Quantile { .. } | Family::Hinge => [150.0, 1500.0, 1200.0],
        Family::Insensitive { .. } | Family::Huber { .. } => [300.0, 3000.0, 2400.0],
    }
}

/// The cost under quick arithmetic. With `folds`, it is that of a search over that many `alphas`.
/// Under a hidden intersection, that many entries of each column pass through the `join`.
pub fn estimate(task: &Task, rows: usize, problems: usize, [folds, alphas]: [usize; 2], join: usize) -> Cost {
    let (parties, size, [opened, dealt, held]) = (task.penalties.len() as f64, task.size() as f64, by_row(task.family));
    let (is_squared, is_cox) =
        (matches!(task.family, Family::Squared { .. }), matches!(task.family, Family::Cox { .. }));
    let is_smooth = |penalty: &Penalty| {
        let mut each = penalty.coordinates().iter();
        penalty.others().is_empty()
            && each.all(|own| own.l1 == 0.0 && own.lower.is_infinite() && own.upper.is_infinite())
    };
    // The usual steps of a fit, and of one that starts where its neighbour has ended.
    let steps = match (task.family.is_kinked() || !task.penalties.iter().all(is_smooth), is_squared) {
        (true, _) => [12.0, if is_squared { 6.0 } else { 4.0 }],
        (false, true) => [1.0, 1.0],
        (false, false) if is_cox => [3.0, 0.6],
        (false, false) => [4.0, 1.2],
    };
    let links = (parties - 1.0) * if parties <= 3.0 { parties } else { 2.0 };
    let pairs = if join > 0 { parties * (parties - 1.0) } else { parties };
    let by_cell =
        f64::from(!is_squared) * 4.0 * (pairs + 1.0) + f64::from(is_cox) * (50.0 + 20.0 * parties + 30.0 * links);
    let of_rows = rows as f64 * (opened * links + dealt + by_cell * size);
    let step = of_rows
        + (10.0 + size / 100.0) * size * size * (10.0 * parties * (parties - 1.0) + 16.0).min(20.0 * links + 16.0)
        + 6e3 * size;
    let all_steps = problems as f64 * if folds > 0 { (folds * alphas) as f64 * steps[1] } else { steps[0] };
    let weighting = f64::from(is_squared && task.is_weighted) * (1.0 + folds as f64) * problems as f64 * 2.0 * links;
    let table = 16.0 * rows as f64 * (size * (parties - 1.0 + weighting) + links * (1.0 + folds as f64));
    let vectors = 4.0 * (problems * (1 + 2 * folds)) as f64;
    let joining = 16.0 * (join as f64 * (parties - 1.0) * (size + vectors) + (join.min(1) * rows) as f64 * size * 1.5);
    let fits = (problems * (folds * if is_squared { alphas } else { LANES }).max(1)).min(at_once(task, rows)) as f64;
    let kept = f64::from(!is_squared || folds > 0 || join > 0) * (16.0 + f64::from(is_cox) * 32.0) * size;
    let by_fit = rows as f64 * held * if is_squared { 1.0 / fits } else { 1.0 } + BY_ENTRY * size * size / 2.0;
    let memory = BUFFERS + rows as f64 * kept + fits * by_fit + join as f64 * BY_JOINED;
    Cost { bytes: table + joining + all_steps * step, memory }
}

/// The bytes of memory that are free on this machine or in its container, and those that this process may still map.
pub fn free_memory() -> (f64, f64) {
    let mut system = System::new();
    system.refresh_memory();
    // A container's usage includes its cache of files, which gives way.
    let contained = system.cgroup_limits().map_or(u64::MAX, |own| own.total_memory.saturating_sub(own.rss));
    let free =
        Some(system.available_memory().min(contained)).filter(|&own| own > 0).map_or(f64::INFINITY, |own| own as f64);
    let sizes = std::iter::successors(Some(free.min(1e13)), |size| Some(0.8 * size).filter(|&next| next > 1e6));
    (free, sizes.into_iter().find(|&size| memmap2::MmapMut::map_anon(size as usize).is_ok()).unwrap_or_default())
}
