//! The two products of a dense matrix with a vector. Both see the matrix as contiguous lines, which are its rows or
//! its columns. With `ALONG` the shifts run along each line; without it there is one shift for each line.

use std::marker::PhantomData;
use std::ops::Range;

use ndarray::ArrayView2;
use pulp::{Simd, WithSimd};

/// Equally long, equally spaced slices.
#[derive(Clone, Copy)]
pub struct Lines<'a> {
    first: *const f64,
    stride: isize,
    length: usize,
    count: usize,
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
            source: PhantomData,
        }
    }

    #[inline(always)]
    pub fn count(self) -> usize {
        self.count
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

/// `N` lines, read a register at a time with their shifts subtracted.
struct Group<'a, S: Simd, const N: usize, const ALONG: bool> {
    simd: S,
    lines: [(&'a [S::f64s], &'a [f64]); N],
    along: (&'a [S::f64s], &'a [f64]),
    each: [S::f64s; N],
}

impl<'a, S: Simd, const N: usize, const ALONG: bool> Group<'a, S, N, ALONG> {
    #[inline(always)]
    fn new(simd: S, lines: Lines<'a>, shifts: &'a [f64], first: usize) -> Self {
        let along = S::as_simd_f64s(if ALONG { &shifts[..lines.length] } else { &[] });
        let mut group = Self { simd, lines: [along; N], along, each: [simd.splat_f64s(0.0); N] };
        for k in 0..N {
            group.lines[k] = S::as_simd_f64s(lines.get(first + k));
            if !ALONG {
                group.each[k] = simd.splat_f64s(shifts[first + k]);
            }
        }
        group
    }

    #[inline(always)]
    fn register(&self, k: usize, at: usize) -> S::f64s {
        self.simd.sub_f64s(self.lines[k].0[at], if ALONG { self.along.0[at] } else { self.each[k] })
    }

    #[inline(always)]
    fn tail(&self, k: usize) -> S::f64s {
        let shift = if ALONG { self.simd.partial_load_f64s(self.along.1) } else { self.each[k] };
        self.simd.sub_f64s(self.simd.partial_load_f64s(self.lines[k].1), shift)
    }
}

impl<const ALONG: bool> Dots<'_, ALONG> {
    #[inline(always)]
    fn group<S: Simd, const N: usize>(&mut self, simd: S, first: usize) {
        let group = Group::<S, N, ALONG>::new(simd, self.lines, self.shifts, first);
        let (vector, tail) = S::as_simd_f64s(&self.vector[..self.lines.length]);
        let mut sums = [simd.splat_f64s(0.0); N];
        for (at, &factor) in vector.iter().enumerate() {
            for (k, sum) in sums.iter_mut().enumerate() {
                *sum = simd.mul_add_e_f64s(group.register(k, at), factor, *sum);
            }
        }
        if !tail.is_empty() {
            let factor = simd.partial_load_f64s(tail);
            for (k, sum) in sums.iter_mut().enumerate() {
                *sum = simd.mul_add_e_f64s(group.tail(k), factor, *sum);
            }
        }
        for (out, sum) in self.out[first..first + N].iter_mut().zip(sums) {
            *out += simd.reduce_sum_f64s(sum);
        }
    }
}

impl<const ALONG: bool> Combine<'_, ALONG> {
    #[inline(always)]
    fn group<S: Simd, const N: usize>(&mut self, simd: S, first: usize) {
        let group = Group::<S, N, ALONG>::new(simd, self.lines, self.shifts, first);
        let mut factors = [simd.splat_f64s(0.0); N];
        for (k, factor) in factors.iter_mut().enumerate() {
            *factor = simd.splat_f64s(self.factors[first + k]);
        }
        let (out, tail) = S::as_mut_simd_f64s(&mut self.out[..self.lines.length]);
        for (at, out) in out.iter_mut().enumerate() {
            let mut sum = *out;
            for (k, &factor) in factors.iter().enumerate() {
                sum = simd.mul_add_e_f64s(group.register(k, at), factor, sum);
            }
            *out = sum;
        }
        if !tail.is_empty() {
            let mut sum = simd.splat_f64s(0.0);
            for (k, &factor) in factors.iter().enumerate() {
                sum = simd.mul_add_e_f64s(group.tail(k), factor, sum);
            }
            let sum = simd.add_f64s(sum, simd.partial_load_f64s(tail));
            simd.partial_store_f64s(tail, sum);
        }
    }
}

macro_rules! in_groups {
    ($kernel:ident) => {
        impl<const ALONG: bool> WithSimd for $kernel<'_, ALONG> {
            type Output = ();

            #[inline(always)]
            fn with_simd<S: Simd>(mut self, simd: S) {
                let mut first = 0;
                while first + 8 <= self.lines.count {
                    self.group::<S, 8>(simd, first);
                    first += 8;
                }
                if first + 4 <= self.lines.count {
                    self.group::<S, 4>(simd, first);
                    first += 4;
                }
                for k in first..self.lines.count {
                    self.group::<S, 1>(simd, k);
                }
            }
        }
    };
}

in_groups!(Dots);
in_groups!(Combine);
