//! Two checks of the columns against what only the label holder knows. Each party learns one bit for each of its columns.

use futures_util::join;
use ndarray::ArrayView2;

use super::Task;
use super::opened::Answer;
use super::rows::{Columns, Rows, SUM_PLACES, Standard};
use crate::error::Result;
use crate::mpc::{Circuit, Shared, Table, power_of_two};

/// The places of a contrast. It has so few that its products with the columns are exact.
const CONTRAST_PLACES: i32 = 24;
/// The places of a row's presence.
const PRESENCE_PLACES: i32 = 20;
/// A mean product is zero if it is within this many units of the last place of a sum.
const ZERO: f64 = 4.0;

/// Each column's sums of products with some vectors of the label holder, one vector after another.
async fn products(rows: &Rows<'_>, vectors: &[Shared]) -> Shared {
    let piece = async |table: Table<u128>, range: std::ops::Range<usize>| {
        let parts: Vec<Shared> = vectors.iter().map(|vector| vector.slice(range.clone())).collect();
        let all = Shared::concat(&parts).mask().await;
        let each = (0..vectors.len()).map(|at| table.correlate(&all.gather(at * range.len()..(at + 1) * range.len())));
        Shared::concat(&each.collect::<Vec<_>>())
    };
    rows.in_one_pass(piece).await
}

/// Which of this party's columns have a product of zero with the label holder's contrast.
pub fn flat_columns(circuit: &Circuit, task: &Task, block: ArrayView2<f64>, contrast: &[f64]) -> Result<Vec<bool>> {
    let columns = Columns::new(circuit, task, block.view(), Standard::new(block, task.is_centred)?);
    let rows = Rows::all(&columns);
    circuit.run(async {
        let found =
            products(&rows, &[circuit.held(contrast.iter().copied(), CONTRAST_PLACES)]).await.shifted(-rows.exponent);
        let zero = ZERO * power_of_two(-SUM_PLACES);
        let [low, high] = found.is_below([-zero, zero], found.places, 20).await;
        let [is_flat] = Answer::FlatColumns.to_owners(&columns, [&low.xor(&high).mask().await.shares]).await;
        is_flat.into_iter().map(|bit| bit == 1.0).collect()
    })
}

/// The columns are flags. Which of this party's mark rows whose presence counts for fewer than half of `least` rows?
pub fn thin_columns(
    circuit: &Circuit,
    task: &Task,
    flags: ArrayView2<f64>,
    presence: &[f64],
    least: usize,
) -> Result<Vec<bool>> {
    let columns = Columns::new(circuit, task, flags.view(), Standard::identity(flags.ncols()));
    let (rows, unit) = (Rows::all(&columns), power_of_two(PRESENCE_PLACES));
    let powers = [1, 2].map(|power| {
        circuit.held(presence.iter().map(|own| ((own * unit).round() / unit).powi(power)), 2 * PRESENCE_PLACES)
    });
    circuit.run(async {
        let [sums, squares] = products(&rows, &powers).await.split();
        let (sums, squares) = join!(sums.mask_in(PRESENCE_PLACES, 128), squares.at(2 * PRESENCE_PLACES));
        let margins = sums.times(&sums) - squares * (least as f64 / 2.0) + power_of_two(-24);
        let [is_thin] =
            Answer::ThinColumns.to_owners(&columns, [&margins.is_negative().await.mask().await.shares]).await;
        is_thin.into_iter().map(|bit| bit == 1.0).collect()
    })
}
