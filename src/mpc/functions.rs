//! Roots, reciprocals, logarithms, the exponential and the logistic function. Their bytes grow with the digits asked for.

use std::f64::consts::{LN_2, PI};
use std::ops::Range;
use std::sync::OnceLock;

use futures_util::future::join_all;
use futures_util::join;

use super::ring::{bytes_for, encode, ones, power_of_two};
use super::{Masked, PLACES, Series, Shared, WIDEST};

/// The most binary digits of any function.
pub const MOST_DIGITS: i32 = 40;
/// The argument of the exponential or the logistic function must be within 2 to this power.
const RANGE: i32 = 29;
/// Below this range the exponential is zero, and above it there is none.
const EXP_RANGE: [f64; 2] = [-32.0, 16.0];
/// The exponential's mask is cut into a multiple of 2 to this power, of which there are that many, and a rest.
const EXP_STEP: i32 = 3;
const EXP_STEPS: usize = 8;
/// More digits of the logistic function would need a wider interval than any fit does.
const MOST_LOGISTIC_DIGITS: i32 = 36;

/// In the order of their series.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Function {
    Root,
    InverseRoot,
    Reciprocal,
    Logarithm,
}

/// `log(1 + eˣ)` and its first two derivatives.
pub struct Logistic {
    pub value: Shared,
    pub slope: Shared,
    pub curvature: Shared,
}

/// The reciprocal is the steepest of the four, and needs the series of this many more digits.
const STEEPER: i32 = 4;

type Fitted = [OnceLock<Series>; (MOST_DIGITS + STEEPER) as usize + 1];

/// The series of the four functions for a mantissa from ¼ to 2. Its period is 4.
fn mantissa_series(digits: i32) -> &'static Series {
    static FITTED: Fitted = [const { OnceLock::new() }; _];
    let functions = [f64::sqrt, |m: f64| m.sqrt().recip(), f64::recip, libm::log];
    let terms = (3 * digits as usize).div_ceil(4) + digits as usize / 30;
    FITTED[digits as usize].get_or_init(|| Series::fit(0.25..2.0, 4.0, terms, digits, &functions))
}

/// Beyond this distance from zero, the logistic function is flat to that many digits.
fn logistic_reach(digits: i32) -> f64 {
    (f64::from(digits) * LN_2).round()
}

/// The series of the logistic function, and one over its period, which has few binary digits.
fn logistic_series(digits: i32) -> (&'static Series, f64) {
    static FITTED: Fitted = [const { OnceLock::new() }; _];
    let reach = logistic_reach(digits) + 0.6;
    let frequency = (1024.0 / (2.0 * reach + 7.0)).floor() / 1024.0;
    let functions: [fn(f64) -> f64; 3] =
        [|x| libm::log1p(libm::exp(x)), |x| (1.0 + libm::exp(-x)).recip(), |x| (2.0 + 2.0 * libm::cosh(x)).recip()];
    let terms = (f64::from(digits) * LN_2 / (2.0 * PI * PI * frequency)) as usize;
    let fit = || Series::fit(-reach..reach, frequency.recip(), terms, digits, &functions);
    (FITTED[digits as usize].get_or_init(fit), frequency)
}

impl Function {
    /// Its value at `2^exponent`, for an even exponent.
    fn at_power(self, exponent: i32) -> f64 {
        match self {
            Self::Root => power_of_two(exponent / 2),
            Self::InverseRoot => power_of_two(-exponent / 2),
            Self::Reciprocal => power_of_two(-exponent),
            Self::Logarithm => LN_2 * f64::from(exponent),
        }
    }

    /// The places and the range of its values at the powers of two from `least` to `most`.
    fn format(self, least: i32, most: i32) -> (i32, i32) {
        match self {
            Self::Root => (-least / 2, most / 2),
            Self::InverseRoot => (most / 2, -least / 2),
            Self::Reciprocal => (most.min(PLACES), -least),
            Self::Logarithm => (PLACES, 7),
        }
    }
}

impl Shared {
    /// Opens numbers from `2^exponents.start` to `2^exponents.end` with that many digits, and looks their even exponents
    /// `e` up. It returns them, a factor that makes them mantissas, and each function at `2^e`.
    async fn decomposed(
        &self,
        exponents: Range<i32>,
        functions: &[Function],
        digits: i32,
    ) -> (Masked, Self, Vec<Self>) {
        let (least, most) = (exponents.start & !1, (exponents.end + 1) & !1);
        let narrow = self.with_places(2 - least).narrowed(digits + 2 - least, most);
        let formats: Vec<(i32, i32)> = functions.iter().map(|own| own.format(least, most)).collect();
        let each = || (least..=most).step_by(2);
        let mut tables: Vec<Vec<u128>> = vec![each().map(|e| 1 << (most - e)).collect()];
        for (function, &(places, _)) in functions.iter().zip(&formats) {
            tables.push(each().map(|e| encode(function.at_power(e), places)).collect());
        }
        let own_ring = narrow.places + most + 2;
        assert!(own_ring <= WIDEST, "numbers up to 2^{most} do not fit with {} places", narrow.places);
        let ring = formats.iter().map(|(places, range)| places + range + 3).fold(own_ring, i32::max);
        let values = narrow.mask_exactly(narrow.places, own_ring).await;
        let found = values.by_exponent(least, &tables, ring).await;
        let scale = |(own, &(places, range)): (&Self, &(i32, i32))| own.shifted(-places).narrowed(places, range + 1);
        (values, found[0].shifted(-most), found[1..].iter().zip(&formats).map(scale).collect())
    }

    /// For numbers `v` from `2^exponents.start` to `2^exponents.end`, a power of two `s` with `¼ < v·s² < 2`.
    pub async fn rough_inverse_root(&self, exponents: Range<i32>) -> Self {
        self.decomposed(exponents, &[Function::InverseRoot], 8).await.2.remove(0)
    }

    /// Some functions of numbers from `2^exponents.start` to `2^exponents.end`, to that many binary digits, in a ring of
    /// that many bits. No result may exceed 2³⁷.
    pub async fn powers_in<const N: usize>(
        &self,
        exponents: Range<i32>,
        functions: [Function; N],
        digits: i32,
        ring: i32,
    ) -> [Self; N] {
        let work = async |part: Self| {
            let (values, shifts, scales) = part.decomposed(exponents.clone(), &functions, digits).await;
            let mantissas = values.times(&shifts.mask_in(shifts.places, values.shares.bits).await);
            let series = mantissa_series(digits + STEEPER * i32::from(functions.contains(&Function::Reciprocal)));
            let found = series.at(&mantissas.shifted(-2), &functions.map(|own| own as usize)).await;
            let joined = async |((function, scale), own): ((Function, Self), Self)| {
                let own = own.narrowed(digits + 3, 3);
                if function == Function::Logarithm {
                    let (own, scale) = join!(own.lifted(own.places, ring), scale.lifted(PLACES, ring));
                    return own + scale;
                }
                let (own, scale) = join!(own.mask_in(PLACES, ring), scale.mask_in(PLACES, ring));
                own.times(&scale)
            };
            join_all(functions.into_iter().zip(scales).zip(found).map(joined)).await
        };
        self.in_stretches(work).await.try_into().ok().expect("a result for each function")
    }

    /// One function with all digits, in the widest ring.
    pub async fn power(&self, exponents: Range<i32>, function: Function) -> Self {
        let [found] = self.powers_in(exponents, [function], MOST_DIGITS, WIDEST).await;
        found
    }

    /// Whether each number is between two bounds, and whether it is above. Within ½ of a bound either answer may come.
    async fn sides(&self, bounds: [f64; 2], ring: i32) -> (Masked, Masked) {
        let [low, high] = self.is_below(bounds, 1, RANGE).await;
        let (inside, above) = (low.xor(&high), high.not());
        join!(inside.mask_in(ring), above.mask_in(ring))
    }

    /// The exponential to that many digits, or to an error of `2^−(digits + 6)`. It also counts the numbers above about 16,
    /// for which it gives zero.
    ///
    /// With `c = x + r` open, and `r` cut into a multiple `k` of 8 and a rest, `eˣ = e^(c − k)·e^(−rest)`. For each `k` that
    /// is possible modulo 64, the helper deals the second factor or zero.
    pub async fn exp(&self, digits: i32) -> (Self, Self) {
        let (circuit, span) = (&self.circuit, EXP_STEP + EXP_STEPS.ilog2() as i32);
        let (dealt_places, places) = (digits + 12, digits + 6);
        let (ring, step) = (dealt_places + places + 26, power_of_two(EXP_STEP));
        let starts: [f64; EXP_STEPS] = std::array::from_fn(|k| libm::exp(EXP_RANGE[0] + step * (k as f64 - 1.0)));
        let periodic = async |part: &Self| {
            let x = (part - (EXP_RANGE[0] - step) as i32).with_places(places).narrowed(places, span - 2);
            let opened: Vec<u128> = circuit.open(x.words.to_vec(), bytes_for(x.bits)).await;
            let multiple = |word: u128| (word >> (places + EXP_STEP)) as usize % EXP_STEPS;
            let rest = |word: u128| (word & ones(places + EXP_STEP)) as f64 * power_of_two(-places);
            let one_hot = |&mask: &u128| {
                let factor = encode(libm::exp(-rest(mask)), dealt_places);
                (0..EXP_STEPS).map(move |k| if k == multiple(mask) { factor } else { 0 })
            };
            let dealt =
                circuit.deal(EXP_STEPS * x.len(), bytes_for(ring), || opened.iter().flat_map(one_hot).collect());
            let share = |(&open, shares): (&u128, &[u128])| {
                let factor = libm::exp(rest(open));
                let public = |k: usize| encode(factor * starts[(multiple(open) + EXP_STEPS - k) % EXP_STEPS], places);
                shares.iter().enumerate().fold(0, |sum, (k, own)| own.wrapping_mul(public(k)).wrapping_add(sum))
            };
            let words = opened.iter().zip(dealt.chunks(EXP_STEPS)).map(share).collect();
            circuit.shares(words, dealt_places + places, ring).mask_in(places, WIDEST).await
        };
        let work = async |part: Self| {
            let (values, (inside, above)) = join!(periodic(&part), part.sides(EXP_RANGE, WIDEST));
            vec![values.times(&inside), above.shares.sum()]
        };
        let found = self.in_stretches(work).await;
        (found[0].clone(), found[1].sum())
    }

    /// The logistic function to about that many binary places, in a ring of that many bits.
    pub async fn logistic(&self, digits: i32, ring: i32) -> Logistic {
        let digits = digits.min(MOST_LOGISTIC_DIGITS);
        let ((series, frequency), reach, places) = (logistic_series(digits), logistic_reach(digits), digits + 3);
        let work = async |part: Self| {
            let within = async {
                let found = series.at(&(part.with_places(places + 6) * frequency), &[0, 1, 2]).await;
                join_all(found.iter().map(async |own| own.narrowed(places, WIDEST).mask_in(places, ring).await)).await
            };
            let x = part.narrowed(places, RANGE);
            let (within, x, (inside, above)) =
                join!(within, x.mask_in(places, ring), part.sides([-reach, reach], ring));
            let [value, slope, curvature] = [0, 1, 2].map(|at| within[at].times(&inside));
            vec![value + x.times(&above), slope + above.shares, curvature]
        };
        let [value, slope, curvature] = self.in_stretches(work).await.try_into().ok().expect("three results");
        Logistic { value, slope, curvature }
    }
}
