//! A table of each party's columns by one party's groups. Each party gets the figures of its own columns.

mod curves;
mod suppression;

use std::ops::Range;

use futures_util::future::{OptionFuture, join_all};
use futures_util::join;

use super::columns::{Columns, Standard};
use super::opened::Answer;
use super::rounding::{exponential, logarithm, power_below};
use super::rows::{COLUMN_PLACES, Rows, Source};
use super::{Data, Task};
use crate::error::{Result, require, require_length};
use crate::mpc::{Circuit, Function, Masked, PLACES, Shared, Table, WIDEST, in_turns, power_of_two};
use curves::Curves;
pub use curves::Survival;

/// The logarithm of a variance or a hazard is opened to this share of `round_answer`.
const LOG_STEP: f64 = 0.2;
/// A mean's grid is no finer than `round_answer` times its sampling error on all rows, or on this many.
const MOST_ROWS: f64 = 900.0;
/// A smaller variance of standardized values is a rounding error.
const LEAST_VARIANCE: f64 = 1e-10;

/// One column of a party's file. In the party's block, it has a flag for each cell, and a number then its values and their squares.
#[derive(Clone, Copy)]
pub struct Variable {
    /// A number has up to two: the rows that it rests on, and before those its gaps. The counts of its cells are not opened.
    pub cells: usize,
    pub is_number: bool,
}

/// All members know this, the helper too.
pub struct Outline {
    /// Each party's.
    pub variables: Vec<Vec<Variable>>,
    pub groups: usize,
    /// The party that has the groups.
    pub owner: usize,
    /// The rows that a group needs, and a cell.
    pub least_size: usize,
    pub least_count: usize,
    /// If the label holder has events, the number of times at which it gets the curves.
    pub times: Option<usize>,
}

/// What one party learns. All have an entry for each group, and whatever is suppressed is NaN.
pub struct Description {
    pub sizes: Vec<f64>,
    /// Cell after cell, for its columns of categories.
    pub counts: Vec<f64>,
    /// Column after column, its numbers' counts, means and deviations.
    pub numbers: [Vec<f64>; 3],
    pub survival: Survival,
}

/// Counts that are shown, raised by one, and zeros in place of the others.
async fn gated(counts: &Shared, shown: &Shared) -> Shared {
    (counts + 1).times(shown).await
}

/// The way back from [`gated`].
fn counts_of(opened: Vec<f64>) -> Vec<f64> {
    opened.into_iter().map(|own| if own > 0.0 { own - 1.0 } else { f64::NAN }).collect()
}

/// Each party gets its span of some numbers that are not negative, to about three digits.
async fn open_logarithms(values: &Shared, spans: &[Range<usize>], round_answer: f64) -> Vec<f64> {
    if round_answer == 0.0 {
        let [own] = Answer::Table.to_each(spans, [values]).await;
        return own;
    }
    let exponent = power_below(LOG_STEP * round_answer);
    let [steps] = Answer::Table.to_each(spans, [&logarithm(values).await.shifted(-exponent).nearest().await]).await;
    steps.into_iter().map(|own| exponential(own * power_of_two(exponent))).collect()
}

/// Where things are among all parties' columns, cells and variables.
#[derive(Default)]
struct Places {
    /// Each cell's column, and each variable's number of cells.
    flags: Vec<usize>,
    cells: Vec<usize>,
    /// The cells of categories.
    counted: Vec<usize>,
    /// Each number's variable, its column, and the cell of its gaps.
    numbers: Vec<(usize, usize, Option<usize>)>,
    /// Each party's entries among the figures of the last two.
    spans: [Vec<Range<usize>>; 2],
}

impl Places {
    fn new(outline: &Outline) -> Self {
        let (mut own, mut column) = (Self::default(), 0);
        for variables in &outline.variables {
            let before = [own.counted.len(), own.numbers.len()];
            for &Variable { cells, is_number } in variables {
                let first = own.flags.len();
                if is_number {
                    own.numbers.push((own.cells.len(), column + cells, (cells > 1).then_some(first)));
                } else {
                    own.counted.extend(first..first + cells);
                }
                own.flags.extend(column..column + cells);
                own.cells.push(cells);
                column += cells + 2 * usize::from(is_number);
            }
            for (at, after) in [own.counted.len(), own.numbers.len()].into_iter().enumerate() {
                own.spans[at].push(before[at] * outline.groups..after * outline.groups);
            }
        }
        own
    }
}

/// The power of ten to which a mean is opened: that of its third digit, as far as that of the deviation and its own sampling
/// error allow.
fn grid(centre: f64, deviation: f64, rows: usize, round_answer: f64) -> f64 {
    let finest = (round_answer * deviation / (rows as f64).min(MOST_ROWS).sqrt()).log10().ceil();
    10f64.powf((round_answer * centre.abs().min(deviation)).log10().floor().max(finest))
}

/// From each number's counts, sums and sums of squares in each group. `units` are this party's centres and scales.
async fn moments(
    [counts, sums, squares]: [Shared; 3],
    shown: &Shared,
    spans: &[Range<usize>],
    units: &[(f64, f64)],
    (rows, round_answer): (usize, f64),
) -> [Vec<f64>; 3] {
    let circuit = &counts.circuit;
    let (told, sums, squares) = join!(gated(&counts, shown), sums.times(shown), squares.times(shown));
    let divisors = Shared::concat([&(&counts + power_of_two(-30)), &(&counts + (power_of_two(-30) - 1.0))]);
    let reciprocals = async {
        let own = divisors.positive_part(PLACES).await + power_of_two(-31);
        own.power(-31..32, Function::Reciprocal).await.mask_in(60, WIDEST).await
    };
    let (reciprocals, sums) = join!(reciprocals, sums.mask_in(COLUMN_PLACES, WIDEST));
    let means = sums.times(&reciprocals.gather(0..sums.len())).mask().await;
    let rest = (squares - sums.times(&means)).mask_in(COLUMN_PLACES, WIDEST).await;
    let variances = rest.times(&reciprocals.gather(sums.len()..2 * sums.len()));
    let ([told], variances) =
        join!(Answer::Table.to_each(spans, [&told]), open_logarithms(&variances, spans, round_answer));
    let (counts, groups) = (counts_of(told), variances.len() / units.len().max(1));
    let unit = |at: usize| units[at / groups];
    let deviation = |at: usize| if variances[at] < LEAST_VARIANCE { 0.0 } else { variances[at].sqrt() * unit(at).1 };
    let each = |figure: &dyn Fn(usize) -> f64| (0..counts.len()).map(figure).collect::<Vec<f64>>();
    let means = if round_answer > 0.0 {
        let spread = |at: usize| if deviation(at) > 0.0 { deviation(at) } else { unit(at).1 };
        let grids = each(&|at| grid(unit(at).0, spread(at), rows, round_answer));
        let centres = each(&|at| unit(at).0 / grids[at]);
        let owned = |values: Vec<f64>| {
            let (mut all, own) = (vec![0.0; means.len()], spans.get(circuit.index).cloned().unwrap_or_default());
            all[own].copy_from_slice(&values);
            circuit.summed(all, 30)
        };
        let factors = owned(each(&|at| unit(at).1 / grids[at])).mask().await;
        let steps = (means.times(&factors) + owned(each(&|at| centres[at] - centres[at].floor()))).nearest().await;
        let [steps] = Answer::Table.to_each(spans, [&steps]).await;
        each(&|at| (steps[at] + centres[at].floor()) * grids[at])
    } else {
        let [own] = Answer::Table.to_each(spans, [&means.shares]).await;
        each(&|at| unit(at).0 + own[at] * unit(at).1)
    };
    let needing = |least: f64, at: usize, figure: f64| if counts[at] >= least { figure } else { f64::NAN };
    [counts.clone(), each(&|at| needing(1.0, at, means[at])), each(&|at| needing(2.0, at, deviation(at)))]
}

/// Group after group, each column's sum. None is above the number of rows, so half of the usual ring holds them.
async fn group_sums(rows: &Rows<'_>, data: &Data<'_>, marks: &Masked) -> Shared {
    let (columns, places) = (rows.columns, COLUMN_PLACES.min(60 - rows.extent().ilog2() as i32));
    let sums = if let Some(joined) = &data.joined {
        columns.open_joined::<u64>(joined, places).await.part(joined.positions.clone()).correlate(marks)
    } else {
        let piece = async |range: Range<usize>| {
            let own = (0..marks.len()).step_by(rows.count).flat_map(|first| first + range.start..first + range.end);
            columns.open::<u64>(&range.clone().collect::<Vec<_>>(), places).await.correlate(&marks.gather(own))
        };
        let add = |sum: &mut Shared, own: Shared| *sum = own + &*sum;
        in_turns(Table::<u64>::pieces(rows.count, columns.size).map(piece), 3, rows.circuit.zeros(1), add).await
    };
    sums.at(COLUMN_PLACES).await
}

/// `codes` are the groups of their owner's rows, and `units` the centres and scales that this party's numbers were standardized by.
pub fn describe(
    circuit: &Circuit,
    task: &Task,
    outline: &Outline,
    data: &Data,
    codes: &[usize],
    units: &[(f64, f64)],
) -> Result<Description> {
    let (places, groups) = (Places::new(outline), outline.groups);
    let columns = Columns::new(circuit, task, data.block.view(), Standard::identity(data.block.ncols()));
    let is_placed = data.joined.as_ref().is_none_or(|own| own.join.terms.is_in_place || outline.times.is_none());
    require(
        groups > 1 && outline.owner < circuit.cast.parties && is_placed,
        "the groups",
        "two or more",
        groups as f64,
    )?;
    require_length("the parties' variables", outline.variables.len(), circuit.cast.parties)?;
    require_length("the variables' columns", places.flags.len() + 2 * places.numbers.len(), columns.size)?;
    require_length("the units", units.len() * groups, places.spans[1].get(circuit.index).map_or(0, Range::len))?;
    let (rows, response) = (Source::new(&columns, data).rows(data), &data.responses[0]);
    let flag = async |group: usize| {
        let own = |row: usize| f64::from(codes.get(row) == Some(&group));
        match rows.join {
            Some(join) => join.column(outline.owner, own, (0, WIDEST), false).await.0,
            None => circuit.summed((0..rows.count).map(own), 0),
        }
    };
    let by_group = |values: &Shared, picked: &mut dyn Iterator<Item = usize>| {
        values.gather(picked.flat_map(|at| at * groups..(at + 1) * groups))
    };
    circuit.run(async {
        let marks = Shared::concat(&join_all((0..groups).map(flag)).await).mask().await;
        let curves = OptionFuture::from(outline.times.map(|times| Curves::new(&rows, &marks, response, times)));
        let (sums, curves) = join!(group_sums(&rows, data, &marks), curves);
        let sums = sums.gather((0..columns.size * groups).map(|at| at % groups * columns.size + at / groups));
        let sizes = marks.shares.sums(rows.count);
        let mut counts = by_group(&sums, &mut places.flags.iter().copied()).at(0).await;
        let mut least = circuit.held(places.flags.iter().map(|_| outline.least_count as f64), 0);
        let mut cells = places.cells.clone();
        if let Some((own, needed, more)) = curves.as_ref().map(|own| own.cells(&sizes, response, outline.least_count)) {
            (counts, least) = (Shared::concat([&counts, &own]), Shared::concat([&least, &needed]));
            cells.extend(more);
        }
        let shown = suppression::shown(&sizes, outline.least_size, &counts, &least, &cells).await;

        let of_categories = async {
            let [own, is_shown] = [&counts, &shown.cells].map(|all| by_group(all, &mut places.counted.iter().copied()));
            let [own] = Answer::Table.to_each(&places.spans[0], [&gated(&own, &is_shown).await]).await;
            counts_of(own)
        };
        let of_numbers = async {
            let with_none = Shared::concat([&counts, &circuit.zeros(groups)]);
            let gaps = by_group(&with_none, &mut places.numbers.iter().map(|own| own.2.unwrap_or(least.len())));
            let [values, squares] = [0, 1].map(|at| by_group(&sums, &mut places.numbers.iter().map(|own| own.1 + at)));
            let is_shown = by_group(&shown.columns, &mut places.numbers.iter().map(|own| own.0));
            let sums = [&sizes - gaps, values, squares];
            moments(sums, &is_shown, &places.spans[1], units, (rows.used, task.round_answer)).await
        };
        let is_shown = shown.columns.slice(places.cells.len() * groups..shown.columns.len());
        let survival = OptionFuture::from(curves.as_ref().map(|own| own.open(&is_shown, task.round_answer)));
        let of_groups = async { counts_of(Answer::Table.to_parties(&gated(&sizes, &shown.groups).await).await) };
        let (sizes, counts, numbers, survival) = join!(of_groups, of_categories, of_numbers, survival);
        Description { sizes, counts, numbers, survival: survival.unwrap_or_default() }
    })
}
