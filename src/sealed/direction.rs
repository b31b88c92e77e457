//! Newton's direction, from a symmetric matrix that is not negative and may be singular.
//!
//! The quick solver needs a matrix whose eigenvalues are all far above its rounding errors, and proves that under shares.
//! The precise one adds a tiny ridge, and takes most of its effect back.

use futures_util::join;

use crate::mpc::{Function, Iteration, Masked, PLACES, Shared, WIDEST, power_of_two, triangle};

/// The quick solver needs all eigenvalues above 2 to this power.
pub(super) const LEAST_QUICK: i32 = -13;
/// Up to this size, a quick solver keeps its inverse.
const LARGEST_KEPT: usize = 100;
/// The precise solver's ridge is 2 to the minus this, on a unit diagonal. Its inverse has as many places.
const RIDGE_PLACES: i32 = 33;
/// Added to the diagonal, this outweighs the entries' rounding.
pub(super) const FLOOR: f64 = 1.0 / (1u64 << 38) as f64;
/// This many squarings keep only the directions that have less than about a hundredth of the ridge.
const SQUARINGS: usize = 8;

/// The eigenvalues of a matrix of that size are below 2 to this power, if its diagonal is at most 1.
fn ceiling(size: usize) -> i32 {
    (size + 1).next_power_of_two().ilog2() as i32
}

fn diagonal(matrix: &Shared, size: usize) -> Shared {
    matrix.gather(triangle::diagonal(size))
}

pub(super) fn plus_diagonal(matrix: &Shared, entries: &Shared) -> Shared {
    matrix + entries.scatter(triangle::diagonal(entries.len()), matrix.len())
}

fn identity(like: &Shared, size: usize, places: i32) -> Shared {
    like.circuit.held((0..size * size).map(|at| f64::from(at % (size + 1) == 0)), places)
}

/// The solution `d` of `H·d = −g`.
#[derive(Clone)]
pub(super) struct Direction {
    pub direction: Shared,
    /// `−gᵀd`, which is twice what the step would gain on a parabola.
    pub gain: Shared,
}

impl Direction {
    /// From the solution of `H·x = g`.
    async fn of(solution: &Shared, gradient: &Masked) -> Self {
        let solution = solution.mask().await;
        Self { gain: solution.dot(gradient), direction: -solution.shares }
    }
}

/// What the quick solver finds.
pub(super) struct Quick {
    pub direction: Direction,
    /// If one of these is negative, the matrix was too close to singular, or out of range.
    pub margins: Vec<Shared>,
    /// The whole inverse, if it was kept.
    pub inverse: Option<Shared>,
}

impl Quick {
    /// Solves a system whose diagonal is at most about 2. With kinks it can be far larger, and the matrix is scaled by that
    /// diagonal plus a `floor`.
    pub async fn solve(matrix: Shared, gradient: Shared, floor: Option<Shared>) -> Self {
        let (size, ceiling) = (gradient.len(), ceiling(gradient.len()).max(3));
        let error = (0.1 / size as f64).min(if floor.is_some() { 1e-2 } else { 1e-5 });
        let iteration = Iteration { size, least: power_of_two(LEAST_QUICK - ceiling), error, is_quick: true };
        let margins = |deficit: Shared| vec![&deficit + 0.25, -deficit + 0.25];
        if let Some(floor) = floor {
            let scales = async { (diagonal(&matrix, size) + floor).rough_inverse_root(-3..37).await.mask().await };
            let (scales, matrix, gradient) = join!(scales, matrix.mask(), gradient.mask());
            let right = gradient.times(&scales);
            let (products, right) = (scales.outer(), right.shifted(-ceiling));
            let (products, right) = join!(products.mask(), right.mask());
            let (solution, deficit) =
                iteration.solve(&matrix.times(&products).shifted(-ceiling), &right.shares, PLACES).await;
            let solution = solution.mask().await;
            let direction =
                Direction { gain: solution.dot(&right).shifted(ceiling), direction: -solution.times(&scales) };
            return Self { direction, margins: margins(deficit), inverse: None };
        }
        let matrix = matrix.shifted(-ceiling);
        if size > LARGEST_KEPT {
            let gradient = gradient.mask().await;
            let (solution, deficit) = iteration.solve(&matrix, &gradient.shares.shifted(-ceiling), PLACES).await;
            return Self {
                direction: Direction::of(&solution, &gradient).await,
                margins: margins(deficit),
                inverse: None,
            };
        }
        let start = identity(&matrix, size, 0).shifted(-ceiling).with_places(30);
        let ((inverse, deficit), gradient) = join!(iteration.solve(&matrix, &start, 30), gradient.mask());
        let inverse = inverse.mask_in(30, WIDEST).await;
        let direction = Direction::of(&inverse.times(&gradient).sums(size), &gradient).await;
        Self { direction, margins: margins(deficit), inverse: Some(inverse.shares) }
    }
}

/// The direction for another gradient, from an inverse that the quick solver has kept.
pub(super) async fn by_inverse(inverse: &Shared, gradient: &Shared) -> Direction {
    let (inverse, gradient) = join!(inverse.mask(), gradient.mask());
    Direction::of(&inverse.times(&gradient).sums(gradient.len()), &gradient).await
}

/// A matrix is scaled to a unit diagonal, and given a ridge `r`. This has the inverse of that.
pub(super) struct Precise {
    pub size: usize,
    pub scales: Masked,
    pub inverse: Masked,
    diagonal: Shared,
    /// `r` times the inverse, and its repeated squares. They keep the directions whose curvature is well below `r`.
    pub flat: Vec<Masked>,
}

impl Precise {
    /// It prepares for solutions with up to that many `halvings` of the ridge's effect.
    pub async fn new(matrix: &Shared, size: usize, floor: f64, halvings: usize) -> Self {
        let (circuit, ceiling) = (&matrix.circuit, ceiling(size));
        let matrix = plus_diagonal(matrix, &circuit.held(vec![floor; size], PLACES)).mask().await;
        let diagonal = diagonal(&matrix.shares, size);
        let scales = diagonal.power(-40..40, Function::InverseRoot).await.mask().await;
        let (rows, columns) = (triangle::pairs(size).map(|pair| pair.0), triangle::pairs(size).map(|pair| pair.1));
        let scaled = matrix.times(&scales.gather(rows)).mask_in(56, WIDEST).await.times(&scales.gather(columns));
        let scaled = plus_diagonal(&scaled, &circuit.held(vec![power_of_two(-RIDGE_PLACES); size], PLACES));
        let least = power_of_two(-RIDGE_PLACES - ceiling - 1);
        let start = identity(&scaled, size, 0).shifted(-ceiling).with_places(RIDGE_PLACES);
        let iteration = Iteration { size, least, error: 1e-8, is_quick: false };
        let inverse = iteration.solve(&scaled.shifted(-ceiling), &start, RIDGE_PLACES).await.0.at(RIDGE_PLACES).await;
        let first = inverse.shifted(-RIDGE_PLACES);
        let (inverse, first) = join!(inverse.mask(), first.mask_exactly(PLACES, WIDEST));
        let mut flat = vec![first];
        while flat.len() < halvings {
            let square = flat[flat.len() - 1].gram(size, WIDEST).mask_exactly(PLACES, WIDEST).await;
            flat.push(square.gather(triangle::whole(size)));
        }
        Self { size, scales, inverse, diagonal, flat }
    }

    async fn apply(&self, matrix: &Masked, vector: &Shared) -> Shared {
        matrix.cross(&vector.mask_exactly(PLACES, WIDEST).await, self.size)
    }

    async fn scaled(&self, vector: &Shared) -> Shared {
        vector.mask().await.times(&self.scales)
    }

    /// The solution of the scaled system with the ridge.
    async fn first(&self, vector: &Shared) -> Shared {
        self.apply(&self.inverse, &self.scaled(vector).await).await
    }

    pub async fn solve(&self, vector: &Shared) -> Shared {
        let mut found = self.first(vector).await;
        for flat in &self.flat {
            found = self.apply(flat, &found).await + found;
        }
        self.scaled(&found).await
    }

    pub async fn direction(&self, gradient: &Shared) -> Direction {
        let (solution, gradient) = join!(self.solve(gradient), gradient.mask());
        Direction::of(&solution, &gradient).await
    }

    /// The part of a vector that the ridge keeps its solution from making up.
    pub async fn shortfall(&self, vector: &Shared) -> Shared {
        let last = &self.flat[self.flat.len() - 1];
        let left = self.apply(last, &self.apply(last, &self.first(vector).await).await).await;
        let left = left.at(PLACES).await.shifted(-RIDGE_PLACES).mask_in(50, WIDEST).await;
        left.times(&self.scaled(&self.diagonal).await.mask().await)
    }

    /// A vector's scaled part in the directions that the ridge would hide in this matrix, and the matrix's solver.
    pub async fn hidden_part(matrix: &Shared, vector: &Shared) -> (Shared, Self) {
        let mut solver = Self::new(matrix, vector.len(), 0.0, SQUARINGS + 1).await;
        let hidden = solver.apply(&solver.flat[SQUARINGS], &solver.scaled(vector).await).await;
        solver.flat.truncate(2);
        (hidden, solver)
    }
}
