/// `l1 · |x| + l2 · x² / 2` on `lower ≤ x ≤ upper`: the penalty of one coefficient, made of at most two parabolas.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Coordinate {
    pub l1: f64,
    pub l2: f64,
    pub lower: f64,
    pub upper: f64,
}

impl Coordinate {
    pub const FREE: Self = Self { l1: 0.0, l2: 0.0, lower: f64::NEG_INFINITY, upper: f64::INFINITY };

    pub fn times(self, factor: f64) -> Self {
        Self { l1: self.l1 * factor, l2: self.l2 * factor, ..self }
    }

    pub fn value(self, x: f64) -> f64 {
        self.l1 * x.abs() + 0.5 * self.l2 * x * x
    }

    /// The `x` that minimizes the penalty plus `curvature · x² / 2 − pull · x`.
    pub fn minimizer(self, curvature: f64, pull: f64) -> f64 {
        let (excess, curvature) = (pull.abs() - self.l1, curvature + self.l2);
        let free = if excess > 0.0 && curvature > 0.0 { excess.copysign(pull) / curvature } else { 0.0 };
        free.clamp(self.lower, self.upper)
    }

    /// Whether `x` lies strictly inside one of the parabolas.
    pub fn is_smooth_at(self, x: f64) -> bool {
        self.lower < x && x < self.upper && (x != 0.0 || self.l1 == 0.0)
    }

    /// The derivative, where there is one.
    pub fn slope(self, x: f64) -> f64 {
        self.l1.copysign(x) + self.l2 * x
    }

    /// Whether it keeps `x` from growing without end.
    pub fn restrains(self, x: f64) -> bool {
        self.value(x) > 0.0 || x > 0.0 && self.upper.is_finite() || x < 0.0 && self.lower.is_finite()
    }

    /// The least and the greatest subgradient of the kinks alone, without the L2 term.
    pub fn subgradients(self, x: f64) -> (f64, f64) {
        let left = if x > 0.0 { self.l1 } else { -self.l1 };
        let right = if x < 0.0 { -self.l1 } else { self.l1 };
        (if x <= self.lower { f64::NEG_INFINITY } else { left }, if x >= self.upper { f64::INFINITY } else { right })
    }

    /// The places without a derivative.
    pub fn kinks(self) -> impl Iterator<Item = f64> {
        let zero = (self.l1 > 0.0 && self.lower < 0.0 && self.upper > 0.0).then_some(0.0);
        [Some(self.lower), zero, (self.upper > self.lower).then_some(self.upper)]
            .into_iter()
            .flatten()
            .filter(|x| x.is_finite())
    }

    /// The ends of the parabola that `x` lies inside.
    pub fn piece(self, x: f64) -> (f64, f64) {
        match (self.l1 > 0.0, x > 0.0) {
            (false, _) => (self.lower, self.upper),
            (true, true) => (self.lower.max(0.0), self.upper),
            (true, false) => (self.lower, self.upper.min(0.0)),
        }
    }
}
