//! The area under the ROC curve, by sorting shuffled scores.

use futures_util::join;
use rand::seq::SliceRandom;

use super::opened::shuffled_order;
use crate::mpc::{PLACES, Shared, WIDEST};

/// Scores that differ by less than 2 to this power are tied.
const TIE: i32 = -32;

/// Shuffles both halves of each run of `2·count` entries in the same way. Every party does so in turn, so that it takes all
/// of them to know the order.
async fn shuffled(mut values: Shared, count: usize) -> Shared {
    let circuit = values.circuit.clone();
    let (mut order, mut rng): (Vec<u32>, _) = ((0..2 * count as u32).collect(), circuit.own_stream());
    order.chunks_mut(count).for_each(|half| half.shuffle(&mut rng));
    for owner in 0..circuit.cast.parties {
        values = circuit.order(owner, order.clone()).await.apply(&values, |same| same).await;
    }
    values
}

/// Quicksort of each run of `count` keys. The keys differ and are shuffled, so the comparisons are those of a random order.
async fn sorting(keys: &Shared, count: usize) -> Vec<usize> {
    let mut runs: Vec<Vec<usize>> = (0..keys.len()).collect::<Vec<_>>().chunks(count).map(<[usize]>::to_vec).collect();
    while runs.len() < keys.len() {
        let pairs = || runs.iter().flat_map(|run| run[1..].iter().map(|&at| (at, run[0])));
        let differences = keys.gather(pairs().map(|pair| pair.0)) - keys.gather(pairs().map(|pair| pair.1));
        let mut is_less = shuffled_order(&differences.is_negative().await, keys).await.into_iter();
        let split = |run: Vec<usize>| {
            let (less, more) = run[1..].iter().partition(|_| is_less.next().unwrap_or_default());
            [less, vec![run[0]], more]
        };
        runs = runs.into_iter().flat_map(split).filter(|run| !run.is_empty()).collect();
    }
    runs.concat()
}

/// The mean of two areas: ties count for the positive rows in one, and against them in the other. `sides` has each row's share
/// of the positive rows and of the negative ones.
pub(super) async fn area(scores: &Shared, is_positive: &Shared, sides: &[Shared; 2]) -> Shared {
    let (circuit, count, nudges) = (&scores.circuit, scores.len(), is_positive.shifted(TIE));
    let numbers = circuit.held((0..count).map(|at| at as f64), 0).shifted(-PLACES - 1 - count.ilog2() as i32);
    let keys = scores.at(PLACES).await + Shared::concat([&nudges, &-&nudges]) + numbers;
    let all = Shared::concat([&keys, &sides[0], &sides[0], &sides[1], &sides[1]]);
    let [keys, positives, negatives] = shuffled(all, count).await.split();
    let order = sorting(&keys, count).await;
    let (positives, below) = (positives.gather(order.iter().copied()), negatives.gather(order).running_sums(count));
    let (positives, below) = join!(positives.mask_in(56, WIDEST), below.mask_in(56, WIDEST));
    positives.dot(&below).shifted(-1)
}
