"""Standard errors of a fit without a penalty.

Each agent turns its columns into an orthonormal basis of their span. The label holder inverts the loss's curvature in
those bases, and each agent turns its block of the result back.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg, sparse, special

from fdadmm import losses
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.options import Problem
from fdadmm._problem import checks
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats, listing
from fdadmm._stats.curvature import sums_for

if TYPE_CHECKING:
    import polars as pl

    from fdadmm._core import _Spec

#: A combination of columns of length 1 is zero below this squared length. A column is in it above that share.
_DEPENDENT, _INVOLVED = 1e-12, 1e-4
_CELLS_AT_ONCE = 1 << 22
#: Coefficients are not those of the data if a Newton step would gain this much deviance, and that much for each row.
_MISFIT = (0.01, 1e-5)


@dataclass(frozen=True)
class Errors:
    #: This process's, in the order of the columns.
    coefficients: Floats
    #: Known to the label holder.
    intercept: float
    #: Those of Student's t, or None for the normal distribution.
    freedom: float | None


def require_free(loss: losses.Loss, terms: "Sequence[Sequence[_Spec]]", remedy: str) -> None:
    """`terms` are each agent's penalty."""
    if loss._power is None and not isinstance(loss, losses.LogLoss | losses._Cox):
        raise ValueError(
            f"standard errors need the squared, logistic, Poisson, Gamma, Tweedie or Cox loss, and not {loss!r}"
        )
    for name, given in (term for own in terms for term in own):
        if name == "box" and np.isfinite([given["lower"], given["upper"]]).any():
            raise ValueError(
                "standard errors would mislead under a constraint: a coefficient that can rest on a bound has no "
                f"normal distribution, so tests and intervals would not hold their level. Fit with {remedy}"
            )
        if np.any(given.get("weight", 0)):
            raise ValueError(
                "standard errors would mislead under a penalty: it biases the coefficients towards zero and may select "
                f"among them, so intervals would be too narrow and in the wrong place. Fit with {remedy}"
            )


def _stretches(rows: int, width: int) -> Iterator[slice]:
    height = max(1, _CELLS_AT_ONCE // width)
    return (slice(first, min(rows, first + height)) for first in range(0, rows, height))


@dataclass(frozen=True)
class _Basis:
    """``(matrix - means) @ turn`` has orthonormal columns under the rows' shares."""

    matrix: Any
    means: Floats
    scales: Floats
    turn: Floats
    #: The combinations of the scaled columns that are zero.
    nulls: Floats

    @classmethod
    def of(cls, matrix: Any, shares: Floats, centred: bool, hidden: bool) -> "_Basis":
        matrix, width = sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix, matrix.shape[1]
        means, gram = np.asarray(shares @ matrix) * centred, np.zeros((width, width))
        for rows in _stretches(len(shares), width or 1):
            own = np.asarray(matrix[rows] - means) * np.sqrt(shares[rows, None])
            gram += own.T @ own
        scales = np.sqrt(np.diag(gram))
        scales = np.where(scales > 1e-14 * np.abs(means), scales, np.inf)  # a constant is rounding, once centred
        values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
        kept = values > _DEPENDENT
        turn = vectors[:, kept] / np.sqrt(values[kept]) / scales[:, None]
        if hidden:
            turn = turn @ np.linalg.qr(np.random.default_rng().standard_normal((kept.sum(), kept.sum())))[0]
        return cls(matrix, means, np.where(np.isinf(scales), 0, scales), turn, vectors[:, ~kept])

    def rows(self, rows: slice, shares: Floats) -> Floats:
        """A row without a share is zero, however large its values are."""
        return np.asarray(np.asarray(self.matrix[rows] - self.means) * (shares[rows, None] > 0) @ self.turn)

    def involved(self, nulls: Floats) -> Any:
        """Which columns are in a combination that is zero, given those across agents in this basis."""
        return np.linalg.norm(np.hstack([self.nulls, self.scales[:, None] * self.turn @ nulls]), axis=1) > _INVOLVED


def standard_errors(
    blocks: Blocks, problem: Problem, loss: losses.Loss, model: tuple[Floats, float], robust: bool, exchange: Exchange
) -> Errors:
    """`model` has this process's coefficients and its part of the intercept."""
    if problem.weights is not None and not problem.weights.all() and not problem.is_cox:
        # The fit has not seen the rows without weight, whose predictions may overflow.
        kept = np.flatnonzero(problem.weights)
        blocks, offset = blocks.take(kept), None if problem.offset is None else problem.offset[kept]
        problem = replace(problem, target=problem.target[kept], weights=problem.weights[kept], offset=offset)
    layout, level = blocks.layout, int(problem.intercept and not problem.is_cox)
    weights = np.ones(blocks.rows) if problem.weights is None else problem.weights
    shares, pairs = weights / weights.sum(), zip(blocks.matrices, layout.features, strict=True)
    bases = [
        _Basis.of(m[:, :0] if names == () else m, shares, problem.intercept, exchange.is_remote) for m, names in pairs
    ]
    widths = [own.astype(int) for own in exchange.gather([basis.turn.shape[1] for basis in bases])]
    ends = level + np.cumsum([0, *np.concatenate(widths)])
    everyone, size = [slice(*pair) for pair in pairwise(ends)], int(ends[-1])
    places = everyone[sum(map(len, widths[: exchange.index])) :][: len(bases)]

    with np.errstate(over="ignore"):
        linear = exchange.collect(np.where(weights > 0, blocks.product(model[0]) + model[1], 0.0))
    sums = sums_for(problem, loss, linear, weights, size, robust) if exchange.holds_labels else None
    centre = np.zeros(size)
    for rows in _stretches(blocks.rows, size or 1):
        turned = np.zeros((rows.stop - rows.start, size))
        for basis, place in zip(bases, places, strict=True):
            turned[:, place], centre[place] = basis.rows(rows, shares), -basis.means @ basis.turn
        turned = exchange.collect(turned)
        if sums:
            turned[:, :level] = 1
            sums.add(rows, turned)
    centre = exchange.collect(centre)
    centre[:level] = 1

    exchange.doing("")  # all find out what follows by themselves
    gram, constant = sums.grams[0] if sums else np.zeros((size, size)), " within every risk set" * problem.is_cox
    _require_independent(blocks, bases, places, gram, exchange, f"constant{constant}")
    unit = problem.weight_unit
    if (freedom := (total := unit * float(weights.sum())) - size) <= 0 and not problem.is_cox:
        raise ValueError(
            f"standard errors need more rows than the {size} coefficients, and there are {total:g}. A weight "
            "counts as that many copies of its row"
        )
    exchange.doing("computing the standard errors")
    covariance = np.zeros((size, size))
    if sums:
        inverse, dispersion = linalg.pinvh(sums.grams[1], atol=0, rtol=0), sums.dispersion(freedom / unit)
        bearable = dispersion * max(_MISFIT[0], _MISFIT[1] * weights.sum()) + sums.noise
        if sums.gradient @ inverse @ sums.gradient > bearable:
            raise ValueError(
                "the coefficients are not the best for these data, so standard errors would be wrong: give the data, "
                "weights and offset of the fit, or fit with a smaller tol"
            )
        covariance = inverse @ sums.grams[2] @ inverse if robust else dispersion * inverse
    own = [exchange.announce(covariance[place, place]).reshape(covariance[place, place].shape) for place in everyone]
    variances = np.zeros(layout.width)
    for basis, columns, block in zip(
        bases, layout.columns, own[sum(map(len, widths[: exchange.index])) :], strict=False
    ):
        variances[columns[: len(basis.turn)]] = ((basis.turn @ block) * basis.turn).sum(axis=1)
    # Weights count as rows, except in Cox's sandwich.
    factor = 1.0 if robust and problem.is_cox else unit**-0.5
    intercept = factor * float(np.sqrt(max(float(centre @ covariance @ centre), 0))) * level
    return Errors(
        factor * np.sqrt(np.maximum(variances, 0)), intercept, freedom if loss._power == 0 and not robust else None
    )


def _require_independent(
    blocks: Blocks, bases: Sequence[_Basis], places: Sequence[slice], gram: Floats, exchange: Exchange, constant: str
) -> None:
    values, vectors = np.linalg.eigh(gram)
    count = int(exchange.announce(np.count_nonzero(values < _DEPENDENT))[0])
    nulls = exchange.announce(vectors[:, :count]).reshape(len(gram), count) if count else vectors[:, :0]
    names = [
        blocks.layout.describe(agent, int(column))
        for agent, (basis, place) in enumerate(zip(bases, places, strict=True))
        for column in np.flatnonzero(basis.involved(nulls[place]))
    ]
    others = exchange.others(bool(names))
    if (
        shown := names[:20]
        + [f"{len(names) - 20} more"] * (len(names) > 20)
        + [f"columns of {listing(others)}"] * bool(others)
    ):
        raise ValueError(
            f"there are no standard errors for columns that depend on each other or are {constant}: "
            f"{', '.join(shown)}. Leave one of each such group out"
        )


def table(
    labels: Sequence[tuple[str | None, str]], coefficients: Any, errors: Any, freedom: float | None, level: float
) -> "pl.DataFrame":
    """`labels` are each row's agent and feature."""
    import polars as pl

    share = 0.5 + checks.number("level", level, 0, 1, strict=True) / 2
    coefficients, errors = np.asarray(coefficients, np.float64), np.asarray(errors, np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = coefficients / errors
    tails = special.ndtr(-np.abs(statistics)) if freedom is None else special.stdtr(freedom, -np.abs(statistics))
    reach = errors * (special.ndtri(share) if freedom is None else special.stdtrit(freedom, share))
    figures = {"coef": coefficients, "std_error": errors, "statistic": statistics, "p_value": 2 * tails}
    names = pl.DataFrame(labels, {"agent": pl.String, "feature": pl.String}, orient="row")
    return names.hstack(pl.DataFrame(figures | {"lower": coefficients - reach, "upper": coefficients + reach}))
