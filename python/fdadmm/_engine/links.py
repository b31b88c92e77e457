"""One agent of a fit whose other agents are elsewhere: at other parties, or on other Dask workers."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from fdadmm import _core
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.results import unpacked
from fdadmm._problem.blocks import Blocks, for_core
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


def run(
    node: _core.Node, blocks: Blocks, at: int, problem: Problem, options: Options, **hooks: Any
) -> "list[_Outcome]":
    """Fit each stage of the block `at`. The `hooks` are the origin and the listeners of ``Node.fit``."""
    matrix, stages, outcomes = for_core(blocks.matrices[at]), [stage[at] for stage in problem.stages], []
    try:
        # Newton's method keeps its basis from stage to stage. ADMM starts anew from the last solution.
        for own in [stages] if options.solver == "newton" else [[stage] for stage in stages]:
            outcomes += node.fit(
                matrix,
                problem.target,
                problem.loss,
                own,
                weights=problem.weights,
                offset=problem.offset,
                average=problem.average,
                intercept=problem.intercept,
                label_holder=options.label_holder,
                settings=options.settings(),
                **hooks,
            )
            if len(outcomes) < len(stages):
                last = outcomes[-1]
                intercept = node.sum(np.array([last["intercept"]]), options.label_holder or 0, shared=True)[0]
                hooks["origin"] = last["coef"][0], float(intercept), last["steps"]
    except _core.NonFiniteError as error:
        blocks.refuse(at, error.args[1])
    return [unpacked(outcome, problem.scores) for outcome in outcomes]
