"""Coefficients, the intercept and standard errors, on their way to their owners.

A rounded coefficient is opened as its grid and a whole number of steps. All else is opened as a logarithm, into which
the target's secret scale goes, so that it has the same digits at any size.
"""

import numpy as np

from fdadmm._estimators.inference import Errors
from fdadmm._party.sealed import rounding
from fdadmm._party.sealed.circuit import Opened
from fdadmm._party.sealed.inverse import Inverse
from fdadmm._party.sealed.losses.base import SPREADS, WEIGHT_PLACES, Loss
from fdadmm._party.sealed.newton import Solution
from fdadmm._party.sealed.numbers import PLACES, Shared, join, stack
from fdadmm._party.sealed.penalty import Form
from fdadmm._party.sealed.rows import SUM_PLACES, ColumnError, Rows
from fdadmm._problem.checks import Floats
from fdadmm._workflow.estimable import CONTRAST_PLACES

#: The most that a party's columns may add to the intercept, and the most deviations of a mean for standard errors.
_LARGEST_TERM, _FARTHEST_MEAN = 2.0**47, 2.0**20
_OFF_CENTRE = (
    "is too far from zero for the sealed mode, given its spread: subtract a round number, or use --standardize"
)
#: A column depends on others if this share of it lies where the ridge outweighs the curvature.
_DEPENDENT = 2.0**-7
#: A mean product is zero if it is within this many units of its last place.
_ZERO = 4
#: In binary places: those of a row's presence, how much finer a shared grid may be, and the most steps of an intercept.
_PRESENCE_PLACES, _FINER, _LONGEST_COUNT = 20, 30, 76


def _to_owners(what: Opened, rows: Rows, values: Shared) -> Floats:
    """`values` has all columns along its last axis. Returns this party's."""
    opened = [rows.circuit.open(what, values[..., own], party) for party, own in enumerate(rows.columns)]
    return [*opened, np.empty((*values.shape[:-1], 0))][rows.circuit.index]


def flat_columns(rows: Rows, contrast: Floats) -> list[bool]:
    """Which of this party's columns have a product of zero with the label holder's contrast. No product is opened."""
    products = rows.correlate(rows.circuit.held(contrast, CONTRAST_PLACES))
    is_beyond = (rows.circuit.held(_ZERO * 2.0**-SUM_PLACES, SUM_PLACES) - stack([products, -products])).is_negative()
    return list(_to_owners("flat columns", rows, is_beyond[0] + is_beyond[1]) == 0)


def thin_columns(rows: Rows, presence: Floats) -> list[bool]:
    """The columns are flags. Which of this party's mark rows whose presence adds up to few? No count is opened."""
    presence = np.ldexp(np.rint(np.ldexp(presence, _PRESENCE_PLACES)), -_PRESENCE_PLACES)
    sums, squares = (rows.correlate(rows.circuit.held(own)).halved(-rows.exponent) for own in (presence, presence**2))
    margins = sums * sums - (squares * rows.task.min_count).halved() + 2.0**-24
    return list(_to_owners("thin columns", rows, margins.is_negative()) == 1)


def coefficients(loss: Loss, form: Form, solution: Solution) -> tuple[Floats, float]:
    """This party's, and at the label holder the intercept."""
    return (_rounded if loss.rows.task.round_answer else _exact)(loss, form, solution)


def _within_bounds(rows: Rows, form: Form, values: Floats, side: Floats) -> Floats:
    own = [*rows.columns, np.empty(0, np.intp)][rows.circuit.index]
    lower, upper = form.lower[own], form.upper[own]
    return np.asarray(np.select([side > 0, side < 0], [lower, upper], values).clip(lower, upper))


def _intercept_part(rows: Rows, x: Floats, most: float) -> float:
    terms = -x * rows.standard.centres
    if not np.abs(terms).sum() < most:
        raise ColumnError(int(np.argmax(np.abs(terms))), _OFF_CENTRE)
    return float(terms.sum())


def _exact(loss: Loss, form: Form, solution: Solution) -> tuple[Floats, float]:
    rows, y, on_bound, held = loss.rows, solution.y, solution.on_bound, loss.held
    below = stack([y, -y]).is_negative()
    signs = (below[1] - below[0]) * (1 - on_bound * on_bound)
    # Without further digits, the steps between possible values would give the target's scale away.
    digits = held(np.random.default_rng().uniform(2.0**-58, 2.0**-PLACES, len(y)), 60)
    logs = (y * signs + digits).powers(-59, 20, "log")[0] + solution.penalty.log_kappa + held(np.log(loss.scale.spread))
    sign, log, side = _to_owners("coefficients", rows, stack([signs, logs * (signs * signs), on_bound]))
    with np.errstate(over="ignore"):
        x = _within_bounds(rows, form, rows.standard.coefficients(sign * np.exp(log)), side)
    if rows.level is None:
        return x, 0.0
    places = PLACES - SPREADS[0]
    total = y[rows.level].times(held(loss.scale.spread, -SPREADS[0]), places)
    total += rows.circuit.summed(_intercept_part(rows, x, _LARGEST_TERM), places)
    level = float(rows.circuit.open("intercept", total, rows.circuit.holder)) + loss.scale.level
    return x, level * rows.circuit.leads


def _rounded(loss: Loss, form: Form, solution: Solution) -> tuple[Floats, float]:
    """Each grid is the power of two next below the step. Columns that total variation may tie share the finest."""
    rows, circuit, standard, on_bound = loss.rows, loss.rows.circuit, loss.rows.standard, solution.on_bound
    scales = standard.scales if standard.turn is None else np.ones(len(standard.scales))
    units = solution.penalty.log_kappa + loss.held(np.log(loss.scale.spread)) - rows.owned(np.log(scales))
    exponents = rounding.nearest((rounding.log_steps(loss, solution) + units) * (1 / np.log(2)) - 0.5)
    own = _to_owners("grid", rows, exponents).astype(np.intp)
    finer = np.minimum(own - own.min(), _FINER) if form.is_chained else 0 * own
    # The exponential's range ends below the largest factor.
    lift = -rounding.FINEST // 2
    factors = (units - (exponents + lift).times(exponents.public(np.log(2), 60))).exp()[0].halved(-lift)
    counts = solution.y * factors
    whole = rounding.nearest(counts * rows.owned(np.ldexp(1.0, finer), 0)) * (1 - on_bound * on_bound)
    found, side = _to_owners("coefficients", rows, stack([whole, on_bound]))
    with np.errstate(over="ignore"):
        values = np.ldexp(found, own - finer)
        x = _within_bounds(rows, form, values if standard.turn is None else standard.coefficients(values), side)
    if rows.level is None:
        return x, 0.0
    step = 2.0 ** sum(float(circuit.open("grid", exponents[rows.level], party)) for party in range(len(rows.columns)))
    known, rest = divmod(loss.scale.level * circuit.leads, step)
    total = counts[rows.level] + circuit.summed((_intercept_part(rows, x, step * 2.0**_LONGEST_COUNT) + rest) / step)
    return x, (float(circuit.open("intercept", rounding.nearest(total), circuit.holder)) + known) * step


def standard_errors(loss: Loss, solution: Solution) -> Errors:
    """That of a column which depends on others is infinite."""
    rows, task, circuit, total = loss.rows, loss.rows.task, loss.rows.circuit, loss.response.total
    if (freedom := total - task.size) <= 0 and circuit.leads and task.has_level >= task.centred:
        raise ValueError(
            f"standard errors need more rows than the {task.size} coefficients, and there are {total:g}. A weight "
            "counts as that many copies of its row"
        )
    found, copies = loss.information(solution.y, task.robust), total * rows.span / rows.count
    inverse = Inverse(found.hessian, 2.0**-39)
    is_dependent = stack([_DEPENDENT - inverse.flat().diagonal(), 2.0**14 - inverse.scales]).is_negative()
    is_fine = (1 - is_dependent[0]) * (1 - is_dependent[1])
    corrected = inverse.matrix + inverse.matrix.cross(inverse.flat())
    covariance, dispersion = (corrected * inverse.scales).T * inverse.scales, found.pearson
    if found.slopes is not None:
        with np.errstate(divide="ignore"):
            slopes = found.slopes * loss.held(np.where(loss.weights > 0, loss.weights**-0.5, 0.0), WEIGHT_PLACES)
        dispersion = slopes.cross(slopes, 80).halved(rows.exponent).at(80)
        slopes *= (dispersion + 2.0**-72).powers(-72, 40, "inverse_root")[0]
        covariance = covariance.cross(rows.gram(slopes * slopes)).cross(covariance)
    divisor = copies if task.robust else copies * loss.scale.unit if dispersion is None else max(freedom, 1e-300)
    variances = covariance.diagonal()
    if rows.level is not None:
        ratios = rows.standard.centres / rows.standard.scales * ~rows.standard.is_constant
        if np.abs(ratios).max(initial=0) > _FARTHEST_MEAN:
            raise ColumnError(int(np.argmax(np.abs(ratios))), _OFF_CENTRE)
        centre = loss.held(np.arange(task.size) == rows.level, 20) - rows.owned(ratios, 20)
        variances = join([variances, covariance.cross(centre, 30).cross(centre, 50)[None]])
    logs = (variances + 2.0**-PLACES).powers(-PLACES, 74, "log")[0] + loss.held(np.log(loss.scale.spread**2 / divisor))
    if dispersion is not None:
        logs += (dispersion.at(80) + 2.0**-50).powers(-51, 40, "log")[0]
    if task.round_answer:
        logs = rounding.coarse(logs)
    is_sound = (task.size - 1 - is_fine.sum()).is_negative()
    fine, sound, log = _to_owners(
        "standard errors", rows, stack([is_fine, is_fine * is_sound, logs[: task.size] * is_sound])
    )
    own = np.where(fine > 0, sound * np.exp(log / 2) / rows.standard.scales, np.inf)
    level = (
        0.0 if rows.level is None else np.exp(circuit.open("standard errors", logs[-1] * is_sound, circuit.holder) / 2)
    )
    if task.round_answer:
        own, (level,) = rounding.reported(own), rounding.reported(level)
    is_student = loss.loss._power == 0 and not task.robust and (circuit.leads or not task.is_weighted)
    return Errors(own, float(level) * circuit.leads, float(freedom) if is_student else None)
