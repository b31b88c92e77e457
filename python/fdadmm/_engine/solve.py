"""The paper's problem: no averaging and no intercept."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fdadmm import _core, losses, penalties
from fdadmm._engine import process
from fdadmm._engine.convergence import warn_unless_converged
from fdadmm._engine.options import MAX_ITER, TOL, Options, Problem
from fdadmm._engine.results import History, Result, Round, make_history
from fdadmm._problem.blocks import Blocks, as_vector, as_weights
from fdadmm._problem.checks import Floats, flag
from fdadmm._problem.named_blocks import unwrapped
from fdadmm._problem.response import Response


@dataclass(frozen=True)
class Statement:
    """The checked arguments of :func:`solve` that state the problem."""

    blocks: Blocks
    problem: Problem
    named: bool
    loss: losses.Loss
    response: Response

    @classmethod
    def read(cls, blocks: Any, b: ArrayLike, loss: Any, penalty: Any, sample_weight: Any = None) -> "Statement":
        if not isinstance(blocks := unwrapped(blocks), Mapping | list | tuple):
            raise ValueError(f"blocks must be a list or a dict with one matrix for each agent; got {type(blocks)}")
        named = isinstance(blocks, Mapping)
        data = Blocks.from_mapping(blocks if isinstance(blocks, Mapping) else dict(enumerate(blocks)), b, sample_weight)
        target, weights = as_vector("b", b, data.rows), as_weights(sample_weight, data.rows)
        terms = penalties._resolve(penalty, data.layout, 0.5)(1.0)
        if (loss := losses._resolve(loss))._estimates_dispersion:
            raise ValueError("here the negative binomial needs a dispersion: give one, or use an estimator to find it")
        spec = loss._spec(response := Response(target, weights))
        return cls(
            data, Problem(spec[1].get("target", target), weights, spec, [terms], False, False), named, loss, response
        )

    def result(self, x: Floats, converged: bool, history: History) -> Result:
        parts, problem = self.blocks.layout.split(x), self.problem
        objective = self.loss._total(self.blocks.product(x), self.response)
        objective += sum(map(_core.penalty_value, problem.stages[0], parts))
        x_blocks = dict(zip(self.blocks.layout.agents, parts, strict=True)) if self.named else parts
        return Result(x, x_blocks, objective, len(history["bytes"]), converged, history)


def solve(
    blocks: Sequence[Any] | Mapping[Hashable, Any],
    b: ArrayLike,
    loss: Any = "sum_squares",
    penalty: Any = None,
    *,
    graph: Any = "complete",
    label_holder: Hashable | None = None,
    sample_weight: ArrayLike | None = None,
    solver: str = "admm",
    rho: float | str = "auto",
    bcd_iter: int | str = "auto",
    accelerate: bool = True,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    record: bool = False,
    precompute: bool | str = "auto",
    n_jobs: int | None = None,
    verbose: int = 0,
    callback: Callable[[Round], object] | None = None,
    random_state: Any = None,
) -> Result:
    """Minimize ``loss(sum(A_i @ x_i) - b) + sum(penalty(x_i))``, with the loss summed over the rows.

    Parameters
    ----------
    blocks : list or dict of arrays, sparse matrices or frames
        Each agent's columns ``A_i``.
    b : array-like of shape (n_samples,)
        The target.
    loss : str, loss object or callable, default="sum_squares"
        See :mod:`fdadmm.losses`.
    penalty : str, penalty object, callable, None, or a list or dict of these, default=None
        See :mod:`fdadmm.penalties`.
    sample_weight : array-like of shape (n_samples,), default=None
        Multiplies each row's loss.
    solver : "admm", "newton" or "auto", default="admm"
        The default is the paper's method.
    record : bool, default=False
        Keep the coefficients after each round in ``history.x``.
    graph, label_holder, rho, bcd_iter, accelerate, tol, max_iter, precompute, n_jobs, verbose, callback, random_state
        As in :class:`FeaturePartitionedRegressor`.

    Returns
    -------
    Result

    Examples
    --------
    >>> solve([[[1.0], [0.0]], [[0.0], [2.0]]], [3.0, 4.0]).x.round(3)
    array([3., 2.])
    """
    given = dict(locals())
    statement = Statement.read(blocks, b, loss, penalty, sample_weight)
    options = Options.read(statement.blocks.layout, given).settled(statement.blocks, statement.problem)
    (outcome,) = process.run(statement.blocks, statement.problem, options, record=flag("record", record))
    warn_unless_converged([outcome], options)
    history = make_history(outcome["history"], outcome["x"])
    return statement.result(np.concatenate(outcome["coef"]), outcome["status"] == "converged", history)
