//! The coefficients that an agent works on: its own, or those of a [square factor](Block::square) of its block.

use crate::block::{Block, Rotation};
use crate::error::{Error, Result};
use crate::interrupt::Interrupt;
use crate::network::Network;
use crate::newton::MOST_COLUMNS;
use crate::penalty::Penalty;

/// The factor's copy of a sparse block may have this many entries for each stored one, or that many in all.
const MOST_FILLED: (usize, usize) = (4, 1 << 24);

/// The rounds that a fit is taken to need for each stage and score.
const ROUNDS: usize = 20;
/// A round takes as long for each stored entry as the factor takes for this many products.
const PRODUCTS_PER_ENTRY: usize = 15;

#[derive(Debug)]
pub(super) struct Axes {
    rotation: Option<Rotation>,
    scores: usize,
}

/// Whether the factor saves more than it costs, or is needed to stay within Newton's limit.
fn pays(network: &Network, block: &Block, penalty: &Penalty) -> bool {
    let (rows, columns, couples) = (block.rows().count(), block.columns(), !penalty.others().is_empty());
    // A penalty of zero may be the first stage of any other.
    if columns <= rows || rows > MOST_COLUMNS || !(couples || penalty.is_ridge()) {
        return false;
    } else if couples || !network.settings.in_process && network.settings.newton {
        return rows * columns
            <= (MOST_FILLED.0 * block.stored()).max(if couples { usize::MAX } else { MOST_FILLED.1 });
    }
    // With one score, Newton's method has the kernel, which does as well for a single stage of a smooth loss.
    let (scores, stages) = (network.loss.scores, network.settings.stages);
    let rounds = ROUNDS * (scores * stages - usize::from(network.settings.newton && network.loss.shape.is_smooth()));
    rows * rows * columns <= (PRODUCTS_PER_ENTRY * rounds).saturating_mul(block.stored().saturating_sub(rows * rows))
}

impl Axes {
    pub fn choose<'a>(
        network: &Network,
        block: Block<'a>,
        penalty: Penalty,
        interrupt: &Interrupt,
    ) -> Result<(Self, Block<'a>, Penalty)> {
        let scores = network.loss.scores;
        let fewer = pays(network, &block, &penalty).then(|| penalty.by_length(scores * block.rows().count()));
        let Some(penalty) = fewer.flatten() else { return Ok((Self { rotation: None, scores }, block, penalty)) };
        let (block, rotation) = block.square(interrupt)?;
        Ok((Self { rotation: Some(rotation), scores }, block, penalty))
    }

    /// That of a later stage.
    pub fn penalty(&self, penalty: Penalty) -> Result<Penalty> {
        let Some(rotation) = &self.rotation else { return Ok(penalty) };
        let refusal = || Error::Invalid("the penalties of a path must differ only in their weights".into());
        penalty.by_length(self.scores * rotation.sizes.1).ok_or_else(refusal)
    }

    /// Turns each score's coefficients. What follows them stays, and so does a vector that is too short.
    fn turn(&self, values: Vec<f64>, width: usize, turn: impl Fn(&[f64]) -> Vec<f64>) -> Vec<f64> {
        let Some((own, rest)) = values.split_at_checked(self.scores * width) else { return values };
        own.chunks(width).flat_map(turn).chain(rest.iter().copied()).collect()
    }

    /// From the block's coefficients to those that the agent works on.
    pub fn inward(&self, x: Vec<f64>) -> Vec<f64> {
        let Some(rotation) = &self.rotation else { return x };
        self.turn(x, rotation.sizes.0, |x| rotation.narrow(x))
    }

    pub fn outward(&self, z: Vec<f64>) -> Vec<f64> {
        let Some(rotation) = &self.rotation else { return z };
        self.turn(z, rotation.sizes.1, |z| rotation.widen(z))
    }
}
