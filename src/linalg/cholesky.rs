use super::{axpy, dot, squared_norm};

/// A pivot is kept above this share of its diagonal entry, so that a singular matrix has a factor too.
const SMALLEST_PIVOT: f64 = 1e-14;
/// Below this share, a row counts as a combination of those before it.
const DEPENDENT_PIVOT: f64 = 1e-12;

/// The Cholesky factor of a positive semi-definite matrix whose rows come and go, each in quadratic time.
#[derive(Clone, Debug, Default)]
pub struct Cholesky {
    /// The lower triangle, row after row.
    packed: Vec<f64>,
    /// The diagonal of the factored matrix.
    diagonal: Vec<f64>,
    rotations: Vec<(f64, f64)>,
}

fn start(row: usize) -> usize {
    row * (row + 1) / 2
}

impl Cholesky {
    pub fn with_capacity(size: usize) -> Self {
        Self {
            packed: Vec::with_capacity(start(size)),
            diagonal: Vec::with_capacity(size),
            rotations: Vec::with_capacity(size),
        }
    }

    pub fn size(&self) -> usize {
        self.diagonal.len()
    }

    pub fn clear(&mut self) {
        self.packed.clear();
        self.diagonal.clear();
    }

    /// Appends a row, given its entries in the earlier columns and a positive diagonal entry. Returns the share of that
    /// by which rounding errors have made the pivot negative.
    pub fn push(&mut self, entries: impl Iterator<Item = f64>, diagonal: f64) -> f64 {
        let size = self.size();
        self.packed.extend(entries);
        let (old, new) = self.packed.split_at_mut(start(size));
        for i in 0..size {
            let row = &old[start(i)..start(i + 1)];
            new[i] = (new[i] - dot(&row[..i], &new[..i])) / row[i];
        }
        // A negative pivot measures the rounding error, and a smaller positive one would amplify it.
        let pivot = diagonal - squared_norm(new);
        self.packed.push(pivot.abs().max(SMALLEST_PIVOT * diagonal).sqrt());
        self.diagonal.push(diagonal);
        (-pivot / diagonal).max(0.0)
    }

    /// Removes a row and its column, and restores the triangle by Givens rotations.
    pub fn remove(&mut self, gone: usize) {
        self.rotations.clear();
        for i in gone + 1..self.size() {
            let row = &mut self.packed[start(i)..start(i + 1)];
            for (k, &(cos, sin)) in (gone..).zip(&self.rotations) {
                (row[k], row[k + 1]) = (cos * row[k] + sin * row[k + 1], cos * row[k + 1] - sin * row[k]);
            }
            let length = row[i - 1].hypot(row[i]);
            self.rotations.push((row[i - 1] / length, row[i] / length));
            row[i - 1] = length;
            self.packed.copy_within(start(i)..start(i) + i, start(i - 1));
        }
        self.diagonal.remove(gone);
        self.packed.truncate(start(self.size()));
    }

    /// Solves in place, and returns `rhsᵀ · solution`.
    ///
    /// Along a dependent row the solution is huge, unless the right-hand side's part there is below
    /// `noise · √diagonal`: that is rounding, and is left out.
    pub fn solve(&self, rhs: &mut [f64], noise: f64) -> f64 {
        for (i, &diagonal) in self.diagonal.iter().enumerate() {
            let row = &self.packed[start(i)..start(i + 1)];
            let rest = rhs[i] - dot(&row[..i], &rhs[..i]);
            let is_noise = row[i] * row[i] < DEPENDENT_PIVOT * diagonal && rest * rest <= noise * noise * diagonal;
            rhs[i] = if is_noise { 0.0 } else { rest / row[i] };
        }
        let energy = squared_norm(rhs);
        for i in (0..self.size()).rev() {
            let row = &self.packed[start(i)..start(i + 1)];
            rhs[i] /= row[i];
            axpy(-rhs[i], &row[..i], &mut rhs[..i]);
        }
        energy
    }
}
