use faer::Mat;

use super::{LIFTS, factor_in_place, solve_factored};

/// The factor of the curvature of several classes' intercepts. The default one holds them at zero.
#[derive(Debug, Default)]
pub struct Levels(Option<Mat<f64>>);

impl Levels {
    /// Adding one number to all intercepts changes nothing, so that direction is given a curvature.
    pub fn new(curvature: Mat<f64>) -> Self {
        let size = curvature.nrows();
        let least = (0..size).map(|k| curvature[(k, k)]).sum::<f64>() / (size * size) as f64;
        Self(LIFTS[1..].iter().find_map(|lift| {
            let mut factor =
                Mat::from_fn(size, size, |k, l| curvature[(k, l)] + least * (1.0 + lift * f64::from(k == l)));
            factor_in_place(factor.as_mut()).then_some(factor)
        }))
    }

    pub fn solve(&self, slopes: &[f64]) -> Vec<f64> {
        let Some(factor) = &self.0 else { return vec![0.0; slopes.len()] };
        let mut levels = slopes.to_vec();
        solve_factored(factor.as_ref(), &mut levels);
        levels
    }
}
