//! The middle of a sandwich: the mean outer product of the rows' parts of the gradient, or of their clusters' sums.

use futures_util::future::OptionFuture;
use futures_util::join;

use super::clusters::Clusters;
use super::loss::{Base, Scores};
use super::opened::Answer;
use super::rows::{CELLS_AT_ONCE, COLUMN_PLACES, long_gram};
use super::{Response, Task};
use crate::block::chunks;
use crate::mpc::{Function, Masked, Shared, WIDEST, in_turns, power_of_two};

/// No sum of parts is above 2 to this power times the rows.
const HEADROOM: i32 = 4;

/// The places of the rows' parts. An answer that is rounded needs fewer.
pub(super) fn part_places(task: &Task) -> i32 {
    if task.round_answer > 0.0 { 19 } else { 27 }
}

pub(super) struct Meat {
    /// Its upper triangle, and the factor that has been taken out of it.
    pub matrix: Shared,
    pub factor: Option<Shared>,
    /// The clusters that have a part in the fit. The helper does not get their number after a join.
    pub clusters: Option<usize>,
}

/// The slopes with a mean square of 1, and the mean square that they had.
async fn normalized(loss: &Base<'_>, slopes: &Shared) -> (Shared, Shared) {
    let (rows, task, mut slopes) = (loss.rows, loss.rows.columns.task, slopes.clone());
    if !(task.has_sampling_weights || task.has_clusters) {
        slopes = slopes.times(&rows.picked(loss.response.inverse_roots(), Response::WEIGHT_PLACES).await).await;
    }
    let slopes = slopes.mask().await;
    let square = slopes.dot(&slopes).shifted(-rows.exponent).at(80).await;
    let factor = (&square + power_of_two(-72)).power(-72..40, Function::InverseRoot).await.mask().await;
    (slopes.times(&factor), square)
}

/// How many clusters have a matched row.
async fn matched(loss: &Base<'_>, clusters: &Clusters) -> usize {
    if loss.rows.join.is_none() {
        return clusters.count;
    }
    let count = clusters.marked(&loss.rows.ones().await).await.at(0).await;
    Answer::Clusters.to_parties(&count).await[0] as usize
}

pub(super) async fn meat(loss: &Base<'_>, scores: &Scores) -> Meat {
    let (rows, task, size) = (loss.rows, loss.rows.columns.task, loss.rows.columns.size);
    let clusters =
        task.has_clusters.then(|| Clusters::new(rows.circuit, &loss.response.clusters, rows.count, usize::MAX));
    let (places, range) = (part_places(task), rows.extent().ilog2() as i32 + 1 + HEADROOM);
    let slopes = async {
        let Scores::Slopes(slopes) = scores else { return None };
        let (slopes, square) = normalized(loss, slopes).await;
        let slopes = if task.has_clusters {
            slopes.mask_exactly(places + 2, WIDEST.min(places + COLUMN_PLACES + range + 4)).await
        } else {
            slopes.mask().await
        };
        Some((slopes, square))
    };
    let (clusters, slopes) = join!(OptionFuture::from(clusters), slopes);
    let (slopes, factor): (Option<Masked>, Option<Shared>) = slopes.unzip();
    if let (Some(slopes), None) = (&slopes, &clusters) {
        return Meat { matrix: rows.gram(&slopes.times(slopes), 0, true).await, factor, clusters: None };
    }

    let ring = WIDEST.min(2 * (places + range));
    let summed = async |columns: std::ops::Range<usize>| {
        let parts = match (scores, &slopes) {
            (Scores::Residuals(all), _) => all.slice(columns.start * rows.count..columns.end * rows.count),
            (_, slopes) => rows.table.clone().await.weighted(slopes.as_ref().expect("they are there"), columns),
        };
        let parts = parts.narrowed(places, range);
        let sums = if let Some(clusters) = &clusters { clusters.sums(&parts).await } else { parts };
        sums.lifted(places, ring).await
    };
    let matrix = async {
        let runs = chunks(0..size, (CELLS_AT_ONCE / rows.count).max(1)).map(summed);
        let all = Shared::concat(&in_turns(runs, 2, Vec::new(), Vec::push).await);
        long_gram(&all, size, [ring; 2]).await.shifted(-rows.exponent)
    };
    let (matrix, clusters) = join!(matrix, OptionFuture::from(clusters.as_ref().map(|own| matched(loss, own))));
    Meat { matrix, factor, clusters }
}
