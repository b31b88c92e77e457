"""A convex function of one number, sampled until a piecewise linear slope matches it."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from sklearn.isotonic import isotonic_regression

from fdadmm._problem.checks import Floats
from fdadmm._problem.custom.probing import Entrywise, UserFunction

#: The relative error of the slope. Its effect on the objective is about the square of this.
SLOPE_ERROR = 2e-5
MOST_KNOTS = 40_000


class Table(NamedTuple):
    """One row of place, slope and value for each knot, and the ends of the domain."""

    knots: Floats
    lower: float
    upper: float

    def slope(self, at: float) -> float:
        return float(np.interp(at, self.knots[:, 0], self.knots[:, 1]))

    def curvature(self, scale: float) -> float:
        """The steepest rise of the slope, over distances that rounding does not disturb."""
        places = scale * np.linspace(-10, 10, 20_001)
        return float(np.diff(np.interp(places, self.knots[:, 0], self.knots[:, 1])).max() / (places[1] - places[0]))

    def largest_jump(self, scale: float) -> float:
        """The greatest rise of the slope within a tiny distance, if that is a good part of its whole rise nearby."""
        places, slopes = self.knots[np.abs(self.knots[:, 0]) <= 30 * scale, :2].T
        if not len(places):
            return 0.0
        reach = np.searchsorted(places, places + 1e-6 * np.abs(places) + 1e-8 * scale, side="right") - 1
        jump = float(np.max(slopes[reach] - slopes))
        return jump if jump > 1e-3 * (abs(self.slope(scale)) + abs(self.slope(-scale))) else 0.0


def tabulate(function: UserFunction, uniform: Entrywise, scale: float, reach: float = 0.0) -> Table:
    """Tabulate the function that all entries share, many decades around `scale` and at least up to `reach`."""
    sampler = _sample(function, scale, reach)
    points = next(sampler)
    while isinstance(points, np.ndarray):
        points = sampler.send(uniform(points))
    return points


def tabulate_each(function: UserFunction, entrywise: Entrywise, scale: float) -> list[Table]:
    """Tabulate each entry's own function, side by side."""
    samplers = [_sample(function, scale) for _ in range(function.size)]
    states = [next(sampler) for sampler in samplers]
    while wanted := {j: state for j, state in enumerate(states) if isinstance(state, np.ndarray)}:
        points = np.zeros((max(map(len, wanted.values())), function.size))
        for j, own in wanted.items():
            points[: len(own), j] = own
        values = np.array([entrywise(row) for row in points])
        for j, own in wanted.items():
            states[j] = samplers[j].send(values[: len(own), j])
    return [state for state in states if isinstance(state, Table)]


def _sample(function: UserFunction, scale: float, reach: float = 0.0) -> Generator[Floats | Table, Floats, None]:
    """Yield points and be sent their values, and finally yield the table."""
    decades = 12 if function.kind == "penalty" else 9
    sizes = scale * np.logspace(-decades, decades, 5 * decades + 1) * 1.0371  # off round numbers, where kinks lie
    while sizes[-1] < reach:
        sizes = np.append(sizes, 10 * sizes[-1])
    places = np.concatenate([-sizes[::-1], [0.0], sizes])
    values = yield places
    near = np.abs(places) <= 10 * scale
    if (wrong := near & ~(values > -np.inf)).any():
        function.refuse_nan(f"{min(places[wrong], key=abs):.3g}")
    if not np.isfinite(values).any():
        raise ValueError(f"the {function.kind} is infinite wherever it was tried")
    around = values[np.isfinite(values) & (np.abs(places) <= 1.1 * scale)]
    typical = float(np.median(np.abs(around[[0, -1]])) if len(around) else np.abs(values[np.isfinite(values)]).min())
    typical = (
        min(typical, 1e3 * np.abs(around[[0, -1]]).min() + abs(around[len(around) // 2])) if len(around) else typical
    )

    for _ in range(60):
        # What overflows counts as outside the domain.
        values = np.where(np.abs(values) < 1e150, values, np.inf)
        inside = np.flatnonzero(np.isfinite(values))
        if inside[-1] - inside[0] >= len(inside):
            hole = inside[np.argmax(np.diff(inside) > 1)] + 1
            function.refuse_concave(f"or is NaN near {places[hole]:.3g}, where it is not finite")
        kept = slice(max(inside[0] - 1, 0), inside[-1] + 2)
        places, values = places[kept], values[kept]
        rough = _rough(places, values, scale, typical)
        if not rough.any() or len(places) > MOST_KNOTS:
            break
        middles = (places[:-1] + np.diff(places) / 2)[rough]
        at = np.flatnonzero(rough) + 1
        places, values = np.insert(places, at, middles), np.insert(values, at, (yield middles))
    values = np.where(np.abs(values) < 1e150, values, np.inf)
    yield _finish(function, places, values, scale, typical)


def _rough(places: Floats, values: Floats, scale: float, typical: float) -> np.typing.NDArray[np.bool_]:
    """Which intervals to halve."""
    widths, finite = np.diff(places), np.isfinite(values)
    middles, sizes = places[:-1] + widths / 2, np.maximum(np.abs(places[:-1]), np.abs(places[1:]))
    rough = np.zeros(len(widths), bool)
    with np.errstate(invalid="ignore"):
        slopes = np.diff(values) / widths
        share = (middles[1:-1] - middles[:-2]) / (middles[2:] - middles[:-2])
        miss = np.abs(slopes[1:-1] - slopes[:-2] - share * (slopes[2:] - slopes[:-2]))
        heights = np.abs(values[1:-2]) + np.abs(values[2:-1]) + typical
        narrowest = np.minimum(widths[1:-1], np.minimum(widths[:-2], widths[2:]))
        allowed = SLOPE_ERROR * (np.abs(slopes[1:-1]) + 1e-5 * typical / scale) + 4e-15 * heights / narrowest
        # Far up a steep wall no optimum is to be expected.
        allowed *= 1 + np.maximum(np.abs(slopes[1:-1]) * sizes[1:-1] / heights - 10, 0) ** 2
        poor = miss > allowed
    for neighbour in (rough[:-2], rough[1:-1], rough[2:]):
        neighbour |= poor
    rough &= finite[:-1] & finite[1:] & (widths > 1e-9 * sizes) & (widths > 1.5 * np.abs(places[places != 0]).min())
    return np.asarray(rough | ((finite[:-1] != finite[1:]) & (widths > 1e-15 * np.maximum(sizes, 1e-3 * scale))))


def _finish(function: UserFunction, places: Floats, values: Floats, scale: float, typical: float) -> Table:
    lower, upper = (
        side * np.inf if np.isfinite(values[end]) else places[end - side] for end, side in ((0, -1), (-1, 1))
    )
    places, values = places[np.isfinite(values)], values[np.isfinite(values)]
    if len(places) == 1:
        return Table(np.array([[places[0], 0, values[0]]]), lower, upper)
    widths = np.diff(places)
    secants = np.diff(values) / widths
    # Slopes that rise, which rounding alone can spoil, are those of the convex hull.
    slopes = np.maximum.accumulate(isotonic_regression(secants, sample_weight=widths))
    pools = np.cumsum(np.r_[0, np.diff(slopes) > 0])
    ends = np.flatnonzero(np.r_[True, np.diff(pools) > 0])
    hull = values[ends][pools] + slopes * (places[1:] - places[ends][pools])
    dents = (values[1:] - hull) / (np.abs(values[1:]) + np.abs(values[ends][pools]) + typical + 1e-7)
    if dents.max() > 1e-6:
        function.refuse_concave(f"near {places[1 + np.argmax(dents)]:.3g}")

    middles = places[:-1] + widths / 2
    knots = np.c_[middles, slopes, values[:-1] + secants * widths / 2]
    knots[1:, 2] -= np.diff(slopes) / np.diff(middles) * widths[1:] ** 2 / 8
    # A kink at zero is made exact, so that a penalty gives exact zeros.
    if 0 < (zero := int(np.searchsorted(places, 0.0))) < len(widths) and places[zero] == 0:
        knots[zero - 1 : zero + 1, [0, 2]] = 0.0, values[zero]
    # Within a straight run, only the ends count.
    bent = np.abs(np.diff(slopes)) > 1e-14 * np.abs(slopes[1:])
    return Table(knots[np.r_[True, bent] | np.r_[bent, True]], lower, upper)
