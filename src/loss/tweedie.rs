use super::derivatives::log_link_prox;
use super::{Batch, Derivatives, Family, Loss, Profile, Scale, Smoothed};
use crate::error::{Result, require};
use crate::linalg::{exp, vectorized};

/// Beyond this a trial step is hopeless anyway, and sums would overflow.
const LARGEST_EXPONENT: f64 = 360.0;

/// Half the Tweedie deviance with the log link: `y·exp(−a·p) / a + exp(b·p) / b`, less its least value, with
/// `a = power − 1` and `b = 2 − power`. At the power 2 it is the Gamma loss, `y·exp(−p) + p`.
#[derive(Debug)]
pub struct Tweedie {
    a: f64,
    b: f64,
}

/// `(exp(rate·t) − 1) / rate`, and its limit at the rate 0.
#[inline(always)]
fn growth(rate: f64, t: f64) -> f64 {
    let x = rate * t;
    let series =
        [5040.0, 720.0, 120.0, 24.0, 6.0, 2.0, 1.0f64].iter().fold(0.0, |sum, factorial| sum * x + factorial.recip());
    if x.abs() < 0.03 { t * series } else { (exp(x) - 1.0) / rate }
}

impl Tweedie {
    pub const GAMMA: Self = Self { a: 1.0, b: 0.0 };

    pub fn new(power: f64) -> Result<Self> {
        require(power > 1.0 && power < 2.0, "power", "above 1 and below 2", power)?;
        Ok(Self { a: power - 1.0, b: 2.0 - power })
    }

    /// The slope and the curvature.
    #[inline(always)]
    fn derivatives(&self, p: f64, y: f64) -> (f64, f64) {
        let (rising, falling) = (exp((self.b * p).min(LARGEST_EXPONENT)), y * exp((-self.a * p).min(LARGEST_EXPONENT)));
        (rising - falling, self.b * rising + self.a * falling)
    }
}

impl Loss for Tweedie {
    fn profile(&self) -> Profile {
        Profile { of_errors: false, fades: self.b > 0.0, ..Profile::SMOOTH }
    }

    fn family(&self) -> Option<Family> {
        Some(Family::Tweedie { power: 1.0 + self.a })
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        let Self { a, b } = *self;
        let mut values: Vec<f64> = batch.targets.iter().map(|y| y.ln()).collect();
        vectorized(
            #[inline(always)]
            || {
                for (log, &p) in values.iter_mut().zip(predictions) {
                    let usual = exp(b * *log) * (growth(b, p - *log) - growth(-a, p - *log));
                    *log = if *log > f64::NEG_INFINITY { usual } else { exp(b * p) / b };
                }
            },
        );
        Ok(batch.sum(&values, |value, _| value))
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        batch.map(point, |p, y| log_link_prox(p, step, y, |z| self.derivatives(z, y)));
        Ok(())
    }

    fn smoothing(&self, _: Scale) -> f64 {
        0.0
    }

    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        let own = Self { ..*self };
        at.map(
            batch,
            out,
            #[inline(always)]
            move |p, y, _| own.derivatives(p, y),
        );
        Ok(())
    }

    fn natural_step(&self, scale: Scale) -> f64 {
        scale.spread.powf(-self.b)
    }

    fn ideal(&self, target: f64, scale: Scale) -> f64 {
        (0.5 * (target + scale.spread)).ln()
    }

    fn null_prediction(&self, scale: Scale) -> f64 {
        scale.spread.ln()
    }
}
