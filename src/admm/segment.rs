//! An agent's state on a run of rows, and the row-by-row half of a round.
//!
//! The state is `(u, v, h)`. The local step fits `target = v − 2ρ·u + w·h` and gives `μ = (A·x − target) / scale`.
//! With `Λ` the graph Laplacian, the next state is
//!
//! ```text
//! u = κ·d·μ − Λμ / 2        v = v + ρ·Λμ        h = z − lead·μ
//! ```
//!
//! where `z` is the loss's answer to `μ`. For a quadratic loss `h` is the constant `y` and is not stored.

use std::ops::Range;

use super::escape::runs_away;
use super::role::{Form, Gains, Role};
use super::{Plan, Report};
use crate::block::{TILE, chunks};
use crate::error::{Result, require_length};
use crate::linalg::{Buffer, axpy, dot, squared_norm, vectorized, zeros};

/// Slots, differences of residuals and the last residual. Each is stored tile by tile, with `u`, `v` and `h` of a tile
/// next to each other.
#[derive(Debug, Default)]
struct Store {
    values: Buffer,
    parts: usize,
    rows: Range<usize>,
}

impl Store {
    const RESIDUAL: usize = 0;

    fn slot(k: usize) -> usize {
        1 + 2 * k
    }

    fn difference(k: usize) -> usize {
        2 + 2 * k
    }

    fn span(&self, vector: usize, tile: &Range<usize>) -> Range<usize> {
        let first = self.parts * (vector * self.rows.len() + tile.start - self.rows.start);
        first..first + self.parts * tile.len()
    }

    fn get(&self, vector: usize, tile: &Range<usize>) -> &[f64] {
        &self.values[self.span(vector, tile)]
    }

    fn get_mut(&mut self, vector: usize, tile: &Range<usize>) -> &mut [f64] {
        let span = self.span(vector, tile);
        &mut self.values[span]
    }
}

/// The rows in flight between sending and receiving: one tile when rounds are streamed, or else all.
#[derive(Debug, Default)]
pub(super) struct Window {
    pub rows: Range<usize>,
    state: Buffer,
    pub target: Buffer,
    pub product: Buffer,
    z: Buffer,
}

#[derive(Debug, Default)]
pub struct Segment {
    store: Store,
    /// `u` and `v`, and for a tracked loss `z` and `μ`, one after another.
    landmark: Buffer,
    /// `z` at the last [milestone](super::escape), for a loss that fades.
    milestone: Buffer,
    /// The way from there so far, for a loss that can judge it only on all rows together.
    steps: Vec<f64>,
    pub(super) window: Window,
    change: Vec<f64>,
    scratch: Vec<f64>,
    pub(super) report: Option<Report>,
    /// These rows' part of `[A, 1]ᵀ · target`, when rounds are streamed.
    pub(super) correlation: Vec<f64>,
}

/// `(u, v, h)` of a tile. The last may be empty.
fn parts(state: &[f64], length: usize) -> (&[f64], &[f64], &[f64]) {
    (&state[..length], &state[length..2 * length], &state[2 * length..])
}

fn parts_mut(state: &mut [f64], length: usize) -> (&mut [f64], &mut [f64], &mut [f64]) {
    let (u, rest) = state.split_at_mut(length);
    let (v, h) = rest.split_at_mut(length);
    (u, v, h)
}

/// `out = formula(a, b, c)`, entry by entry.
#[inline(always)]
fn assign(out: &mut [f64], [a, b, c]: [&[f64]; 3], formula: impl Fn(f64, f64, f64) -> f64) {
    vectorized(
        #[inline(always)]
        move || out.iter_mut().zip(a).zip(b).zip(c).for_each(|(((out, &a), &b), &c)| *out = formula(a, b, c)),
    );
}

fn write_target(role: &Role, rho: f64, tile: &Range<usize>, state: &[f64], target: &mut [f64]) {
    let (u, v, h) = parts(state, tile.len());
    let h = match &role.labels {
        None => v,
        Some(_) if role.tracks_loss() => h,
        Some(labels) => &labels.ideal()[tile.clone()],
    };
    let share = role.loss_share;
    assign(target, [u, v, h], |u, v, h| v - 2.0 * rho * u + share * h);
}

impl Segment {
    pub(super) fn new(role: &Role, rows: Range<usize>, window: usize, memory: usize, columns: usize) -> Result<Self> {
        let (parts, count) = (2 + usize::from(role.tracks_loss()), rows.len());
        let (window, tile) = (window.min(count), TILE.min(count));
        let fades = role.labels.as_ref().is_some_and(|labels| labels.loss().profile().fades);
        Ok(Self {
            store: Store { values: zeros(Store::difference(memory) * parts * count)?, parts, rows },
            landmark: zeros(2 * (parts - 1) * count)?,
            milestone: zeros(if fades { count } else { 0 })?,
            steps: Vec::new(),
            window: Window {
                rows: 0..0,
                state: zeros(parts * window)?,
                target: zeros(window)?,
                product: zeros(window)?,
                z: zeros(if role.tracks_loss() { window } else { 0 })?,
            },
            change: vec![0.0; parts * tile],
            scratch: vec![0.0; tile],
            report: None,
            correlation: vec![0.0; columns + 1],
        })
    }

    pub fn rows(&self) -> Range<usize> {
        self.store.rows.clone()
    }

    /// The landmark's `[u, v, z, μ]` on some rows. The last two are empty unless the loss is tracked.
    pub(super) fn landmark<'s>(landmark: &'s mut [f64], all: &Range<usize>, rows: &Range<usize>) -> [&'s mut [f64]; 4] {
        let mut vectors = landmark.chunks_exact_mut(all.len());
        let within = rows.start - all.start..rows.end - all.start;
        std::array::from_fn(|_| vectors.next().map_or(&mut [][..], |vector| &mut vector[within.clone()]))
    }

    pub(super) fn whole_landmark(&mut self) -> [&mut [f64]; 4] {
        Self::landmark(&mut self.landmark, &self.store.rows, &self.store.rows)
    }

    /// A slot's `u`, `v` or `h`, for `part` 0, 1 or 2.
    pub(super) fn vector(&self, slot: usize, part: usize) -> impl Iterator<Item = &f64> {
        chunks(self.rows(), TILE)
            .flat_map(move |tile| &self.store.get(Store::slot(slot), &tile)[part * tile.len()..][..tile.len()])
    }

    /// Makes an [`Agent::state`](super::Agent::state) the start of a new fit.
    pub fn restore(&mut self, state: &[f64]) -> Result<()> {
        require_length("the saved state", state.len(), self.landmark.len())?;
        self.landmark.copy_from_slice(state);
        Ok(())
    }

    /// Rebuilds slot 0 from the landmark.
    pub(super) fn restart(&mut self, gains: Gains, tile: &Range<usize>) {
        let [old_u, old_v, z, multiplier] = Self::landmark(&mut self.landmark, &self.store.rows, tile);
        let (u, v, h) = parts_mut(self.store.get_mut(Store::slot(0), tile), tile.len());
        u.copy_from_slice(old_u);
        v.copy_from_slice(old_v);
        assign(h, [z, multiplier, z], |z, multiplier, _| z - gains.lead * multiplier);
    }

    /// The target that a slot stands for, and the sum that its products with the columns go into.
    pub(super) fn target_of(
        &mut self,
        role: &Role,
        rho: f64,
        slot: usize,
        tile: &Range<usize>,
    ) -> (&[f64], &mut [f64]) {
        let target = &mut self.scratch[..tile.len()];
        write_target(role, rho, tile, self.store.get(Store::slot(slot), tile), target);
        (target, &mut self.correlation)
    }

    /// Loads the round's starting state and target on `rows` into the window.
    pub(super) fn mix(&mut self, role: &Role, plan: &Plan, rows: Range<usize>) {
        let (store, window) = (&self.store, &mut self.window);
        for tile in chunks(rows.clone(), TILE) {
            let at = tile.start - rows.start..tile.end - rows.start;
            let state = &mut window.state[store.parts * at.start..store.parts * at.end];
            // The factors sum to one, so the first slot can be corrected by differences, which round less.
            let base = store.get(Store::slot(plan.mix[0].0), &tile);
            state.copy_from_slice(base);
            for &(slot, factor) in &plan.mix[1..] {
                let terms = store.get(Store::slot(slot), &tile).iter().zip(base);
                vectorized(
                    #[inline(always)]
                    || state.iter_mut().zip(terms).for_each(|(sum, (other, base))| *sum += factor * (other - base)),
                );
            }
            write_target(role, plan.steps.rho, &tile, state, &mut window.target[at.clone()]);
            if role.tracks_loss() {
                window.z[at].copy_from_slice(parts(state, tile.len()).2);
            }
        }
        window.rows = rows;
    }

    /// Turns the window's product into the multiplier, and takes the loss's step.
    pub(super) fn respond(&mut self, role: &Role, gains: Gains, multiplier: &mut [f64]) -> Result<()> {
        let (window, length, inverse) = (&mut self.window, multiplier.len(), gains.scale.recip());
        let (product, target) = (&mut window.product[..length], &mut window.target[..length]);
        assign(multiplier, [product, target, target], |product, target, _| (product - target) * inverse);
        self.report.get_or_insert(Report::ZERO).product += squared_norm(product);
        let (Some(labels), true) = (&role.labels, role.tracks_loss()) else { return Ok(()) };
        let z = &mut window.z[..length];
        if role.form == Form::Split {
            axpy(2.0 * gains.sigma, multiplier, z);
            return labels.prox(window.rows.start, z, gains.sigma);
        }
        assign(product, [z, multiplier, z], |z, multiplier, _| z + gains.sigma * multiplier);
        labels.prox(window.rows.start, product, gains.sigma)?;
        for (((new, z), multiplier), target) in product.iter().zip(z).zip(multiplier).zip(target) {
            *multiplier -= (new - *z) / gains.sigma;
            *target += role.loss_share * (new - *z);
            *z = *new;
        }
        Ok(())
    }

    /// Reports the agent's share of the loss on the window.
    pub(super) fn evaluate(&mut self, role: &Role, multiplier: &[f64]) -> Result<()> {
        let value = match (role.form, &role.labels) {
            (_, None) => 0.0,
            (Form::Closed { sigma }, _) => 0.5 * sigma * squared_norm(multiplier),
            (_, Some(labels)) => {
                let copy = &mut self.window.product[..multiplier.len()];
                copy.copy_from_slice(&self.window.z[..multiplier.len()]);
                labels.value(self.window.rows.start, copy)?
            }
        };
        self.report.get_or_insert(Report::ZERO).objective += role.loss_share * value;
        Ok(())
    }

    /// Finishes the round on a tile of the window, given the agent's multiplier and the sum of its neighbours'.
    pub(super) fn absorb(&mut self, role: &Role, plan: &Plan, tile: &Range<usize>, own: &[f64], neighbour_sum: &[f64]) {
        let (length, gains) = (tile.len(), role.gains(plan.steps));
        let (rho, share) = (gains.rho, role.loss_share);
        let at = tile.start - self.window.rows.start..tile.end - self.window.rows.start;
        let report = self.report.get_or_insert(Report::ZERO);
        let state = &self.window.state[self.store.parts * at.start..self.store.parts * at.end];
        let (u, v, h) = parts(state, length);
        let z = self.window.z.get(at).unwrap_or_default();

        // The change is kept in the units of the residual's norm.
        let root = if gains.consensus > 0.0 { gains.consensus.sqrt() } else { 1.0 };
        let units = [2.0 * rho / root, 1.0 / root, (share / gains.sigma).sqrt()];
        let change = &mut self.change[..state.len()];
        let (du, dv, dh) = parts_mut(change, length);
        let (degree, inertia) = (role.degree, role.inertia);
        assign(dv, [own, neighbour_sum, own], |own, sum, _| units[1] * rho * (degree * own - sum));
        assign(du, [own, neighbour_sum, u], |own, sum, u| units[0] * (inertia * own - 0.5 * (degree * own - sum) - u));
        assign(dh, [z, own, h], |z, own, h| units[2] * (z - gains.lead * own - h));

        let norms = [squared_norm(du), squared_norm(dv), squared_norm(dh)];
        report.residual += norms.iter().sum::<f64>();
        report.disagreement += norms[1] * (root / rho).powi(2);
        report.loss_gap += norms[2] / gains.sigma;
        report.multiplier += squared_norm(own);
        report.primal += gains.consensus * norms[0] + share * gains.sigma * norms[2];
        if role.tracks_loss() {
            report.primal -= 2.0 * root * (share * gains.sigma).sqrt() * dot(du, dh);
        }

        if let (true, Some(labels)) = (plan.milestone, &role.labels) {
            let old = &mut self.milestone[tile.start - self.store.rows.start..][..length];
            for (row, (&z, old)) in tile.clone().zip(z.iter().zip(old)) {
                let step = z - std::mem::replace(old, z);
                if labels.loss().risk_sets().is_some() {
                    self.steps.push(step);
                } else if labels.fades_along(row, step) {
                    report.travel += share * step * step;
                    report.runaways += f64::from(runs_away(z, step, labels.rows().roots()[row]));
                } else {
                    report.resistance += share * step * step;
                }
            }
            if let Some(sets) = labels.loss().risk_sets().filter(|_| self.steps.len() == labels.rows().count()) {
                labels.rows().unscale(0, &mut self.steps);
                let (ahead, behind) = sets.parting(&std::mem::take(&mut self.steps));
                (report.travel, report.resistance) =
                    (report.travel + share * ahead, report.resistance + share * behind);
                report.runaways += f64::from(runs_away(0.0, ahead.sqrt(), 1.0));
            }
        }

        if plan.landmark {
            let new = &mut self.scratch[..length];
            let sums = [&mut report.moved_u, &mut report.moved_v, &mut report.moved_z, &mut report.moved_multiplier];
            let sources = [(u, &*du, 1.0 / units[0]), (v, &*dv, root), (z, z, 0.0), (own, own, 0.0)];
            let weights = [1.0 / inertia.max(0.5), 1.0 / inertia.max(0.5), share, share];
            let olds = Self::landmark(&mut self.landmark, &self.store.rows, tile);
            for (((old, sum), (base, change, factor)), weight) in olds.into_iter().zip(sums).zip(sources).zip(weights) {
                if !old.is_empty() {
                    assign(new, [base, change, base], |base, change, _| base + factor * change);
                    axpy(-1.0, new, old);
                    *sum += weight * squared_norm(old);
                    old.copy_from_slice(new);
                }
            }
        }

        let output = self.store.get_mut(Store::slot(plan.output), tile).chunks_exact_mut(length);
        for (((out, old), change), unit) in output.zip(state.chunks(length)).zip(change.chunks(length)).zip(units) {
            let factor = plan.relaxation / unit;
            assign(out, [old, change, old], |old, change, _| old + factor * change);
        }

        if let Some(&newest) = plan.differences.last() {
            let spans = [Store::difference(newest), Store::RESIDUAL].map(|vector| self.store.span(vector, tile));
            let [difference, last] = self.store.values.get_disjoint_mut(spans).expect("two different vectors");
            assign(difference, [change, last, last], |now, last, _| now - last);
            report.alignment += dot(difference, change);
            let difference = self.store.get(Store::difference(newest), tile);
            for (product, &other) in report.products.iter_mut().zip(&plan.differences) {
                *product += dot(difference, self.store.get(Store::difference(other), tile));
            }
        }
        if plan.remember {
            self.store.get_mut(Store::RESIDUAL, tile).copy_from_slice(change);
        }
    }
}
