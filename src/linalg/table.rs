use crate::error::{Error, Result};

/// Sampling spreads a kink over this share of its place or of the arguments' size, and gives the slopes errors of that
/// share of their whole rise.
const BLUR: (f64, f64) = (1e-7, 1e-6);
/// A function with more kinks than this is as good as curved.
const MOST_KINKS: usize = 8;

/// A convex function of one number, whose slope runs straight from knot to knot. Two knots at one place make a kink.
/// Beyond the knots it goes on straight, up to the ends of its domain.
#[derive(Clone, Debug)]
pub struct Table {
    /// Each knot's place, slope and value.
    knots: Vec<[f64; 3]>,
    domain: (f64, f64),
}

/// The outcome of a proximal step.
pub struct Proximal {
    pub point: f64,
    /// The given point minus the new one.
    pub shrinkage: f64,
    /// The derivative of the shrinkage.
    pub rate: f64,
}

impl Table {
    pub fn new(knots: Vec<[f64; 3]>, domain: (f64, f64)) -> Result<Self> {
        let convex = knots.is_sorted_by(|a, b| a[0] <= b[0] && a[1] <= b[1]);
        if !knots.is_empty() && convex && domain.0 <= domain.1 {
            return Ok(Self { knots, domain });
        }
        Err(Error::Invalid("a table needs knots whose places and slopes rise".into()))
    }

    /// The knots on either side of a gap. At the ends they are the same.
    #[inline(always)]
    fn around(&self, gap: usize) -> ([f64; 3], [f64; 3]) {
        (self.knots[gap.saturating_sub(1)], self.knots[gap.min(self.knots.len() - 1)])
    }

    /// The value at the nearest point of the domain.
    pub fn value(&self, at: f64) -> f64 {
        let at = at.clamp(self.domain.0, self.domain.1);
        let (left, right) = self.around(self.knots.partition_point(|knot| knot[0] <= at));
        let curvature = if right[0] > left[0] { (right[1] - left[1]) / (right[0] - left[0]) } else { 0.0 };
        let [place, slope, value] = if left[2] <= right[2] { left } else { right };
        value + (at - place) * (slope + 0.5 * curvature * (at - place))
    }

    /// If it is straight between a few kinks and has no end: its first slope, and each kink's place with the slope after it.
    pub fn straight_pieces(&self, size: f64) -> Option<(f64, Vec<(f64, f64)>)> {
        let (first, last) = (self.knots[0][1], self.knots[self.knots.len() - 1][1]);
        let (mut kinks, mut level) = (Vec::new(), first);
        for near in self.knots.chunk_by(|a, b| b[0] - a[0] <= BLUR.0 * (size + a[0].abs())) {
            let [start, end] = [near[0], near[near.len() - 1]];
            if start[1] - level > BLUR.1 * (last - first) {
                return None;
            } else if end[1] - level > BLUR.1 * (last - first) {
                // The kink lies where the tangents at the two ends meet.
                let place = start[0] + (end[1] * (end[0] - start[0]) - (end[2] - start[2])) / (end[1] - start[1]);
                kinks.push((place.clamp(start[0], end[0]), end[1]));
                level = end[1];
            }
        }
        kinks.last_mut()?.1 = last;
        (self.domain == (f64::NEG_INFINITY, f64::INFINITY) && kinks.len() <= MOST_KINKS).then_some((first, kinks))
    }

    #[inline(always)]
    pub fn prox(&self, at: f64, step: f64) -> Proximal {
        let image = |knot: &[f64; 3]| knot[0] + step * knot[1];
        let (left, right) = self.around(self.knots.partition_point(|knot| image(knot) <= at));
        let (run, rise) = (right[0] - left[0], step * (right[1] - left[1]));
        let (pace, rate) = if run + rise > 0.0 { (run / (run + rise), rise / (run + rise)) } else { (1.0, 0.0) };
        let near = if at - image(&left) <= image(&right) - at { left } else { right };
        let beyond = at - image(&near);
        let free = near[0] + pace * beyond;
        let point = free.clamp(self.domain.0, self.domain.1);
        if point == free && rate < 1.0 {
            Proximal { point, shrinkage: step * near[1] + rate * beyond, rate }
        } else {
            Proximal { point, shrinkage: at - point, rate: 1.0 }
        }
    }
}
