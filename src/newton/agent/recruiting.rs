//! When an agent looks at its resting columns, and which of them join.

use super::columns::Columns;
use super::penalty::SmoothedPenalty;
use crate::newton::messages::MOST_TAKEN_AT_ONCE;

/// The most columns that join together, or else half as many as take part, or among rounded kinks one for every
/// four rows. Each joining rebuilds the matrices.
const FEWEST_JOINING: usize = 32;
/// A column whose gradient is within this share of its L1 weight comes along, which saves a later joining.
const NEARLY: f64 = 0.2;
/// A scan is due once the active columns' squared gradient has fallen to this share, or the rounds since the last have
/// read that many times as much.
const DUE: (f64, f64) = (0.03, 1.0);
/// After a scan that finds no column wanting, the gradient must fall to this share more.
const QUIET: f64 = 1e-3;

#[derive(Debug)]
pub(super) struct Recruiting {
    /// The squared gradient at the last scan, and the entries that were read since.
    scanned_at: f64,
    read: f64,
    /// The resting columns that would help or have not been looked at.
    pub waiting: usize,
}

impl Recruiting {
    pub const FRESH: Self = Self { scanned_at: f64::INFINITY, read: f64::INFINITY, waiting: 0 };

    /// The columns that should join at `x`, whose proximal point is `answer`. Those that a kink holds wait until their
    /// gradient outweighs the others'.
    pub fn choose(
        &mut self,
        columns: &mut Columns,
        penalty: &SmoothedPenalty,
        [x, answer, norms]: [&[f64]; 3],
        must_scan: bool,
    ) -> Vec<usize> {
        self.waiting = columns.resting.len();
        if columns.resting.is_empty() || penalty.is_rounded && !must_scan {
            return Vec::new();
        }
        let error = |&j: &usize| penalty.offset(j, answer[j], columns.correlation[j]).1.powi(2) / norms[j];
        let own: f64 = columns.active.iter().map(error).sum();
        self.read += 2.0 * columns.read().block.stored() as f64;
        if !(must_scan || own <= DUE.0 * self.scanned_at || self.read >= DUE.1 * columns.all.block.stored() as f64) {
            return Vec::new();
        }
        columns.scan();
        let coordinates = penalty.penalty.coordinates();
        let may_rest = x.len() > MOST_TAKEN_AT_ONCE && !penalty.couples();
        let (mut joining, mut candidates, mut outside) = (Vec::new(), Vec::new(), 0.0);
        for &j in &columns.resting {
            let (low, high) = coordinates[j].subgradients(x[j]);
            let pull = -columns.correlation[j] - coordinates[j].l2 * x[j];
            let margin = (pull - low).min(high - pull);
            if !may_rest || coordinates[j].is_smooth_at(x[j]) {
                joining.push(j);
            } else if margin < NEARLY * coordinates[j].l1 {
                candidates.push((margin / norms[j].sqrt(), j));
                outside += margin.min(0.0).powi(2) / norms[j];
            }
        }
        (self.scanned_at, self.read) = (if outside > 0.0 { own + outside } else { QUIET * own }, 0.0);
        if outside > own || outside > 0.0 && must_scan {
            let of_rows = if penalty.is_rounded { (columns.all.rows().count() / 4).min(MOST_TAKEN_AT_ONCE) } else { 0 };
            let room = FEWEST_JOINING.max(columns.active.len() / 2).max(of_rows);
            if candidates.len() > room {
                candidates.select_nth_unstable_by(room, |a, b| a.0.total_cmp(&b.0));
            }
            joining.extend(candidates.drain(..room.min(candidates.len())).map(|candidate| candidate.1));
        }
        self.waiting = candidates.iter().filter(|candidate| candidate.0 < 0.0).count();
        joining
    }
}
