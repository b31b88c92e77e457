"""Chooses the core's form for a user's function."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fdadmm._problem.checks import Floats
from fdadmm._problem.custom.probing import UserFunction
from fdadmm._problem.custom.search import Search
from fdadmm._problem.custom.tabulation import Table, tabulate, tabulate_each

if TYPE_CHECKING:
    from fdadmm._core import _Spec

#: The most columns of a block whose penalty is known by its values alone and is no sum over entries.
MOST_COLUMNS_BY_VALUE = 32
#: A target beyond this many median deviations is an outlier.
_OUTLYING = 50


def penalty_spec(function: UserFunction) -> "_Spec":
    if function.given_prox:
        function.call(function.prox(function.probes(1.0)[0], 1.0))
        return "prox", {"weight": 1.0, "function": function}
    function.entrywise = function.find_entrywise(1.0)
    if uniform := function.find_uniform(1.0):
        return "tables", {"weight": 1.0, "tables": [tabulate(function, uniform, 1.0)]}
    if function.entrywise:
        return "tables", {"weight": 1.0, "tables": tabulate_each(function, function.entrywise, 1.0)}
    function.require_convex(1.0)
    for probe in function.probes(1.0):
        function.total(probe)
    if function.size > (4 if function.given_subgradient else 1) * MOST_COLUMNS_BY_VALUE:
        function.refuse_without_prox(
            f"is not a sum over entries, and a block of {function.size} columns is more than the "
            f"{MOST_COLUMNS_BY_VALUE} that values alone can handle ({4 * MOST_COLUMNS_BY_VALUE} with a subgradient)"
        )
    return "values", {"weight": 1.0, "function": function}


def loss_spec(function: UserFunction, target: Floats, weights: Floats | None, margins: bool) -> "_Spec":
    scale, reach = (1.0, 0.0) if margins else _sizes_of_errors(target)
    profile = {"of_errors": not margins, "open": False, "curvature": np.inf, "clearance": np.inf, "precision": 1e-8}
    function.entrywise = function.find_entrywise(scale)
    if not function.given_prox:
        if uniform := function.find_uniform(scale):
            return "table", profile | _describe_table(tabulate(function, uniform, scale, reach), scale, margins)
        function.require_convex(scale)
        if function.entrywise is None:
            function.refuse_without_prox("is not a sum over entries")
        function.given_prox = Search(function, function.entrywise, scale)
        profile["precision"] = 1e-7
    elif not _moves_entries_alone(function, scale):
        if weights is not None and np.ptp(weights) > 0:
            raise ValueError("sample weights need a loss that is a sum over rows, but this prox couples the rows")
        profile["separable"] = False
    return "prox", profile | _describe_prox(function, scale, margins)


def _sizes_of_errors(target: Floats) -> tuple[float, float]:
    """A typical one, which a few huge targets do not change, and a bound on all."""
    deviations = np.abs(target - np.median(target))
    if not deviations.any():
        return float(np.abs(target).max()) or 1.0, 0.0
    usual = deviations <= _OUTLYING * np.median(deviations[deviations > 0])
    return float(deviations[usual].mean()), 10 * float(deviations.max())


def _describe_table(table: Table, scale: float, margins: bool) -> dict[str, Any]:
    knots, lower, upper = table
    near = np.abs(knots[:, 0]) <= max(30 * scale, np.abs(knots[:, 0]).min())
    knots[:, 2] -= knots[near, 2].min()
    # An edge of the domain that the values have soared long before is an overflow, not a constraint.
    edges = [end for end, knot in ((lower, knots[0]), (upper, knots[-1])) if np.isfinite(end) and knot[2] < 1e100]
    clearance = 1e-6 * min(scale, (upper - lower) / 2) if edges and upper > lower else np.inf
    if np.isfinite(clearance):
        table = Table(knots, lower + clearance, upper - clearance)
    reach = min(scale, (upper - lower) / 4) or scale
    slope = abs(table.slope(0.0)) / 2 if margins else 0.0
    slope = slope or (table.slope(reach) - table.slope(-reach)) / 2 or np.abs(knots[near, 1]).max()
    jump = table.largest_jump(scale)
    return {
        "table": table,
        "shape": "constraint" if not knots[:, 1].any() else "kinked" if jump else "smooth",
        "step": reach / slope if slope else scale**2,
        "steepness": jump,
        "curvature": np.inf if edges else table.curvature(scale),
        "clearance": clearance,
        "open": bool(margins and upper == np.inf and table.slope(20.0) < 0 and knots[-1, 1] <= 0),
    }


def _moves_entries_alone(function: UserFunction, scale: float) -> bool:
    first, second = function.probes(scale)[:2]
    mask = np.arange(function.size) % 2 == 0

    def agrees(step: float) -> bool:
        expected = np.where(mask, function.prox(first.copy(), step), function.prox(second.copy(), step))
        return np.allclose(function.prox(np.where(mask, first, second), step), expected, 1e-7, 1e-7 * scale)

    return all(map(agrees, (0.1, 0.3 * scale)))


def _describe_prox(function: UserFunction, scale: float, margins: bool) -> dict[str, Any]:
    """Find the step at which the prox moves a typical point by a good part, and see whether it sticks anywhere."""
    point, step = 2 * function.probes(scale)[0], scale
    for _ in range(12):
        moved = function.prox(point.copy(), step)
        share = float(np.median(np.abs(point - moved)) or np.mean(np.abs(point - moved))) / scale
        if 0.15 < share < 0.45 or share == 0:
            break
        step *= float(np.clip(0.3 / share if share < 0.45 else 0.3, 1e-4, 1e4))
    else:
        step = scale**2
    moved = function.prox(point.copy(), step)
    nearby = function.prox(point * 1.001, step)
    stuck = np.abs(nearby - moved) < 1e-5 * np.abs(point)
    kinked = bool(stuck.mean() > 0.02 or len(np.unique(np.abs(moved))) < 0.99 * len(moved))
    best = function.prox(np.zeros(function.size), 1e4 * step)
    least = function.entrywise(best) if function.entrywise else function.call(best).sum()
    function.base = np.where(np.isfinite(least), least, 0.0)
    steepness = float(np.median(np.abs(point - moved))) / step if kinked else 0.0
    shape = "constraint" if stuck.all() and function.total(moved) == 0 else "kinked" if kinked else "smooth"
    return {"function": function, "shape": shape, "step": 2 * step, "steepness": steepness}
