use crate::local::Scan;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Steps {
    /// ρ, the pull between neighbours.
    pub rho: f64,
    /// σ, the step of the loss's proximal map.
    pub sigma: f64,
}

/// What every agent does in the next round.
///
/// An agent keeps the results of earlier rounds in numbered slots. A round starts from a combination of them, which
/// covers the plain iteration, Anderson's extrapolation and Halpern's anchoring alike.
#[derive(Clone, Debug)]
pub struct Plan {
    pub steps: Steps,
    /// First rebuild slot 0 from the landmark, with these steps.
    pub restart: bool,
    /// Slots and their factors.
    pub mix: Vec<(usize, f64)>,
    /// The slot for the result.
    pub output: usize,
    /// How far to go: 1 is the round's own step, and 2 its reflection.
    pub relaxation: f64,
    /// Keep this round's residual.
    pub remember: bool,
    /// Stored differences of residuals, whose products with this round's difference are wanted. The last one is where
    /// this round's goes.
    pub differences: Vec<usize>,
    /// Report the way from the landmark to this round's result, which becomes the new landmark.
    pub landmark: bool,
    /// Report the way from the [milestone](super::escape) to this round's result, which becomes the new milestone.
    pub milestone: bool,
    /// Report the objective.
    pub evaluate: bool,
    pub scan: Scan,
    /// For iterative local solvers, relative to the multiplier.
    pub accuracy: f64,
    /// For models of a penalty, in units of the objective.
    pub slack: f64,
}

impl Plan {
    pub(super) fn first(steps: Steps, memory: usize) -> Self {
        let mut plan = Self {
            steps,
            restart: true,
            mix: Vec::with_capacity(memory + 2),
            output: 0,
            relaxation: 1.0,
            remember: false,
            differences: Vec::with_capacity(memory + 1),
            landmark: false,
            milestone: false,
            evaluate: true,
            scan: Scan::Exhaustive,
            accuracy: 0.0,
            slack: 0.0,
        };
        plan.start_from(0);
        plan
    }

    pub(super) fn start_from(&mut self, slot: usize) {
        self.mix.clear();
        self.mix.push((slot, 1.0));
        self.differences.clear();
    }
}
