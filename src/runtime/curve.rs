//! Ids as points of ristretto255, and their multiples.

use curve25519_dalek::ristretto::CompressedRistretto;
use curve25519_dalek::{RistrettoPoint, Scalar};
use rayon::prelude::*;
use sha2::{Digest, Sha512};

use crate::error::{Error, Result};
use crate::interrupt::Interrupt;
use crate::random::fill_random;

/// Points that are compressed together share one inversion.
const BATCH: usize = 512;

pub type Point = [u8; 32];

pub(super) fn secret() -> Result<Scalar> {
    let mut bytes = [0; 64];
    fill_random(&mut bytes)?;
    Ok(Scalar::from_bytes_mod_order_wide(&bytes))
}

pub(super) fn on_curve(id: &impl AsRef<[u8]>) -> Option<RistrettoPoint> {
    Some(RistrettoPoint::from_hash(Sha512::new_with_prefix("fdadmm id 1 ").chain_update(id)))
}

pub(super) fn decompressed(point: &Point) -> Option<RistrettoPoint> {
    CompressedRistretto(*point).decompress().filter(|_| *point != [0; 32])
}

/// Multiplies each item's point by `factor`, on this thread. An item without a point is [`Error::Invalid`].
pub(super) fn multiply_here<T>(
    items: &[T],
    point: fn(&T) -> Option<RistrettoPoint>,
    factor: Scalar,
) -> Result<Vec<Point>> {
    let half = factor.div_by_2();
    let halves: Option<Vec<_>> = items.iter().map(|item| Some(point(item)? * half)).collect();
    let halves = halves.ok_or_else(|| Error::Invalid("a point is not on the curve".into()))?;
    Ok(RistrettoPoint::double_and_compress_batch(&halves).into_iter().map(|product| product.0).collect())
}

/// The same on all threads of the pool.
pub(super) fn multiply<T: Sync>(
    items: &[T],
    point: fn(&T) -> Option<RistrettoPoint>,
    factor: Scalar,
    interrupt: &Interrupt,
) -> Result<Vec<Point>> {
    let mut products = vec![[0; 32]; items.len()];
    products.par_chunks_mut(BATCH).zip(items.par_chunks(BATCH)).try_for_each(|(products, items)| {
        interrupt.check()?;
        multiply_here(items, point, factor).map(|found| products.copy_from_slice(&found))
    })?;
    Ok(products)
}
