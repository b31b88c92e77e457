//! Chooses the keys. Each next one finds the most further pairs for the false ones that it would add.
//!
//! What a key finds is counted on made-up pairs of records of one person, with the slips and changes that are usual and
//! the gaps that the files have. What it joins falsely follows from its repeats within the files.

use chacha20::ChaCha12Rng;
use rand::{RngExt, SeedableRng};

use super::scheme::{Key, Role, Scheme, forms_of};
use crate::error::{Result, require_length};

/// The made-up pairs, in words of 64.
const WORDS: usize = 256;
const MOST_CHOSEN: usize = 24;
/// A key must find this share of the pairs that no earlier one has found.
const LEAST_GAIN: f64 = 0.0015;
/// The work of one more key counts as this share of false pairs.
const PRICE: f64 = 1e-4;
/// Risk counts to this power. The safe keys then come first, and still count if the vote drops the risky ones.
const AVERSION: f64 = 1.5;
/// No keys are added once their shares of false pairs, taken one by one, add up to this.
const MOST_RISK: f64 = 0.03;
/// The share of the people who have moved, and of the records that are that many times worse than the others.
const MOVED: f64 = 0.1;
const CARELESS: (f64, f64) = (0.25, 3.0);

/// The chances that a field is wholly different, that it has a slip, and that a part survives the slip.
fn flaws(role: Role) -> [f64; 3] {
    match role {
        Role::Given => [0.015, 0.06, 0.55],
        Role::Family => [0.04, 0.05, 0.55],
        Role::Birth => [0.01, 0.025, 0.33],
        Role::Sex => [0.02, 0.0, 0.0],
        Role::Postcode => [0.01, 0.04, 0.45],
        Role::Address => [0.02, 0.1, 0.55],
        Role::Email | Role::Phone => [0.15, 0.0, 0.0],
        Role::Code => [0.08, 0.0, 0.0],
    }
}

impl Scheme {
    /// For each form, the made-up pairs that agree in it. `filled` has the shares of the rows that have each form.
    fn agreements(&self, filled: &[f64]) -> Vec<[u64; WORDS]> {
        let (mut stream, mut agreements) = (ChaCha12Rng::seed_from_u64(0), vec![[0; WORDS]; self.forms]);
        for pair in 0..64 * WORDS {
            let mut happens = |chance: f64| stream.random::<f64>() < chance;
            let (has_moved, factor) = (happens(MOVED), if happens(CARELESS.0) { CARELESS.1 } else { 1.0 });
            for field in &self.fields {
                let ([differs, slips, survives], share) = (flaws(field.role), filled[field.first]);
                let is_home = matches!(field.role, Role::Postcode | Role::Address);
                if has_moved && is_home || !happens(share * share) || happens(factor * differs) {
                    continue;
                }
                let has_slip = happens(factor * slips);
                for form in forms_of(field.forms()) {
                    let agrees = form == field.first || happens((filled[form] / share).powi(2));
                    let agrees = agrees && (!has_slip || form != field.first && happens(survives));
                    agreements[form][pair / 64] |= u64::from(agrees) << (pair % 64);
                }
            }
        }
        agreements
    }

    /// The keys, from the safest on, given the sum of all files' [`super::Fields::census`].
    pub fn choose(&self, census: &[f64]) -> Result<Vec<Key>> {
        let candidates = self.candidates();
        require_length("the census", census.len(), 2 + self.forms + candidates.len())?;
        let (rows, (filled, repeats)) = (census[0], census[2..].split_at(self.forms));
        let agreements = self.agreements(&filled.iter().map(|count| count / rows).collect::<Vec<_>>());
        let found_by = |key: Key, among: &[u64; WORDS]| -> [u64; WORDS] {
            forms_of(key).fold(*among, |pairs, form| std::array::from_fn(|at| pairs[at] & agreements[form][at]))
        };
        let (mut keys, mut missed, mut spent) = (Vec::new(), [u64::MAX; WORDS], 0.0);
        while keys.len() < MOST_CHOSEN && spent < MOST_RISK {
            // If half of the rows match, the false pairs are to the true ones as half of the repeats are to the rows.
            let judged = candidates.iter().zip(repeats).map(|(&key, count)| {
                let found: u32 = found_by(key, &missed).iter().map(|word| word.count_ones()).sum();
                (key, f64::from(found) / (64 * WORDS) as f64, count / rows / 2.0)
            });
            let worth = |&(_, gain, risk): &(Key, f64, f64)| gain / libm::pow(risk + PRICE, AVERSION);
            let useful = judged.filter(|&(_, gain, risk)| keys.is_empty() || gain >= LEAST_GAIN.max(risk));
            let Some((key, _, risk)) = useful.max_by(|a, b| worth(a).total_cmp(&worth(b))) else { break };
            let found = found_by(key, &missed);
            missed.iter_mut().zip(found).for_each(|(left, found)| *left &= !found);
            keys.push(key);
            spent += risk;
        }
        Ok(keys)
    }
}
