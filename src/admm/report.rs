//! The scalars that travel along the spanning tree. Every field adds up over rows and over agents.

use crate::sums::sums;

pub(super) const LONGEST_MEMORY: usize = 60;

sums! {
    /// Summed once, before the first round: the scale of the problem, as the label holders see it.
    Survey {
        natural_step,
        /// The loss when all coefficients are zero.
        null_loss,
        /// The squared norm of the predictions that the loss would like best.
        spread,
    }
}

sums! {
    /// Summed after each round. Vectors are reported by their squared norms, and `products` holds those that
    /// [`Plan::differences`](super::Plan::differences) asks for.
    Report {
        /// The change of the state, in the norm in which a round is firmly non-expansive.
        residual,
        /// The parts of the gap between `Σ Aᵢxᵢ` and the predictions that the loss was given.
        primal,
        /// The graph Laplacian of the multipliers.
        disagreement,
        /// The gap between a multiplier and the loss's own subgradient.
        loss_gap,
        multiplier,
        /// The vectors whose rounding errors enter `v`.
        magnitude,
        product,
        objective,
        local_error,
        /// Counts of agents: see [`Shortfall`](crate::local::Shortfall).
        unscanned,
        changed,
        /// The agents whose penalty keeps their coefficients from growing.
        restrained,
        /// The way from the landmark.
        moved_u,
        moved_v,
        moved_z,
        moved_multiplier,
        /// The agents with a coefficient that their penalty lets grow without end.
        unrestrained,
        /// The way from the milestone: of the predictions where the loss fades along it, and of the other predictions
        /// and the coefficients that a penalty holds back.
        travel,
        resistance,
        /// The rows that have gone far on that way, where the loss fades.
        runaways,
        /// This round's difference of residuals times its residual.
        alignment,
    }
    largest {
        /// How freely the penalty lets `Aᵢxᵢ` move: see [`Penalty::looseness`](crate::penalty::Penalty::looseness).
        quadratic_looseness,
        linear_looseness,
    }
    list { products: LONGEST_MEMORY }
}

impl Report {
    /// Whether it can come from finite iterates. Only the objective and the bounds on errors may then be infinite.
    pub fn is_sound(mut self) -> bool {
        let ([a, b], [c, d]) = (&mut self.quadratic_looseness.0, &mut self.linear_looseness.0);
        for bound in [&mut self.objective, &mut self.local_error, a, b, c, d] {
            *bound = if *bound == f64::INFINITY { 0.0 } else { *bound };
        }
        self.places().all(|number| number.is_finite())
    }
}
