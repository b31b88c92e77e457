//! Sums over clusters of rows that only the label holder knows. The others learn how many there are.
//!
//! One secret order sorts the rows by cluster, and a second brings the running sum at each cluster's end to the front.

use futures_util::join;

use crate::mpc::{Circuit, Order, Shared};

pub(super) struct Clusters {
    orders: [Order; 2],
    rows: usize,
    pub count: usize,
}

impl Clusters {
    /// The label holder gives each row's cluster, or a negative number for none. If there are more than `most`, they are
    /// dealt in turn into that many.
    pub async fn new(circuit: &Circuit, labels: &[f64], rows: usize, most: usize) -> Self {
        let label = |row: usize| labels.get(row).map_or(0, |&own| own as i64);
        let mut names: Vec<i64> = (0..rows).map(label).filter(|&own| own >= 0).collect();
        names.sort_unstable();
        names.dedup();
        let place = |row: usize| names.binary_search(&label(row)).map_or(usize::MAX, |at| at % most);
        let places: Vec<usize> = (0..rows).map(place).collect();
        let [mut sorted, mut ends_first] = [(); 2].map(|()| (0..rows as u32).collect::<Vec<_>>());
        sorted.sort_by_key(|&row| places[row as usize]);
        let place_at = |at: u32| sorted.get(at as usize).map(|&row| places[row as usize]);
        ends_first.sort_by_key(|&at| place_at(at) == place_at(at + 1));
        let (holder, count) = (circuit.cast.holder, circuit.announce(vec![names.len().min(most) as u64]));
        let (count, first, second) = join!(count, circuit.order(holder, sorted), circuit.order(holder, ends_first));
        Self { orders: [first, second], rows, count: (count[0] as usize).clamp(1, rows) }
    }

    /// Each cluster's sum, for each vector of the values.
    pub async fn sums(&self, values: &Shared) -> Shared {
        let running = self.orders[0].apply(values, |same| same).await.running_sums(self.rows);
        let all = 0..values.len() / self.rows * self.count;
        let ends = self.orders[1].apply(&running, |same| same).await;
        let ends = ends.gather(all.clone().map(|at| at / self.count * self.rows + at % self.count));
        let later = || all.clone().filter(|at| at % self.count > 0);
        &ends - ends.gather(later().map(|at| at - 1)).scatter(later(), all.len())
    }

    /// The number of clusters in which a vector of zeros and ones marks some row.
    pub async fn marked(&self, flags: &Shared) -> Shared {
        let sums = self.sums(&flags.narrowed(0, self.rows.ilog2() as i32 + 1)).await;
        (-sums).is_negative().await.mask_in(32).await.shares.sum()
    }
}
