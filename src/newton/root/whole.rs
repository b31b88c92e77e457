//! The images of bases that are kept whole, with a direction for each column that takes part.
//!
//! Only the rows near a kink have curvature, so the images are stored by rows, as they arrive.

use std::sync::Arc;

use faer::{Mat, MatRef};

use super::subspace::MOST_NUMBERS;
use crate::block::{RowValues, Rows, TILE};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{add_gram, prefetch, vectorized};
use crate::newton::messages::{Census, MOST_DIRECTIONS, MOST_TEAMS};

/// In one process the images hold at most this many numbers, and that many for each stored entry. On sparser columns, the
/// many cheap rounds of an envelope are faster.
const MOST_IN_PROCESS: usize = 1 << 27;
const MOST_PER_ENTRY: f64 = 64.0;
/// A row is asked for this many rows before it is read.
const AHEAD: usize = 4;

/// Whether the images of all columns are worth their memory and their time.
pub(super) fn is_affordable(rows: usize, agents: usize, Census { columns, entries, .. }: Census) -> bool {
    // Only a fit in one process knows its entries. There each agent of a team briefly holds the whole team's images.
    let most = (MOST_IN_PROCESS / agents.div_ceil(MOST_TEAMS)).max(MOST_NUMBERS) as f64;
    let room = if entries > 0.0 { (MOST_PER_ENTRY * entries).min(most) } else { MOST_NUMBERS as f64 };
    columns <= MOST_DIRECTIONS as f64 && rows as f64 * columns <= room
}

#[derive(Debug)]
pub(super) struct Whole {
    rows: Arc<Rows>,
    /// The directions that each agent must add for its columns that take part.
    pub lacking: Vec<usize>,
    /// For each completion of a basis, its directions' images row after row, in the iteration's scale.
    images: Vec<Vec<f64>>,
}

impl Whole {
    pub fn new(rows: Arc<Rows>, agents: usize) -> Self {
        Self { rows, lacking: vec![0; agents], images: Vec::new() }
    }

    pub fn push(&mut self, mut images: Vec<f64>, directions: usize) {
        images.resize(directions * self.rows.count(), 0.0);
        self.images.push(images);
    }

    /// The lower triangle of `[1, Q]ᵀ·W·[1, Q]`. A sample of the rows would not do: the duals follow the whole step, so its
    /// errors would grow from round to round.
    pub fn curvature(&self, curvatures: &RowValues, interrupt: &Interrupt) -> Result<Mat<f64>> {
        let count = self.rows.count();
        let parts = std::iter::once(self.rows.roots()).chain(self.images.iter().map(Vec::as_slice));
        let parts: Vec<(&[f64], usize)> = parts.map(|part| (part, part.len() / count)).collect();
        let width: usize = parts.iter().map(|part| part.1).sum();
        let curved: Vec<(usize, f64)> = curvatures.iter().filter(|pair| pair.1 > 0.0).collect();
        let (mut gram, mut panel) = (Mat::zeros(width, width), Vec::with_capacity(TILE * width));
        for tile in curved.chunks(TILE) {
            interrupt.check()?;
            panel.clear();
            vectorized(
                #[inline(always)]
                || {
                    for (at, &(m, curvature)) in tile.iter().enumerate() {
                        let (later, root) = (tile.get(at + AHEAD).map_or(m, |pair| pair.0), curvature.sqrt());
                        for &(part, length) in &parts {
                            part[later * length..][..length].iter().step_by(8).for_each(|entry| prefetch(entry));
                            panel.extend(part[m * length..][..length].iter().map(|entry| root * entry));
                        }
                    }
                },
            );
            add_gram(gram.as_mut(), MatRef::from_row_major_slice(&panel, tile.len(), width));
        }
        Ok(gram)
    }
}
