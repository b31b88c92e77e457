//! Notices an optimum at infinity: some rows' predictions keep moving where their loss has faded, while no other row
//! moves and no penalty resists.

use super::scores::Scores;
use crate::linalg::sum_over;

/// A row has faded when its curvature is below this share of the mean at the start.
const FADED: f64 = 1e-4;
/// The way that faded rows must have gone, and the share of it that anything else may have.
const FAR: f64 = 1.0;
const STILL: f64 = 1e-5;
/// Steps are looked at once they gain less than this share of the first loss, unless penalties resist that share.
const SETTLING: f64 = 1e-4;
const RESISTED: f64 = 0.1;
/// After a step that moved a prediction this far, the fit has not come to rest.
const STRIDE: f64 = 0.2;

#[derive(Debug, Default)]
pub(super) struct Escape {
    /// Earlier predictions, and the way that penalties have resisted since.
    landmark: Vec<f64>,
    resisted: f64,
    pub is_striding: bool,
    pub is_escaping: bool,
}

impl Escape {
    /// Takes in a step with that gain, of which the penalties resisted a part of that length.
    pub fn observe(
        &mut self,
        scores: &Scores,
        reference: f64,
        gain: f64,
        (way, distance): (&[f64], f64),
        resisted: f64,
    ) {
        if !scores.labels.loss().profile().fades {
            return;
        }
        let rows = scores.labels.rows();
        let counted = |m: usize| rows.roots()[m] > 0.0;
        // Without a step that no penalty resists there is nothing to look for.
        let length = sum_over(
            [way, rows.roots()],
            #[inline(always)]
            |[way, root]| [(way * root).powi(2)],
        )[0]
        .sqrt();
        if gain > SETTLING * scores.labels.null_value() || resisted > RESISTED * length {
            (self.landmark, self.is_striding) = (Vec::new(), false);
            return;
        }
        self.is_striding = way.iter().enumerate().any(|(m, way)| (distance * way).abs() > STRIDE && counted(m));
        self.resisted += distance * resisted * (rows.count() as f64 / rows.total()).sqrt();
        let moves: Vec<f64> = scores.predictions().iter().zip(&self.landmark).map(|(now, then)| now - then).collect();
        let (outward, other) = match scores.labels.loss().risk_sets() {
            Some(sets) if !moves.is_empty() => sets.parting(&moves),
            _ => parting(scores, reference, &moves),
        };
        self.is_escaping = outward >= FAR && other.sqrt() + self.resisted <= STILL * outward.sqrt();
        if outward >= FAR || self.landmark.is_empty() {
            (self.landmark, self.resisted) = (scores.predictions().to_vec(), 0.0);
        }
    }
}

/// The squared ways of the faded rows that have gone outward, and of the rows that have not faded.
fn parting(scores: &Scores, reference: f64, moves: &[f64]) -> (f64, f64) {
    let (mut outward, mut other) = (0.0, 0.0);
    for (m, way) in moves.iter().enumerate().filter(|pair| scores.labels.rows().roots()[pair.0] > 0.0) {
        if scores.curvatures()[m] > FADED * reference {
            other += way * way;
        } else if way * scores.slopes()[m] <= 0.0 {
            outward += way * way;
        }
    }
    (outward, other)
}
