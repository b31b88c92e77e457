//! Inner products of many vectors in a ring.

use super::ring::Ring;
use crate::block::chunks;
use crate::linalg::vectorized;

/// Which pairs of a left vector `i` and a right one `j` are wanted.
#[derive(Clone, Copy)]
pub(super) enum Pairs {
    All,
    /// Those with `i + first ≤ j + second`, for vectors that begin at these two columns of a symmetric matrix.
    Upper(usize, usize),
}

impl Pairs {
    fn first_right(self, i: usize) -> usize {
        match self {
            Self::All => 0,
            Self::Upper(first, second) => (i + first).saturating_sub(second),
        }
    }
}

/// Calls `add(i, j, term)` with terms that sum to the inner product of each wanted pair, while `is_alive` holds.
pub(super) fn inner_products<W: Ring>(
    [left, right]: [&[&[W]]; 2],
    pairs: Pairs,
    is_alive: impl Fn() -> bool,
    mut add: impl FnMut(usize, usize, W),
) {
    /// The entries of one vector that stay in the cache together, in bytes.
    const RUN: usize = 4096;
    let length = left.first().filter(|_| !right.is_empty()).map_or(0, |own| own.len());
    for run in chunks(0..length, RUN / size_of::<W>()).take_while(|_| is_alive()) {
        let [left, right] = [left, right].map(|all| all.iter().map(|own| &own[run.clone()]).collect::<Vec<_>>());
        if W::BITS == 64 { by_fours(&left, &right, pairs, &mut add) } else { by_pairs(&left, &right, pairs, &mut add) }
    }
}

/// For words that fit into vector registers. Each right vector is read once for four left ones.
fn by_fours<W: Ring>(left: &[&[W]], right: &[&[W]], pairs: Pairs, add: &mut impl FnMut(usize, usize, W)) {
    vectorized(
        #[inline(always)]
        || {
            for top in (0..left.len()).step_by(4) {
                for (j, vector) in right.iter().enumerate().skip(pairs.first_right(top)) {
                    let [a, b, c, d] = [0, 1, 2, 3].map(|k| &left[(top + k).min(left.len() - 1)][..vector.len()]);
                    let mut sums = [W::zeroed(); 4];
                    for (m, &x) in vector.iter().enumerate() {
                        sums[0] = sums[0].plus(a[m].times(x));
                        sums[1] = sums[1].plus(b[m].times(x));
                        sums[2] = sums[2].plus(c[m].times(x));
                        sums[3] = sums[3].plus(d[m].times(x));
                    }
                    let wanted = (top..left.len()).zip(sums).filter(|&(i, _)| j >= pairs.first_right(i));
                    wanted.for_each(|(i, sum)| add(i, j, sum));
                }
            }
        },
    );
}

#[inline(always)]
fn sum_of<W: Ring>(terms: impl Iterator<Item = W>) -> W {
    terms.fold(W::zeroed(), W::plus)
}

/// For wide words. Winograd's identity halves the multiplications: `a₀b₀ + a₁b₁ = (a₀ + b₁)(a₁ + b₀) − a₀a₁ − b₀b₁`.
fn by_pairs<W: Ring>(left: &[&[W]], right: &[&[W]], pairs: Pairs, add: &mut impl FnMut(usize, usize, W)) {
    let paired = if left.len().min(right.len()) > 2 { left[0].len() & !1 } else { 0 };
    let spare = |own: &[W]| sum_of(own[..paired].as_chunks().0.iter().map(|&[a, b]: &[W; 2]| a.times(b)));
    let spares: Vec<W> = right.iter().map(|other| spare(other)).collect();
    for (i, own) in left.iter().enumerate() {
        let (own_pairs, own_spare) = (own[..paired].as_chunks::<2>().0, spare(own));
        for (j, other) in right.iter().enumerate().skip(pairs.first_right(i)) {
            let both = own_pairs.iter().zip(other[..paired].as_chunks::<2>().0);
            let sum = sum_of(both.map(|(a, b)| a[0].plus(b[1]).times(a[1].plus(b[0]))));
            let rest = sum_of(own[paired..].iter().zip(&other[paired..]).map(|(a, &b)| a.times(b)));
            add(i, j, sum.plus(rest).minus(own_spare).minus(spares[j]));
        }
    }
}
