//! Every word that a party or the helper sends is public by design, or under a mask of its own.
//!
//! A run is repeated with the same data and seeds, but one kind of mask drawn anew. A word under that mask must then change
//! by a uniform amount, which no other word shares. The module is compiled here, since only then can a mask be tampered with.

#[allow(dead_code, unused_imports)]
#[path = "../../src/shares/mod.rs"]
mod shares;
mod wire;

use std::cell::RefCell;
use std::collections::{HashSet, VecDeque};
use std::rc::Rc;

use error::Result;
use fdadmm::{block, error, linalg};
use ndarray::Array2;
use rand::{RngExt, SeedableRng};
use shares::tampering::TAMPERED;
use shares::{Cast, Columns, Kind, Mask, Party, Shape};
use tokio::task::{LocalSet, spawn_local};
use wire::{End, Message, Network};

const CAST: Cast = Cast { parties: 3, holder: 1 };
const HELPER: usize = 3;
/// The label holder's columns end with two targets.
const WIDTHS: [usize; 3] = [40, 4, 3];
const MASKS: [Mask; 8] = [
    Mask::Columns,
    Mask::Covariances,
    Mask::Bounds,
    Mask::Scores,
    Mask::Series,
    Mask::Sigmoids,
    Mask::Dealt,
    Mask::Sums,
];

/// Exchanges all rows, in two chunks, and a fold. It evaluates the loss on the fold, and then twice on all rows again.
/// Returns what the label holder learns.
async fn take_part(mut wire: End, reach: f64) -> Result<Vec<f64>> {
    let (index, mut learned) = (wire.0, Vec::new());
    let mut rng = chacha20::ChaCha12Rng::seed_from_u64(index as u64);
    let mut party = Party::join(&mut wire, CAST, index).await?;
    for rows in [2100, 50] {
        let table = Array2::from_shape_simple_fn((rows, WIDTHS[index]), || rng.random::<f64>());
        let (columns, shape) =
            (Columns::new(table.columns().into_iter().collect())?, Shape { rows, widths: WIDTHS.to_vec(), targets: 2 });
        learned.extend(
            party.moments(&mut wire, &columns, shape, true).await?.into_iter().flat_map(|own| own.correlations),
        );
    }
    let mut x = vec![0.0; WIDTHS[index] - 2 * usize::from(index == CAST.holder)];
    x[0] = reach;
    for step in 0..3 {
        let found = party.logistic(&mut wire, &x, 0.0, step < 2).await?.expect("scores in range");
        learned.extend(found.gradient.into_iter().chain([found.integral]));
        party.recall(&mut wire);
    }
    party.finish(&mut wire);
    Ok(learned)
}

async fn run(redrawn: Option<Mask>, omitted: Option<Mask>, reach: f64) -> ([Vec<Message>; 6], Vec<f64>) {
    TAMPERED.set((redrawn, omitted));
    let network = Rc::new(RefCell::new(Network::default()));
    let all = async {
        let [first, holder, last] = [0, 1, 2].map(|index| spawn_local(take_part(End(index, network.clone()), reach)));
        shares::deal_from(&mut End(HELPER, network.clone()), CAST, vec![[1; 4], [2; 4], [3; 4]]).await.unwrap();
        for other in [first, last] {
            assert!(other.await.unwrap().unwrap().iter().all(|&number| number == 0.0));
        }
        holder.await.unwrap().unwrap()
    };
    let learned = LocalSet::new().run_until(all).await;
    assert!(network.borrow().queues.values().all(VecDeque::is_empty));
    (network.take().sent, learned)
}

/// The words of a sender's messages that must be secret, each with the mask that should cover it.
fn secrets(sender: usize, messages: &[Message]) -> Vec<(Mask, u64)> {
    let (width, mut found) = (WIDTHS.iter().sum::<usize>(), Vec::new());
    let mut opened =
        std::iter::repeat_n(Mask::Columns, 3).chain([Mask::Scores, Mask::Series, Mask::Sigmoids].into_iter().cycle());
    let (mut exchanges, owner) =
        (0, |column: usize| usize::from(column >= WIDTHS[0]) + usize::from(column >= WIDTHS[0] + WIDTHS[1]));
    let mut awaits_sums = false;
    for Message { to, kind, words } in messages {
        let (mask, secret) = match kind {
            Kind::Seed | Kind::Task => {
                assert!(sender == if *kind == Kind::Seed { HELPER } else { CAST.holder } && words.len() <= 6);
                continue;
            }
            Kind::Masked => {
                let mask = opened.next().unwrap();
                awaits_sums = mask != Mask::Columns;
                (mask, words.clone())
            }
            Kind::Dealt => (if words.len() == 1 { Mask::Bounds } else { Mask::Dealt }, words.clone()),
            Kind::Aggregate if exchanges < 2 => {
                exchanges += 1;
                // A party's own moments follow its terms, and the helper's matrix has zeros but between two parties.
                let is_term = |at: usize| match sender {
                    HELPER => owner(at / width) < owner(at % width),
                    _ => at < WIDTHS[sender] * (width - WIDTHS[sender]),
                };
                let rest: Vec<_> = (0..words.len()).filter(|&at| !is_term(at)).collect();
                assert!(if sender == HELPER {
                    rest.iter().all(|&at| words[at] == 0)
                } else {
                    rest.len() == WIDTHS[sender] * (3 + WIDTHS[sender])
                });
                (Mask::Covariances, (0..words.len()).filter(|&at| is_term(at)).map(|at| words[at]).collect())
            }
            Kind::Aggregate if sender == HELPER || std::mem::take(&mut awaits_sums) => (Mask::Sums, words.clone()),
            Kind::Aggregate => (Mask::Bounds, words.clone()),
            Kind::Shuffle => unreachable!("only the sealed mode reorders"),
        };
        assert!(*kind == Kind::Masked || to == &[CAST.holder]);
        found.extend(secret.into_iter().map(|word| (mask, word)));
    }
    found
}

/// Whether `mask` covers its words. `others` has the changes of those that were looked at before.
async fn covers(mask: Mask, omitted: Option<Mask>, others: &mut HashSet<u64>) -> bool {
    let ((before, learned), (after, again)) = (run(None, omitted, 0.5).await, run(Some(mask), omitted, 0.5).await);
    assert!(learned.iter().zip(again).all(|(a, b)| (a - b).abs() < 1e-6), "{mask:?} does not cancel");
    let pairs =
        (0..4).flat_map(|sender| secrets(sender, &before[sender]).into_iter().zip(secrets(sender, &after[sender])));
    let changes: Vec<u64> = pairs.filter(|(a, _)| a.0 == mask).map(|(a, b)| a.1.wrapping_sub(b.1)).collect();
    let is_fair = |bit: u32| {
        let ones = changes.iter().filter(|&change| change >> bit & 1 == 1).count() as f64;
        (2.0 * ones - changes.len() as f64).abs() < 5.0 * (changes.len() as f64).sqrt()
    };
    assert!(changes.len() >= 10);
    let mut is_new =
        |&change: &u64| change.min(change.wrapping_neg()) > 1 << 24 && others.insert(change.min(change.wrapping_neg()));
    changes.iter().all(&mut is_new) && (0..64).all(is_fair)
}

#[tokio::test]
async fn every_secret_word_has_a_mask_of_its_own() {
    let mut changes = HashSet::new();
    for mask in MASKS {
        assert!(covers(mask, None, &mut changes).await, "{mask:?}");
    }
}

#[tokio::test]
async fn that_test_fails_without_any_one_kind_of_mask() {
    for mask in MASKS {
        assert!(!covers(mask, Some(mask), &mut HashSet::new()).await, "{mask:?}");
    }
}

#[tokio::test]
async fn each_party_bounds_its_scores_in_steps_of_eight() {
    // A standardized uniform column reaches about 1.8. Without their pads, the bounds are there to read.
    for (reach, steps) in [(0.1, 1), (4.0, 1), (6.0, 2)] {
        let (sent, _) = run(None, Some(Mask::Bounds), reach).await;
        assert!(secrets(0, &sent[0]).iter().all(|&(mask, word)| mask != Mask::Bounds || word == steps));
    }
}
