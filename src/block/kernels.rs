//! The two products of a dense matrix with a vector. Both see the matrix as contiguous lines, which are its rows or
//! its columns. With `ALONG` the shifts run along each line; without it there is one shift for each line.

use std::marker::PhantomData;
use std::ops::Range;

use ndarray::ArrayView2;
use pulp::{Simd, WithSimd};

use crate::linalg::prefetch;

pub const MOST_LANES: usize = 8;
/// How many short rows ahead to prefetch. The processor does not foresee the gaps between them.
pub const AHEAD: usize = 32;
/// A longer row is not asked for at once, but bit by bit while the one before is read.
const LONGEST_PREFETCHED: usize = 128;
/// How many lines ahead to ask for.
const LINES_AHEAD: isize = 8;
/// The entries of a block that is likely to stay in the cache.
const CACHED: usize = 1 << 18;

/// Equally long, equally spaced slices.
#[derive(Clone, Copy)]
pub struct Lines<'a> {
    first: *const f64,
    stride: isize,
    length: usize,
    count: usize,
    /// The matrix is too large to stay in the cache.
    is_far: bool,
    source: PhantomData<&'a f64>,
}

impl<'a> Lines<'a> {
    pub fn new(view: ArrayView2<'a, f64>, rows: Range<usize>, by_row: bool) -> Self {
        assert!(rows.end <= view.nrows());
        let (down, across) = (view.strides()[0], view.strides()[1]);
        let (stride, inner, length, count) =
            if by_row { (down, across, view.ncols(), rows.len()) } else { (across, down, rows.len(), view.ncols()) };
        assert!(inner == 1 || length <= 1);
        Self {
            first: view.as_ptr().wrapping_offset(down * rows.start as isize),
            stride,
            length,
            count,
            is_far: view.len() > CACHED,
            source: PhantomData,
        }
    }

    #[inline(always)]
    pub fn count(self) -> usize {
        self.count
    }

    #[inline(always)]
    pub fn length(self) -> usize {
        self.length
    }

    /// Asks for a line that will soon be read. It may lie beyond the last.
    #[inline(always)]
    pub fn prefetch(self, k: usize, cache_lines: usize) {
        let line = self.first.wrapping_offset(self.stride * k as isize);
        (0..cache_lines).for_each(|at| prefetch(line.wrapping_add(8 * at)));
    }

    #[inline(always)]
    pub fn get(self, k: usize) -> &'a [f64] {
        assert!(k < self.count);
        // SAFETY: `new` checked that these are contiguous elements of a view that lives for 'a.
        unsafe { std::slice::from_raw_parts(self.first.offset(self.stride * k as isize), self.length) }
    }
}

/// `out[k] += (line k − shift) · vector`.
pub struct Dots<'a, const ALONG: bool> {
    pub lines: Lines<'a>,
    pub shifts: &'a [f64],
    pub vector: &'a [f64],
    pub out: &'a mut [f64],
}

/// `out += Σ factors[k] · (line k − shift)`.
pub struct Combine<'a, const ALONG: bool> {
    pub lines: Lines<'a>,
    pub shifts: &'a [f64],
    pub factors: &'a [f64],
    pub out: &'a mut [f64],
}

/// `N` lines, read a register at a time with their shifts subtracted. What is left over after the whole registers is
/// read as the line's last register, which overlaps the one before: masked loads are slow on many processors.
struct Group<'a, S: Simd, const N: usize, const ALONG: bool> {
    simd: S,
    lines: [&'a [f64]; N],
    along: &'a [f64],
    each: [S::f64s; N],
    /// From an entry to the one that is asked for when it is read, or 0.
    ahead: isize,
}

/// The register at `at`, which is moved back if it would cross the end. There must be one whole register.
#[inline(always)]
fn load<S: Simd>(values: &[f64], length: usize, at: usize) -> S::f64s {
    assert!(values.len() == length && length >= S::F64_LANES);
    // SAFETY: the register lies within the slice, and any bits are a valid one.
    unsafe { values.as_ptr().add(at.min(length - S::F64_LANES)).cast::<S::f64s>().read_unaligned() }
}

impl<'a, S: Simd, const N: usize, const ALONG: bool> Group<'a, S, N, ALONG> {
    #[inline(always)]
    fn new(simd: S, lines: Lines<'a>, shifts: &'a [f64], first: usize) -> Self {
        let along = if ALONG { &shifts[..lines.length] } else { &[] };
        let ahead =
            if ALONG && lines.length > LONGEST_PREFETCHED && lines.is_far { LINES_AHEAD * lines.stride } else { 0 };
        let mut group = Self { simd, lines: [lines.get(first); N], along, each: [simd.splat_f64s(0.0); N], ahead };
        for k in 0..N {
            group.lines[k] = lines.get(first + k);
            if !ALONG {
                group.each[k] = simd.splat_f64s(shifts[first + k]);
            }
        }
        group
    }

    #[inline(always)]
    fn register(&self, k: usize, at: usize) -> S::f64s {
        let length = self.lines[0].len();
        self.simd.sub_f64s(
            load::<S>(self.lines[k], length, at),
            if ALONG { load::<S>(self.along, length, at) } else { self.each[k] },
        )
    }

    #[inline(always)]
    fn prefetch(&self, at: usize) {
        if self.ahead != 0 && at.is_multiple_of(8) {
            self.lines.iter().for_each(|line| prefetch(line.as_ptr().wrapping_offset(self.ahead + at as isize)));
        }
    }

    /// `sum + Σ factorₖ · registerₖ`.
    #[inline(always)]
    fn add(&self, factors: [S::f64s; N], at: usize, sum: S::f64s) -> S::f64s {
        let mut own = self.simd.mul_f64s(self.register(0, at), factors[0]);
        for (k, &factor) in factors.iter().enumerate().skip(1) {
            own = self.simd.mul_add_e_f64s(self.register(k, at), factor, own);
        }
        self.simd.add_f64s(sum, own)
    }
}

impl<const ALONG: bool> Dots<'_, ALONG> {
    /// The factors of the overlapping register, with zeros where it overlaps.
    #[inline(always)]
    fn begin<S: Simd>(&self) -> [f64; MOST_LANES] {
        let (mut last, left) = ([0.0; MOST_LANES], self.lines.length % S::F64_LANES);
        last[S::F64_LANES - left..S::F64_LANES]
            .copy_from_slice(&self.vector[self.lines.length - left..self.lines.length]);
        last
    }

    #[inline(always)]
    fn group<S: Simd, const N: usize>(&mut self, simd: S, first: usize, last: &mut [f64; MOST_LANES]) {
        let (group, length) = (Group::<S, N, ALONG>::new(simd, self.lines, self.shifts, first), self.lines.length);
        let mut sums = [simd.splat_f64s(0.0); N];
        if ALONG && length <= LONGEST_PREFETCHED {
            (0..N).for_each(|k| self.lines.prefetch(first + k + AHEAD / 4, length.div_ceil(8) + 1));
        }
        for (at, &factor) in S::as_simd_f64s(&self.vector[..length]).0.iter().enumerate() {
            group.prefetch(at * S::F64_LANES);
            for (k, sum) in sums.iter_mut().enumerate() {
                *sum = simd.mul_add_e_f64s(group.register(k, at * S::F64_LANES), factor, *sum);
            }
        }
        if length % S::F64_LANES != 0 {
            for (k, sum) in sums.iter_mut().enumerate() {
                *sum =
                    simd.mul_add_e_f64s(group.register(k, length - S::F64_LANES), load::<S>(last, MOST_LANES, 0), *sum);
            }
        }
        for (out, sum) in self.out[first..first + N].iter_mut().zip(sums) {
            *out += simd.reduce_sum_f64s(sum);
        }
    }

    #[inline(always)]
    fn finish<S: Simd>(&mut self, _: [f64; MOST_LANES]) {}

    #[inline(always)]
    fn entry(&mut self, k: usize, at: usize, value: f64) {
        self.out[k] += value * self.vector[at];
    }
}

impl<const ALONG: bool> Combine<'_, ALONG> {
    /// The sums of the overlapping register.
    #[inline(always)]
    #[allow(clippy::extra_unused_type_parameters, reason = "one macro calls this and its twin, which needs it")]
    fn begin<S: Simd>(&self) -> [f64; MOST_LANES] {
        [0.0; MOST_LANES]
    }

    #[inline(always)]
    fn group<S: Simd, const N: usize>(&mut self, simd: S, first: usize, last: &mut [f64; MOST_LANES]) {
        let (group, length) = (Group::<S, N, ALONG>::new(simd, self.lines, self.shifts, first), self.lines.length);
        let mut factors = [simd.splat_f64s(0.0); N];
        for (k, factor) in factors.iter_mut().enumerate() {
            *factor = simd.splat_f64s(self.factors[first + k]);
            if ALONG && length <= LONGEST_PREFETCHED {
                self.lines.prefetch(first + k + self.lines.count, length.div_ceil(8));
            }
        }
        for (at, out) in S::as_mut_simd_f64s(&mut self.out[..length]).0.iter_mut().enumerate() {
            group.prefetch(at * S::F64_LANES);
            *out = group.add(factors, at * S::F64_LANES, *out);
        }
        if length % S::F64_LANES != 0 {
            let out = &mut S::as_mut_simd_f64s(last).0[0];
            *out = group.add(factors, length - S::F64_LANES, *out);
        }
    }

    #[inline(always)]
    fn finish<S: Simd>(&mut self, last: [f64; MOST_LANES]) {
        let ends = self.out[..self.lines.length].iter_mut().rev().zip(last[..S::F64_LANES].iter().rev());
        ends.take(self.lines.length % S::F64_LANES).for_each(|(out, sum)| *out += sum);
    }

    #[inline(always)]
    fn entry(&mut self, k: usize, at: usize, value: f64) {
        self.out[at] += value * self.factors[k];
    }
}

macro_rules! in_groups {
    ($kernel:ident, $size:literal) => {
        impl<const ALONG: bool> WithSimd for $kernel<'_, ALONG> {
            type Output = ();

            #[inline(always)]
            fn with_simd<S: Simd>(mut self, simd: S) {
                let (lines, shifts) = (self.lines, self.shifts);
                if lines.length < S::F64_LANES {
                    for k in 0..lines.count {
                        for (at, value) in lines.get(k).iter().enumerate() {
                            self.entry(k, at, value - shifts[if ALONG { at } else { k }]);
                        }
                    }
                    return;
                }
                let (mut last, grouped) = (self.begin::<S>(), lines.count - lines.count % $size);
                for first in (0..grouped).step_by($size) {
                    self.group::<S, $size>(simd, first, &mut last);
                }
                for k in grouped..lines.count {
                    self.group::<S, 1>(simd, k, &mut last);
                }
                self.finish::<S>(last);
            }
        }
    };
}

in_groups!(Dots, 4);
in_groups!(Combine, 4);
