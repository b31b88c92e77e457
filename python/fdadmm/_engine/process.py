"""A fit whose agents are all in this process."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fdadmm import _core
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.progress import progress_bar
from fdadmm._engine.results import make_round, unpacked
from fdadmm._problem.blocks import Blocks, for_core

if TYPE_CHECKING:
    from fdadmm._core import _Outcome


def run(
    blocks: Blocks,
    problem: Problem,
    options: Options,
    *,
    record: bool = False,
    warm: Any = None,
    keep: bool = False,
    watch: Callable[[int, float], None] | None = None,
) -> "list[_Outcome]":
    """Fit each stage. With `keep`, the outcomes hold all that a `warm` start can use.

    `watch` takes the place of the progress bar.
    """

    def callback(*news: Any) -> bool:
        assert options.callback is not None
        return bool(options.callback(make_round(blocks.layout, problem.scores, [news])))

    with progress_bar(options.verbose and not watch, options.max_iter if options.tol == 0 else None) as progress:
        try:
            outcomes = _core.fit(
                [for_core(matrix) for matrix in blocks.matrices],
                problem.target,
                problem.loss,
                problem.stages,
                options.graph._links,
                alphas=problem.alphas,
                weights=problem.weights,
                offset=problem.offset,
                average=problem.average,
                intercept=problem.intercept,
                precompute=options.precompute,
                threads=options.threads,
                record=record,
                keep_dual=keep,
                warm=warm,
                callback=callback if options.callback else None,
                progress=watch or progress,
                label_holder=options.label_holder,
                settings=options.settings(),
            )
        except _core.NonFiniteError as error:
            blocks.refuse(*error.args)
    return [unpacked(outcome, problem.scores) for outcome in outcomes]
