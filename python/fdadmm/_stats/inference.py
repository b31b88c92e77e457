"""Standard errors and joint tests of a fit without a penalty.

The label holder inverts the loss's curvature in the agents' bases, and each agent turns its block of the result back.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg, special

from fdadmm import losses
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.options import Problem
from fdadmm._problem import checks
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats, Indices
from fdadmm._stats import wald
from fdadmm._stats.bases import Bases
from fdadmm._stats.curvature import OverRiskSets, OverRows, Sums
from fdadmm._stats.likelihood import Criteria, criteria
from fdadmm._stats.variance import Variance, require_clusters

if TYPE_CHECKING:
    import polars as pl

    from fdadmm._core import _Spec

#: Coefficients are not those of the data if a Newton step would gain this much deviance, and that much for each row.
_MISFIT = (0.01, 1e-5)
OF_HAZARDS = "_fdadmm_of_hazards"


@dataclass(frozen=True)
class Errors:
    #: This process's, in the order of the columns.
    coefficients: Floats
    #: Known to the label holder.
    intercept: float
    #: Those of Student's t, or None for the normal distribution.
    freedom: float | None
    #: For each agent in this process, if they were asked for.
    tests: Sequence[Sequence[wald.Test]] = ()
    clusters: int | None = None
    #: At the label holder, the variance as a multiple of that which the loss stands for.
    pearson: float | None = None


def require_free(loss: losses.Loss, terms: "Sequence[Sequence[_Spec]]", remedy: str) -> None:
    """`terms` are each agent's penalty."""
    if loss._power is None and not isinstance(loss, losses.LogLoss | losses.NegativeBinomial | losses._Cox):
        raise ValueError(
            "standard errors need the squared, logistic, Poisson, negative binomial, Gamma, Tweedie or Cox loss, and "
            f"not {loss!r}"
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


class Analysis:
    """A fit with the label holder's sums over its rows. `model` is this process's part of it."""

    def __init__(
        self,
        blocks: Blocks,
        problem: Problem,
        loss: losses.Loss,
        model: tuple[Floats, float],
        variance: Variance,
        clusters: Indices | None,
        exchange: Exchange,
    ) -> None:
        if problem.weights is not None and not problem.weights.all() and not problem.is_cox:
            # The fit has not seen the rows without weight, whose predictions may overflow.
            kept = np.flatnonzero(problem.weights)
            blocks, offset = blocks.take(kept), None if problem.offset is None else problem.offset[kept]
            problem = replace(problem, target=problem.target[kept], weights=problem.weights[kept], offset=offset)
            clusters = None if clusters is None else clusters[kept]
        self.layout, self.problem, self.loss, self.variance = blocks.layout, problem, loss, variance
        self.coefficients = model[0]
        weights = np.ones(blocks.rows) if problem.weights is None else problem.weights
        #: A weight of 1 here stands for `unit` rows.
        self.weights, self.unit = weights, problem.weight_unit
        if variance.sampling_weights:
            self.weights, self.unit = weights * (np.count_nonzero(weights) / weights.sum()), 1.0
        self.total, self.clusters = self.unit * float(self.weights.sum()), None
        if variance.cluster:
            own = 0 if clusters is None else np.count_nonzero(np.bincount(clusters, weights))
            self.clusters = int(exchange.announce(own)[0])

        level = int(problem.intercept and not problem.is_cox)
        self.bases = bases = Bases(blocks, weights / weights.sum(), problem.intercept, level, exchange)
        with np.errstate(over="ignore"):
            linear = exchange.collect(np.where(weights > 0, blocks.product(model[0]) + model[1], 0.0))
        self.linear = linear if problem.offset is None else linear + problem.offset
        self.sums: Sums | None = None
        if exchange.holds_labels and problem.is_cox:
            self.sums = OverRiskSets(problem, self.linear, self.weights, bases.size, clusters)
        elif exchange.holds_labels:
            self.sums = OverRows(problem, loss, self.linear, self.weights, bases.size, variance, clusters)
        for stretch in bases.stretches():
            if self.sums:
                self.sums.add(*stretch)
        self._origin = bases.origin()

        exchange.doing("")  # all find out what follows by themselves
        gram = self.sums.grams[0] if self.sums else np.zeros((bases.size, bases.size))
        bases.require_independent(gram, "constant" + " within every risk set" * problem.is_cox)
        if self.total <= bases.size and not problem.is_cox:
            raise ValueError(
                f"standard errors need more rows than the {bases.size} coefficients, and there are {self.total:g}. A "
                "weight counts as that many copies of its row, unless it is declared a sampling weight"
            )
        if self.clusters is not None:
            require_clusters(self.clusters)
        exchange.doing("computing the standard errors")
        self.pearson = self.sums.pearson * self.unit / max(self.total - bases.size, 1e-300) if self.sums else None
        #: The variance of a row as a multiple of the loss's, which is 1 for counts, classes and events.
        self.dispersion = 1.0 if loss._power in (None, 1) or self.pearson is None else self.pearson
        self.inverse = self._inverse(self.sums) if self.sums else gram

    def _inverse(self, sums: Sums) -> Floats:
        inverse = linalg.pinvh(sums.grams[1], atol=0, rtol=0)
        bearable = self.dispersion * max(_MISFIT[0], _MISFIT[1] * self.weights.sum()) + sums.noise
        if sums.gradient @ inverse @ sums.gradient > bearable:
            raise ValueError(
                "the coefficients are not the best for these data, so standard errors would be wrong: give the data, "
                "weights and offset of the fit, or fit with a smaller tol"
            )
        return np.asarray(inverse)

    def errors(self, terms: Sequence[wald.Terms] = ()) -> Errors:
        """With each agent's `terms`, also the joint tests."""
        variance, bases, covariance = self.variance, self.bases, self.dispersion * self.inverse
        units = self.clusters or (round(self.total) if variance.sampling_weights else self.total)
        if self.sums and variance.is_sandwich:
            correction = 1.0 if self.problem.is_cox else variance.correction(units, self.total, bases.size)
            covariance = correction * self.inverse @ self.sums.grams[2] @ self.inverse
        # The weights' scale cancels, unless each copy of a row counts by itself.
        factor = 1.0 if variance.cluster or (variance.is_sandwich and self.problem.is_cox) else self.unit**-0.5
        spreads, tests = np.zeros(self.layout.width), []
        each = zip(bases.own, self.layout.columns, bases.diagonal(covariance), strict=True)
        for agent, (basis, columns, block) in enumerate(each):
            columns = columns[: len(basis.turn)]
            spreads[columns] = factor * np.sqrt(np.maximum(((basis.turn @ block) * basis.turn).sum(axis=1), 0))
            if terms:
                own = wald.tests(self.coefficients[columns] / factor, basis, block, terms[agent])
                tests.append(wald.within(own, self.clusters))
        intercept = factor * float(np.sqrt(max(float(self._origin @ covariance @ self._origin), 0)))
        intercept *= self.problem.intercept and not self.problem.is_cox
        freedom = variance.freedom(self.loss, units, bases.size)
        return Errors(spreads, intercept, freedom, tests, self.clusters, self.pearson)

    def criteria(self, estimated: int) -> Criteria | None:
        """At the label holder, without sampling weights. `estimated` counts the parameters beside the coefficients."""
        if self.variance.sampling_weights or not self.sums:
            return None
        weights, size = self.weights * self.unit, self.bases.size + estimated
        return criteria(self.problem, self.loss, self.linear, weights, self.dispersion, size)


def table(
    labels: Sequence[tuple[str | None, str]],
    coefficients: Any,
    errors: Any,
    freedom: float | None,
    level: float,
    is_cox: bool,
) -> "pl.DataFrame":
    """`labels` are each row's agent and feature. The frame is marked, so that a plot can tell what it holds."""
    import polars as pl

    share = 0.5 + checks.number("level", level, 0, 1, strict=True) / 2
    coefficients, errors = np.asarray(coefficients, np.float64), np.asarray(errors, np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = coefficients / errors
    tails = special.ndtr(-np.abs(statistics)) if freedom is None else special.stdtr(freedom, -np.abs(statistics))
    reach = errors * (special.ndtri(share) if freedom is None else special.stdtrit(freedom, share))
    figures = {"coef": coefficients, "std_error": errors, "statistic": statistics, "p_value": 2 * tails}
    names = pl.DataFrame(labels, {"agent": pl.String, "feature": pl.String}, orient="row")
    found = names.hstack(pl.DataFrame(figures | {"lower": coefficients - reach, "upper": coefficients + reach}))
    vars(found)[OF_HAZARDS] = is_cox
    return found
