"""The agents of one fit, as the workflow sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from fdadmm._engine import process
from fdadmm._engine.convergence import warn_unless_converged
from fdadmm._engine.options import Options, Problem
from fdadmm._files.matching import align, require_comparable
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats

if TYPE_CHECKING:
    from fdadmm._core import _Outcome


@dataclass(frozen=True)
class Design:
    """The encoded columns of the agents that are in this process, and their rows' ids."""

    blocks: Blocks
    ids: pl.Series


class Group:
    """All agents in one process. A party has a subclass, whose methods all parties call in the same order."""

    def __init__(self, parameters: Mapping[str, Any] | None = None) -> None:
        """A fit needs an estimator's parameters."""
        self._parameters = dict(parameters or {})

    def doing(self, activity: str) -> None:
        """Set all that the others are told of an error here. It is empty if they find the error out by themselves."""

    def align(self, tables: Mapping[str, Table], whole: Sequence[Table]) -> dict[str, Table]:
        """Keep the rows that all agents have, in one order. `whole` are the tables before rows were dropped."""
        require_comparable(whole)
        aligned = align(list(tables.values()))
        if self._parameters and 2 * len(aligned[0]) < min(map(len, tables.values())):
            note(f"only {len(aligned[0]):,} ids are in all files, fewer than half of any file's")
        return dict(zip(tables, aligned, strict=True))

    def anywhere(self, holds: bool) -> bool:
        return holds

    def announce(self, values: ArrayLike) -> Floats:
        """Return the label holder's values."""
        return np.ravel(values).astype(np.float64)

    def collect(self, values: Floats) -> Floats:
        """Return the sum over all processes at the label holder, and zeros elsewhere."""
        return values

    def train(self, design: Design, problems: Sequence[Problem]) -> "list[_Outcome]":
        """Return each problem's outcome, with this process's coefficients and its part of the intercept."""
        layout = design.blocks.layout
        options = Options.read(layout, self._parameters).settled(layout, problems[0])
        outcomes = [process.run(design.blocks, problem, options)[0] for problem in problems]
        warn_unless_converged(outcomes, options)
        return outcomes

    def joint_mark(self) -> str | None:
        """What the parts of one model have in common, if it has parts."""
        return None
