"""What the parties are about to do. It is all public, and the label holder tells it to the helper."""

from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from fdadmm import penalties
from fdadmm._problem.partition import Layout
from fdadmm._workflow.recipes import parse_penalty
from fdadmm._workflow.stored import Record

if TYPE_CHECKING:
    from fdadmm._core import _Spec

MOST_PARTIES, MOST_COLUMNS = 8, 1000


class Task(Record):
    #: The last three are about the last fit.
    action: Literal["thin columns", "flat columns", "fit", "losses", "measures", "errors"]
    rows: Annotated[int, Field(ge=1)]
    #: Whether those are the rows of the last fit.
    is_training: bool
    widths: list[Annotated[int, Field(ge=0, le=2 * MOST_COLUMNS)]]
    loss: str
    #: Each party's.
    penalties: list[str]
    l1_ratio: float
    #: False at an alpha of 0.
    is_penalized: bool
    alphas: int
    centred: bool
    has_level: bool
    classifying: bool
    #: One against the rest has several.
    problems: int
    is_weighted: bool
    has_offset: bool
    #: Whether the loss has class weights, which the measures have not.
    is_reweighted: bool
    robust: bool
    tol: float
    most_steps: int
    round_answer: float
    min_count: int

    def terms(self, party: int) -> "list[_Spec]":
        """Its penalty at an alpha of 1. The helper, and a party without columns, have none."""
        if not (width := [*self.widths, 0][party]):
            return []
        penalty, layout = parse_penalty(self.penalties[party], self.l1_ratio), Layout.side_by_side({0: width})
        return penalties._resolve([penalty], layout, self.l1_ratio)(1.0 * self.is_penalized)[0]

    def is_free(self, party: int) -> bool:
        return not any(kind == "box" or np.any(given["weight"]) for kind, given in self.terms(party))

    @property
    def is_even(self) -> bool:
        return not (self.is_weighted or self.has_offset)

    @property
    def size(self) -> int:
        """The parties' columns, in which the label holder's end with one of ones if there is a level."""
        return sum(self.widths) + self.has_level
