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

/// The least and the largest value.
pub fn extent(values: &[f64]) -> (f64, f64) {
    let ((runs, rest), mut lows, mut highs) = (values.as_chunks::<8>(), [f64::MAX; 8], [f64::MIN; 8]);
    for run in runs {
        lows.iter_mut().zip(run).for_each(|(low, &value)| *low = if value < *low { value } else { *low });
        highs.iter_mut().zip(run).for_each(|(high, &value)| *high = if value > *high { value } else { *high });
    }
    (
        lows.iter().chain(rest).copied().fold(f64::MAX, f64::min),
        highs.iter().chain(rest).copied().fold(f64::MIN, f64::max),
    )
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
#[expect(clippy::needless_range_loop, reason = "plain loops of fixed length are unrolled for certain")]
pub fn sum_over<const I: usize, const O: usize>(
    vectors: [&[f64]; I],
    terms: impl Fn([f64; I]) -> [f64; O],
) -> [f64; O] {
    const LANES: usize = 8;
    vectorized(
        #[inline(always)]
        move || {
            // Separate sums for each lane of a register, which the compiler may not introduce by itself.
            let (length, mut sums) = (vectors[0].len(), [[0.0; LANES]; O]);
            let mut registers: [&[[f64; LANES]]; I] = [&[]; I];
            for k in 0..I {
                registers[k] = &vectors[k].as_chunks().0[..length / LANES];
            }
            let mut entries = [0.0; I];
            for at in 0..length / LANES {
                for lane in 0..LANES {
                    for k in 0..I {
                        entries[k] = registers[k][at][lane];
                    }
                    let terms = terms(entries);
                    for k in 0..O {
                        sums[k][lane] += terms[k];
                    }
                }
            }
            // Without this the compiler takes the lanes apart again.
            let mut sums = std::hint::black_box(sums).map(|sum| sum.iter().sum());
            for at in length - length % LANES..length {
                sums.iter_mut().zip(terms(vectors.map(|vector| vector[at]))).for_each(|(sum, term)| *sum += term);
            }
            sums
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
