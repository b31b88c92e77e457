//! The root's small system, whose solution corrects the agents' own steps.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::lu::partial_pivoting::{factor, solve};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Accum, Mat, MatMut, Par};

use crate::linalg::{LIFTS, axpy, dot, factor_in_place, symmetric, times};

/// The damping that rounding errors always call for.
pub(super) const FAINTEST: f64 = 1e-13;
/// The shares of `K` that are added to `C`, until rounding errors no longer make the step climb.
const DAMPINGS: [f64; 5] = [FAINTEST, 1e-10, 1e-7, 1e-4, 1e-1];

pub(super) struct Solution {
    /// α.
    pub correction: Vec<f64>,
    /// c.
    pub projection: Vec<f64>,
    /// `−gᵀd`.
    pub gain: f64,
    pub damping: f64,
}

/// One basis's part of `K`, `F` and `b`. The two matrices have nothing between bases.
pub(super) struct Part<'s> {
    own: Mat<f64>,
    /// The factor of `K`, if there is one.
    lower: Option<Mat<f64>>,
    held: Mat<f64>,
    pull: &'s [f64],
}

fn unpack(mut triangle: &[f64], size: usize) -> Mat<f64> {
    symmetric(size, |j, column| column.copy_from_slice(triangle.split_off(..size - j).expect("a whole triangle")))
}

impl<'s> Part<'s> {
    /// Takes the two lower triangles, and `b`.
    pub fn new(sums: &'s [f64], rank: usize) -> Self {
        let (own, rest) = sums.split_at(rank * (rank + 1) / 2);
        let (held, pull) = rest.split_at(own.len());
        let own = unpack(own, rank);
        let lower = LIFTS.iter().find_map(|lift| {
            let mut lower = own.clone();
            (0..rank).for_each(|k| lower[(k, k)] *= 1.0 + lift);
            factor_in_place(lower.as_mut()).then_some(lower)
        });
        Self { own, lower, held: unpack(held, rank), pull: &pull[..rank] }
    }
}

/// Solves `(C + F − F·K⁻¹C)·c = −b`, with `α = K⁻¹C·c − c`. If that fails, each agent takes its own step, which has
/// `own_gain`.
pub(super) fn solve(exact: impl Fn() -> Mat<f64>, parts: &[Part], own_gain: f64) -> Solution {
    let pull: Vec<f64> = parts.iter().flat_map(|part| part.pull).copied().collect();
    let attempt = |damping: f64| {
        let (mut system, mut ratio, mut first) = (exact(), Mat::zeros(pull.len(), pull.len()), 0);
        for Part { own, lower, held, .. } in parts {
            let (lower, rank) = (lower.as_ref()?, own.nrows());
            for j in 0..rank {
                axpy(damping, own.col_as_slice(j), &mut system.col_as_slice_mut(first + j)[first..first + rank]);
            }
            let (system, mut ratio) = (system.subrows_mut(first, rank), ratio.subrows_mut(first, rank));
            ratio.copy_from(&system);
            solve_lower_triangular_in_place(lower.as_ref(), ratio.as_mut(), Par::Seq);
            solve_upper_triangular_in_place(lower.transpose(), ratio.as_mut(), Par::Seq);
            (0..rank).for_each(|k| ratio[(k, first + k)] -= 1.0);
            matmul(system, Accum::Add, held, &ratio, -1.0, Par::Seq);
            first += rank;
        }
        let mut projection: Vec<f64> = pull.iter().map(|pull| -pull).collect();
        solve_general(system, &mut projection);
        let correction = times(&ratio, &projection);
        let gain = own_gain + dot(&pull, &correction);
        (0.0..f64::INFINITY).contains(&gain).then_some(Solution { correction, projection, gain, damping })
    };
    let none = || vec![0.0; pull.len()];
    let alone = || Solution { correction: none(), projection: none(), gain: own_gain, damping: 1.0 };
    DAMPINGS.into_iter().filter(|_| !pull.is_empty()).find_map(attempt).unwrap_or_else(alone)
}

/// Solves in place, by elimination with pivots.
fn solve_general(mut matrix: Mat<f64>, rhs: &mut [f64]) {
    let size = rhs.len();
    let needed = factor::lu_in_place_scratch::<usize, f64>(size, size, Par::Seq, Default::default());
    let mut scratch = MemBuffer::new(needed.or(solve::solve_in_place_scratch::<usize, f64>(size, 1, Par::Seq)));
    let (stack, mut order, mut inverse) = (MemStack::new(&mut scratch), vec![0usize; size], vec![0usize; size]);
    let (_, order) =
        factor::lu_in_place(matrix.as_mut(), &mut order, &mut inverse, Par::Seq, stack, Default::default());
    let rhs = MatMut::from_column_major_slice_mut(rhs, size, 1);
    solve::solve_in_place(matrix.as_ref(), matrix.as_ref(), order, rhs, Par::Seq, stack);
}
