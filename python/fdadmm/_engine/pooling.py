"""The set-up that squared-loss fits on the same tall blocks share: one factor of the columns and all targets."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fdadmm import _core
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.solver import SQUARED_LOSSES
from fdadmm._problem.blocks import Blocks, for_core
from fdadmm._problem.checks import Floats

if TYPE_CHECKING:
    from fdadmm._core import _Pooled

#: The factor's cost grows with the square of the targets too, so more are taken in batches.
_MOST_TARGETS = 64


def pool(blocks: Blocks, problems: Sequence[Problem], options: Options) -> "list[_Pooled | None]":
    """Each problem's factor of the columns and its target, where `precompute` applies. Only the targets differ."""
    first, width = problems[0], blocks.layout.width
    applies = first.loss[0] in SQUARED_LOSSES and options.solver == "admm" and options.precompute is not False
    if not applies or blocks.rows <= width + 1:
        return [None] * len(problems)
    if len(problems) > _MOST_TARGETS:
        batches = (problems[at : at + _MOST_TARGETS] for at in range(0, len(problems), _MOST_TARGETS))
        return [own for batch in batches for own in pool(blocks, batch, options)]
    targets = np.array([own.target if own.offset is None else own.target - own.offset for own in problems]).T
    try:
        found = _core.pool(
            [for_core(matrix) for matrix in blocks.matrices],
            targets,
            weights=first.weights,
            intercept=first.intercept,
            precompute=options.precompute,
            threads=options.threads,
        )
    except _core.NonFiniteError:
        found = None  # the fit says which column or target it is
    return [found and (_with_target(found[0], width, at), found[1]) for at in range(len(problems))]


def _with_target(factor: Floats, width: int, target: int) -> Floats:
    own = factor[: width + 1, np.r_[:width, width + target]]
    own[width, width] = np.linalg.norm(factor[width:, width + target])
    return own
