"""A fit whose agents are all in this process."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fdadmm import _core
from fdadmm._engine import dispersion
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.progress import progress_bar
from fdadmm._engine.relay import Leg, relay
from fdadmm._engine.results import make_round, solutions, unpacked
from fdadmm._engine.salvage import Salvage, falls_short
from fdadmm._problem.blocks import Blocks, for_core
from fdadmm._problem.checks import Floats
from fdadmm._problem.graph import Graph
from fdadmm._problem.partition import Layout

if TYPE_CHECKING:
    from fdadmm._core import _Outcome, _Pooled


def run(
    blocks: Blocks,
    problem: Problem,
    options: Options,
    *,
    record: bool = False,
    warm: Any = None,
    keep: bool = False,
    pooled: "_Pooled | None" = None,
    watch: Callable[[int, float], None] | None = None,
) -> "list[_Outcome]":
    """Fit each stage. With `keep`, the outcomes hold all that a `warm` start can use.

    `watch` takes the place of the progress bar.
    """
    if problem.estimates_dispersion:

        def again(posed: Problem, own: Options, last: "_Outcome | None") -> "_Outcome":
            (outcome,) = run(blocks, posed, own, warm=_resumed(last) if last else warm, keep=True, watch=watch)
            return outcome

        def linear(outcome: "_Outcome") -> Floats:
            (coefficients,), (intercept,) = solutions(blocks.layout, [outcome])
            return np.asarray(blocks.product(coefficients) + intercept)

        return [dispersion.settle(problem, options, Exchange(), again, linear)]
    with progress_bar(options.verbose and not watch, options.max_iter if options.tol == 0 else None) as progress:
        outcomes = _relayed(blocks, problem, options, record, warm, keep, watch or progress, pooled)
    for outcome, terms in zip(outcomes, problem.stages, strict=True):
        if falls_short(outcome, options):
            Salvage(blocks.matrices, problem, Exchange(), fit_constant).mend(outcome, terms)
    return [unpacked(outcome, problem.scores) for outcome in outcomes]


def fit_constant(problem: Problem) -> "_Outcome":
    """Fit the intercept alone. The outcome has the multiplier."""
    nothing = Blocks(Layout.side_by_side({0: 1, 1: 1}), [np.zeros((len(problem.target), 1))] * 2)
    quiet = Options(Graph(2), None, None, None, True, 1e-6, 2000, False, 1, False, None, "auto")
    problem = replace(problem, stages=[[[], []]])
    return _relayed(nothing, problem, quiet.settled(nothing, problem), False, None, True, None)[0]


def _resumed(last: "_Outcome") -> Any:
    return last["coef"], last["intercept"], last["steps"], last["dual"]


def _relayed(
    blocks: Blocks,
    problem: Problem,
    options: Options,
    record: bool,
    warm: Any,
    keep: bool,
    progress: Any,
    pooled: "_Pooled | None" = None,
) -> "list[_Outcome]":
    matrices = [for_core(matrix) for matrix in blocks.matrices]

    def run_leg(leg: Leg) -> "list[_Outcome]":
        def callback(number: int, *news: Any) -> bool:
            assert options.callback is not None
            return bool(options.callback(make_round(blocks.layout, problem.scores, [(leg.rounds + number, *news)])))

        return _core.fit(
            matrices,
            problem.target,
            problem.loss,
            problem.stages[leg.stages],
            options.graph._links,
            alphas=problem.alphas[leg.stages],
            weights=problem.weights,
            offset=problem.offset,
            average=problem.average,
            intercept=problem.intercept,
            precompute=options.precompute,
            pooled=pooled,
            threads=options.threads,
            record=record,
            keep_dual=keep,
            warm=_resumed(leg.last) if leg.last else warm,
            callback=callback if options.callback else None,
            progress=progress and (lambda number, residual: progress(leg.rounds + number, residual)),
            label_holder=options.label_holder,
            settings=leg.options.settings(),
        )

    try:
        return relay(len(problem.stages), options, run_leg)
    except _core.NonFiniteError as error:
        blocks.refuse(*error.args)
