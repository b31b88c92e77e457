"""The model at which the grid of alphas starts, and the loss's gradient there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.special import softmax

from fdadmm import losses
from fdadmm._engine import process
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.results import solutions
from fdadmm._estimators.limit import Limit
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats
from fdadmm._problem.partition import Layout

if TYPE_CHECKING:
    from fdadmm._core import _Outcome

#: The gradient is what the free columns leave over, so they need more digits than a fit does.
_TOL, _KINKED_TOL = 1e-9, 1e-7


@dataclass(frozen=True)
class Start:
    #: For each agent in this process, a row for each score.
    coefficients: list[Floats]
    gradients: list[Floats]
    #: A typical change of the linear predictor that is left to make.
    spread: float


@dataclass(frozen=True)
class Starts:
    """Finds each problem's start. The problems have the penalties of alpha = 1."""

    blocks: Blocks
    problems: Sequence[Problem]
    loss: losses.Loss
    exchange: Exchange
    #: Solves a problem on other columns of the same agents.
    fit: Callable[[Blocks, Problem], "_Outcome"]

    @property
    def shares(self) -> Floats:
        weights = self.problems[0].weights
        return np.full(self.blocks.rows, 1 / self.blocks.rows) if weights is None else weights / weights.sum()

    def find(self, at: int, limits: Sequence[Limit], alpha: float) -> Start:
        """The best model within the limits, where `alpha` multiplies their ridges."""
        problem, shares, exchange = self.problems[at], self.shares, self.exchange
        coefficients = [np.zeros((problem.scores, len(own))) for own in self.blocks.layout.columns]
        linear, dual = None, None
        if np.any(exchange.gather(not all(limit.is_empty(alpha) for limit in limits))):
            coefficients, linear, dual = self._fitted(problem, limits, alpha)
        slopes, spread = np.zeros((problem.scores, self.blocks.rows)), 1.0
        if exchange.holds_labels:
            if linear is not None and problem.scores == 1:
                problem = replace(problem, offset=linear[0] + (0.0 if problem.offset is None else problem.offset))
            if problem.scores > 1:
                slopes = _class_slopes(problem, shares, linear)
            elif dual is not None and (self.loss._kinked or self.loss._is_own):
                # On a kink, only the fit knows which of the slopes balance the free columns.
                slopes = _from_dual(problem, self.loss, shares, dual)[None]
            else:
                slopes = _slopes(problem, self.loss, shares)[None]
            spread = _spread(problem, self.loss, shares)
        (spread,), slopes = exchange.announce(spread), exchange.announce(slopes).reshape(slopes.shape)
        return Start(coefficients, self.blocks.transposed(slopes), spread)

    def _fitted(
        self, problem: Problem, limits: Sequence[Limit], alpha: float
    ) -> tuple[list[Floats], Floats, Floats | None]:
        """Each agent's coefficients, at the label holder the rows' scores, and the multiplier if the fit tells it."""
        bases, terms = zip(*(limit.reduced(alpha) for limit in limits), strict=True)
        products = [matrix @ basis for matrix, basis in zip(self.blocks.matrices, bases, strict=True)]
        widths = {agent: basis.shape[1] for agent, basis in zip(self.blocks.layout.agents, bases, strict=True)}
        layout = Layout.side_by_side(widths)
        blocks = Blocks(layout, [sparse.csc_array(own) if sparse.issparse(own) else own for own in products])
        outcome = self.fit(blocks, replace(problem, stages=[terms], alphas=()))
        few, intercepts = solutions(layout, [outcome])
        linear = np.where(self.shares > 0, blocks.product(few).T + intercepts[:, None], 0.0)
        coefficients = [own @ basis.T for own, basis in zip(layout.split(few), bases, strict=True)]
        return coefficients, self.exchange.collect(linear), None if self.exchange.is_remote else outcome["dual"]


def fit_in_process(options: Options, loss: losses.Loss, blocks: Blocks, problem: Problem) -> "_Outcome":
    quiet = replace(options, tol=_KINKED_TOL if loss._kinked else _TOL, verbose=False, callback=None)
    return process.run(blocks, problem, quiet, keep=True)[0]


def _class_slopes(problem: Problem, shares: Floats, linear: Floats | None) -> Floats:
    marks = problem.target == np.arange(problem.scores)[:, None]
    if linear is not None:
        return np.asarray(shares * (softmax(linear, axis=0) - marks))
    return np.asarray(shares * (((marks @ shares)[:, None] if problem.intercept else 1 / problem.scores) - marks))


def _slopes(problem: Problem, loss: losses.Loss, shares: Floats) -> Floats:
    """The derivative of the mean loss by each prediction, at the best model of the intercept and the offset."""
    target = problem.target
    if isinstance(loss, losses.SquaredError | losses.SumSquares):
        target = target if problem.offset is None else target - problem.offset
        level = shares @ target if problem.intercept else 0.0
        return np.asarray((1 + isinstance(loss, losses.SumSquares)) * shares * (level - target))
    if isinstance(loss, losses.LogLoss) and problem.offset is None:
        return np.asarray(shares * ((shares @ target if problem.intercept else 0.0) - target) / 2)
    outcome = process.fit_constant(problem)
    if outcome["dual"] is None or outcome["status"] == "infeasible":
        return np.zeros(len(target))
    return _from_dual(problem, loss, shares, outcome["dual"])


def _from_dual(problem: Problem, loss: losses.Loss, shares: Floats, dual: Floats) -> Floats:
    weights = np.ones(len(dual)) if problem.weights is None else problem.weights
    slopes = np.sqrt(weights) * dual
    slopes -= shares * (slopes.sum() if problem.intercept else 0.0)
    return np.asarray(slopes / (weights.sum() if loss._summed else 1.0))


def _spread(problem: Problem, loss: losses.Loss, shares: Floats) -> float:
    if loss._log_link:
        return 1.0
    spread = float(deviations(problem.target, shares))
    if problem.offset is not None and not loss._of_classes:
        spread = min(spread, float(deviations(problem.target - problem.offset, shares)))
    return spread or 1.0


def deviations(matrix: Floats, shares: Floats) -> Floats:
    """Each column's weighted standard deviation."""
    matrix = matrix if sparse.issparse(matrix) else matrix - shares @ matrix
    return np.asarray(np.sqrt(np.maximum(shares @ (matrix * matrix) - (shares @ matrix) ** 2, 0)))
