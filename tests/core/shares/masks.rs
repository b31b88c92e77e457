//! Every word that a party or the helper sends is public by design, or under a mask of its own.
//!
//! A run is repeated with the same data, but with one party's seeds drawn anew. Each secret word of that party must then
//! change by a uniform amount, which no other word shares. So must each word that the helper deals to the label holder.

use chacha20::ChaCha12Rng;
use fdadmm::confidential::{Columns, Member, Shape};
use fdadmm::error::Result;
use fdadmm::loss::Family;
use fdadmm::mpc::{Circuit, Kind, Seeds};
use ndarray::Array2;
use rand::{RngExt, SeedableRng};

use crate::sealed::Study;
use crate::wire::{Run, look_uniform, run, seeds};

const HOLDER: usize = 1;
const HELPER: usize = 3;
/// The label holder's columns end with two targets.
const WIDTHS: [usize; 3] = [40, 4, 3];

/// Exchanges all rows, in two stretches, and a fold. It evaluates the loss on the fold, and then twice on all rows again.
/// It returns what the member learns.
fn confidential(circuit: &Circuit, reach: f64) -> Result<Vec<f64>> {
    let (mut member, index, mut learned) = (Member::new(circuit.clone()), circuit.index, Vec::new());
    if index == HELPER {
        return member.help().map(|_| learned);
    }
    let mut rng = ChaCha12Rng::seed_from_u64(index as u64);
    for rows in [3000, 50] {
        let table = Array2::from_shape_simple_fn((rows, WIDTHS[index]), || rng.random::<f64>());
        let shape = Shape { rows, widths: WIDTHS.to_vec(), targets: 2, is_kept: true };
        let found = member.moments(&Columns::new(table.columns().into_iter().collect())?, shape)?;
        learned.extend(found.into_iter().flat_map(|own| own.correlations));
    }
    let mut x = vec![0.0; WIDTHS[index] - 2 * usize::from(index == HOLDER)];
    x[0] = reach;
    for step in 0..3 {
        let found = member.logistic(&x, 0.0, step < 2)?.expect("scores in range");
        learned.extend(found.gradient.into_iter().chain([found.integral]));
        member.recall()?;
    }
    member.finish().map(|()| learned)
}

/// Whether the secret words of a member change as they should, when a party's seeds are `redrawn`.
fn are_covered(program: &impl Fn(&[Seeds]) -> Run<Vec<f64>>, party: usize, redrawn: Seeds, member: usize) -> bool {
    let mut other = seeds(3);
    other[party] = redrawn;
    let (before, after) = (program(&seeds(3)), program(&other));
    assert!(
        before.results.concat().iter().zip(after.results.concat()).all(|(a, b)| (a - b).abs() < 1e-3),
        "no cancelling"
    );
    // The shares of what is opened add up to it, so the label holder's are under the other parties' masks.
    let counts = |kind: Kind| member != HOLDER || (kind == Kind::Aggregate) == (party != HOLDER);
    let pairs = before.words_of(member, 2000, counts).into_iter().zip(after.words_of(member, 2000, counts));
    let changes: Vec<u64> = pairs.map(|(a, b)| a.wrapping_sub(b)).collect();
    assert!(changes.len() >= 100 || member == HOLDER && party != HOLDER);
    changes.is_empty() || look_uniform(&changes)
}

fn assert_masked(program: impl Fn(&[Seeds]) -> Run<Vec<f64>>) {
    let fresh = Seeds { pads: [77; 32], shares: [78; 32] };
    for (party, member) in [(0, 0), (HOLDER, HOLDER), (0, HOLDER), (2, 2), (0, HELPER), (2, HELPER)] {
        assert!(are_covered(&program, party, fresh, member), "party {party}, member {member}");
    }
    // The check does fail for words whose masks have stayed, although all else has changed.
    assert!(!are_covered(&program, 0, Seeds { pads: seeds(3)[0].pads, ..fresh }, 0));
    assert!(!are_covered(&program, HOLDER, fresh, 0));
    assert!(!are_covered(&program, 0, Seeds { shares: seeds(3)[0].shares, ..fresh }, HELPER));
}

#[test]
fn every_secret_word_of_the_confidential_mode_has_a_mask_of_its_own() {
    assert_masked(|seeds| run(seeds, |circuit| confidential(circuit, 0.5)));
}

#[test]
fn every_secret_word_of_the_sealed_mode_has_a_mask_of_its_own() {
    for family in [Family::Logistic, Family::Cox { is_efron: true }] {
        let study = Study::new(family, 300, 6, [0.0, 1.0]);
        assert_masked(|seeds| run(seeds, |circuit| Ok(study.fit(circuit, 0.01)?.models.remove(0).coefficients)));
    }
}

#[test]
fn only_the_label_holder_learns_anything_in_the_confidential_mode() {
    // A standardized uniform column reaches about 1.8, and each party bounds its scores in steps of eight.
    for (reach, steps) in [(0.1, 3.0), (4.0, 3.0), (6.0, 6.0)] {
        let found = run(&seeds(3), |circuit| confidential(circuit, reach));
        for (member, record) in found.records.iter().enumerate() {
            let public = record.sent.iter().filter(|own| matches!(own.kind, Kind::Seed | Kind::Task | Kind::Shuffle));
            public.for_each(|own| {
                assert!(member == if own.kind == Kind::Seed { HELPER } else { HOLDER } && own.bytes.len() <= 64)
            });
            assert!(
                member == HOLDER
                    || record.shown.is_empty() && found.results[member].iter().all(|&number| number == 0.0)
            );
        }
        for (what, values) in &found.records[HOLDER].shown {
            match *what {
                "bound" => assert_eq!(values, &[steps]),
                "gradient" => assert_eq!(values.len(), 1 + 45),
                "mean loss" => assert_eq!(values.len(), 1),
                "covariances" => assert_eq!(values.len(), 47 * 48 / 2),
                other => assert_eq!((other, values.len()), ("means and deviations", 3 * 47)),
            }
        }
    }
}
