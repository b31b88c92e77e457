//! Equations in one unknown.

use super::vectorized;

/// The equations that are solved side by side.
pub const LANES: usize = 128;

/// `eˣ` to within a few units in the last place, without branches or calls, so that it vectorizes. It flattens out
/// where the result would leave the normal numbers.
#[inline(always)]
pub fn exp(x: f64) -> f64 {
    const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
    const LN_2: (f64, f64) = (0.693145751953125, 1.4286068203094173e-6);
    let x = x.clamp(-708.0, 709.0);
    let rounded = x * std::f64::consts::LOG2_E + ROUNDER;
    let rest = (x - (rounded - ROUNDER) * LN_2.0) - (rounded - ROUNDER) * LN_2.1;
    // The series to the twelfth power, in pairs, which shortens the chain of dependent steps.
    let (square, pair) = (rest * rest, |even: f64, odd: f64| rest.mul_add(odd.recip(), even.recip()));
    let high =
        square.mul_add(square.mul_add(1.0 / 479_001_600.0, pair(3_628_800.0, 39_916_800.0)), pair(40_320.0, 362_880.0));
    let (middle, low) =
        (square.mul_add(pair(720.0, 5040.0), pair(24.0, 120.0)), square.mul_add(pair(2.0, 6.0), 1.0 + rest));
    let series = (square * square).mul_add((square * square).mul_add(high, middle), low);
    series * f64::from_bits(rounded.to_bits().wrapping_add(1023) << 52)
}

/// Takes the logarithm of each value, to within a few units in the last place.
pub fn logarithms(mut values: Vec<f64>) -> Vec<f64> {
    /// It has no branches or calls, so that it vectorizes, and needs a positive normal number.
    #[inline(always)]
    fn ln(x: f64) -> f64 {
        const SHIFTER: f64 = (1u64 << 52) as f64;
        // `x` is `2ᵏ · rest`, with the rest from √½ to √2.
        let biased = (x.to_bits() + (1f64.to_bits() - std::f64::consts::FRAC_1_SQRT_2.to_bits())) >> 52;
        let rest = f64::from_bits(x.to_bits().wrapping_sub(biased.wrapping_sub(1023) << 52));
        let k = f64::from_bits(SHIFTER.to_bits() | biased) - (SHIFTER + 1023.0);
        let ratio = (rest - 1.0) / (rest + 1.0);
        let mut series = 0.0f64;
        for odd in [19.0, 17.0, 15.0, 13.0, 11.0, 9.0, 7.0, 5.0, 3.0, 1.0] {
            series = series * (ratio * ratio) + 2.0 / odd;
        }
        k * std::f64::consts::LN_2 + ratio * series
    }
    vectorized(
        #[inline(always)]
        || match values.iter().fold(true, |all, &x| all & (x >= f64::MIN_POSITIVE) & x.is_finite()) {
            true => values.iter_mut().for_each(
                #[inline(always)]
                |x| *x = ln(*x),
            ),
            false => values.iter_mut().for_each(|x| *x = x.ln()),
        },
    );
    values
}

/// Halley's method on rising curves. `curve(x, given)` returns the value and two derivatives.
#[inline(always)]
pub fn find_roots(roots: &mut [f64; LANES], given: &[f64; LANES], curve: impl Fn(f64, f64) -> [f64; 3]) {
    vectorized(
        #[inline(always)]
        move || {
            // Copies, which the compiler knows to overlap nothing.
            let (out, curve) = (roots, curve);
            let (mut roots, given) = (*out, *given);
            for _ in 0..100 {
                let mut moving = 0u64;
                for (x, &given) in roots.iter_mut().zip(&given) {
                    let [value, slope, bend] = curve(*x, given);
                    let inverse = slope.recip();
                    // The first-order form of Halley's correction, which saves a division.
                    let step = value * inverse * (1.0 + (0.5 * value * inverse * bend * inverse).clamp(-0.5, 1.0));
                    *x -= step;
                    moving += u64::from(step.abs() > 1e-5 + 1e-15 * x.abs());
                }
                if moving == 0 {
                    break;
                }
            }
            *out = roots;
        },
    );
}

/// The level at which `Σ weight · max(height − level, 0)` equals `volume`, for pairs of height and weight.
pub fn water_level<I: Iterator<Item = (f64, f64)>>(pairs: impl Fn() -> I, volume: f64) -> f64 {
    // Newton's method from below on a convex, piecewise linear curve, with heights counted from the top.
    let (top, weight) = pairs().fold((f64::NEG_INFINITY, 1.0), |most, pair| if pair.0 > most.0 { pair } else { most });
    let mut level = -volume / weight;
    loop {
        let above = pairs().filter(|(height, _)| height - top >= level);
        let (sum, total) = above.fold((0.0, 0.0), |(sum, total), (height, w)| (sum + w * (height - top), total + w));
        let next = (sum - volume) / total;
        if next > level && next.is_finite() {
            level = next;
        } else {
            return top + level;
        }
    }
}
