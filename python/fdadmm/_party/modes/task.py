"""What the members of a sealed fit are about to do. It is all public, and the label holder tells it to the helper."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field, TypeAdapter

from fdadmm import _core, losses, penalties
from fdadmm._problem.partition import Layout
from fdadmm._workflow.describing import MOST_GROUPS, MOST_TIMES
from fdadmm._workflow.recipes import parse_loss, parse_penalty
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Record

if TYPE_CHECKING:
    from fdadmm._core import _Data, _Spec

MOST_STEPS, FLAGS_PER_COLUMN = 200, 3
#: The actions that have flags for columns.
ON_FLAGS = ("scarce columns", "thin columns", "confined columns", "describe")
#: The numbers of 16 bytes that a description keeps for each row and group, and with curves.
_WORDS_PER_GROUP = (6, 16)


def lacks(settings: Settings, parties: int, asks_for_admm: bool) -> str:
    """What the sealed mode does not offer, each with its remedy."""
    loss, most = settings.parsed_loss(), _core.Sealed.MOST_PARTIES
    instead = "log_loss, which fits each class against the rest" if isinstance(loss, losses.Multinomial) else ""
    instead = instead or ("hinge or log_loss" if settings.classifying else "squared_error, huber or a quantile")
    obstacles = {
        f"the loss {settings.loss!r}: use {instead}": not _core.Sealed.offers(
            loss._named(3 if isinstance(loss, losses.Multinomial) else 1)
        ),
        'an estimated dispersion: give one, as in loss = "negative_binomial(0.5)", or use loss = "poisson" with '
        'penalty = "none" and robust = true': loss._estimates_dispersion,
        "the penalty max_norm: use group_lasso, or bounds": any(
            "max_norm" in own.lower() for own in settings.penalty.values()
        ),
        "ADMM: leave solver, rho, bcd_iter and accelerate out": asks_for_admm,
        f"more than {most} parties: merge some, or leave some out": parties > most,
    }
    return "; nor ".join(what for what, holds in obstacles.items() if holds)


class Joining(Record):
    """`Terms` in `src/sealed/join.rs` explains the fields."""

    action: Literal["join"] = "join"
    sizes: list[int]
    chances: list[float]
    distinct: float
    is_fixed: bool
    least: int
    is_in_place: bool
    is_repeated: bool

    def run(
        self, member: _core.Member, tokens: Any = (), count: int = 0, rows: Any = (), persons: Any = ()
    ) -> _core.Join:
        """Take part with these rows, or as the helper."""
        return _core.Join(member, self.model_dump(), tokens, count, np.asarray(rows, np.int64), persons)


class Outline(Record):
    """`src/sealed/description/mod.rs` explains the fields."""

    variables: list[list[tuple[Annotated[int, Field(ge=0)], bool]]]
    groups: Annotated[int, Field(ge=2, le=MOST_GROUPS)]
    owner: int
    least_size: int
    least_count: int
    times: Annotated[int, Field(ge=0, le=MOST_TIMES)] | None


class Task(Record):
    """`src/sealed/task.rs` explains the fields that it has too."""

    action: Literal[
        "scarce columns",
        "thin columns",
        "confined columns",
        "narrow columns",
        "flat columns",
        "search",
        "fit",
        "describe",
    ]
    #: The numbers of rows: those of each fold in a search, and in a fit the training rows and any held-out ones.
    rows: list[Annotated[int, Field(ge=1)]]
    widths: list[Annotated[int, Field(ge=0, le=FLAGS_PER_COLUMN * _core.Sealed.MOST_COLUMNS)]]
    loss: str
    #: Each party's.
    penalties: list[str]
    l1_ratio: float
    #: False at an alpha of 0.
    is_penalized: bool
    alphas: int = 1
    #: One against the rest has several.
    problems: int
    is_centred: bool
    has_intercept: bool
    is_classifying: bool
    is_weighted: bool = False
    has_offset: bool = False
    has_class_weights: bool
    has_errors: bool
    is_robust: bool
    has_sampling_weights: bool
    has_clusters: bool
    least_held_out: int = 0
    has_rival: bool = False
    tol: float = 1e-6
    most_steps: int = MOST_STEPS
    round_answer: float = 0.0
    min_count: int = 1
    max_row_share: float = 1.0
    #: The label holder's, in a check for narrow columns.
    vectors: Annotated[int, Field(ge=0, le=_core.Sealed.MOST_COLUMNS)] = 0
    #: Under a hidden intersection: see `Joined` in `src/sealed/join.rs`, and about how long each party's vectors are.
    parts: list[int] = Field(default_factory=list)
    reuses: bool = False
    joined: int = 0
    outline: Outline | None = None

    @classmethod
    def of(cls, settings: Settings, **given: Any) -> "Task":
        return cls(
            loss=settings.loss,
            penalties=list(settings.penalty.values()),
            l1_ratio=settings.l1_ratio,
            is_centred=settings.fit_intercept,
            has_intercept=settings.fit_intercept and settings.task != "survival",
            is_classifying=settings.classifying,
            has_class_weights=settings.class_weight is not None,
            has_errors=settings.inference,
            is_robust=settings.variance.is_sandwich,
            has_sampling_weights=settings.variance.sampling_weights,
            has_clusters=settings.variance.cluster,
            has_rival=settings.has_own_model,
            **given,
        )

    def _terms(self, text: str, width: int) -> "list[_Spec]":
        """A party's penalty at an alpha of 1. One without columns has none."""
        if not (width and self.action in ("search", "fit")):
            return []
        penalty, layout = parse_penalty(text, self.l1_ratio), Layout.side_by_side({0: width})
        return penalties._resolve([penalty], layout, self.l1_ratio)(1.0 * self.is_penalized)[0]

    def _posed(self, join: _core.Join | None = None) -> _core.Sealed:
        terms = list(map(self._terms, self.penalties or ["none"] * len(self.widths), self.widths))
        trained = sum(self.rows) if self.action == "search" else self.rows[0]
        own = {"loss": parse_loss(self.loss)._named(), "penalties": terms, "trained": trained}
        return _core.Sealed(self.model_dump() | own, join)

    def cost(self) -> tuple[float, float]:
        """About how many bytes travel over all links, and how many one process needs in memory."""
        return self._posed().cost(sum(self.rows), len(self.rows) * (self.action == "search"), self.alphas, self.joined)

    def memory(self) -> float:
        if self.outline is None:
            return self.cost()[1]
        words = self.outline.groups * _WORDS_PER_GROUP[self.outline.times is not None]
        return 16.0 * self.rows[0] * (words + bool(self.joined) * sum(self.widths))

    def run(self, member: _core.Member, join: _core.Join | None, given: "Inputs | None" = None) -> Any:
        """Take part with these inputs, or as the helper."""
        posed, total = self._posed(join), sum(self.rows)
        if given is None:
            sets = [total] if self.action == "search" else self.rows
            # In place of each row's fold, the helper has any numbers with the same counts.
            by_row = np.repeat(range(len(self.rows)), self.rows)
            data: list[_Data] = [(np.empty((rows, 0)), [], np.empty(0)) for rows in sets]
            given = Inputs(data, [1.0] * self.alphas, by_row, [[]] * len(self.rows))
        vectors = given.vectors or [[]] * self.vectors
        first, *others = given.data
        if self.action == "scarce columns":
            return posed.scarce_columns(member, first, given.by_row)
        if self.action == "thin columns":
            return posed.thin_columns(member, first, given.by_row, self.min_count)
        if self.action == "confined columns":
            return posed.confined_columns(member, first, given.by_row, self.min_count)
        if self.action == "narrow columns":
            return posed.narrow_columns(member, first, vectors, given.by_row, self.max_row_share)
        if self.action == "flat columns":
            return posed.flat_columns(member, first, given.by_row)
        if self.outline:
            return posed.describe(member, first, self.outline.model_dump(), given.codes, given.units)
        if self.action == "search":
            return posed.search(member, first, given.by_row, given.rescaling, given.alphas)
        return posed.fit(member, first, others[0] if others else None, given.alphas[0], given.terms)


@dataclass(frozen=True)
class Inputs:
    """What one party brings to a task. Of its alphas, its contrast and its presence only the label holder's count."""

    data: "Sequence[_Data]"
    alphas: Sequence[float] = ()
    #: Each row's contrast, presence, cluster or fold, or the least count of each column.
    by_row: Any = field(default_factory=list)
    #: For each fold, the factors by which the columns' scales differ on its training rows.
    rescaling: Sequence[Sequence[float]] = ()
    vectors: Sequence[Any] = ()
    #: Columns that have the same number here are tested together.
    terms: Sequence[int] = ()
    #: For a description: each row's group at their owner, and the centre and the scale of each number.
    codes: Sequence[int] = ()
    units: Sequence[tuple[float, float]] = ()


#: What the helper may be told to do next.
BRIEFS: TypeAdapter[Task | Joining] = TypeAdapter(Annotated[Task | Joining, Field(discriminator="action")])
