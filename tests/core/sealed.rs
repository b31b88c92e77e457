//! Each operation on shares against plain arithmetic, over its whole range, and with no word sent unmasked.

mod wire;

use std::cell::RefCell;
use std::collections::HashSet;
use std::ops::Range;
use std::rc::Rc;

use chacha20::ChaCha12Rng;
use fdadmm::error::Result;
use fdadmm::shares::sealed::{self, Circuit, Function, Member, PLACES, decode, encode};
use fdadmm::shares::{self, Cast, Kind};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tokio::task::{LocalSet, spawn_local};
use wire::{End, Network};

fn rng() -> ChaCha12Rng {
    ChaCha12Rng::seed_from_u64(7)
}

/// Runs a program on the first party's values, so that all other shares are zero and any unmasked word stands out.
async fn among(
    parties: usize,
    values: &[u128],
    program: impl AsyncFn(&mut Circuit<End>, Vec<u128>) -> Result<Vec<u128>> + Clone + 'static,
) -> Vec<u128> {
    let (cast, network) = (Cast { parties, holder: 1 }, Rc::new(RefCell::new(Network::default())));
    let take_part = |index: usize| {
        let (mut wire, program) = (End(index, network.clone()), program.clone());
        let shares = values.iter().map(|&value| if index == 0 { value } else { 0 }).collect();
        spawn_local(async move {
            let seeds = (1..=parties as u64).map(|seed| [seed; 4]).collect();
            let mut member = if index < parties {
                Member::party(&mut wire, cast, index).await?
            } else {
                Member::helper(&mut wire, cast, seeds)
            };
            let circuit = &mut Circuit { member: &mut member, wire: &mut wire };
            let shares = program(circuit, shares).await?;
            circuit.reveal(&shares, Some(0)).await
        })
    };
    let all = async {
        let mut found = Vec::new();
        for running in (0..=parties).map(take_part).collect::<Vec<_>>() {
            found.push(running.await.unwrap().unwrap());
        }
        found
    };
    let mut found = LocalSet::new().run_until(all).await;
    assert!(found[1..].iter().flatten().all(|&word| word == 0));
    let (network, mut seen, mut ones) = (network.borrow(), HashSet::new(), [0.0; 64]);
    for message in
        network.sent.iter().flatten().filter(|own| !matches!(own.kind, Kind::Seed | Kind::Task | Kind::Shuffle))
    {
        assert!(!message.to.contains(&parties));
        for &word in message.words.iter().take(500) {
            assert!(seen.insert(word), "a word is sent twice");
            ones.iter_mut().enumerate().for_each(|(bit, count)| *count += (word >> bit & 1) as f64);
        }
    }
    assert!(ones.iter().all(|count| (2.0 * count - seen.len() as f64).abs() < 6.0 * (seen.len() as f64).sqrt()));
    found.remove(0)
}

/// Of both signs and all sizes below `2^bits`, with the edges.
fn integers(bits: u32) -> Vec<i128> {
    let (mut rng, edges) = (rng(), (0..bits).flat_map(|k| [1 << k, (2 << k) - 1, (1 << k) + i128::from(k > 0)]));
    let random = (0..8 * bits).map(|k| (rng.random::<u128>() >> (128 - bits + k / 8)) as i128);
    edges.chain(random).flat_map(|value| [value, -value]).chain([0; 50]).collect()
}

fn words(values: &[i128]) -> Vec<u128> {
    values.iter().map(|&value| value as u128).collect()
}

/// Evenly spaced, with both ends.
fn grid(range: Range<f64>) -> Vec<u128> {
    (0..=3000).map(|at| encode(range.start + (range.end - range.start) * f64::from(at) / 3000.0, PLACES)).collect()
}

fn assert_near(found: &[u128], expected: impl Iterator<Item = f64>, relative: f64, absolute: f64) {
    let errors = found
        .iter()
        .zip(expected)
        .map(|(&word, own)| (decode(word, PLACES) - own).abs() / (relative * own.abs() + absolute));
    let worst = errors.fold(0.0, f64::max);
    assert!(worst <= 1.0, "{worst} times the error of {relative} and {absolute}");
}

#[tokio::test]
async fn a_cut_errs_by_less_than_one_without_bias() {
    let values = integers(126);
    for shift in [1, 44, 64, 100] {
        let found = among(2, &words(&values), async move |circuit, shares| circuit.cut(shares, shift).await).await;
        for (&word, value) in found.iter().zip(&values) {
            assert!(word as i128 == value >> shift || word as i128 == -(-value >> shift), "{value} >> {shift}");
        }
    }
    let quarters = among(3, &[1; 4000], async |circuit, shares| circuit.cut(shares, 2).await).await;
    assert!(quarters.iter().sum::<u128>().abs_diff(1000) < 120);
}

#[tokio::test]
async fn products_are_exact_among_few_parties_and_many() {
    let mut values = integers(62).repeat(8)[..10_800].to_vec();
    values.shuffle(&mut rng());
    let given = words(&values);
    for parties in [2, 3, 5] {
        let found = among(parties, &given, async |circuit, x| circuit.multiply(&x, &x[..90], 0).await).await;
        assert!(found.iter().enumerate().all(|(at, &word)| word as i128 == values[at] * values[at % 90]));
        let found = among(parties, &given, async |circuit, x| circuit.multiply(&x, &x, 44).await).await;
        assert!(found.iter().zip(&values).all(|(&word, x)| (0..=1).contains(&(word as i128 - ((x * x) >> 44)))));
        let found = among(parties, &given, async |circuit, x| circuit.cross(&x, &x[..675], 225, 0).await).await;
        let inner =
            |a: &[u128], b: &[u128]| a.iter().zip(b).fold(0u128, |sum, (a, b)| sum.wrapping_add(a.wrapping_mul(*b)));
        assert!(
            found
                .iter()
                .enumerate()
                .all(|(at, &word)| word == inner(&given[at / 3 * 225..], &given[at % 3 * 225..][..225]))
        );
    }
}

#[tokio::test]
async fn signs_are_exact_but_for_the_bits_that_a_coarse_one_skips() {
    let values = [integers(127), vec![i128::MIN]].concat();
    let found = among(3, &words(&values), async |circuit, x| circuit.is_negative(&x, None).await).await;
    assert!(found.iter().zip(&values).all(|(&bit, &value)| bit == u128::from(value < 0)));
    let values = integers(81);
    let found = among(2, &words(&values), async |circuit, x| circuit.is_negative(&x, Some(19)).await).await;
    assert!(
        found.iter().zip(&values).all(|(&bit, &value)| bit == u128::from(value < 0) || bit == 0 && value > -(1 << 19))
    );
}

#[tokio::test]
async fn roots_reciprocals_and_logarithms_hold_at_every_size() {
    use Function::{InverseRoot, Logarithm, Reciprocal, Root};
    let twin = |function, x: f64| match function {
        Root => x.sqrt(),
        InverseRoot => x.sqrt().recip(),
        Reciprocal => x.recip(),
        Logarithm => x.ln(),
    };
    for (places, low, high, functions) in
        [(88, -70, 37, [Root, Logarithm, InverseRoot]), (44, -36, 50, [Reciprocal, Root, Logarithm])]
    {
        let least = 1i128 << (places + low);
        let values: Vec<i128> = integers((places + high) as u32).into_iter().filter(|&value| value >= least).collect();
        let program = async move |circuit: &mut Circuit<End>, x: Vec<u128>| {
            circuit.powers(&x, places as u32, low..high, &functions).await
        };
        for (found, function) in among(2, &words(&values), program).await.chunks(values.len()).zip(functions) {
            let expected = values.iter().map(|&value| twin(function, decode(value as u128, places as u32)));
            assert_near(found, expected, 2e-12, if function == Logarithm { 2e-12 } else { 3e-13 });
        }
    }
}

#[tokio::test]
async fn the_exponential_and_the_logistic_function_hold_on_their_ranges() {
    let values = grid(sealed::EXP_RANGE);
    let found = among(2, &values, async |circuit, x| circuit.exp(&x).await).await;
    assert_near(&found, values.iter().map(|&x| decode(x, PLACES).exp()), 1e-10, 1e-13);
    let values = grid(sealed::LOGISTIC_RANGE);
    let found = among(2, &values, async |circuit, x| circuit.logistic(&x).await).await;
    let twins: [fn(f64) -> f64; 3] = [f64::ln_1p, |e| e / (1.0 + e), |e| e / (1.0 + e) / (1.0 + e)];
    for ((found, twin), error) in found.chunks(values.len()).zip(twins).zip([2e-11, 1e-10, 4e-10]) {
        assert_near(found, values.iter().map(|&x| twin(decode(x, PLACES).exp())), 0.0, error);
    }
}

#[tokio::test]
async fn an_inverse_holds_from_the_identity_to_a_matrix_of_rank_one() {
    let (mut rng, ridge) = (rng(), 0.5f64.powi(sealed::RIDGE_PLACES as i32));
    for (size, spread) in [(1, 1.0), (7, 1e9), (7, 0.0), (24, 1.0), (24, 1e-2), (24, 1e-5), (31, 0.0)] {
        let mut row = |i: usize| -> Vec<f64> {
            let own: Vec<f64> =
                (0..size).map(|j| 1.0 + spread * (f64::from(i == j) + rng.random::<f64>() / size as f64)).collect();
            let length = own.iter().map(|x| x * x).sum::<f64>().sqrt();
            own.iter().map(|x| x / length).collect()
        };
        let rows: Vec<Vec<f64>> = (0..size).map(&mut row).collect();
        let entry = |i: usize, j: usize| {
            rows[i].iter().zip(&rows[j]).map(|(a, b)| a * b).sum::<f64>() + ridge * f64::from(i == j)
        };
        let matrix: Vec<u128> =
            (0..size * size).map(|at| encode(entry(at / size, at % size), sealed::inverse_places(size))).collect();
        let found = among(2, &matrix, async move |circuit, x| circuit.invert(&x, size).await).await;
        for (i, j) in (0..size * size).map(|at| (at / size, at % size)) {
            let product: f64 = (0..size).map(|k| decode(found[i * size + k], sealed::RIDGE_PLACES) * entry(k, j)).sum();
            let error = (product - f64::from(i == j)).abs();
            assert!(error < if spread < 1e-3 { 5e-3 } else { 1e-6 }, "{size}, {spread}: {error}");
        }
    }
}

#[tokio::test]
async fn any_party_can_reorder() {
    let given = words(&integers(100)[..600]);
    for (owner, length) in [(0, 200), (1, 600), (2, 1)] {
        let mut places: Vec<u64> = (0..length as u64).collect();
        places.shuffle(&mut rng());
        let own = places.clone();
        let program = async move |circuit: &mut Circuit<End>, x: Vec<u128>| {
            let order =
                circuit.order(owner, if circuit.member.index == owner { own.clone() } else { vec![0; length] }).await?;
            let once = circuit.reorder(&order, &x).await?;
            circuit.reorder(&order, &once).await
        };
        let twice = |at: usize| given[at - at % length + places[places[at % length] as usize] as usize];
        assert!(among(3, &given, program).await.into_iter().eq((0..600).map(twice)));
    }
}

#[tokio::test]
async fn a_table_gives_all_its_products() {
    const WIDTHS: [usize; 3] = [2, 0, 3];
    const ROWS: usize = 60_000;
    let entry = |j: usize, m: usize| ((m * m * (j + 3) + j) % 2001) as i128 - 1000;
    let weights: Vec<i128> = (0..ROWS).map(|m| entry(9, m)).collect();
    let program = async move |circuit: &mut Circuit<End>, w: Vec<u128>| {
        let own = [0..2, 2..2, 2..5, 5..5][circuit.member.index].clone();
        let table = circuit
            .table(ROWS, &WIDTHS, own.map(|j| (0..ROWS).map(|m| entry(j, m) as u128).collect()).collect())
            .await?;
        let parts = [
            circuit.scores(&table, &w[..5], 0).await?,
            circuit.correlate(&table, &w, 0).await?,
            circuit.weighted(&table, &w, 1..3, 0).await?,
            circuit.gram(&table, &w, [0, 0]).await?,
            circuit.moments(&table, &WIDTHS, 0).await?,
        ];
        Ok(parts.concat())
    };
    let (w, over_rows) = (&weights, |term: &dyn Fn(usize) -> i128| (0..ROWS).map(term).sum::<i128>());
    let mut expected: Vec<i128> = (0..ROWS).map(|m| (0..5).map(|j| entry(j, m) * w[j]).sum()).collect();
    expected.extend((0..5).map(|j| over_rows(&|m| entry(j, m) * w[m])));
    expected.extend((1..3).flat_map(|j| (0..ROWS).map(move |m| entry(j, m) * w[m])));
    expected.extend((0..25).map(|at| over_rows(&|m| entry(at / 5, m) * entry(at % 5, m) * w[m])));
    expected.extend((0..25).map(|at| over_rows(&|m| entry(at / 5, m) * entry(at % 5, m))));
    assert!(among(3, &words(w), program).await == words(&expected));
}
