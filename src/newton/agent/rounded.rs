//! The kinks of L1 terms and bounds, [rounded off](Rounding) along with those of the loss.
//!
//! A bound is a kink too. Beyond it the penalty rises faster than the loss can fall, so the optimum is the same.

use crate::block::Rows;
use crate::linalg::{Rounding, above_tangent, sum_over};
use crate::newton::messages::Tuning;
use crate::penalty::Coordinate;

/// The slope beyond a bound, as a multiple of the most that could push a coefficient against it.
const WALL: f64 = 4.0;

#[derive(Clone, Copy, Debug)]
struct Kink {
    column: usize,
    place: f64,
    /// Half of the slope's jump, and the kink's part of the slope that lies midway between the outermost ones.
    half: f64,
    middle: f64,
    /// The root of the column's mean square, and the slope that one row of mean weight can give its coefficient.
    size: f64,
    row_force: f64,
    is_bound: bool,
    rounding: Rounding,
    dual: f64,
    /// A coefficient this near belongs on the kink.
    snap: f64,
}

#[derive(Debug, Default)]
pub(super) struct Rounded {
    kinks: Vec<Kink>,
}

impl Kink {
    fn tune(&mut self, tuning: Tuning) {
        let width = 2.0 * tuning.barrier / self.half;
        // A barrier without an end would push a coefficient that nothing else minds away from its bound for ever.
        let tail = if self.is_bound { (1.0 - width * self.size / tuning.reach).max(0.5) } else { 1.0 };
        self.rounding = Rounding::new(width, tail);
        self.snap = tuning.snap * 2.0 * tuning.barrier / self.half.min(self.row_force);
    }
}

impl Rounded {
    pub fn is_empty(&self) -> bool {
        self.kinks.is_empty()
    }

    /// Adds the kinks of a column with that squared norm. Its coefficient is `x`, where the rest of the objective has
    /// that slope.
    pub fn admit(&mut self, column: usize, own: Coordinate, [x, slope, norm]: [f64; 3], rows: &Rows, tuning: Tuning) {
        let most = tuning.steepness * (rows.total() * norm).sqrt();
        for (at, place) in own.kinks().enumerate() {
            let (wall, (low, high)) = (WALL * (most + own.l1) + own.l2 * WALL * place.abs(), own.subgradients(place));
            let is_bound = !(high - low).is_finite();
            let (low, high) = (low.max(-wall), high.min(wall));
            let half = 0.5 * (high - low);
            let mut kink = Kink {
                column,
                place,
                half,
                middle: if at == 0 { low + half } else { half },
                size: (norm / rows.total()).sqrt(),
                row_force: most / rows.count() as f64,
                is_bound,
                rounding: Rounding::default(),
                dual: 0.0,
                snap: 0.0,
            };
            kink.tune(tuning);
            // On its kink a coefficient starts with the dual that would hold it there, or one as far inside as that is outside.
            let holding = (-slope - low) / half - 1.0;
            let mirrored = holding.signum() * (1.0 - (holding.abs() - 1.0).abs()).max(0.0);
            kink.dual = if x == place { mirrored } else { kink.rounding.slope(x - place) };
            self.kinks.push(kink);
        }
    }

    pub fn tune(&mut self, tuning: Tuning) {
        self.kinks.iter_mut().for_each(|kink| kink.tune(tuning));
    }

    /// Each kink's column, with its parts of the slope and of the Hessian's diagonal at `x`.
    pub fn derive(&self, x: &[f64]) -> impl Iterator<Item = (usize, f64, f64)> {
        self.kinks.iter().map(|kink| {
            let e = x[kink.column] - kink.place;
            let slope = kink.middle + kink.half * kink.rounding.slope(e);
            (kink.column, slope, kink.half * kink.rounding.weight(e, kink.dual))
        })
    }

    /// Moves the duals, before `x` goes that distance in the direction.
    pub fn follow(&mut self, x: &[f64], direction: &[f64], distance: f64) {
        for kink in &mut self.kinks {
            kink.dual = kink.rounding.follow(x[kink.column] - kink.place, kink.dual, direction[kink.column], distance);
        }
    }

    /// The kinks' slope along a direction from `x`, as a function of the distance, less a constant.
    pub fn along(&self, x: &[f64], direction: &[f64]) -> impl Fn(f64) -> f64 + use<> {
        let each = |of: &dyn Fn(&Kink) -> f64| self.kinks.iter().map(of).collect::<Vec<f64>>();
        let starts = each(&|kink| kink.rounding.in_widths(x[kink.column] - kink.place));
        let changes = each(&|kink| kink.rounding.in_widths(direction[kink.column]));
        let (factors, tails) = (each(&|kink| kink.half * direction[kink.column]), each(&|kink| kink.rounding.tail));
        move |distance| {
            let [rise] = sum_over(
                [&starts, &changes, &factors, &tails],
                #[inline(always)]
                move |[start, change, factor, tail]| {
                    let rounding = Rounding::new(1.0, tail);
                    [factor * (rounding.slope(start + distance * change) - rounding.slope(start))]
                },
            );
            rise
        }
    }

    /// Moves `x` onto the kinks that it belongs on, and within the bounds. Returns how far the penalty lies above the
    /// tangents that have the rounded slopes, before and after that.
    pub fn snap(&self, x: &mut [f64], coordinates: &[Coordinate]) -> (f64, f64) {
        let (mut before, mut after) = (0.0, 0.0);
        for kinks in self.kinks.chunk_by(|a, b| a.column == b.column) {
            let (column, given) = (kinks[0].column, x[kinks[0].column]);
            let distance = |kink: &&Kink| (given - kink.place).abs();
            let near = kinks.iter().filter(|kink| distance(kink) <= kink.snap);
            let nearest = near.min_by(|a, b| distance(a).total_cmp(&distance(b))).map_or(given, |kink| kink.place);
            x[column] = nearest.clamp(coordinates[column].lower, coordinates[column].upper);
            for kink in kinks {
                let slope = kink.rounding.slope(given - kink.place);
                before += kink.half * above_tangent(given - kink.place, 0.0, slope);
                after += kink.half * above_tangent(x[column] - kink.place, 0.0, slope);
            }
        }
        (before, after)
    }
}
