//! The two products of a row-major matrix whose rows fill only a few registers, which then hold all that the rows share.

use pulp::{Simd, WithSimd};

use super::kernels::{AHEAD, Lines, MOST_LANES};

const MOST_REGISTERS: usize = 8;

/// `out += (A − shifts) · vector`, or with `TRANSPOSED`, `out += (A − shifts)ᵀ · vector`. It returns false, and does
/// nothing, if the rows are too long or too short.
pub struct Narrow<'a, const TRANSPOSED: bool> {
    pub lines: Lines<'a>,
    pub shifts: &'a [f64],
    pub vector: &'a [f64],
    pub out: &'a mut [f64],
}

/// The `R` registers of a row. The last one ends with the row, so it may overlap the one before.
#[inline(always)]
fn registers<S: Simd, const R: usize>(simd: S, row: &[f64]) -> [S::f64s; R] {
    assert!(row.len() >= S::F64_LANES && row.len() > (R - 1) * S::F64_LANES);
    let mut registers = [simd.splat_f64s(0.0); R];
    for (k, register) in registers.iter_mut().enumerate() {
        let at = if k + 1 < R { k * S::F64_LANES } else { row.len() - S::F64_LANES };
        // SAFETY: the assertion keeps the register within the row, and any bits are a valid one.
        *register = unsafe { row.as_ptr().add(at).cast::<S::f64s>().read_unaligned() };
    }
    registers
}

impl<const TRANSPOSED: bool> Narrow<'_, TRANSPOSED> {
    #[inline(always)]
    fn run<S: Simd, const R: usize>(self, simd: S) {
        let Self { lines, shifts, vector, out } = self;
        let (length, whole) = (lines.length(), (R - 1) * S::F64_LANES);
        let (shifts, overlap) = (registers::<S, R>(simd, &shifts[..length]), R * S::F64_LANES - length);
        if TRANSPOSED {
            let mut sums = [simd.splat_f64s(0.0); R];
            for (k, &factor) in vector[..lines.count()].iter().enumerate() {
                // This product comes second on a tile, which leaves the memory free to fetch the next.
                lines.prefetch(k + lines.count(), (R * S::F64_LANES).div_ceil(8));
                let (row, factor) = (registers::<S, R>(simd, lines.get(k)), simd.splat_f64s(factor));
                for at in 0..R {
                    sums[at] = simd.mul_add_e_f64s(simd.sub_f64s(row[at], shifts[at]), factor, sums[at]);
                }
            }
            let sums: &[f64] = bytemuck::cast_slice(&sums);
            out.iter_mut().zip(sums[..whole].iter().chain(&sums[whole + overlap..])).for_each(|(out, sum)| *out += sum);
        } else {
            let (mut factors, mut last) = (registers::<S, R>(simd, &vector[..length]), [0.0; MOST_LANES]);
            last[overlap..S::F64_LANES].copy_from_slice(&vector[whole..length]);
            factors[R - 1] = S::as_simd_f64s(&last).0[0];
            for (k, out) in out[..lines.count()].iter_mut().enumerate() {
                lines.prefetch(k + AHEAD, (R * S::F64_LANES).div_ceil(8));
                let (row, mut sum) = (registers::<S, R>(simd, lines.get(k)), simd.splat_f64s(0.0));
                for at in 0..R {
                    sum = simd.mul_add_e_f64s(simd.sub_f64s(row[at], shifts[at]), factors[at], sum);
                }
                *out += simd.reduce_sum_f64s(sum);
            }
        }
    }
}

impl<const TRANSPOSED: bool> WithSimd for Narrow<'_, TRANSPOSED> {
    type Output = bool;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> bool {
        match self.lines.length().div_ceil(S::F64_LANES) {
            _ if self.lines.length() < S::F64_LANES => return false,
            1 => self.run::<S, 1>(simd),
            2 => self.run::<S, 2>(simd),
            3 => self.run::<S, 3>(simd),
            4 => self.run::<S, 4>(simd),
            5 => self.run::<S, 5>(simd),
            6 => self.run::<S, 6>(simd),
            7 => self.run::<S, 7>(simd),
            MOST_REGISTERS => self.run::<S, MOST_REGISTERS>(simd),
            _ => return false,
        }
        true
    }
}
