//! Running sums in an order that only the label holder knows, and with them sums over its secret groups of rows.

use futures_util::join;

use crate::mpc::{Circuit, Order, Shared, inverted};

/// Each row has `N` places in the order.
pub(super) struct Running<const N: usize> {
    /// The order, and the way back from it.
    orders: [Order; 2],
    count: usize,
}

impl<const N: usize> Running<N> {
    /// The places are sorted by the label holder's `keys`: those of every row's first place, then of the second, and so on.
    pub async fn new(circuit: &Circuit, keys: Vec<i64>) -> Self {
        let (mut order, holder): (Vec<u32>, _) = ((0..keys.len() as u32).collect(), circuit.cast.holder);
        order.sort_by_key(|&at| keys[at as usize]);
        let (count, back) = (keys.len() / N, inverted(&order));
        drop(keys);
        Self { orders: join!(circuit.order(holder, order), circuit.order(holder, back)).into(), count }
    }

    /// `sources` says for each place which vector of a run of the values goes there, and with which sign. It returns the
    /// running sums at the places to be `read`.
    pub async fn sums<const R: usize>(
        &self,
        values: &Shared,
        sources: [(usize, i64); N],
        read: [usize; R],
    ) -> [Shared; R] {
        let (count, given) = (self.count, 1 + sources.iter().map(|own| own.0).max().unwrap_or_default());
        let runs = values.len() / (given * count);
        let spread = |values: Shared| {
            let each =
                || (0..runs).flat_map(|run| sources.map(|(source, sign)| ((given * run + source) * count, sign)));
            let placed = values.gather(each().flat_map(|(start, _)| start..start + count));
            placed.multiples(each().flat_map(|(_, sign)| std::iter::repeat_n(sign, count)))
        };
        let sums = self.orders[0].apply(values, spread).await.running_sums(N * count);
        let sums = self.orders[1].apply(&sums, |same| same).await;
        read.map(|at| sums.gather((0..runs).flat_map(|run| (N * run + at) * count..(N * run + at + 1) * count)))
    }
}

/// For each row and each vector of the values: the sum over the row's group, and over those in it up to this row.
pub(super) async fn within_groups(values: &Shared, groups: &[i64]) -> [Shared; 2] {
    let keys = (0..3).flat_map(|place| groups.iter().map(move |group| 3 * group + place)).collect();
    let running = Running::<3>::new(&values.circuit, keys).await;
    let [before, own, after] = running.sums(values, [(0, 0), (0, 1), (0, 0)], [0, 1, 2]).await;
    [after - &before, own - before]
}
