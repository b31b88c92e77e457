//! Notices an optimum at infinity: some rows' predictions keep moving where their loss has faded, while no other row
//! moves and no penalty resists.

use super::scores::Scores;

/// A row has faded when its curvature is below this share of the mean at the start.
const FADED: f64 = 1e-4;
/// The way that faded rows must have gone, and the share of it that anything else may have.
const FAR: f64 = 1.0;
const STILL: f64 = 1e-5;
/// After a step that moved a prediction this far, the fit has not come to rest.
const STRIDE: f64 = 0.2;

#[derive(Debug, Default)]
pub(super) struct Escape {
    /// Earlier predictions, and the way that penalties have resisted since.
    landmark: Vec<f64>,
    resisted: f64,
    pub is_striding: bool,
}

impl Escape {
    /// Takes in a step, of which the penalties resisted a part of that length. Returns whether the fit is escaping.
    pub fn observe(&mut self, scores: &Scores, reference: f64, (way, distance): (&[f64], f64), resisted: f64) -> bool {
        let rows = scores.labels.rows();
        let counted = |m: usize| rows.roots()[m] > 0.0;
        self.is_striding = way.iter().enumerate().any(|(m, way)| (distance * way).abs() > STRIDE && counted(m));
        self.resisted += distance * resisted * (rows.count() as f64 / rows.total()).sqrt();
        let (mut outward, mut other) = (0.0, 0.0);
        for (m, (now, then)) in
            scores.predictions().iter().zip(&self.landmark).enumerate().filter(|pair| counted(pair.0))
        {
            if scores.curvatures()[m] > FADED * reference {
                other += (now - then) * (now - then);
            } else if (now - then) * scores.slopes()[m] <= 0.0 {
                outward += (now - then) * (now - then);
            }
        }
        let escapes = outward >= FAR && other.sqrt() + self.resisted <= STILL * outward.sqrt();
        if outward >= FAR || self.landmark.is_empty() {
            (self.landmark, self.resisted) = (scores.predictions().to_vec(), 0.0);
        }
        escapes
    }
}
