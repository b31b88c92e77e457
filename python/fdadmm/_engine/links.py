"""One agent of a fit whose other agents are elsewhere: at other parties, or on other Dask workers."""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fdadmm import _core
from fdadmm._engine import dispersion
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.process import fit_constant
from fdadmm._engine.relay import Leg, relay
from fdadmm._engine.results import unpacked
from fdadmm._engine.salvage import Salvage, falls_short
from fdadmm._problem.blocks import Blocks, for_core
from fdadmm._problem.checks import Floats
from fdadmm._problem.graph import Graph

if TYPE_CHECKING:
    from fdadmm._core import _Outcome

#: An agent's name in messages, its address and its certificate.
Contact = tuple[str, str, bytes]


def with_version(terms: Mapping[str, str]) -> dict[str, str]:
    return {"the fdadmm version": _core.__version__, **terms}


def connect(
    listener: _core.Listener,
    index: int,
    contacts: Sequence[Contact],
    graph: Graph,
    terms: Mapping[str, str],
    timeout: float,
    start_timeout: float,
    transcript: bool | None = None,
    has_helper: bool = False,
) -> _core.Node:
    """Listen and dial in the background. All agents must have the same `terms`, and the same fdadmm.

    Unless `transcript` is None the node keeps a journal, and if it is true that has all that it receives.
    """
    return _core.Node(
        listener,
        index,
        contacts,
        graph._links,
        terms=with_version(terms),
        timeout=timedelta(seconds=timeout),
        start_timeout=timedelta(seconds=start_timeout),
        transcript=transcript,
        has_helper=has_helper,
    )


class _Tree(Exchange):
    """Sums along the tree of one agent that has the labels."""

    is_remote = True

    def __init__(self, node: _core.Node, label_holder: int | None) -> None:
        self._node, self._root = node, label_holder or 0
        self.index, self.holds_labels = node.index, node.index == self._root

    def announce(self, values: ArrayLike) -> Floats:
        own = super().announce(values)
        return self.total(own if self.holds_labels else np.zeros_like(own))

    def collect(self, values: Floats) -> Floats:
        return self._node.sum(values, self._root, shared=False)

    def total(self, values: Floats) -> Floats:
        return self._node.sum(values, self._root, shared=True)


def run(
    node: _core.Node,
    blocks: Blocks,
    at: int,
    problem: Problem,
    options: Options,
    *,
    origin: Any = None,
    callback: Callable[..., bool] | None = None,
    progress: Callable[..., None] | None = None,
    save: Callable[..., None] | None = None,
) -> "list[_Outcome]":
    """Fit each stage of the block `at`. The origin and the listeners are those of ``Node.fit``."""
    matrix, stages = for_core(blocks.matrices[at]), [stage[at] for stage in problem.stages]
    tree = _Tree(node, options.label_holder)

    def resumed(last: "_Outcome") -> Any:
        return last["coef"][0], float(tree.total(np.array([last["intercept"]]))[0]), last["steps"]

    def again(posed: Problem, own: Options, last: "_Outcome | None") -> "_Outcome":
        start = resumed(last) if last else origin
        (outcome,) = run(node, blocks, at, posed, own, origin=start, callback=callback, progress=progress)
        return outcome

    def linear(outcome: "_Outcome") -> Floats:
        return np.asarray(blocks.matrices[at] @ outcome["coef"][0] + outcome["intercept"])

    if problem.estimates_dispersion:
        return [dispersion.settle(problem, options, tree, again, linear)]

    def run_leg(leg: Leg) -> "list[_Outcome]":
        def later(listener: Any) -> Any:
            return listener and (lambda number, *news: listener(leg.rounds + number, *news))

        def save_later(number: int, snapshot: Any, intercept: float, sent: int, converged: bool) -> None:
            later(save)(number, snapshot, intercept, leg.sent + sent, converged)

        start = resumed(leg.last) if leg.last else origin
        return node.fit(
            matrix,
            problem.target,
            problem.loss,
            # Newton's method keeps its basis from stage to stage. ADMM starts anew from the last solution.
            stages[leg.stages][: None if leg.options.solver == "newton" else 1],
            weights=problem.weights,
            offset=problem.offset,
            average=problem.average,
            intercept=problem.intercept,
            label_holder=options.label_holder,
            settings=leg.options.settings(),
            origin=start,
            callback=later(callback),
            progress=later(progress),
            save=save_later if save else None,
        )

    try:
        outcomes = relay(len(stages), options, run_leg)
    except _core.NonFiniteError as error:
        blocks.refuse(at, error.args[1])
    return finish(node, blocks, at, problem, options, outcomes)


def finish(
    node: _core.Node, blocks: Blocks, at: int, problem: Problem, options: Options, outcomes: "list[_Outcome]"
) -> "list[_Outcome]":
    """Turn the core's outcomes into those of the fit."""
    salvage = Salvage([blocks.matrices[at]], problem, _Tree(node, options.label_holder), fit_constant)
    for outcome, terms in zip(outcomes, problem.stages, strict=True):
        if falls_short(outcome, options):
            salvage.mend(outcome, [terms[at]])
    return [unpacked(outcome, problem.scores) for outcome in outcomes]
