//! The search along a line, for the distance at which the objective's slope has risen to zero.

use crate::error::Result;
use crate::newton::messages::FARTHEST;

/// The most times that the loss is asked for its slope.
const MOST_PROBES: usize = 80;
/// Enough halvings to pin down any distance.
const HALVINGS: usize = 70;

/// How much a slope has risen over some distance, and how fast it rises there.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rise {
    pub amount: f64,
    pub rate: f64,
}

/// All of the objective along a line but the loss's curvature.
#[derive(Clone, Copy)]
pub(super) struct Profile<'r> {
    /// The negative slope at the start.
    pub descent: f64,
    pub curvature: f64,
    /// The step has counted on the ramps.
    pub is_foreseen: bool,
    pub farthest: f64,
    /// See [`Reply::ramps`](crate::newton::Reply::ramps).
    pub ramps: &'r [[f64; 3]],
}

impl Profile<'_> {
    /// Along a line that no penalty minds.
    pub fn plain(descent: f64) -> Self {
        Self { descent, curvature: 0.0, is_foreseen: false, farthest: FARTHEST, ramps: &[] }
    }

    pub fn slope(self, distance: f64) -> f64 {
        let risen: f64 = self.ramps.iter().map(|&[start, end, rate]| rate * (distance.min(end) - start).max(0.0)).sum();
        risen + self.curvature * distance - self.descent
    }

    /// Where the slope vanishes between two distances, if the loss's rises in a straight line through `at`.
    fn solve(self, (at, loss): (f64, Rise), mut low: f64, mut high: f64) -> f64 {
        let slope = |distance: f64| self.slope(distance) + loss.amount + loss.rate * (distance - at);
        let (mut left, mut right) = (slope(low), slope(high));
        if left >= 0.0 || right <= 0.0 {
            return if left >= 0.0 { low } else { high };
        }
        let bends =
            |low: f64, high: f64| self.ramps.iter().any(|ramp| ramp[..2].iter().any(|&at| low < at && at < high));
        for _ in 0..HALVINGS {
            if !bends(low, high) {
                break;
            }
            let middle = 0.5 * (low + high);
            match slope(middle) {
                found if found < 0.0 => (low, left) = (middle, found),
                found => (high, right) = (middle, found),
            }
        }
        let share = left / (left - right);
        low + (high - low) * if share.is_nan() { 0.0 } else { share.clamp(0.0, 1.0) }
    }

    /// The best distance if the loss is as curved as the Newton step assumed.
    pub fn guess(self) -> f64 {
        if self.is_foreseen {
            return 1.0;
        }
        let own: f64 = self.ramps.iter().filter(|ramp| ramp[0] == 0.0).map(|ramp| ramp[2]).sum();
        let rate = (self.descent - self.curvature - own).max(0.0);
        self.solve((0.0, Rise { amount: 0.0, rate }), 0.0, 1.0)
    }

    /// Returns a distance at which the slope is within a `share` of the descent, and which `probe`
    /// was last called with.
    pub fn search(self, share: f64, mut probe: impl FnMut(f64) -> Result<Rise>) -> Result<f64> {
        let (mut low, mut high, mut is_bracketed) = (0.0, self.farthest, false);
        let (mut distance, mut last_move) = (self.guess().min(high), f64::INFINITY);
        for _ in 1..MOST_PROBES {
            let loss = probe(distance)?;
            let slope = self.slope(distance) + loss.amount;
            if slope < 0.0 {
                low = distance;
            } else {
                (high, is_bracketed) = (distance, true);
            }
            if slope.abs() <= share * self.descent || high - low <= 4.0 * f64::EPSILON * high {
                return Ok(distance);
            }
            let mut next = self.solve((distance, loss), low, high);
            let is_brisk = low < next && next < high && (next - distance).abs() <= 0.5 * last_move;
            if !is_bracketed {
                next = next.min(4.0 * distance).max(if is_brisk { 0.0 } else { (2.0 * distance).min(high) });
            } else if !is_brisk {
                // The slope may span many orders of magnitude.
                next = if low > 0.0 { (low * high).sqrt() } else { 0.1 * high };
            }
            (last_move, distance) = ((next - distance).abs(), next);
        }
        probe(low).map(|_| low)
    }
}
