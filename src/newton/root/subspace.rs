//! The root's side of the bases: their images `Q = A·D`, and the exact curvature `C = QᵀWQ` on them.

use std::sync::Arc;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};

use super::basis::Basis;
use super::model::{Images, LossModel};
use super::system::{self, Part, Solution};
use super::whole::Whole;
use crate::block::{RowValues, Rows, TILE, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{Buffer, axpy, product, symmetric, zeros};
use crate::newton::messages::{Direction, Joining, MOST_DIRECTIONS, MOST_TEAMS, line_length, members, model_length};

/// A fit with kinks hardly ends without a direction for each column. A smooth one does well with this many.
const MOST_IF_SMOOTH: usize = 512;
/// Their images hold at most this many numbers, but there is always room for the fewest directions.
pub(super) const MOST_NUMBERS: usize = 1 << 24;
const FEWEST_DIRECTIONS: usize = 24;
/// Up to this many directions, or that share of the columns, it is cheaper to add up a direction's image than to ask.
const CHEAP_RANK: (f64, f64) = (4.0, 0.15);

#[derive(Debug)]
pub(super) struct Subspace {
    rows: Arc<Rows>,
    capacity: usize,
    /// The directions that have one image: see [`teams`](super::teams).
    copies: usize,
    /// One for all agents, or one for each team.
    bases: Vec<Basis>,
    /// Set if the bases are kept whole. It then has their images.
    whole: Option<Whole>,
    /// `Q`, column after column in the order of joining, without the rows' weights.
    images: Buffer,
    /// The lower triangle of `[1, Q]ᵀ·W·[1, Q]`, which may lag behind the bases.
    curvature: Mat<f64>,
}

impl Subspace {
    pub fn new(rows: Arc<Rows>) -> Self {
        Self {
            images: Buffer::default(),
            rows,
            capacity: 0,
            copies: 1,
            whole: None,
            bases: Vec::new(),
            curvature: Mat::new(),
        }
    }

    /// Makes room for the images, once. Each team gets a basis of its own if there is room for all to become complete.
    pub fn prepare(&mut self, teams: usize, classes: usize, columns: usize, is_kinked: bool) -> Result<()> {
        if self.bases.is_empty() {
            let (count, most) = (self.rows.count(), if is_kinked { MOST_DIRECTIONS } else { MOST_IF_SMOOTH });
            let room = |copies: usize| (copies * (copies * MOST_NUMBERS / count).max(FEWEST_DIRECTIONS)).min(most);
            let (bases, copies) = if teams > 1 && columns <= room(classes) { (teams, classes) } else { (1, 1) };
            self.bases.resize_with(bases, Basis::new);
            (self.copies, self.capacity) = (copies, room(copies).min(columns.max(2 * copies)) / copies * copies);
            self.images = zeros(self.capacity / copies * (count / copies))?;
        }
        Ok(())
    }

    /// Has so many agents keep their bases whole, in teams, for up to that many columns.
    pub fn keep_whole(&mut self, agents: usize, columns: usize) {
        if self.bases.is_empty() {
            self.bases.resize_with(MOST_TEAMS.min(agents), Basis::new);
            (self.capacity, self.whole) = (columns, Some(Whole::new(self.rows.clone(), agents)));
        }
    }

    pub fn is_whole(&self) -> bool {
        self.whole.is_some()
    }

    /// Joinings without a remainder, which complete the bases if they are kept whole.
    pub fn completions(&self) -> Vec<Joining> {
        let missing = |team: usize| {
            let own = self.whole.as_ref().map(|Whole { lacking, .. }| lacking[members(team, lacking.len())].to_vec());
            own.filter(|own| own.iter().any(|&count| count > 0)).unwrap_or_default()
        };
        (0..self.bases.len()).map(|team| Joining { missing: missing(team), ..Joining::default() }).collect()
    }

    /// Whether the bases are to be completed for the first time.
    pub fn awaits_images(&self) -> bool {
        self.rank() == 0 && self.whole.iter().flat_map(|whole| &whole.lacking).any(|&count| count > 0)
    }

    pub fn bases(&self) -> usize {
        self.bases.len()
    }

    fn rank(&self) -> usize {
        self.bases.iter().map(Basis::rank).sum()
    }

    pub fn is_complete(&self) -> bool {
        self.bases.iter().all(Basis::is_complete)
    }

    /// Whether the root needs the [image](Direction::wanted) of a direction, and that of each basis's remainder.
    pub fn wanted(&self) -> Vec<bool> {
        let (rank, columns) = (self.rank(), self.bases.iter().map(|basis| basis.columns).sum::<f64>());
        let joins = self.bases.iter().map(|basis| !(self.is_whole() || basis.is_complete()) && rank < self.capacity);
        let is_cheap = self.copies == 1
            && joins.clone().all(|joins| joins)
            && rank as f64 <= CHEAP_RANK.0.max(CHEAP_RANK.1 * columns);
        std::iter::once(!is_cheap).chain(joins).collect()
    }

    /// A direction's image, from its projection and the images of its remainders.
    pub fn image(&self, projection: &[f64], remainders: &[Vec<f64>]) -> Vec<f64> {
        let (count, rank) = (self.rows.count(), self.rank());
        let (mut image, mut coordinates) = (vec![0.0; count], vec![0.0; rank]);
        remainders.iter().filter(|own| !own.is_empty()).for_each(|own| axpy(1.0, own, &mut image));
        self.places().zip(projection).for_each(|(place, coordinate)| coordinates[place] = *coordinate);
        let images = MatRef::from_column_major_slice(&self.images[..count * rank], count, rank);
        let (coordinates, out) = (
            MatRef::from_column_major_slice(&coordinates, rank, 1),
            MatMut::from_column_major_slice_mut(&mut image, count, 1),
        );
        matmul(out, Accum::Add, images, coordinates, 1.0, Par::Seq);
        image
    }

    /// Where the directions' images lie, basis after basis.
    fn places(&self) -> impl Iterator<Item = usize> {
        self.bases.iter().flat_map(|basis| &basis.places).copied()
    }

    /// Takes in the bases' sums and images in the reply to a direction, and says what joins each.
    pub fn split(&mut self, order: &Direction, mut sums: &[f64], images: &[Vec<f64>]) -> Vec<Joining> {
        if self.is_whole() {
            return self.completions();
        }
        let (mut projection, mut joinings, mut taken) = (&order.projection[..], Vec::new(), self.rank());
        for (at, image) in images.iter().enumerate().take(self.bases.len()) {
            let own = sums.split_off(..line_length(self.bases[at].rank())).expect("a whole reply");
            let (may_join, has_image) = (taken < self.capacity || self.bases.len() == 1, order.wanted[1 + at]);
            let (basis, (square, products)) = (&mut self.bases[at], (own[0], &own[1..]));
            let projection = projection.split_off(..basis.rank()).expect("a coordinate for each direction");
            basis.steps.truncate(self.capacity / 2 - 1);
            let mut joining = basis.split(projection, (square, products), may_join, has_image);
            let length = joining.length;
            if length > 0.0 && joining.known.is_empty() {
                let overlaps: Vec<f64> = products.iter().map(|product| product / length).chain([1.0]).collect();
                self.push(at, image, length, &overlaps);
            } else if length > 0.0 && taken == self.capacity {
                joining.kept = self.compress();
            }
            taken += self.copies * usize::from(length > 0.0);
            joinings.push(joining);
        }
        joinings
    }

    /// Cuts the only basis to the span of the latest steps, and returns its coordinates.
    fn compress(&mut self) -> Vec<f64> {
        let (rank, count, kept) = (self.rank(), self.rows.count(), self.bases[0].compress());
        let turn = MatRef::from_column_major_slice(&kept, rank, self.rank());
        let mut images = MatMut::from_column_major_slice_mut(&mut self.images[..count * rank], count, rank);
        for rows in chunks(0..count, TILE) {
            let turned = product(images.as_ref().subrows(rows.start, rows.len()), turn);
            images.as_mut().submatrix_mut(rows.start, 0, rows.len(), turn.ncols()).copy_from(turned);
        }
        self.forget_curvature();
        kept
    }

    /// Adds a direction to a basis, given its image times `length`, and its inner products with the basis and itself.
    fn push(&mut self, basis: usize, image: &[f64], length: f64, overlaps: &[f64]) {
        let (count, place, factor) = (self.rows.count() / self.copies, self.rank(), length.recip());
        let (given, missing) = self.images[place / self.copies * count..][..count].split_at_mut(image.len());
        given.iter_mut().zip(image).for_each(|(out, entry)| *out = factor * entry);
        missing.fill(0.0);
        for class in 0..self.copies {
            self.bases[basis].push(place + class, &[&vec![0.0; class], overlaps].concat());
        }
    }

    /// Takes in the bases' sums and images in the reply to slopes, and returns their parts of the small system.
    pub fn extend<'s>(
        &mut self,
        joinings: &[Joining],
        mut sums: &'s [f64],
        mut images: Vec<Vec<f64>>,
    ) -> Vec<Part<'s>> {
        let mut parts = Vec::new();
        for (at, joining) in joinings.iter().enumerate() {
            let places = self.rank()..self.rank() + joining.completing();
            if let Some(whole) = self.whole.as_mut().filter(|_| !places.is_empty()) {
                whole.push(std::mem::take(&mut images[at]), places.len());
                self.bases[at].places.extend(places);
            }
            let rank = self.bases[at].rank() + self.copies * usize::from(joining.needs_image());
            let own = sums.split_off(..model_length(rank)).expect("a whole reply");
            if joining.needs_image() {
                self.push(at, &images[at], 1.0, &own[own.len() - rank..]);
            }
            self.bases[at].columns = own[0];
            parts.push(Part::new(&own[1..], rank));
        }
        let mut room = self.capacity - self.rank();
        for (lacking, &count) in self.whole.iter_mut().flat_map(|whole| &mut whole.lacking).zip(sums) {
            *lacking = (count as usize).min(room);
            room -= *lacking;
        }
        parts
    }

    pub fn forget_curvature(&mut self) {
        self.curvature = Mat::new();
    }

    /// Brings `C` up to date, for the same curvatures as last time unless that is forgotten.
    pub fn weigh(&mut self, model: &dyn LossModel, curvatures: &RowValues, interrupt: &Interrupt) -> Result<()> {
        if self.curvature.nrows().saturating_sub(1) == self.rank() {
            return Ok(());
        } else if let Some(whole) = &self.whole {
            self.curvature = whole.curvature(curvatures, interrupt)?;
            return Ok(());
        }
        let values = &self.images[..self.rows.count() / self.copies * (self.rank() / self.copies)];
        model.weigh(Images { values, are_shared: self.copies > 1 }, &mut self.curvature, interrupt)
    }

    /// Solves the small system. `C` is taken with the intercept solved for, whose curvature is `1 / share`.
    pub fn solve(&self, parts: &[Part], share: f64, own_gain: f64) -> Solution {
        let (places, exact) = (self.places().map(|place| place + 1).collect::<Vec<_>>(), &self.curvature);
        let sums: Vec<f64> = places.iter().map(|&place| exact[(place, 0)]).collect();
        let levelled = || {
            symmetric(places.len(), |j, column| {
                let own = places[j];
                column.iter_mut().zip(&places[j..]).for_each(|(out, &i)| *out = exact[(i.max(own), i.min(own))]);
                axpy(-share * sums[j], &sums[j..], column);
            })
        };
        system::solve(levelled, parts, own_gain)
    }
}
