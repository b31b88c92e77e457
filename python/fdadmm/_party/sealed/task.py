"""What the parties are about to do. It is all public, and the label holder tells it to the helper."""

from typing import Annotated, Literal

from pydantic import Field

from fdadmm._workflow.stored import Record

MOST_PARTIES, MOST_COLUMNS = 8, 1000


class Task(Record):
    #: All but "fit" are about the last fit.
    action: Literal["fit", "losses", "measures", "errors"]
    rows: Annotated[int, Field(ge=1)]
    #: Whether those are the rows of the last fit.
    is_training: bool
    widths: list[Annotated[int, Field(ge=0, le=MOST_COLUMNS)]]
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

    @property
    def is_even(self) -> bool:
        return not (self.is_weighted or self.has_offset)

    @property
    def size(self) -> int:
        """The parties' columns, in which the label holder's end with one of ones if there is a level."""
        return sum(self.widths) + self.has_level
