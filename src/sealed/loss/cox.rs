//! Cox's loss. The label holder's secret order turns the sums over the risk sets into running sums.
//!
//! Each row has four places in that order: where its risk is added, where it is taken away again, and two where the sum is
//! read for its event, with the events that tie with it and without them. So strata, late entry, ties and the number of
//! events all look alike.

use std::rc::Rc;

use futures_util::join;

use super::{Accuracy, Base, Information, Loss, Scale, Slopes, Term, Value, logarithm};
use crate::block::chunks;
use crate::error::Result;
use crate::loss::SAME_TIME;
use crate::mpc::{Function, Lazy, Masked, Order, PLACES, Shared, WIDEST, inverted, lazy, lazy_with, power_of_two};
use crate::sealed::Response;

/// A risk set's sum must be above 2 to this power, under precise arithmetic and under quick.
const LEAST: [i32; 2] = [-30, -18];
/// Under quick arithmetic, all risks together must be below 2 to this power times the root of the rows.
const MOST_QUICK: i32 = 8;
const CELLS_AT_ONCE: usize = 1 << 18;
const FRACTION_PLACES: i32 = 32;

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
    order: Vec<u32>,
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
        let mut order: Vec<u32> = (0..4 * count as u32).collect();
        order.sort_by_key(|&at| keys[at as usize]);
        let mut shares: Vec<f64> = response.each(|m| response.weights[m] * f64::from(is_event[m]) / unit).collect();
        let mut fractions = vec![0.0; count];
        events.sort_by_key(|&m| keys[m]);
        for tie in events.chunk_by(|&a, &b| keys[a] == keys[b]).filter(|_| is_efron) {
            let mean = tie.iter().map(|&m| shares[m]).sum::<f64>() / tie.len() as f64;
            tie.iter()
                .enumerate()
                .for_each(|(at, &m)| (shares[m], fractions[m]) = (mean, at as f64 / tie.len() as f64));
        }
        Self { order, is_event, shares, fractions }
    }
}

pub(super) struct Cox<'a> {
    base: Base<'a>,
    /// The order, and the way back from it.
    orders: Lazy<'a, Rc<[Order; 2]>>,
    /// The events' shares, their roots and their fractions.
    factors: Lazy<'a, [Masked; 3]>,
    /// The logarithms of the risks at scores of zero, which are scaled so that their sums lie around 1.
    exponents: Shared,
    /// 1 for each row without an event, which stands in for its sum.
    fill: Shared,
}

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
        let (Base { rows, response, scale, .. }, shifts) = (&base, base.shifts()?);
        let (circuit, response, lowered) = (rows.circuit, *response, (rows.count as f64).ln() / 2.0);
        let Sets { order, is_event, shares, fractions } = Sets::new(response, scale.unit, is_efron);
        let slope = |m: usize| -response.weights[m] * f64::from(is_event[m]) / scale.unit;
        // This constant makes the value positive.
        let lift = |m: usize| shares[m] * (1.0 - if is_event[m] { response.weights[m].ln() } else { 0.0 });
        let constant = response.each(|m| slope(m) * shifts[m] + shares[m] * lowered + lift(m)).sum();
        let rest = response.each(|m| shares[m] * logarithm(response.unit) - lift(m)).sum();
        let slopes: Vec<f64> = response.each(slope).collect();
        base.add_linear(slopes.into_iter(), constant);
        base.rest = rest;
        let exponents = base.held(response.each(|m| logarithm(response.weights[m]) + shifts[m] - lowered));
        let given =
            [(shares.clone(), 36), (shares.iter().map(|own| own.sqrt()).collect(), 36), (fractions, FRACTION_PLACES)];
        let [shares, roots, fractions] = given.map(|(values, places)| circuit.held(values, places));
        let factors = lazy(async move { join!(shares.mask(), roots.mask(), fractions.mask()).into() });
        let orders = lazy(async move {
            let back = inverted(&order);
            Rc::new(join!(circuit.order(circuit.cast.holder, order), circuit.order(circuit.cast.holder, back)).into())
        });
        let fill = circuit.held(is_event.iter().map(|own| f64::from(!own)), 0);
        Ok(Self { base, orders, factors, exponents, fill })
    }

    /// Puts each run of the values into the places that `quarters` name, with their signs. It returns the running sums at
    /// two of the four places of each row.
    async fn running(&self, values: &Shared, quarters: [(usize, i64); 4], read: [usize; 2]) -> [Shared; 2] {
        let (orders, count) = (self.orders.clone().await, self.base.rows.count);
        let given = 1 + quarters.iter().map(|own| own.0).max().unwrap_or_default();
        let runs = values.len() / (given * count);
        let spread = |values: Shared| {
            let each =
                || (0..runs).flat_map(|run| quarters.map(|(source, sign)| ((given * run + source) * count, sign)));
            let placed = values.gather(each().flat_map(|(start, _)| start..start + count));
            placed.multiples(each().flat_map(|(_, sign)| std::iter::repeat_n(sign, count)))
        };
        let sums = orders[0].apply(values, spread).await.running_sums(4 * count);
        let sums = orders[1].apply(&sums, |same| same).await;
        read.map(|at| sums.gather((0..runs).flat_map(|run| (4 * run + at) * count..(4 * run + at + 1) * count)))
    }

    /// For each event, the sum over its risk set, and what is left of that without its tie.
    async fn over_sets(&self, values: &Shared) -> [Shared; 2] {
        self.running(values, [(0, 1), (0, -1), (0, 0), (0, 0)], [2, 3]).await
    }

    async fn risks(&self, z: Lazy<'_, Masked>, accuracy: Accuracy) -> Risks {
        let (rows, is_precise, digits) = (self.base.rows, accuracy.is_precise(), accuracy.digits);
        let risks = async { (rows.scores(z).await + &self.exponents).exp(40.min(digits + 8)).await };
        let ((risks, beyond), [_, _, fractions], _) = join!(risks, self.factors.clone(), self.orders.clone());
        let (least, most) =
            if is_precise { (LEAST[0], 26 + rows.exponent) } else { (LEAST[1], MOST_QUICK + rows.exponent / 2) };
        let total = rows.circuit.held([power_of_two(most - 1)], 0) - risks.sum();
        let [whole, rest] = self.over_sets(&risks.narrowed(risks.places, most + 1)).await;
        let tied = &rest - &whole;
        let (whole, tied) = join!(whole.at(whole.places), tied.mask_in(tied.places, WIDEST));
        let sums = tied.times(&fractions) + whole + &self.fill;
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

    /// The sum over the events of the products of the columns' means in the risk set.
    async fn outer_means(&self, risks: Lazy<'_, Risks>, accuracy: Accuracy) -> Shared {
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
        let (all, mut sum) = (Shared::concat(&std::mem::take(&mut all)), rows.circuit.zeros(1));
        for run in chunks(0..count, (CELLS_AT_ONCE / size).max(256)) {
            let part = all.gather((0..size).flat_map(|j| j * count + run.start..j * count + run.end));
            sum = part.mask_exactly(means, ring.min(if is_precise { WIDEST } else { 48 })).await.gram(run.len(), ring)
                + sum;
        }
        sum.shifted(-rows.exponent)
    }
}

impl Loss for Cox<'_> {
    fn base(&self) -> &Base<'_> {
        &self.base
    }

    fn at<'t>(&'t self, z: Lazy<'t, Masked>, accuracy: Accuracy, _: Slopes<'t>) -> Term<'t> {
        let (base, rows, risks) = (&self.base, self.base.rows, lazy(self.risks(z.clone(), accuracy)));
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
        let hessian = lazy(async move {
            let squares = async { rows.gram(&expected.await, 0, accuracy.is_precise()).await };
            let (squares, means) = join!(squares, self.outer_means(risks, accuracy));
            squares - means
        });
        Term::smooth(value, gradient, hessian)
    }

    fn information<'t>(&'t self, z: Lazy<'t, Masked>, is_robust: bool) -> Option<Lazy<'t, Rc<Information>>> {
        let hessian = self.at(z, Accuracy::BEST, None).hessian;
        (!is_robust)
            .then(|| lazy(async { Rc::new(Information { hessian: hessian.await, slopes: None, pearson: None }) }))
    }
}
