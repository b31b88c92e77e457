//! The kink `|e|`, rounded off as an interior-point method would, and the primal-dual Newton step on it.
//!
//! With `u = e / width`, the rounded slope is
//!
//! ```text
//! z = u / S,    S = max(|u|, ½ + √(¼ + q·u²)),    q = 1 − width / reach
//! ```
//!
//! For `q = 1` this is the central path of a logarithmic barrier on `−1 ≤ z ≤ 1`. A smaller `q` cuts the barrier's tails,
//! so that beyond the reach the slope is ±1 and nothing bends. For `q = 0` it is Huber's function.
//!
//! Newton's method on `z(e)` itself is slow, as the curvature changes so fast. The primal-dual method keeps a second
//! estimate of the slope, the *dual*, and linearizes the barrier's products there. That changes only the Hessian, so each
//! step still goes downhill.

/// A dual keeps at least this share of its distance from the barrier's ends in each step.
const KEPT: f64 = 0.1;
/// Arguments are cut to this many widths, so that their squares stay finite.
const FARTHEST: f64 = 1e100;

#[derive(Clone, Copy, Debug, Default)]
pub struct Rounding {
    /// One over the width.
    rate: f64,
    /// `q`, and `1 / √q`, where the barrier ends.
    pub tail: f64,
    end: f64,
}

/// Unlike `f64::max` and `f64::min`, these two are single vector instructions.
#[inline(always)]
fn larger(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

#[inline(always)]
fn smaller(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

impl Rounding {
    #[inline(always)]
    pub fn new(width: f64, tail: f64) -> Self {
        Self { rate: width.recip(), tail, end: tail.sqrt().recip() }
    }

    pub fn in_widths(self, e: f64) -> f64 {
        e * self.rate
    }

    /// Returns `u`, the root in `S`, and `S`.
    #[inline(always)]
    fn parts(self, e: f64) -> (f64, f64, f64) {
        let u = smaller(larger(e * self.rate, -FARTHEST), FARTHEST);
        let root = (0.25 + self.tail * u * u).sqrt();
        (u, root, larger(0.5 + root, u.abs()))
    }

    #[inline(always)]
    pub fn slope(self, e: f64) -> f64 {
        let (u, _, span) = self.parts(e);
        u / span
    }

    /// The slope and its derivative.
    #[inline(always)]
    pub fn derive(self, e: f64) -> (f64, f64) {
        let (u, root, span) = self.parts(e);
        let (slope, curvature) = (u / span, 0.5 * self.rate / (root * span));
        (slope, if span > u.abs() { curvature } else { 0.0 })
    }

    /// What takes the curvature's place in the primal-dual step. It is 0 once the slope and the dual are both 1 or −1.
    #[inline(always)]
    pub fn weight(self, e: f64, dual: f64) -> f64 {
        let (u, _, span) = self.parts(e);
        let (above, below) = if span > u.abs() {
            (1.0 - self.tail * dual * dual, larger(span + self.tail * u * dual, 0.5))
        } else {
            (1.0 - dual * 1f64.copysign(u), span)
        };
        self.rate * above / below
    }

    /// The next dual, if the Newton step from `e` is `change` and the search went that `distance` along it. The dual
    /// takes the whole step, however short the distance is, and so learns which kinks were in the way.
    #[inline(always)]
    pub fn follow(self, e: f64, dual: f64, change: f64, distance: f64) -> f64 {
        let (next, reached) = (self.slope(e) + self.weight(e, dual) * change, self.slope(e + distance * change));
        let high = smaller((1.0 - KEPT) * self.end + KEPT * larger(dual, reached), 1.0);
        let low = larger(KEPT * smaller(dual, reached) - (1.0 - KEPT) * self.end, -1.0);
        smaller(larger(next, low), high)
    }
}

/// How far Huber's function of that width, which for 0 is `|e|`, lies above its tangent with this slope.
#[inline(always)]
pub fn above_tangent(e: f64, width: f64, slope: f64) -> f64 {
    let own = e / larger(larger(width, f64::MIN_POSITIVE), e.abs());
    (own - slope) * (e - 0.5 * width * (own + slope))
}
