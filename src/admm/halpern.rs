//! Restarted Halpern iteration on the reflected round, for losses with kinks, where Anderson's method stalls.
//!
//! Round `k` of an epoch starts from the last reflection, drawn `1 / (k + 1)` of the way back to the epoch's anchor.

use super::{Plan, Report};

#[derive(Clone, Debug, Default)]
pub(super) struct Halpern {
    anchor: usize,
    /// The rounds of this epoch.
    age: usize,
    /// Squared residuals.
    first: f64,
    last: f64,
    spent: bool,
}

impl Halpern {
    /// Begins an epoch at a slot.
    pub fn reset(&mut self, anchor: usize) {
        *self = Self { anchor, ..Self::default() };
    }

    pub fn observe(&mut self, report: &Report, round: usize) {
        if self.age == 0 {
            self.first = report.residual;
        }
        self.age += 1;
        let progress = (report.residual / self.first).sqrt();
        let stalled = progress <= 0.8 && report.residual > self.last;
        let long = self.age as f64 >= 0.36 * round as f64;
        self.spent = self.age >= 5 && (progress <= 0.2 || stalled || long);
        self.last = report.residual;
    }

    /// Whether the next round should be the epoch's last.
    pub fn is_spent(&self) -> bool {
        self.spent
    }

    pub fn plan(&self, plan: &mut Plan, relaxation: f64) {
        (plan.output, plan.relaxation) = (usize::from(self.anchor == 0), relaxation);
        plan.remember = false;
        plan.start_from(if self.age == 0 { self.anchor } else { plan.output });
        if self.age > 0 {
            plan.mix.push((self.anchor, (self.age as f64 + 1.0).recip()));
        }
    }
}
