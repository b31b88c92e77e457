//! Cox's loss. The label holder's secret order turns the sums over the risk sets into running sums.
//!
//! Each row has four places in that order: where its risk is added, where it is taken away again, and two where the sum is
//! read for its event, with the events that tie with it and without them. So strata, late entry, ties and the number of
//! events all look alike.

use std::rc::Rc;

use futures_util::join;

use super::{Accuracy, Base, Information, Loss, Scale, Scores, Slopes, Term, Value, logarithm};
use crate::block::chunks;
use crate::error::Result;
use crate::loss::SAME_TIME;
use crate::mpc::{Function, Lazy, Masked, PLACES, Shared, WIDEST, lazy, lazy_with, power_of_two};
use crate::sealed::Response;
use crate::sealed::rows::{CELLS_AT_ONCE, Rows, long_gram};
use crate::sealed::running::{Running, within_groups};
use crate::sealed::sandwich::part_places;

/// A risk set's sum must be above 2 to this power, under precise arithmetic and under quick.
const LEAST: [i32; 2] = [-30, -18];
/// Under quick arithmetic, all risks together must be below 2 to this power times the root of the rows.
const MOST_QUICK: i32 = 8;
/// The places of the events' shares, their roots and their fractions.
const FACTOR_PLACES: [i32; 3] = [36, 36, 32];

pub(super) fn scale(response: &Response) -> Scale {
    let events = response.average(|m| response.targets[m]);
    Scale {
        level: -response.average(|m| response.offsets[m]),
        spread: 1.0,
        unit: if events > 0.0 { events } else { 1.0 },
    }
}

/// What the label holder knows about the risk sets.
struct Sets {
    /// They sort the places.
    keys: Vec<i64>,
    is_event: Vec<bool>,
    /// For each event, its weight in the loss, and under Efron's rule the share of its tie that has left the set.
    shares: Vec<f64>,
    fractions: Vec<f64>,
}

impl Sets {
    fn new(response: &Response, unit: f64, is_efron: bool) -> Self {
        let (count, study) = (response.targets.len(), &response.follow_up);
        let mut starts = study.times.clone();
        starts.sort_unstable_by(f64::total_cmp);
        let starts: Vec<f64> = starts.chunk_by(|a, b| *b <= a * (1.0 + SAME_TIME)).map(|tied| tied[0]).collect();
        let rank =
            |time: Option<&f64>, slack: f64| time.map_or(0, |time| starts.partition_point(|own| *own <= time * slack));
        let is_event: Vec<bool> = (0..count).map(|m| response.targets[m] > 0.0 && response.weights[m] > 0.0).collect();
        // From the latest time on: rows leave, the censored join, a reading, the events join, and another reading.
        let (mut keys, mut events) = (vec![-1; 4 * count], Vec::new());
        for m in 0..count {
            let (own, first) = (rank(study.times.get(m), 1.0) as i64, study.strata.get(m).map_or(0, |&own| own as i64));
            let key = |rank: i64| 5 * (first * (count as i64 + 2) + count as i64 - rank);
            let exit = key((rank(study.entries.get(m), 1.0 + SAME_TIME) as i64).min(own - 1));
            keys[m] = key(own) + 1 + 2 * i64::from(is_event[m]);
            keys[count + m] = if response.weights[m] > 0.0 { exit } else { keys[m] };
            if is_event[m] {
                (keys[2 * count + m], keys[3 * count + m]) = (key(own) + 4, key(own) + 2);
                events.push(m);
            }
        }
        let mut shares: Vec<f64> = response.each(|m| response.weights[m] * f64::from(is_event[m]) / unit).collect();
        let mut fractions = vec![0.0; count];
        events.sort_by_key(|&m| keys[m]);
        for tie in events.chunk_by(|&a, &b| keys[a] == keys[b]).filter(|_| is_efron) {
            let mean = tie.iter().map(|&m| shares[m]).sum::<f64>() / tie.len() as f64;
            tie.iter()
                .enumerate()
                .for_each(|(at, &m)| (shares[m], fractions[m]) = (mean, at as f64 / tie.len() as f64));
        }
        Self { keys, is_event, shares, fractions }
    }
}

/// Efron's shares, their roots and the fractions, when only the matched events of a tie count.
async fn among_matched(rows: &Rows<'_>, events: &Shared, weights: Shared, ties: &[i64]) -> [Shared; 3] {
    let [whole, up_to] = within_groups(&Shared::concat([events, &weights]), ties).await;
    let ([sizes, sums], [ranks, _], fill) = (whole.split(), up_to.split(), -events + 1);
    let reciprocals = (sizes + &fill).power(-1..rows.count.ilog2() as i32 + 2, Function::Reciprocal).await;
    let (reciprocals, ranks) = (reciprocals.times(events).await, ranks - events);
    let (shares, fractions) = join!(sums.times(&reciprocals), ranks.times(&reciprocals));
    let roots = (&shares + fill + power_of_two(-40)).at(PLACES).await.power(-41..32, Function::Root).await;
    [shares, roots.times(events).await, fractions]
}

pub(super) struct Cox<'a> {
    base: Base<'a>,
    order: Lazy<'a, Rc<Running<4>>>,
    /// The events' shares, their roots and their fractions.
    factors: Lazy<'a, [Masked; 3]>,
    /// The logarithms of the risks at scores of zero, which are scaled so that their sums lie around 1.
    exponents: Lazy<'a, Shared>,
    /// 1 for each row with an event. For any other, 1 stands in for the sum.
    events: Lazy<'a, Shared>,
    /// Each event's own weight, which differs from its share if it ties.
    weights: Vec<f64>,
}

type Means = (Shared, (Masked, Masked));

/// Each row's risk, and for each event the reciprocal of its set's sum.
#[derive(Clone)]
struct Risks {
    risks: Shared,
    reciprocals: Masked,
    logarithms: Shared,
    margins: Vec<Shared>,
}

impl<'a> Cox<'a> {
    pub fn new(mut base: Base<'a>, is_efron: bool) -> Result<Self> {
        let (&Base { rows, response, scale, .. }, shifts) = (&base, base.shifts()?);
        let (lowered, is_hidden_tie) = ((rows.used as f64).ln() / 2.0, is_efron && rows.join.is_some());
        let Sets { keys, is_event, shares, fractions } = Sets::new(response, scale.unit, is_efron);
        let own = |m: usize| response.weights[m] * f64::from(is_event[m]) / scale.unit;
        // This constant makes the value positive.
        let lift = |m: usize| 1.0 - logarithm(response.weights[m]);
        base.add_linear(response.each(|m| -own(m)), response.each(|m| own(m) * (lowered - shifts[m] + lift(m))));
        base.add_rest(response.each(|m| own(m) * (logarithm(response.unit) - lift(m))));
        let exponents = base.picked_logs(response.each(|m| logarithm(response.weights[m]) + shifts[m] - lowered));
        let events = rows.picked(is_event.iter().map(|&own| f64::from(own)), 0);
        let factors: Lazy<[Shared; 3]> = if is_hidden_tie {
            let (weights, ties) =
                (rows.picked(response.each(own), FACTOR_PLACES[0]), keys[2 * rows.count..][..rows.count].to_vec());
            lazy_with!([events] {
                let (events, weights) = join!(events, weights);
                among_matched(rows, &events, weights, &ties).await
            })
        } else {
            let given = [shares.clone(), shares.iter().map(|own| own.sqrt()).collect(), fractions];
            let [shares, roots, fractions] =
                [0, 1, 2].map(|at| rows.picked(given[at].iter().copied(), FACTOR_PLACES[at]));
            lazy(async { join!(shares, roots, fractions).into() })
        };
        let factors = lazy(async move {
            let factors = factors.await;
            let mask = |at: usize| factors[at].mask_in(FACTOR_PLACES[at], WIDEST);
            join!(mask(0), mask(1), mask(2)).into()
        });
        let order = lazy(async move { Rc::new(Running::new(rows.circuit, keys).await) });
        Ok(Self { base, order, factors, exponents, events, weights: response.each(own).collect() })
    }

    /// See [`Running::sums`].
    async fn running(&self, values: &Shared, sources: [(usize, i64); 4], read: [usize; 2]) -> [Shared; 2] {
        self.order.clone().await.sums(values, sources, read).await
    }

    /// For each event, the sum over its risk set, and what is left of that without its tie.
    async fn over_sets(&self, values: &Shared) -> [Shared; 2] {
        self.running(values, [(0, 1), (0, -1), (0, 0), (0, 0)], [2, 3]).await
    }

    async fn risks(&self, scores: impl Future<Output = Shared>, accuracy: Accuracy) -> Risks {
        let (rows, is_precise, digits) = (self.base.rows, accuracy.is_precise(), accuracy.digits);
        let risks = async {
            let (scores, exponents) = join!(scores, self.exponents.clone());
            (scores + exponents).exp(40.min(digits + 8)).await
        };
        let ((risks, beyond), [_, _, fractions], events, _) =
            join!(risks, self.factors.clone(), self.events.clone(), self.order.clone());
        let (least, most) =
            if is_precise { (LEAST[0], 26 + rows.exponent) } else { (LEAST[1], MOST_QUICK + rows.exponent / 2) };
        let total = rows.circuit.held([power_of_two(most - 1)], 0) - risks.sum();
        let [whole, rest] = self.over_sets(&risks.narrowed(risks.places, most + 1)).await;
        let tied = &rest - &whole;
        let (whole, tied) = join!(whole.at(whole.places), tied.mask_in(tied.places, WIDEST));
        let sums = tied.times(&fractions) + whole - events + 1;
        let is_low = async { sums.is_below([power_of_two(least + 1)], 3 - least, most + 1).await[0].mask_in(64).await };
        let functions = [Function::Reciprocal, Function::Logarithm];
        let powers = async {
            let [reciprocals, logarithms] = sums.powers_in(least..most, functions, digits, WIDEST).await;
            (accuracy.mask(&reciprocals, digits + most / 2 + 4, 1 - least, WIDEST).await, logarithms)
        };
        let (is_low, (reciprocals, logarithms)) = join!(is_low, powers);
        Risks { risks, reciprocals, logarithms, margins: vec![-beyond, total, -is_low.shares.sum()] }
    }

    /// Each row's expected number of events: its risk, times the sum over the events at which it is at risk.
    async fn expected(&self, risks: Lazy<'_, Risks>, accuracy: Accuracy) -> Shared {
        let (Risks { risks, reciprocals, .. }, [shares, _, fractions]) = join!(risks, self.factors.clone());
        let (digits, range) =
            (accuracy.digits + 12, self.base.rows.exponent + 2 - LEAST[usize::from(!accuracy.is_precise())]);
        let hazards = accuracy.mask(&reciprocals.times(&shares), digits, range, WIDEST).await;
        let early = hazards.times(&fractions);
        let both = Shared::concat([&(&hazards.shares - &early), &early]);
        let both = if accuracy.is_precise() { both } else { both.narrowed(digits, range) };
        let [joins, exits] = self.running(&both, [(0, 0), (0, 0), (0, 1), (1, 1)], [0, 1]).await;
        let sums = exits - joins;
        let (risks, sums) =
            join!(accuracy.mask(&risks, digits, range, WIDEST), accuracy.mask(&sums, digits, range, WIDEST));
        risks.times(&sums)
    }

    /// Column after column, the mean in each event's risk set times the root of its share. It comes with the factors that
    /// turn the sums over a set and over its rest into that.
    async fn means(&self, risks: Lazy<'_, Risks>, accuracy: Accuracy) -> Means {
        let (rows, is_precise) = (self.base.rows, accuracy.is_precise());
        let (count, size, most) = (rows.count, rows.columns.size, MOST_QUICK + rows.exponent / 2);
        // The places of the columns, the risks, the sums over the sets, the sums' factors and the means.
        let ([own, weights, sums, factors, means], ring) =
            if is_precise { ([24, PLACES, PLACES, PLACES, 36], WIDEST) } else { ([11, 42 - most, 22, 22, 11], 64) };
        let table = if is_precise { rows.coarse.clone() } else { rows.table.clone() };
        let (Risks { risks, reciprocals, .. }, [_, roots, fractions], table) =
            join!(risks, self.factors.clone(), table);
        let both = async {
            let whole = reciprocals.times(&roots).mask().await;
            let [rest, early] = [&whole.shares - whole.times(&fractions), whole.times(&fractions)];
            join!(rest.mask_exactly(factors, ring), early.mask_exactly(factors, ring))
        };
        let (risks, both) = (risks.mask_exactly(weights, WIDEST).await, lazy(both));
        let mut all = Vec::new();
        for columns in chunks(0..size, (CELLS_AT_ONCE / count).max(1)) {
            let weighted = table.weighted(&risks, columns);
            let weighted = if is_precise { weighted } else { weighted.narrowed(own + weights - 8, most + 9) };
            let sets = async {
                let [whole, rest] = self.over_sets(&weighted).await;
                join!(accuracy.mask(&whole, sums, most + 1, ring), accuracy.mask(&rest, sums, most + 1, ring))
            };
            let ((whole, rest), (late, early)) = join!(sets, both.clone());
            let found = whole.times(&late) + rest.times(&early);
            all.push(if is_precise { found } else { found.narrowed(means, 11) }.lifted(means, ring).await);
        }
        (Shared::concat(&all), both.await)
    }

    /// The sum over the events of the products of the columns' means in the risk set.
    async fn outer_means(&self, means: Lazy<'_, Means>, accuracy: Accuracy) -> Shared {
        let (rows, (all, _)) = (self.base.rows, means.await);
        let rings = if accuracy.is_precise() { [WIDEST; 2] } else { [48, 64] };
        long_gram(&all, rows.columns.size, rings).await.shifted(-rows.exponent)
    }

    /// For each event, the sum over the events of its tie.
    async fn over_ties(&self, values: &Shared) -> Shared {
        let [sums] = self.order.clone().await.sums(values, [(0, 0), (0, 0), (0, -1), (0, 1)], [0]).await;
        sums
    }

    /// Each row's weighted score residual, column after column. A row adds its expected events and subtracts its own, each
    /// times the distance of its value from the mean of that event's risk set.
    async fn residuals(&self, risks: Lazy<'_, Risks>, expected: Lazy<'_, Shared>, means: Lazy<'_, Means>) -> Shared {
        let (rows, weights) = (self.base.rows, self.base.picked(self.weights.iter().copied()));
        let (Risks { risks, .. }, [_, roots, _], weights, expected, table, (means, (late, early))) =
            join!(risks, self.factors.clone(), weights, expected, rows.table.clone(), means);
        // The events of a tie have either equal shares or equal means, so the roots weigh them as well as the shares do.
        let in_tie = async {
            let sums = self.over_ties(&roots.shares).await - self.events.clone().await + 1 + power_of_two(-36);
            weights.times(&sums.power(-37..32, Function::Reciprocal).await).await.mask().await
        };
        let slopes = &expected - &weights;
        let (in_tie, risks, slopes) = join!(in_tie, risks.mask(), slopes.mask_exactly(PLACES, WIDEST));
        let (places, count, mut all) = (part_places(rows.columns.task) + 2, rows.count, Vec::new());
        for columns in chunks(0..rows.columns.size, (CELLS_AT_ONCE / count).max(1)) {
            // No mean is above the root of the rows, and the roots of the shares sum to no more than the rows.
            let means =
                means.slice(columns.start * count..columns.end * count).narrowed(places, 3 * rows.exponent / 2 + 2);
            let at_risk = async {
                let means = means.mask().await;
                let hazards = [&late, &early].map(|factors| means.times(factors));
                let pairs =
                    chunks(0..means.len(), count).flat_map(|run| hazards.each_ref().map(|own| own.slice(run.clone())));
                let both =
                    Shared::concat(&pairs.collect::<Vec<_>>()).narrowed(places + 6, rows.exponent + 2 - LEAST[0]);
                let [joins, exits] = self.running(&both, [(0, 0), (0, 0), (0, 1), (1, 1)], [0, 1]).await;
                (exits - joins).mask().await.times(&risks)
            };
            let (at_risk, own) = join!(at_risk, async { self.over_ties(&means).await.mask().await });
            all.push(table.weighted(&slopes, columns) - at_risk + own.times(&in_tie));
        }
        Shared::concat(&all)
    }

    async fn hessian(&self, means: Lazy<'_, Means>, expected: Lazy<'_, Shared>, accuracy: Accuracy) -> Shared {
        let squares = async { self.base.rows.gram(&expected.await, 0, accuracy.is_precise()).await };
        let (squares, means) = join!(squares, self.outer_means(means, accuracy));
        squares - means
    }
}

impl Loss for Cox<'_> {
    fn base(&self) -> &Base<'_> {
        &self.base
    }

    fn at<'t>(&'t self, z: Lazy<'t, Masked>, accuracy: Accuracy, _: Slopes<'t>) -> Term<'t> {
        let (base, rows, risks) =
            (&self.base, self.base.rows, lazy(self.risks(self.base.rows.scores(z.clone()), accuracy)));
        let value = lazy_with!([risks] {
            let own = async {
                let (Risks { logarithms, margins, .. }, [shares, ..]) = join!(risks, self.factors.clone());
                (accuracy.mask(&logarithms, accuracy.digits + 3, 6, WIDEST).await.dot(&shares), margins)
            };
            let ((own, margins), linear) = join!(own, base.linear_value(z));
            Value::smooth(own.shifted(-rows.exponent) + linear, margins, power_of_two(-accuracy.digits)).await
        });
        let expected = lazy(self.expected(risks.clone(), accuracy));
        let gradient = lazy_with!([expected] {
            let (own, linear) = join!(async { rows.correlate(&expected.await).await }, base.linear.clone());
            own + linear
        });
        Term::smooth(value, gradient, lazy(self.hessian(lazy(self.means(risks, accuracy)), expected, accuracy)))
    }

    /// Through the risk sets, a row's pull on the loss also has its expected events. Their sum is the same at all scores.
    fn row_values<'t>(&'t self, scores: Lazy<'t, Shared>) -> Lazy<'t, (Shared, Vec<Shared>)> {
        lazy(async move {
            let risks = lazy(self.risks(scores, Accuracy::BEST));
            let (expected, Risks { logarithms, margins, .. }, [shares, ..]) =
                join!(self.expected(risks.clone(), Accuracy::BEST), risks, self.factors.clone());
            (logarithms.mask().await.times(&shares) + expected, margins)
        })
    }

    fn information<'t>(&'t self, z: Lazy<'t, Masked>, is_robust: bool) -> Option<Lazy<'t, Rc<Information>>> {
        let risks = lazy(self.risks(self.base.rows.scores(z), Accuracy::BEST));
        let expected = lazy(self.expected(risks.clone(), Accuracy::BEST));
        let means = lazy(self.means(risks.clone(), Accuracy::BEST));
        Some(lazy(async move {
            let hessian = self.hessian(means.clone(), expected.clone(), Accuracy::BEST).await;
            let scores =
                if is_robust { Some(Scores::Residuals(self.residuals(risks, expected, means).await)) } else { None };
            Rc::new(Information { hessian, scores, pearson: None })
        }))
    }
}
