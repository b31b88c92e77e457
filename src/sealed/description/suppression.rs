//! Which figures of a table may be opened.
//!
//! An owner knows each of its cells' totals over the groups, and it gets the groups' sizes. So beside whatever is too small,
//! one more group is hidden, and one more cell: all that a subtraction then gives is a sum that is large enough.

use std::iter::repeat_n;

use futures_util::join;

use crate::mpc::Shared;

/// Each is 1 or 0, with an entry for each group.
pub(super) struct Shown {
    pub groups: Shared,
    /// Whether all cells of a column are, column after column.
    pub columns: Shared,
    pub cells: Shared,
}

async fn are_negative(wholes: &Shared) -> Shared {
    wholes.narrowed(0, 40).is_negative().await.mask().await.shares
}

/// For each entry of some runs with those lengths, the number of its run.
fn runs_of(lengths: &[usize]) -> impl Iterator<Item = usize> + Clone {
    lengths.iter().enumerate().flat_map(|(at, &length)| repeat_n(at, length))
}

/// 1 for each entry that has faults and, in a run with any, for the first that has none.
async fn hidden(faults: &Shared, lengths: &[usize]) -> Shared {
    let (count, totals) = (faults.len(), faults.scatter(runs_of(lengths), lengths.len()));
    let have_none = are_negative(&(Shared::concat([faults, &totals]) - 1)).await;
    let (is_clean, is_whole) = (have_none.slice(0..count), have_none.gather(runs_of(lengths).map(|run| count + run)));
    let before = Shared::concat([&faults.circuit.zeros(1), &is_clean]).running_sums(count + 1);
    let starts: Vec<usize> = lengths.iter().scan(0, |end, own| Some(std::mem::replace(end, *end + own))).collect();
    let ranks = before.slice(1..count + 1) - before.gather(runs_of(lengths).map(|run| starts[run]));
    are_negative(&(ranks + is_whole.shifted(1) - 2 + (is_clean - 1).multiples(std::iter::repeat(count as i64)))).await
}

/// `counts` has each cell's rows in each group, and `least` how many each cell needs. `columns` are the numbers of cells that
/// belong together.
pub(super) async fn shown(
    sizes: &Shared,
    least_size: usize,
    counts: &Shared,
    least: &Shared,
    columns: &[usize],
) -> Shown {
    let groups = sizes.len();
    let is_lost = hidden(&are_negative(&(sizes - least_size as i32)).await, &[groups]).await;
    let of_cell = || (0..counts.len()).map(|at| at / groups);
    let of_column: Vec<usize> = runs_of(columns).flat_map(|column| column * groups..(column + 1) * groups).collect();
    // The groups that are hidden whole count as one, since their sum follows from the others.
    let own = counts.times(&is_lost).await;
    let merged = own.sums(groups).gather(of_cell()).times(&is_lost).await + counts - own;
    let faults = are_negative(&(merged - least.gather(of_cell()))).await;
    let (by_group, by_cell) = (faults.scatter(of_column.clone(), columns.len() * groups), faults.sums(groups));
    let each = vec![groups; columns.len()];
    let (by_group, by_cell) = join!(hidden(&by_group, &each), hidden(&by_cell, columns));
    let (crossed, groups) = (by_cell.gather(of_cell()).times(&by_group.gather(of_column)).await, -is_lost + 1);
    let (by_group, crossed) = (-by_group + 1, -crossed + 1);
    let (columns, cells) = join!(by_group.times(&groups), crossed.times(&groups));
    Shown { groups, columns, cells }
}
