//! Each group's Kaplan–Meier curve, when only the label holder knows the times and only another party the groups.
//!
//! Tied events are taken one after another, which changes neither the curve nor Greenwood's sum. So an event with `r` rows of its
//! group at risk adds `log(r/(r − 1))` to the one's negative logarithm, and `1/r(r − 1)` to the other. Both are short series in
//! `x = 1/(2r − 1)`.

use std::iter::repeat;

use futures_util::join;

use super::{counts_of, gated, open_logarithms};
use crate::mpc::{Function, MOST_DIGITS, Masked, PLACES, Shared, WIDEST};
use crate::sealed::Response;
use crate::sealed::clusters::Clusters;
use crate::sealed::opened::Answer;
use crate::sealed::rows::Rows;
use crate::sealed::running::Running;

/// What the two series are multiplied with.
const FACTORS: [f64; 2] = [1.0 / 30.0, 0.5];
/// The second series is 25 for an event that ends its group. Without one, it gets that far only where the curve is below 1e-7.
const ENDED: f64 = 24.0;
const DIGITS: i32 = 16;

/// Up to each time and then in all, with an entry for each group.
pub(super) struct Curves {
    events: Shared,
    censored: Shared,
    series: [Shared; 2],
    groups: usize,
}

/// What the label holder learns, with an entry for each group. Whatever is suppressed is NaN.
#[derive(Default)]
pub struct Survival {
    pub events: Vec<f64>,
    /// Time after time, the negative logarithm of the curve, and its variance.
    pub hazards: Vec<f64>,
    pub variances: Vec<f64>,
}

/// Each row's two series. Their last terms are raised to make up for the rest, which leaves five digits at the least.
async fn series(rows: &Rows<'_>, marks: &Masked, response: &Response) -> [Masked; 2] {
    let (study, count) = (&response.follow_up, rows.count);
    let key = |ranks: &[f64], row: usize| -3 * ranks.get(row).map_or(0, |&own| own as i64);
    // From the latest time on: rows leave, the censored join, and the events join.
    let joins =
        response.each(|row| response.targets[row]).zip(0..).map(|(own, row)| key(&study.times, row) + 1 + own as i64);
    let order = Running::<2>::new(rows.circuit, joins.chain((0..count).map(|row| key(&study.entries, row))).collect());
    let [at_risk] = order.await.sums(&marks.shares.narrowed(0, 30), [(0, 1), (0, -1)], [0]).await;
    let own = at_risk.mask_in(0, 32).await.times(marks).folded(count);
    let (odd, range) = ((own - marks.shares.folded(count)).shifted(1) + 1, count.ilog2() as i32 + 3);
    let digits = if rows.columns.task.round_answer > 0.0 { DIGITS } else { MOST_DIGITS };
    let [x] = odd.powers_in(-1..range, [Function::Reciprocal], digits, WIDEST).await;
    let x = x.mask().await;
    let square = x.times(&x).mask().await;
    let fourth = square.times(&square).mask().await;
    let sum = |terms: [(Shared, i64); 3]| Shared::total(terms.map(|(own, factor)| own.multiples(repeat(factor))));
    let first = sum([(x.shares.clone(), 60), (x.times(&square), 20), (x.times(&fourth), 13)]);
    let second = sum([(square.shares.clone(), 8), (fourth.shares.clone(), 8), (square.times(&fourth), 9)]);
    join!(first.mask(), second.mask()).into()
}

impl Curves {
    /// The response has the ranks of the times and entries. Its `clusters` say how many of the `times` lie before each row's.
    pub async fn new(rows: &Rows<'_>, marks: &Masked, response: &Response, times: usize) -> Self {
        let (count, groups, kinds) = (rows.count, marks.len() / rows.count, 2 * (times + 1));
        let kind = |row: usize| 2.0 * response.clusters.get(row).copied().unwrap_or_default() + response.targets[row];
        // With a blank row of each kind, the others do not learn which kinds there are.
        let labels: Vec<f64> = response.each(kind).chain((0..kinds).map(|own| own as f64)).collect();
        let (clusters, series) =
            join!(Clusters::new(rows.circuit, &labels, count + kinds, kinds), series(rows, marks, response));
        let sums = async |values: Shared, range: i32| {
            let places = (0..values.len()).map(|at| at + at / count * kinds);
            let values = values.narrowed(PLACES, range).scatter(places, groups * (count + kinds));
            let sums = clusters.sums(&values).await.at(values.places).await;
            [0, 1].map(|event| {
                let own = sums.gather((0..groups * (times + 1)).map(|at| 2 * at + event)).running_sums(times + 1);
                own.gather((0..own.len()).map(|at| at % groups * (times + 1) + at / groups))
            })
        };
        let ([censored, events], [_, first], [_, second]) =
            join!(sums(marks.shares.clone(), 30), sums(marks.times(&series[0]), 34), sums(marks.times(&series[1]), 34));
        Self { events, censored, series: [first, second], groups }
    }

    /// The cells on which the figures rest, the rows that each needs, and how many belong to each figure: to the curve at each
    /// time, and then to the events.
    ///
    /// Where few rows are censored, the curve tells the events so far. So the rows without those count too, and the later events.
    pub fn cells(&self, sizes: &Shared, response: &Response, least: usize) -> (Shared, Shared, Vec<usize>) {
        let (times, circuit) = (self.events.len() / self.groups - 1, &sizes.circuit);
        let at = |values: &Shared, time: usize| values.slice(time * self.groups..(time + 1) * self.groups);
        let (mut cells, all) = (Vec::new(), at(&self.events, times));
        for time in 0..times {
            let before = time.checked_sub(1).map_or(circuit.zeros(1), |last| at(&self.events, last));
            cells.extend([(at(&self.events, time) - before, true), (sizes - at(&self.events, time), true)]);
        }
        cells.extend([(all.clone(), true), (at(&self.censored, times), response.targets.contains(&0.0))]);
        let last = response.clusters.iter().zip(&response.targets).map(|(own, event)| own * event).fold(0.0, f64::max);
        let later = |time: usize| &all - at(&self.events, time) + at(&self.censored, time);
        cells.extend((0..times).map(|time| (later(time), last > time as f64)));
        let needed = circuit.held(cells.iter().map(|own| f64::from(own.1) * least as f64), 0);
        (Shared::concat(cells.iter().map(|own| &own.0)), needed, [vec![2; times], vec![2 + times]].concat())
    }

    /// `shown` has the figures in the order of [`Self::cells`].
    pub async fn open(&self, shown: &Shared, round_answer: f64) -> Survival {
        let (circuit, length) = (&shown.circuit, shown.len() - self.groups);
        let (of_curve, [first, second]) =
            (shown.slice(0..length), self.series.each_ref().map(|own| own.slice(0..length)));
        let goes_on = (&second - ENDED).is_negative().await.mask().await.shares.times(&of_curve).await;
        let spans: Vec<_> =
            (0..circuit.cast.parties).map(|party| 0..length * usize::from(party == circuit.cast.holder)).collect();
        let sums = async |own: &Shared| open_logarithms(&own.times(&goes_on).await, &spans, round_answer).await;
        let events = async {
            let all = gated(&self.events.slice(length..shown.len()), &shown.slice(length..shown.len())).await;
            Answer::Table.to_holder(&Shared::concat([&all, &(&of_curve + &goes_on)])).await
        };
        let (mut opened, first, second) = join!(events, sums(&first), sums(&second));
        let states = opened.split_off(self.groups);
        let figures = |values: Vec<f64>, factor: f64, ended: f64| {
            values
                .iter()
                .zip(&states)
                .map(|(own, &state)| [f64::NAN, ended, own * factor][(state as usize).min(2)])
                .collect()
        };
        Survival {
            events: counts_of(opened),
            hazards: figures(first, FACTORS[0], f64::INFINITY),
            variances: figures(second, FACTORS[1], f64::NAN),
        }
    }
}
