//! The losses that have a formula under secret shares, each with its parameters.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    Squared {
        curvature: f64,
    },
    /// Its slopes are `over` and `−under`.
    Quantile {
        over: f64,
        under: f64,
    },
    Insensitive {
        epsilon: f64,
    },
    Huber {
        delta: f64,
    },
    Hinge,
    SquaredHinge,
    Logistic,
    /// Poisson's has a power of 1, and the Gamma loss of 2.
    Tweedie {
        power: f64,
    },
    NegativeBinomial {
        dispersion: f64,
    },
    Cox {
        is_efron: bool,
    },
}

impl Family {
    /// Whether Newton's method on shares must round it. Huber's slope does not jump, but may rise too fast to be followed.
    pub fn is_kinked(self) -> bool {
        matches!(self, Self::Quantile { .. } | Self::Insensitive { .. } | Self::Huber { .. } | Self::Hinge)
    }

    /// Whether its curvature fades, so that the optimum can lie at infinity.
    pub fn fades(self) -> bool {
        matches!(self, Self::Logistic | Self::Tweedie { .. } | Self::NegativeBinomial { .. } | Self::Cox { .. })
    }

    pub fn is_of_margins(self) -> bool {
        matches!(self, Self::Hinge | Self::SquaredHinge | Self::Logistic)
    }
}
