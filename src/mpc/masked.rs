//! Products, by Beaver's method. One exchange both truncates a number and makes it a factor for any number of products.
//!
//! The parties open `c = x + r`. Dropping the low bits of `c` and of `r` truncates `x`, up or down at random and without
//! bias. As `x` leaves a bit of the ring free, the sum has wrapped around just if the top bit `t` of `r` is set and that
//! of `c` is not. So in any wider ring `x = c − r + φ·t`, for a public `φ`. A product of two such numbers is linear in
//! what the helper can deal.

use std::sync::Arc;

use futures_util::join;

use super::kernel::{Pairs, inner_products};
use super::ring::{Ring, bytes_for, narrow, ones};
use super::shared::common_length;
use super::{PLACES, Shared, WIDEST, triangle};

/// The term `φ·t` of a masked number, where `φ` is a multiple of `2^zeros`.
#[derive(Clone)]
pub(super) struct Carry {
    /// The parties have `φ` over `2^zeros`, and the helper has the bit `t`.
    pub factors: Arc<Vec<i8>>,
    pub zeros: i32,
}

/// Numbers `c − r + φ·t` that are ready to be factors.
#[derive(Clone)]
pub struct Masked {
    /// The same numbers, of which the helper has no share.
    pub shares: Shared,
    /// The parties have `c`, and the helper has `r`.
    pub(super) known: Arc<Vec<u128>>,
    /// Whether `r` is always zero, as for a bit.
    pub(super) is_bit: bool,
    pub(super) carry: Option<Carry>,
}

impl Shared {
    /// Opens it under a mask, and returns it with at most that many places in a ring of that many bits. The helper's share
    /// is `−r`. Without `may_wrap`, the caller accepts the chance that `c` has wrapped around.
    async fn opened(&self, places: i32, ring: i32, may_wrap: bool) -> Masked {
        let (circuit, shift) = (&self.circuit, (self.places - places).max(0));
        let bits = self.bits.min(ring + shift);
        let (kept, low, leads) = (bits - shift, ones(bits), circuit.leads());
        let has_carry = may_wrap && kept < ring;
        let lift = if has_carry && !circuit.is_helper() { 1 << (bits - 2) } else { 0 };
        let words = self.words.iter().map(|word| word.wrapping_add(if leads { lift } else { 0 })).collect();
        let mut known: Vec<u128> = circuit.open(words, bytes_for(bits)).await;
        let carry = has_carry.then(|| {
            let factor = |word: &u128| i8::from((word >> (bits - 1) & 1 == 1) == circuit.is_helper());
            Carry { factors: Arc::new(known.iter().map(factor).collect()), zeros: kept }
        });
        known.iter_mut().for_each(|word| *word = ((*word & low) >> shift).wrapping_sub(lift >> shift));
        let shares = circuit.shares(vec![0; known.len()], self.places - shift, ring);
        Masked::from_parts(shares, known, false, carry)
    }

    /// The same numbers with exactly that many places, in a ring of at least that many bits.
    pub async fn lifted(&self, places: i32, ring: i32) -> Self {
        match self.with_places(places) {
            same if same.places == places && same.bits >= ring => same,
            _ => self.opened(places, ring, true).await.shares.with_places(places),
        }
    }

    /// The same numbers with exactly that many places, in the widest ring.
    pub async fn at(&self, places: i32) -> Self {
        self.lifted(places, WIDEST).await
    }

    /// Makes it a factor with at most that many places, for products in a ring of that many bits.
    pub async fn mask_in(&self, places: i32, ring: i32) -> Masked {
        self.opened(places, ring.min(WIDEST), true).await.settled()
    }

    /// Makes it a factor with the usual places, for products in the widest ring.
    pub async fn mask(&self) -> Masked {
        self.mask_in(PLACES, WIDEST).await
    }

    /// Makes it a factor without a carry, as a product of matrices needs. That can take a second exchange.
    pub async fn mask_exactly(&self, places: i32, ring: i32) -> Masked {
        let places = places.min(self.places);
        if self.bits - (self.places - places) >= ring {
            return self.mask_in(places, ring).await;
        }
        self.lifted(places, ring).await.mask_in(places, ring).await
    }

    /// Makes it a factor without a carry in one exchange. An entry `x` comes out wrong with a chance of `|x|` over the
    /// range of its ring, so this suits only results that are checked afterwards.
    pub(super) async fn mask_hopefully(&self) -> Masked {
        self.opened(self.places, WIDEST, false).await.settled()
    }

    /// Makes a factor of zeros, for which nothing travels.
    pub fn public_factor(&self) -> Masked {
        let zeros = self.map(|_| 0);
        Masked { known: zeros.words.clone(), shares: zeros, is_bit: false, carry: None }
    }

    /// The entrywise product, of factors with the usual places.
    pub async fn times(&self, other: &Self) -> Self {
        let (left, right) = join!(self.mask(), other.mask());
        left.times(&right)
    }
}

impl Masked {
    /// Works out the shares, given zeros with the wanted places and ring.
    pub(super) fn from_parts(zeros: Shared, known: Vec<u128>, is_bit: bool, carry: Option<Carry>) -> Self {
        let circuit = &zeros.circuit;
        let mut words = match (circuit.leads(), circuit.is_helper()) {
            (true, _) => known.clone(),
            (_, true) => known.iter().map(|word| word.wrapping_neg()).collect(),
            _ => vec![0; known.len()],
        };
        if let Some(Carry { factors, zeros: shift }) = &carry {
            let bits = || factors.iter().map(|&bit| bit as u128).collect();
            let dealt: Vec<u128> = circuit.deal(words.len(), bytes_for(zeros.bits - shift), bits);
            for ((word, bit), &factor) in words.iter_mut().zip(dealt).zip(&**factors) {
                *word = word.wrapping_add(bit.wrapping_mul(factor as u128) << shift);
            }
        }
        Self { shares: zeros.like(words), known: Arc::new(known), is_bit, carry }
    }

    fn settled(self) -> Self {
        Self { shares: self.shares.settled(), ..self }
    }

    pub fn len(&self) -> usize {
        self.known.len()
    }

    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    /// Any entries may be used again, as no product opens anything.
    pub fn gather(&self, positions: impl Iterator<Item = usize> + Clone) -> Self {
        let carry = self.carry.as_ref().map(|Carry { factors, zeros }| Carry {
            factors: Arc::new(positions.clone().map(|at| factors[at]).collect()),
            zeros: *zeros,
        });
        let known = Arc::new(positions.clone().map(|at| self.known[at]).collect());
        Self { shares: self.shares.gather(positions), known, is_bit: self.is_bit, carry }
    }

    fn repeated(&self, length: usize) -> Self {
        if self.len() == length { self.clone() } else { self.gather((0..self.len()).cycle().take(length)) }
    }

    /// The entrywise product. With `x = c + u` and `y = d + v`, it is `c·y + x·d − c·d + u·v`.
    pub fn times(&self, other: &Self) -> Shared {
        let (length, circuit) = (common_length(self.len(), other.len()), &self.shares.circuit);
        let (x, y, ring) = (self.repeated(length), other.repeated(length), self.shares.bits.min(other.shares.bits));
        let known = x.known.iter().zip(&*y.known);
        let mut words: Vec<u128> = if circuit.is_helper() {
            known.map(|(r, s)| r.wrapping_mul(*s)).collect()
        } else {
            let (leads, shares) = (circuit.leads(), x.shares.words.iter().zip(&*y.shares.words));
            let term = |((&c, &d), (&x, &y)): ((&u128, &u128), (&u128, &u128))| {
                c.wrapping_mul(if leads { y.wrapping_sub(d) } else { y }).wrapping_add(x.wrapping_mul(d))
            };
            known.zip(shares).map(term).collect()
        };
        // The helper's factor of a carry is its bit, so the same function gives what is dealt and its public factor.
        let mut add_carried = |zeros: i32, factor: &dyn Fn(usize) -> u128, rest: Option<&[u128]>| {
            let secret = |at: usize| rest.map_or(factor(at), |rest| factor(at).wrapping_mul(rest[at]).wrapping_neg());
            if zeros < ring {
                let dealt: Vec<u128> =
                    circuit.deal(length, bytes_for(ring - zeros), || (0..length).map(secret).collect());
                for (at, (word, share)) in words.iter_mut().zip(dealt).enumerate() {
                    *word = word.wrapping_add(share.wrapping_mul(factor(at)) << zeros);
                }
            }
        };
        for (own, other) in [(&x, &y), (&y, &x)] {
            if let Some(carry) = own.carry.as_ref().filter(|_| !other.is_bit) {
                add_carried(carry.zeros, &|at| carry.factors[at] as u128, Some(&other.known));
            }
        }
        if let (Some(left), Some(right)) = (&x.carry, &y.carry) {
            add_carried(left.zeros + right.zeros, &|at| (left.factors[at] * right.factors[at]) as u128, None);
        }
        circuit.shares(words, x.shares.places + y.shares.places, ring)
    }

    pub fn dot(&self, other: &Self) -> Shared {
        self.times(other).sum()
    }

    /// The upper triangle of the matrix of all products of two entries.
    pub fn outer(&self) -> Shared {
        let pairs = triangle::pairs(self.len());
        self.gather(pairs.clone().map(|(i, _)| i)).times(&self.gather(pairs.map(|(_, j)| j)))
    }

    /// The inner product of each of its rows with each row of the other. Rows have that length, and neither has a carry.
    pub fn cross(&self, other: &Self, length: usize) -> Shared {
        let width = other.len() / length;
        self.products::<u128>(other, length, Pairs::All, self.len() / length * width, |i, j| i * width + j)
    }

    /// The upper triangle of its `cross` with itself, in a ring of at most that many bits.
    pub fn gram(&self, length: usize, ring: i32) -> Shared {
        let (count, pairs) = (triangle::length(self.len() / length), Pairs::Upper(0, 0));
        if ring.min(self.shares.bits) <= 64 {
            return self.products::<u64>(self, length, pairs, count, triangle::index);
        }
        self.products::<u128>(self, length, pairs, count, triangle::index)
    }

    fn products<W: Ring>(
        &self,
        other: &Self,
        length: usize,
        pairs: Pairs,
        count: usize,
        position: impl Fn(usize, usize) -> usize,
    ) -> Shared {
        assert!(self.carry.is_none() && other.carry.is_none(), "a product of matrices needs exact masks");
        let (circuit, mut sums) = (&self.shares.circuit, vec![W::zeroed(); count]);
        let mut add = |left: Vec<W>, right: Vec<W>| {
            let [left, right] = [&left, &right].map(|matrix| matrix.chunks(length).collect::<Vec<_>>());
            inner_products(
                [&left, &right],
                pairs,
                || circuit.is_alive(),
                |i, j, term| {
                    sums[position(i, j)] = sums[position(i, j)].plus(term);
                },
            );
        };
        if circuit.is_helper() {
            add(narrow(&self.known), narrow(&other.known));
        } else {
            let mut rest = narrow::<W>(&self.shares.words);
            rest.iter_mut().zip(&*self.known).filter(|_| circuit.leads()).for_each(|(x, &c)| *x = x.minus(W::of(c)));
            add(narrow(&self.known), narrow(&other.shares.words));
            add(rest, narrow(&other.known));
        }
        let ring = self.shares.bits.min(other.shares.bits).min(W::BITS);
        circuit.shares(sums.into_iter().map(W::widened).collect(), self.shares.places + other.shares.places, ring)
    }
}

impl Shared {
    /// The same numbers, after the helper has dealt its share out to the parties.
    pub(super) fn settled(&self) -> Self {
        let mut words: Vec<u128> = self.circuit.deal(self.len(), bytes_for(self.bits), || self.words.to_vec());
        if !self.circuit.is_helper() {
            words.iter_mut().zip(&*self.words).for_each(|(word, &own)| *word = word.wrapping_add(own));
        }
        self.like(words)
    }
}
