"""Rounding under shares. Twelve digits of a few coefficients are enough to solve for a column of zeros and ones."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fdadmm._party.sealed.losses.base import Loss
from fdadmm._party.sealed.losses.kinked import Huber, OfErrors
from fdadmm._party.sealed.newton import Solution
from fdadmm._party.sealed.numbers import Shared
from fdadmm._problem.checks import Floats

#: No variable's step is below 2 to this power, where the solver's own digits end.
FINEST = -32
#: The binary places that are opened of a measure's logarithm, and the decimal digits that are reported.
_LOG_PLACES, _DIGITS = 12, 4
#: From this many rows for each column on, steps of a hundredth move the objective by about 1e-6 at most.
_ROWS_PER_COLUMN = 8
#: Times a hundredth, this keeps the cost of leaving the kinks to 1e-6 of the objective.
_ON_KINKS = 0.029
_TINY = 2.0**-42


def nearest(values: Shared) -> Shared:
    """Whole numbers. A cut alone rounds at random, which repeated fits would average out."""
    raised = values + 0.5
    cut = raised.at(0)
    return cut - (raised - cut).is_negative()


def coarse(logs: Shared) -> Shared:
    return nearest(logs.halved(-_LOG_PLACES)).halved(_LOG_PLACES)


def reported(values: ArrayLike) -> Floats:
    return np.array([float(f"{own:.{_DIGITS}g}") for own in np.ravel(values)])


def logarithm(values: Shared) -> Shared:
    """That of zero, and of rounding errors below it, is that of `_TINY`."""
    return (values.at().positive_part() + _TINY).powers(-43, 40, "log")[0]


def exponential(log: float) -> float:
    """The way back from `logarithm`."""
    return math.exp(log) * (log > math.log(4 * _TINY))


def fineness(share: float, rows: int, columns: int) -> float:
    """How much finer the steps are under a loss with kinks.

    One row for each column lies on a kink, and a step moves each of them off by about √columns steps. That costs in
    proportion to the step, and not to its square.
    """
    return min(1.0, _ON_KINKS * share * math.pow(max(rows / columns, _ROWS_PER_COLUMN), 1.5))


def _smaller(a: Shared, b: Shared) -> Shared:
    return a - (a - b).positive_part()


def _log_of_sum(a: Shared, b: Shared) -> Shared:
    return a + (b - a).logistic()[0]


def log_steps(loss: Loss, solution: Solution) -> Shared:
    """For each variable, `round_answer` times its sampling error given the others, as a logarithm.

    That error is the root of the gradient's variance, over the curvature. The variance is the dispersion times the
    loss's curvature, over the rows. Twice the objective stands for an unknown dispersion.
    """
    rows, task, penalty = loss.rows, loss.rows.task, solution.penalty
    used, log_rows = rows.count / rows.span, math.log(rows.count)
    dispersion = logarithm(solution.objective * 2)
    if isinstance(loss, OfErrors):
        # Kinks have no curvature, but normal errors with this mean loss would give them this much on average.
        slope = loss.held(math.log(loss.slope * used))
        dispersion = _smaller(dispersion, slope + math.log(2))
        noise = slope * 2 - dispersion - 2 * math.log(0.75)
        curvature = noise - math.log(fineness(task.round_answer, rows.count, task.size))
        if isinstance(loss, Huber):
            own = logarithm(solution.curvatures + used / 4)
            noise, curvature = _smaller(own, noise), _smaller(own, curvature)
        else:
            # Where targets tie, more rows lie on kinks. Each adds about 1/2σ to the curvature.
            tied = logarithm(solution.curvatures.halved(solution.sharpness - 1)) - slope
            room = _ON_KINKS * task.round_answer * math.sqrt(max(rows.count / task.size, _ROWS_PER_COLUMN))
            curvature += (noise + tied - math.log(room) - curvature).positive_part()
    else:
        if loss.fades and loss.loss._power in (None, 1):
            most = dispersion + math.log(max(1, rows.count / (_ROWS_PER_COLUMN * task.size)))
            dispersion = _smaller(most, loss.held(math.log(used / loss.scale.unit)))
        noise = curvature = _log_of_sum(logarithm(solution.curvatures), dispersion - log_rows)
    whole = _log_of_sum(curvature + penalty.log_kappa * 2, penalty.log_ridge)
    logs = (dispersion + noise - log_rows) * 0.5 + penalty.log_kappa - whole + math.log(task.round_answer)
    return logs + (FINEST * math.log(2) - logs).positive_part()
