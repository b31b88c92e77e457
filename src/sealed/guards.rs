//! Checks of the columns against what their owners do not know. Each party learns one bit for each of its columns.

use futures_util::future::join_all;
use futures_util::join;
use rand::RngExt;

use super::clusters::Clusters;
use super::columns::{Columns, Standard};
use super::opened::Answer;
use super::rows::{Rows, SUM_PLACES, Source};
use super::running::within_groups;
use super::{Data, Joined, Task};
use crate::error::Result;
use crate::mpc::{Circuit, Function, Shared, Table, in_turns, power_of_two};

/// The places of a contrast. It has so few that its products with the columns are exact.
const CONTRAST_PLACES: i32 = 24;
/// The places of a row's presence, and of the label holder's other standardized vectors.
const ROUGH_PLACES: i32 = 20;
/// A mean product is zero if it is within this many units of the last place of a sum.
const ZERO: f64 = 4.0;
/// The matched people are cut into batches of at least this many, and into no more batches than that unless the columns are more.
const BATCHES: (usize, usize) = (4, 256);
/// A column varies in a batch that has this share of an average batch's sum of squares, and more than rounding errors.
const VARIES: (f64, f64) = (0.04, 1.0 / (1u64 << 30) as f64);
/// No column must vary in more than this share of the batches.
const MOST_BATCHES: f64 = 0.6;
/// Clusters are dealt into this many heaps for each one that a column must mark, and one more.
const HEAPS: usize = 100;
const CELLS_AT_ONCE: usize = 1 << 20;

/// Each column's sums of products with some vectors, one vector after another.
async fn products(rows: &Rows<'_>, vectors: &[Shared]) -> Shared {
    let piece = async |table: Table<u128>, range: std::ops::Range<usize>| {
        let parts: Vec<Shared> = vectors.iter().map(|vector| vector.slice(range.clone())).collect();
        table.correlate(&Shared::concat(&parts).mask().await)
    };
    rows.in_one_pass(piece).await
}

fn are_set(bits: Vec<f64>) -> Vec<bool> {
    bits.into_iter().map(|bit| bit == 1.0).collect()
}

/// Tells each party for which of its columns the margin is negative.
async fn verdicts(columns: &Columns<'_>, margins: &Shared) -> Vec<bool> {
    let [bits] = Answer::ThinColumns.to_owners(columns, [&margins.is_negative().await.mask().await.shares]).await;
    are_set(bits)
}

/// Random numbers that sum to zero over the matched rows of each group. A row in none has a negative number.
async fn contrast(rows: &Rows<'_>, groups: &[f64]) -> Shared {
    let mut stream = rows.circuit.own_stream();
    let drawn = |&group: &f64| f64::from(group >= 0.0) * f64::from(stream.random_range(0..1 << CONTRAST_PLACES));
    let drawn = rows.picked(groups.iter().map(drawn), 0);
    let (drawn, ones) = join!(drawn, rows.picked(groups.iter().map(|&group| f64::from(group >= 0.0)), 0));
    let groups: Vec<i64> = groups.iter().map(|&group| group as i64).collect();
    let [sums, counts] = within_groups(&Shared::concat([&drawn, &ones]), &groups).await[0].split();
    let (own, mean) = join!(drawn.times(&counts), ones.times(&sums));
    (own - mean).shifted(-CONTRAST_PLACES)
}

/// Which of this party's columns have a product of zero with the label holder's contrast? After a join, it gives each row's
/// group in place of that.
pub fn flat_columns(circuit: &Circuit, task: &Task, data: &Data, given: &[f64]) -> Result<Vec<bool>> {
    let columns = Columns::new(circuit, task, data.block.view(), Standard::new(data.block, task.is_centred)?);
    let rows = Source::new(&columns, data).rows(data);
    circuit.run(async {
        let (contrast, range) = match rows.join {
            Some(_) => (contrast(&rows, given).await, 34),
            None => (circuit.held(given.iter().copied(), CONTRAST_PLACES), 20),
        };
        let found = products(&rows, &[contrast]).await.shifted(-rows.exponent);
        let zero = ZERO * power_of_two(-SUM_PLACES);
        let [low, high] = found.is_below([-zero, zero], found.places, range).await;
        let [is_flat] = Answer::FlatColumns.to_owners(&columns, [&low.xor(&high).mask().await.shares]).await;
        are_set(is_flat)
    })
}

/// The values with few places, and their exact squares.
async fn with_squares(rows: &Rows<'_>, values: &[f64]) -> Vec<Shared> {
    let unit = power_of_two(ROUGH_PLACES);
    let powers = |power: i32| values.iter().map(move |own| ((own * unit).round() / unit).powi(power));
    join_all([1, 2].map(|power| rows.picked(powers(power), 2 * ROUGH_PLACES))).await
}

/// The columns are flags. Which of this party's mark rows whose presence counts for fewer than half of `least` rows?
pub fn thin_columns(circuit: &Circuit, task: &Task, data: &Data, presence: &[f64], least: usize) -> Result<Vec<bool>> {
    let columns = Columns::new(circuit, task, data.block.view(), Standard::identity(data.block.ncols()));
    let rows = Source::new(&columns, data).rows(data);
    circuit.run(async {
        let [sums, squares] = products(&rows, &with_squares(&rows, presence).await).await.split();
        let (sums, squares) = join!(sums.mask_in(ROUGH_PLACES, 128), squares.at(2 * ROUGH_PLACES));
        verdicts(&columns, &(sums.times(&sums) - squares * (least as f64 / 2.0) + power_of_two(-24))).await
    })
}

/// The columns are flags. Which of this party's mark fewer matched people than it asks for in `least`? The label holder
/// marks one row of a person at most.
pub fn scarce_columns(
    circuit: &Circuit,
    task: &Task,
    data: &Data,
    joined: &Joined,
    least: &[f64],
) -> Result<Vec<bool>> {
    let columns = Columns::new(circuit, task, data.block.view(), Standard::identity(data.block.ncols()));
    let count = async |(owner, j): (usize, Option<usize>)| {
        let Some(j) = j else { return circuit.zeros(1) };
        let (flags, _) = joined.join.column(owner, |row| data.block[[row, j]], (0, 32), true).await;
        flags.slice(joined.positions.clone()).sum()
    };
    circuit.run(async {
        let counts = in_turns(columns.variables().map(count), 4 * joined.join.at_once(), Vec::new(), Vec::push).await;
        verdicts(&columns, &(Shared::concat(&counts) - columns.owned(least.iter().copied(), 0))).await
    })
}

/// The columns are flags. Which of this party's mark rows in fewer than `least` of the label holder's clusters? A join must be in
/// place.
pub fn confined_columns(
    circuit: &Circuit,
    task: &Task,
    data: &Data,
    labels: &[f64],
    least: usize,
) -> Result<Vec<bool>> {
    let columns = Columns::new(circuit, task, data.block.view(), Standard::identity(data.block.ncols()));
    circuit.run(async {
        let clusters =
            Clusters::new(circuit, labels, labels.len(), HEAPS.saturating_mul(least).saturating_add(1)).await;
        let count = async |(owner, j): (usize, Option<usize>)| {
            let Some(j) = j else { return circuit.zeros(1) };
            let value = |row: usize| if owner == circuit.index { data.block[[row, j]] } else { 0.0 };
            let flags = match &data.joined {
                Some(own) => own.join.column(owner, value, (0, 32), false).await.0.slice(own.positions.clone()),
                None => circuit.summed((0..labels.len()).map(value), 0),
            };
            clusters.marked(&flags).await
        };
        let at_once = (CELLS_AT_ONCE / labels.len()).max(2);
        let counts = in_turns(columns.variables().map(count), at_once, Vec::new(), Vec::push).await;
        verdicts(&columns, &(Shared::concat(&counts) - least.min(labels.len() + 1) as i32)).await
    })
}

/// Which of this party's columns vary on fewer matched rows than it asks for in `least`, or have more than that `share` of their
/// sum of squares in one? A column for which it asks for none passes. The label holder's standardized `vectors` follow its own.
///
/// The rows are in a random order, and are judged in batches, whose sums cost nothing. A batch counts as one row.
pub fn narrow_columns(
    circuit: &Circuit,
    task: &Task,
    data: &Data,
    vectors: &[Vec<f64>],
    least: &[f64],
    share: f64,
) -> Result<Vec<bool>> {
    let columns = Columns::new(circuit, task, data.block.view(), Standard::new(data.block, task.is_centred)?);
    let rows = Source::new(&columns, data).rows(data);
    let people = rows.join.map_or(rows.used, |join| rows.used * join.people / join.rows);
    let count = (people / BATCHES.0).clamp(1, BATCHES.1.max(columns.size));
    let (batch, batches) = (|row: usize| row * count / rows.count, count as f64);
    let exponent = rows.used.div_ceil(count).next_power_of_two().ilog2() as i32;

    // So many rows fill this many batches, or nearly.
    let filled =
        |rows: f64| (batches * (1.0 - (-rows / batches).exp()) + 2.0).min(rows).min(MOST_BATCHES * batches).ceil();
    let of_each = |value: &dyn Fn(f64) -> f64| {
        let mut values = least.iter().map(|&own| value(own));
        let own = columns.owned(values.by_ref().take(columns.own().len()), 0);
        Shared::concat([&own, &circuit.held((0..vectors.len()).map(|_| values.next().unwrap_or_default()), 0)])
    };
    let (fewest, most) = (of_each(&filled), of_each(&|least| f64::from(least == 0.0) * batches));
    circuit.run(async {
        let powers = join_all(vectors.iter().map(|own| with_squares(&rows, own)));
        let (table, powers, ones) = join!(rows.table.clone(), powers, rows.ones());
        let summed = |values: &Shared| values.scatter((0..rows.count).map(batch), count);
        let own = table.sums_by_group(batch, count);
        let [sums, squares] = [0, 1].map(|at| {
            let all: Vec<Shared> =
                [own[at].clone()].into_iter().chain(powers.iter().map(|own| summed(&own[at]))).collect();
            Shared::concat(&all).shifted(-exponent)
        });
        let sizes = summed(&ones).shifted(-exponent);
        let reciprocal =
            async { (sizes.sum() + power_of_two(-30)).power(-31..12, Function::Reciprocal).await.mask().await };
        let (sums, squares, sizes, reciprocal) = join!(sums.mask(), squares.mask(), sizes.mask(), reciprocal);
        let in_each = || (0..sums.len()).map(|at| at / count);
        let means = sums.shares.sums(count).mask().await.times(&reciprocal).mask().await.gather(in_each());
        let rest = (means.times(&sizes) - sums.shares.shifted(1)).mask().await;
        let centred = (means.times(&rest) + &squares.shares).at(SUM_PLACES).await;
        let whole = centred.sums(count).gather(in_each()).narrowed(50, 40).at(50).await;
        let within = sizes.times(&squares) - sums.times(&sums);
        let usual = VARIES.0 / batches * rows.used as f64 / batches * power_of_two(-exponent);
        let margins = [
            &whole * f64::from(usual as f32) + VARIES.1 - within,
            &whole * f64::from((share + 1e-6) as f32) + VARIES.1 - centred,
        ];
        let counts = join_all(margins.map(async |own| own.is_negative().await.mask().await.shares.sums(count))).await;
        let margins = Shared::concat([&(&counts[0] - fewest), &(most - &counts[1])]);
        let [few, heavy] = margins.is_negative().await.mask().await.shares.split();
        let margins = -few - heavy;
        let of_vectors = margins.slice(columns.size..margins.len());
        let of_vectors =
            async { Answer::ThinColumns.to_holder(&of_vectors.is_negative().await.mask().await.shares).await };
        let (own, of_vectors) = join!(verdicts(&columns, &margins), of_vectors);
        [own, are_set(of_vectors)].concat()
    })
}
