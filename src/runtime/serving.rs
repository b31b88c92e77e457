//! A sum over the servers, for an id that none of them learns.
//!
//! A server's table has a record for each of its ids: a tag, and its numbers under a pad and masks. The tag and the pad
//! come from its oblivious pseudorandom function of the id, as in [`super::align`], so the label holder can find and open
//! a record only with the server's help. Each pair of servers has a key by Diffie and Hellman's exchange. From it and the
//! id comes a mask that one adds and the other subtracts, so that only the sum of all records of an id means anything.
//!
//! A server with a least number of matches has another key for the pads. The label holder can then count its matches
//! before it can read a total.

use curve25519_dalek::{RistrettoPoint, Scalar};
use rayon::prelude::*;
use sha2::{Digest, Sha256};

use super::curve::{Point, decompressed, multiply, multiply_here, on_curve, secret};
use super::masked::add_stream;
use crate::error::{Error, Result, require_length};
use crate::interrupt::Interrupt;

/// A record is made of these: its tag, and then its numbers.
type Word = [u8; 16];
type Hash = [u8; 32];

/// The function's value.
fn locker(id: &str, point: &Point) -> Hash {
    Sha256::new_with_prefix("fdadmm serve 1 ").chain_update(point).chain_update(id).finalize().into()
}

fn tag(locker: &Hash) -> Word {
    let digest = Sha256::new_with_prefix("tag ").chain_update(locker).finalize();
    std::array::from_fn(|at| digest[at])
}

fn pad(locker: &Hash) -> Sha256 {
    Sha256::new_with_prefix("pad ").chain_update(locker)
}

fn points(bytes: &[u8]) -> Result<&[Point]> {
    match bytes.as_chunks() {
        (points, []) => Ok(points),
        _ => Err(Error::Invalid("a list ends within a point".into())),
    }
}

/// One server's numbers, under keys that are new for each.
pub struct Shelf {
    tag_key: Scalar,
    pad_key: Scalar,
    exchange_key: Scalar,
    width: usize,
    /// In the order of the tags, which hides that of the file: each tag, and a digest of its id.
    names: Vec<(Word, Hash)>,
    padded: Vec<u128>,
}

impl Shelf {
    /// `words` has that many numbers for each id.
    pub fn new(ids: &[String], words: &[u128], width: usize, two_keys: bool, interrupt: &Interrupt) -> Result<Self> {
        require_length("the scores", words.len(), ids.len() * width.max(1))?;
        let under = |key| -> Result<Vec<Hash>> {
            let mut lockers = multiply(ids, on_curve, key, interrupt)?;
            lockers.par_iter_mut().zip(ids).for_each(|(own, id)| *own = locker(id, own));
            Ok(lockers)
        };
        let tag_key = secret()?;
        let (mut pad_key, mut lockers) = (tag_key, under(tag_key)?);
        let mut order: Vec<(Word, usize)> = lockers.par_iter().map(tag).zip(0..ids.len()).collect();
        if two_keys {
            pad_key = secret()?;
            lockers = under(pad_key)?;
        }
        order.par_sort_unstable();
        let mut padded = vec![0; words.len()];
        padded.par_chunks_mut(width.max(1)).zip(&order).for_each(|(out, &(_, row))| {
            out.copy_from_slice(&words[row * width..][..width]);
            add_stream(out, pad(&lockers[row]), true);
        });
        let names = order.into_par_iter().map(|(tag, row)| (tag, Sha256::digest(&ids[row]).into())).collect();
        Ok(Self { tag_key, pad_key, exchange_key: secret()?, width, names, padded })
    }

    pub fn public_key(&self) -> Point {
        RistrettoPoint::mul_base(&self.exchange_key).compress().0
    }

    /// Some of the records, with the masks for the servers that have those public keys. This one must be among them. Each
    /// has its first `width` numbers at most.
    pub fn records(&self, keys: &[u8], first: usize, most: usize, width: usize) -> Result<Vec<u8>> {
        let (keys, own) = (points(keys)?, self.public_key());
        if keys.iter().filter(|&key| *key == own).count() != 1 {
            return Err(Error::Invalid("the servers' keys do not have this one's once".into()));
        }
        let others: Vec<Point> = keys.iter().copied().filter(|key| *key != own).collect();
        let shared = multiply_here(&others, decompressed, self.exchange_key)?;
        let width = width.min(self.width);
        let (mut out, mut words) = (Vec::new(), vec![0; width]);
        for (at, (tag, name)) in self.names.iter().enumerate().skip(first).take(most) {
            words.copy_from_slice(&self.padded[at * self.width..][..width]);
            for (other, key) in others.iter().zip(&shared) {
                let seed = Sha256::new_with_prefix("fdadmm serve 1 mask ").chain_update(key).chain_update(name);
                add_stream(&mut words, seed, *other > own);
            }
            out.extend(tag);
            words.iter().for_each(|word| out.extend(word.to_le_bytes()));
        }
        Ok(out)
    }

    /// The server's step of the function, on blinded ids.
    pub fn evaluate(&self, blinded: &[u8], for_pads: bool) -> Result<Vec<u8>> {
        let key = if for_pads { self.pad_key } else { self.tag_key };
        Ok(multiply_here(points(blinded)?, decompressed, key)?.into_flattened())
    }
}

/// The label holder's side of a query.
pub struct Query {
    ids: Vec<String>,
    unblinding: Scalar,
    /// To any server, these are uniformly random points.
    pub blinded: Vec<u8>,
}

impl Query {
    pub fn new(ids: Vec<String>) -> Result<Self> {
        let blinding = secret()?;
        let blinded = multiply_here(&ids, on_curve, blinding)?.into_flattened();
        Ok(Self { ids, unblinding: blinding.invert(), blinded })
    }

    fn lockers(&self, answer: &[u8]) -> Result<Vec<Hash>> {
        require_length("the answer", answer.len(), self.blinded.len())?;
        let found = multiply_here(points(answer)?, decompressed, self.unblinding)?;
        Ok(self.ids.iter().zip(&found).map(|(id, point)| locker(id, point)).collect())
    }

    /// From one server's answers for the `tags` and the `pads`: adds its masked numbers to the `sums`, and returns which
    /// ids it has.
    pub fn add(&self, tags: &[u8], pads: &[u8], table: &[u8], sums: &mut [u128]) -> Result<Vec<bool>> {
        let (width, words) = (sums.len() / self.ids.len().max(1), table.as_chunks::<16>().0);
        let for_tags = self.lockers(tags)?;
        let for_pads = if pads == tags { for_tags.clone() } else { self.lockers(pads)? };
        let open = |((for_tag, for_pad), sums): ((&Hash, &Hash), &mut [u128])| {
            let (wanted, mut low, mut high) = (tag(for_tag), 0, words.len() / (width + 1));
            while low < high {
                let middle = low.midpoint(high);
                let record = &words[middle * (width + 1)..][..=width];
                if record[0] == wanted {
                    sums.iter_mut()
                        .zip(&record[1..])
                        .for_each(|(sum, &word)| *sum = sum.wrapping_add(u128::from_le_bytes(word)));
                    add_stream(sums, pad(for_pad), false);
                    return true;
                }
                (low, high) = if record[0] < wanted { (middle + 1, high) } else { (low, middle) };
            }
            false
        };
        Ok(for_tags.iter().zip(&for_pads).zip(sums.chunks_mut(width.max(1))).map(open).collect())
    }
}
