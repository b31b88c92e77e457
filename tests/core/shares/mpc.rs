//! Each operation on shares against plain arithmetic, over its whole range, and with no word sent unmasked.

use std::ops::Range;

use chacha20::ChaCha12Rng;
use fdadmm::mpc::{Circuit, Function, Iteration, MOST_DIGITS, PLACES, Shared, Table, WIDEST, power_of_two, triangle};
use futures_util::future::join_all;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::wire::{Run, look_uniform, run, seeds};

fn rng() -> ChaCha12Rng {
    ChaCha12Rng::seed_from_u64(7)
}

/// Runs a program on the first party's values, so that all other shares are zero and any unmasked word stands out.
fn counted(
    parties: usize,
    values: &[f64],
    places: i32,
    program: impl AsyncFn(Shared) -> Shared + Sync,
) -> Run<Vec<f64>> {
    let found = run(&seeds(parties), |circuit: &Circuit| {
        let shares = circuit.summed(values.iter().map(|&value| if circuit.index == 0 { value } else { 0.0 }), places);
        circuit.run(async { circuit.reveal("result", &program(shares).await, Some(0)).await })
    });
    assert!(found.results[1..].iter().flatten().all(|&value| value == 0.0));
    assert!(found.records[1..].iter().all(|own| own.shown.is_empty()));
    assert!(look_uniform(&(0..=parties).flat_map(|member| found.secret_words(member, 500)).collect::<Vec<_>>()));
    found
}

fn among(parties: usize, values: &[f64], places: i32, program: impl AsyncFn(Shared) -> Shared + Sync) -> Vec<f64> {
    counted(parties, values, places, program).results.remove(0)
}

/// Whole numbers of both signs and all sizes below `2^bits`, with the edges.
fn integers(bits: i32) -> Vec<f64> {
    let (mut rng, edges) =
        (rng(), (0..bits).flat_map(|k| [1.0, 2.0 - f64::EPSILON, 1.0 + f64::EPSILON].map(|own| own * power_of_two(k))));
    let random = (0..8 * bits).map(|k| rng.random::<f64>() * power_of_two(bits - k / 8));
    edges.chain(random).flat_map(|value| [value.floor(), -value.floor()]).chain([0.0; 50]).collect()
}

/// Evenly spaced, with both ends.
fn grid(range: Range<f64>) -> Vec<f64> {
    let exact = |value: f64| (value * power_of_two(20)).round() * power_of_two(-20);
    (0..=3000).map(|at| exact(range.start + (range.end - range.start) * f64::from(at) / 3000.0)).collect()
}

#[track_caller]
fn assert_near(found: &[f64], expected: impl IntoIterator<Item = f64>, relative: f64, absolute: f64) {
    let errors =
        found.iter().zip(expected).map(|(found, own)| ((found - own).abs() / (relative * own.abs() + absolute), own));
    let (worst, at) = errors.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
    assert!(worst <= 1.0, "{worst} times the error of {relative:e} and {absolute:e}, at {at:e}");
}

#[test]
fn a_truncation_errs_by_less_than_one_without_bias() {
    let values = integers(126);
    for shift in [1, 44, 64, 100] {
        let found = among(2, &values, 0, async |x| x.shifted(-shift).at(0).await);
        for (&found, exact) in found.iter().zip(values.iter().map(|value| value * power_of_two(-shift))) {
            assert!(found == exact.floor() || found == exact.ceil(), "{exact} with {shift} places");
        }
    }
    let quarters = among(3, &[0.25; 4000], 2, async |x| x.at(0).await);
    assert!((quarters.iter().sum::<f64>() - 1000.0).abs() < 120.0);
    let values = grid(-100.0..100.0);
    assert!(
        among(3, &values, PLACES, async |x| x.nearest().await).into_iter().eq(values.iter().map(|x| (x + 0.5).floor()))
    );
}

#[test]
fn products_are_exact_among_few_parties_and_many() {
    let mut values = integers(22).repeat(22)[..10_800].to_vec();
    values.shuffle(&mut rng());
    for parties in [2, 3, 5] {
        let found = among(parties, &values, 0, async |x| x.times(&x.slice(0..90)).await);
        assert!(found.iter().enumerate().all(|(at, &found)| found == values[at] * values[at % 90]));
        // Both factors come from narrow rings, and so have carries.
        for ring in [48, 64, WIDEST] {
            let found = among(parties, &values, 0, async |x| {
                let (x, y) = (x.narrowed(0, 22).mask_in(0, ring).await, (x + 1).narrowed(0, 23).mask_in(0, ring).await);
                x.times(&y)
            });
            assert!(found.iter().zip(&values).all(|(&found, x)| found == x * (x + 1.0)));
        }
        let found = among(parties, &values, 0, async |x| {
            let (x, y) = (x.narrowed(0, 22).mask_exactly(0, WIDEST).await, x.slice(0..675).mask().await);
            Shared::concat([&x.cross(&y, 225), &y.gram(225, WIDEST)])
        });
        let inner = |(i, j): (usize, usize)| (0..225).map(|k| values[225 * i + k] * values[225 * j + k]).sum::<f64>();
        assert!(found.into_iter().eq((0..144).map(|at| (at / 3, at % 3)).chain(triangle::pairs(3)).map(inner)));
    }
}

#[test]
fn signs_are_exact_but_for_the_bits_that_a_coarse_one_skips() {
    let values = integers(126);
    let found = among(3, &values, 0, async |x| x.is_negative().await.mask().await.shares);
    assert!(found.iter().zip(&values).all(|(&bit, &value)| bit == f64::from(value < 0.0)));
    let values: Vec<f64> = integers(40).iter().map(|own| own * power_of_two(-30)).collect();
    let found = among(8, &values, PLACES, async |x| x.is_below([0.5], 12, 11).await[0].mask().await.shares);
    assert!(
        found.iter().zip(&values).all(|(&bit, &x)| bit == f64::from(x < 0.5) || (x - 0.5).abs() < power_of_two(-11))
    );
    let found = among(2, &values, PLACES, async |x| x.clamped(0.75, 27, 10, 64).await);
    assert_near(&found, values.iter().map(|x| x.clamp(-0.75, 0.75)), 0.0, power_of_two(-24));
    for (count, negative) in [(1, 0), (1, 1), (7, 3), (7, 7), (32, 31), (32, 32), (100, 64), (100, 100)] {
        let values: Vec<f64> = (0..count).map(|at| -f64::from(at == negative)).collect();
        let found = among(2, &values, 0, async |x| Shared::none_negative(&[x]).await.mask().await.shares);
        assert_eq!(found, [f64::from(negative == count)]);
    }
}

#[test]
fn roots_reciprocals_and_logarithms_hold_at_every_size() {
    use Function::{InverseRoot, Logarithm, Reciprocal, Root};
    let twin = |function, x: f64| match function {
        Root => x.sqrt(),
        InverseRoot => x.sqrt().recip(),
        Reciprocal => x.recip(),
        Logarithm => x.ln(),
    };
    for (places, low, high, functions) in
        [(88, -70, 37, [Root, Logarithm, InverseRoot]), (44, -36, 36, [Reciprocal, Root, Logarithm])]
    {
        let values = integers(places + high).into_iter().map(|own| own * power_of_two(-places));
        let values: Vec<f64> = values.filter(|&value| value >= power_of_two(low)).collect();
        for digits in [8, 12, 16, 20, 26, 32, MOST_DIGITS] {
            let error = if digits == MOST_DIGITS { 2e-12 } else { power_of_two(1 - digits) };
            for (at, function) in functions.into_iter().enumerate() {
                let program = async |x: Shared| x.powers_in(low..high, functions, digits, WIDEST).await[at].clone();
                let (found, absolute) =
                    (among(2, &values, places, program), if function == Logarithm { error } else { 3e-13 });
                assert_near(&found, values.iter().map(|&value| twin(function, value)), error, absolute);
            }
        }
    }
}

#[test]
fn the_exponential_and_the_logistic_function_hold_everywhere() {
    let values = [grid(-40.0..15.4), grid(-1e8..-40.0)].concat();
    for (digits, relative, absolute) in [(MOST_DIGITS, 1e-10, 1e-13), (20, power_of_two(-20), power_of_two(-25))] {
        let found = among(2, &values, PLACES, async |x| x.exp(digits).await.0);
        assert_near(&found, values.iter().map(|x| x.exp()), relative, absolute);
    }
    assert_eq!(among(2, &[15.0, 17.0, 1e8, -1e8], PLACES, async |x| x.exp(20).await.1), [2.0]);
    let values = [grid(-40.0..40.0), grid(-1e3..1e3)].concat();
    let twins: [fn(f64) -> f64; 3] =
        [|x| x.max(0.0) + (-x.abs()).exp().ln_1p(), |x| 1.0 / (1.0 + (-x).exp()), |x| 0.5 / (1.0 + x.cosh())];
    for digits in [14, 18, 22, 26, 31, MOST_DIGITS] {
        let found = among(2, &values, PLACES, async |x| {
            let found = x.logistic(digits, WIDEST).await;
            Shared::concat([&found.value, &found.slope, &found.curvature])
        });
        let errors = if digits == MOST_DIGITS {
            [3e-11, 1e-10, 4e-10]
        } else {
            [3.0, 4.0, 16.0].map(|own| own * power_of_two(-digits))
        };
        for ((found, twin), error) in found.chunks(values.len()).zip(twins).zip(errors) {
            assert_near(found, values.iter().map(|&x| twin(x)), 0.0, error);
        }
    }
}

#[test]
fn an_inverse_holds_from_the_identity_to_a_matrix_of_rank_one() {
    let mut rng = rng();
    for (size, spread, is_quick) in [
        (1, 1.0, false),
        (7, 1e9, true),
        (7, 0.0, false),
        (24, 1.0, true),
        (24, 1e-2, false),
        (24, 1e-5, false),
        (31, 0.0, false),
    ] {
        let mut row = |i: usize| -> Vec<f64> {
            let own: Vec<f64> =
                (0..size).map(|j| 1.0 + spread * (f64::from(i == j) + rng.random::<f64>() / size as f64)).collect();
            let length = own.iter().map(|x| x * x).sum::<f64>().sqrt();
            own.iter().map(|x| x / length).collect()
        };
        let (rows, ridge): (Vec<Vec<f64>>, _) =
            ((0..size).map(&mut row).collect(), power_of_two(if is_quick { -13 } else { -33 }));
        let entry = |(i, j): (usize, usize)| {
            rows[i].iter().zip(&rows[j]).map(|(a, b)| a * b).sum::<f64>() + ridge * f64::from(i == j)
        };
        let matrix: Vec<f64> = triangle::pairs(size).map(entry).collect();
        let found = among(2, &matrix, 56, async |x| {
            let start = x.circuit.held((0..size * size).map(|at| f64::from(at % (size + 1) == 0) / 32.0), 33);
            Iteration { size, least: ridge / 64.0, error: 1e-8, is_quick }.solve(&x.shifted(-5), &start, 33).await.0
        });
        for (i, j) in (0..size * size).map(|at| (at / size, at % size)) {
            let error = ((0..size).map(|k| found[i * size + k] * entry((k, j))).sum::<f64>() - f64::from(i == j)).abs();
            assert!(
                error
                    < if spread < 1e-3 {
                        5e-3
                    } else if is_quick {
                        1e-5
                    } else {
                        1e-6
                    },
                "{size}, {spread}: {error}"
            );
        }
    }
}

#[test]
fn any_party_can_reorder() {
    let given = &integers(100)[..600];
    for (owner, length) in [(0, 200), (1, 600), (2, 1)] {
        let mut positions: Vec<u32> = (0..length as u32).collect();
        positions.shuffle(&mut rng());
        let found = among(3, given, 0, async |x| {
            let order = x
                .circuit
                .order(owner, if x.circuit.index == owner { positions.clone() } else { vec![0; length] })
                .await;
            order.apply(&order.apply(&x, |same| same).await, |same| same).await
        });
        let twice = |at: usize| given[at - at % length + positions[positions[at % length] as usize] as usize];
        assert!(found.into_iter().eq((0..600).map(twice)));
    }
}

#[test]
fn a_table_gives_all_its_products_whether_or_not_anybody_holds_it() {
    const ROWS: usize = 30_000;
    let entry = |j: usize, m: usize| ((m * m * (j + 3) + j) % 2001) as f64 - 1000.0;
    let given: Vec<f64> = [9, 0, 1, 2, 3, 4].into_iter().flat_map(|j| (0..ROWS).map(move |m| entry(j, m))).collect();
    let (w, over_rows) = (&given[..ROWS], |term: &dyn Fn(usize) -> f64| (0..ROWS).map(term).sum::<f64>());
    let mut expected: Vec<f64> = (0..ROWS).map(|m| (0..5).map(|j| entry(j, m) * w[j]).sum()).collect();
    expected.extend((0..5).map(|j| over_rows(&|m| entry(j, m) * w[m])));
    expected.extend((1..3).flat_map(|j| (0..ROWS).map(move |m| entry(j, m) * w[m])));
    expected.extend(
        triangle::pairs(5).map(|(i, j)| over_rows(&|m| entry(i, m) * entry(j, m) * w[m])).collect::<Vec<_>>().repeat(2),
    );
    expected.extend(triangle::pairs(5).map(|(i, j)| over_rows(&|m| entry(i, m) * entry(j, m))));
    for (widths, is_held) in [(&[2, 0, 3][..], true), (&[1, 2, 1, 1], true), (&[2, 0, 3], false), (&[5, 0], false)] {
        let found = among(widths.len(), &given, 0, async |x| {
            let (circuit, w) = (&x.circuit, x.slice(0..ROWS).mask().await);
            let own = |j: usize, rows: Range<usize>| {
                rows.map(|m| entry(widths[..circuit.index].iter().sum::<usize>() + j, m) as i64).collect()
            };
            let table: Table<u128> = match is_held {
                true => Table::open(circuit, ROWS, widths, 0, own).await,
                false => Table::from_shares(&x.slice(ROWS..6 * ROWS), ROWS).await,
            };
            let (wide, narrow) = (table.gram::<u128>(&w, 0).await, table.gram::<u64>(&w, 0).await.at(0).await);
            let (scores, weighted) = (table.scores(&w.gather(0..5)), table.weighted(&w, 1..3));
            Shared::concat([&scores, &table.correlate(&w), &weighted, &wide, &narrow, &table.moments()])
        });
        assert!(found == expected, "{widths:?}, {is_held}");
    }
}

#[test]
fn independent_operations_share_their_trips() {
    let chain =
        async |x: &Shared| x.exp(20).await.0.power(-8..8, Function::Root).await.is_negative().await.mask().await.shares;
    let trips = |count: usize| {
        counted(3, &[1.0, 2.0], PLACES, async |x| Shared::concat(&join_all((0..count).map(|_| chain(&x))).await))
            .trips()
    };
    assert_eq!(trips(1), trips(40));
    assert_eq!(counted(3, &[1.0], PLACES, async |x| x.times(&x).await).trips(), 3);
}
