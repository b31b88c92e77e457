"""The solver that "auto" starts with, and the rounds that each may take before the other gets its point.

The limits come from `benchmarks/sweep.py` and the race on real data. `docs/methods/auto.md` has them as a table.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fdadmm._engine.solver import SQUARED_LOSSES, Solver, couples

if TYPE_CHECKING:
    from fdadmm._core import _Spec

_KINKED_LOSSES = ("absolute_error", "quantile", "epsilon_insensitive", "hinge")
#: Data is wide from this many columns for each row.
_WIDE = 0.7
#: ADMM's rounds take many operations for each row, and Newton's kernel the cube of the rows.
_FEW_ROWS, _MOST_ROWS_OF_ADMM, _MOST_ROWS_OF_KERNEL = 300, 2000, 3000
#: Beyond this many columns, ADMM's Gram matrices take longer than Newton's rounds.
_MANY_COLUMNS = 400


class Columns(NamedTuple):
    """Counts that add up over the agents."""

    all: float
    #: Those under an L1 term or bounds, those under an L2 term, and those under any other term.
    kinked: float
    ridged: float
    coupled: float

    @classmethod
    def of(cls, blocks: Iterable[tuple[int, Sequence["_Spec"]]]) -> "Columns":
        """Take each agent's number of columns and its penalty."""
        every = kinked = ridged = coupled = 0.0
        for width, terms in blocks:
            kinds = {kind for kind, given in terms if kind == "box" or np.count_nonzero(given["weight"])}
            every, kinked = every + width, kinked + width * ("l1" in kinds or "box" in kinds)
            ridged, coupled = ridged + width * ("l2" in kinds), coupled + width * couples(terms)
        return cls(every, kinked, ridged, coupled)


@dataclass(frozen=True)
class Task:
    loss: "_Spec"
    rows: int
    columns: Columns
    is_sparse: bool = False
    is_path: bool = False
    #: Otherwise a round is a message, and their number counts for more than their arithmetic.
    in_process: bool = False

    @property
    def is_wide(self) -> bool:
        return self.columns.all >= _WIDE * self.rows

    @property
    def selects(self) -> bool:
        """Whether most coefficients can rest on a kink, which ADMM's agents find out by themselves."""
        return 2 * self.columns.kinked > self.columns.all and not self.columns.coupled

    def first(self) -> Solver:
        if has_kinks(self.loss):
            has_kernel = self.rows <= (_FEW_ROWS if self.columns.ridged else _MOST_ROWS_OF_KERNEL)
            return "admm" if self.is_wide and self.selects and not (self.in_process and has_kernel) else "newton"
        if self.is_wide and self.selects and self.rows <= _MOST_ROWS_OF_ADMM:
            return "admm"
        if not (self.in_process and self.loss[0] in SQUARED_LOSSES) or self._is_quicker_without_gram():
            return "newton"
        return "admm"

    def _is_quicker_without_gram(self) -> bool:
        """For a squared loss."""
        columns = self.columns
        if columns.coupled:
            return False
        if self.selects:
            return columns.all > _MANY_COLUMNS and self.rows > _MOST_ROWS_OF_ADMM and not self.is_path
        return self.is_wide or (self.is_sparse and columns.all > _MOST_ROWS_OF_ADMM)

    @property
    def is_held(self) -> bool:
        """Whether a penalty acts on every column. If not, ADMM is no help where Newton's method falls behind."""
        return max(self.columns.kinked, self.columns.coupled) + self.columns.ridged >= self.columns.all

    def forecasts(self) -> dict[str, int]:
        if not self.in_process:
            return forecasts_over_links(self.loss, self.is_held)
        # Newton's method may need a direction for each column before it gets anywhere.
        directions = int(min(self.columns.all, self.rows)) // 2
        if has_kinks(self.loss):
            return _forecasts(3000, 400 + directions, self.is_held)
        if self.selects and 10 * self.columns.all > self.rows:
            return _forecasts(400, 60, self.is_held)
        return _forecasts(150 + directions, 300 + directions, self.is_held)


def _forecasts(admm: int, newton: int, is_held: bool) -> dict[str, int]:
    return {"admm": admm, "newton": newton} if is_held else {"admm": admm}


def has_kinks(loss: "_Spec") -> bool:
    return loss[0] in _KINKED_LOSSES


def forecasts_over_links(loss: "_Spec", is_held: bool) -> dict[str, int]:
    """They do not go by the numbers of columns, which not every party may know."""
    return _forecasts(5000, 1000, is_held) if has_kinks(loss) else _forecasts(1000, 300, is_held)


def strictness(loss: "_Spec", is_hard: bool) -> float:
    """The share of `tol` at which ADMM ends as near the optimum as Newton's method. A custom loss may have kinks."""
    return 1e-3 if has_kinks(loss) or loss[0] in ("prox", "max_error") else 0.1 if is_hard else 1.0
