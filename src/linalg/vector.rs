use pulp::{Arch, Simd, WithSimd};

/// Runs `work` compiled for the widest instructions of this processor. The closure must be `#[inline(always)]`.
#[inline(always)]
pub fn vectorized<R>(work: impl FnOnce() -> R) -> R {
    Arch::new().dispatch(work)
}

/// A hint to bring an address into the cache.
#[inline(always)]
pub fn prefetch(address: *const f64) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults, and every x86-64 processor has it.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(address.cast())
    };
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    debug_assert_eq!(a.len(), b.len());
    Arch::new().dispatch(Dot(a, b))
}

pub fn squared_norm(a: &[f64]) -> f64 {
    dot(a, a)
}

/// `y += factor · x`.
pub fn axpy(factor: f64, x: &[f64], y: &mut [f64]) {
    debug_assert_eq!(x.len(), y.len());
    vectorized(
        #[inline(always)]
        || y.iter_mut().zip(x).for_each(|(y, x)| *y += factor * x),
    );
}

/// Several sums over the entries of equally long vectors, in one pass. `terms` must be `#[inline(always)]`.
#[inline(always)]
pub fn sum_over<const I: usize, const O: usize>(
    vectors: [&[f64]; I],
    terms: impl Fn([f64; I]) -> [f64; O],
) -> [f64; O] {
    const RUN: usize = 64;
    vectorized(
        #[inline(always)]
        move || {
            // Separate sums for the places of a run make an ordinary loop, which the compiler vectorizes.
            let mut sums = [[0.0; RUN]; O];
            for first in (0..vectors[0].len()).step_by(RUN) {
                let length = RUN.min(vectors[0].len() - first);
                let mut runs = vectors;
                for run in &mut runs {
                    *run = &run[first..][..length];
                }
                for at in 0..length {
                    let mut entries = [0.0; I];
                    for (entry, run) in entries.iter_mut().zip(runs) {
                        *entry = run[at];
                    }
                    for (sum, term) in sums.iter_mut().zip(terms(entries)) {
                        sum[at] += term;
                    }
                }
            }
            sums.map(|sum| sum.iter().sum())
        },
    )
}

struct Dot<'a>(&'a [f64], &'a [f64]);

impl WithSimd for Dot<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let ((a, a_tail), (b, b_tail)) = (S::as_simd_f64s(self.0), S::as_simd_f64s(self.1));
        let ((a_fours, a_rest), (b_fours, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
        let mut sums = [simd.splat_f64s(0.0); 4];
        for (a, b) in a_fours.iter().zip(b_fours) {
            for k in 0..4 {
                sums[k] = simd.mul_add_e_f64s(a[k], b[k], sums[k]);
            }
        }
        for (a, b) in a_rest.iter().zip(b_rest) {
            sums[0] = simd.mul_add_e_f64s(*a, *b, sums[0]);
        }
        let tail: f64 = a_tail.iter().zip(b_tail).map(|(a, b)| a * b).sum();
        tail + simd.reduce_sum_f64s(simd.add_f64s(simd.add_f64s(sums[0], sums[1]), simd.add_f64s(sums[2], sums[3])))
    }
}

#[test]
fn dot_matches_a_plain_loop_at_every_length() {
    for length in 0..100 {
        let a: Vec<f64> = (0..length).map(f64::from).collect();
        let b: Vec<f64> = a.iter().map(|a| 7.0 - a).collect();
        assert_eq!(dot(&a, &b), a.iter().zip(&b).map(|(a, b)| a * b).sum::<f64>());
    }
}
