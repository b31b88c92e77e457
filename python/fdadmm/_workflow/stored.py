"""The model file: what is learned from the data, and how it is written and checked."""

import json
import re
from collections.abc import Callable
from datetime import date, timedelta
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from fdadmm._files.people import Match
from fdadmm._files.storage import CONTROLS, AnyPath, replacing, require_file

VERSION = 4
LARGEST_MODEL = 256 << 20
Missing = Literal["error", "drop", "impute"]
Task = Literal["regression", "classification", "survival"]
Extra = Literal["weight", "offset", "exposure", "event", "entry", "strata", "cluster", "test_column"]
#: How pydantic names one of a key's types, and what TOML and JSON write without quotes.
_ALTERNATIVE = re.compile(r"bool|constrained-\w+|(literal|dict)\[.*")
_BARE = re.compile(r"true|false|[-+]?[0-9][0-9_.]*([eE][-+]?[0-9]+)?")


class Record(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks the newer fields."""
        fields = type(self).model_fields.items()
        usual = {
            name: field.get_default(call_default_factory=True) for name, field in fields if not field.is_required()
        }
        super().__setstate__(state | {"__dict__": usual | state["__dict__"]})


class Number(Record):
    """A column that enters as ``(value - center) / scale``."""

    column: str
    kind: Literal["number"] = "number"
    fill: float
    center: float = 0.0
    scale: Annotated[float, Field(gt=0)] = 1.0
    #: How the file wrote it, where that is known. A date is its days since 1970-01-01.
    form: Literal["number", "date"] = "number"
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    unit: str | None = None
    #: The rows of the fit that got `fill`.
    imputed: int = 0
    #: One list for each encoded column, with one entry for each score.
    coefficients: list[list[float]] = Field(default_factory=list)
    #: The standard errors, if they were asked for.
    errors: list[float] | None = None

    @property
    def labels(self) -> list[str]:
        return [self.column]

    @property
    def shown_fill(self) -> float | str:
        is_date = self.form == "date" and abs(self.fill) < 700_000
        return str(date(1970, 1, 1) + timedelta(self.fill)) if is_date else float(f"{self.fill:.6g}")


class Category(Record):
    """A column that enters as one column of zeros and ones for each category."""

    column: str
    kind: Literal["category"] = "category"
    fill: str
    categories: list[str]
    #: The first category, if it has no column.
    reference: str | None = None
    #: In place of that, a category that has a column, and against which the others' coefficients are stated.
    baseline: str | None = None
    #: The category that the `pooled` ones have joined, as unseen ones do. Each had fewer rows than `pooled_below`.
    pool: str | None = None
    pooled: list[str] = Field(default_factory=list)
    pooled_below: int = 0
    #: Each category's share of the training rows.
    shares: list[float] | None = None
    imputed: int = 0
    coefficients: list[list[float]] = Field(default_factory=list)
    #: The standard errors, if they were asked for.
    errors: list[float] | None = None

    @model_validator(mode="after")
    def _names_its_own(self) -> "Category":
        if not {self.reference, self.baseline, self.pool} <= {None, *self.categories} or (
            self.pooled and not self.pool
        ):
            raise ValueError(f"the column {self.column!r} names a category that it lacks")
        if self.shares is not None and len(self.shares) != len(self.categories):
            raise ValueError(f"the column {self.column!r} needs one share for each category")
        return self

    @property
    def labels(self) -> list[str]:
        return [f"{self.column}={category}" for category in self.categories[self.reference is not None :]]

    @property
    def pool_code(self) -> int:
        """The pool's position among the categories, or a negative number."""
        return -1 if self.pool is None else self.categories.index(self.pool)

    @property
    def shown_fill(self) -> str:
        return self.fill


Feature = Annotated[Number | Category, Field(discriminator="kind")]


class FieldCounts(Record):
    column: str
    empty: int
    unreadable: int


class MatchColumns(Record):
    """How one agent's fields were read, by role."""

    fields: dict[str, FieldCounts]
    country: str | None
    date_order: str | None

    def as_match(self) -> Match:
        return Match({role: own.column for role, own in self.fields.items()}, self.country, self.date_order)


class Matching(Record):
    #: For each key, the pairs that agree in it. A matched row is one pair with each file beside the label holder's.
    #: Under a hidden intersection they are not known.
    keys: Annotated[dict[str, int | None], Field(min_length=1)]
    ties: int
    #: An estimate.
    false_pairs: int


class JointTest(Record):
    #: None stands for all columns.
    feature: str | None
    df: Annotated[int, Field(ge=1)]
    #: It has the χ² distribution.
    statistic: float | None


class Share(Record):
    """One agent's part of a model."""

    name: str
    rows_read: int
    #: Columns of its file that are no features, which help to recognize the file.
    unused: list[str]
    #: Those of them that a guard would have stopped, or that have no estimate.
    dropped: list[str] = Field(default_factory=list)
    match: MatchColumns | None = None
    features: list[Feature]
    #: With standard errors: Wald's tests, and on files those of proportional hazards.
    tests: list[JointTest] = Field(default_factory=list)
    hazard_tests: list[JointTest] = Field(default_factory=list)


class ExtraColumn(Record):
    agent: str
    column: str
    decimal: str | None = None


class Search(Record):
    """How cross-validation chose alpha. Only the label holder has the mean losses."""

    folds: int
    alphas: list[float]
    losses: list[float | None] | None
    converged: bool


class Inference(Record):
    #: Whether the errors are a sandwich of any kind.
    robust: bool
    sampling_weights: bool = False
    #: Those of Student's t, or None for the normal distribution.
    freedom: Annotated[float, Field(gt=0)] | None
    #: Its standard error, or 0 where there is no intercept.
    intercept: float
    #: At the label holder, outside the sealed mode.
    log_likelihood: float | None = None
    aic: float | None = None
    bic: float | None = None
    #: That of all agents' columns.
    hazard_test: JointTest | None = None


class Hazard(Record):
    """One stratum's baseline: the logarithm of the cumulative hazard at a score of 0, from each time of an event on."""

    stratum: str | None
    times: list[float]
    log_hazards: list[float]

    @model_validator(mode="after")
    def _is_a_curve(self) -> "Hazard":
        if len(self.times) != len(self.log_hazards) or self.times != sorted(self.times):
            raise ValueError("a baseline needs one hazard for each time, in rising order")
        return self


class Estimate(Record):
    """With its 95% interval, if it has one."""

    value: float
    lower: float | None
    upper: float | None


class Lift(Record):
    """The own model and the joint one on the held-out rows. A difference above 0 favours the joint one."""

    own: dict[str, float] = Field(default_factory=dict)
    joint: dict[str, float] = Field(default_factory=dict)
    loss_difference: Estimate | None = None
    auc_difference: Estimate | None = None
    own_auc: Estimate | None = None
    joint_auc: Estimate | None = None


class Stored(Record):
    format: Literal["fdadmm model"] = "fdadmm model"
    version: int = VERSION
    task: Task
    loss: str
    penalty: dict[str, str]
    alpha: float
    l1_ratio: float
    missing: Missing
    target: str | None
    #: The agent that has the target. Before version 4 it is not stored.
    holder: str | None = None
    extras: dict[Extra, ExtraColumn] = Field(default_factory=dict)
    classes: list[str] | None
    #: One for each score: a single one, unless there are more than two classes.
    intercept: Annotated[list[float], Field(min_length=1)]
    rows: int
    rows_held_out: int = 0
    #: Set if a person may have several of the rows.
    people: int | None = None
    #: Among the training rows that have weight, where they are known.
    events: int | None = None
    clusters: int | None = None
    #: That of the negative binomial loss.
    dispersion: Annotated[float, Field(ge=0)] | None = None
    matching: Matching | None = None
    #: Whether no party has learned which rows matched.
    is_hidden: bool = False
    rounds: int
    bytes: int
    converged: bool
    #: The measures of fit, on the rows of the fit and on those held out.
    scores: dict[str, dict[str, float]] | None = None
    search: Search | None = None
    inference: Inference | None = None
    #: A Cox model's, at the label holder.
    baseline: list[Hazard] | None = None
    #: At the label holder: a whole model of its own columns, and what the others' add to it.
    own_model: "Stored | None" = None
    lift: Lift | None = None
    #: Set in one party's part of a model, and the same in all parts of one fit.
    joint_fit: str | None = None
    agents: Annotated[list[Share], Field(min_length=1)]

    @property
    def label_holder(self) -> str | None:
        return self.holder or next((own.name for own in self.agents if self.target in own.unused), None)

    @model_validator(mode="after")
    def _fits_together(self) -> "Stored":
        scores, classes = len(self.intercept), len(self.classes or ())
        if self.classes is not None and (classes < 2 or scores not in (classes, 1 if classes == 2 else classes)):
            raise ValueError(f"{classes} classes do not go with {scores} intercepts")
        if self.joint_fit is None and (self.classes is None) != (self.task != "classification" and scores == 1):
            raise ValueError(f"the classes and the intercept do not fit a {self.task}")
        own = self.own_model
        if own and (own.joint_fit or len(own.agents) > 1 or (own.task, own.classes) != (self.task, self.classes)):
            raise ValueError("the own model is not one of the label holder's columns alone, for the same target")
        for feature in (feature for agent in self.agents for feature in agent.features):
            if [len(row) for row in feature.coefficients] != [scores] * len(set(feature.labels)) or (
                self.inference and len(feature.errors or ()) != len(feature.labels)
            ):
                raise ValueError(f"the column {feature.column!r} has the wrong number of coefficients")
        return self


def explain(error: ValidationError) -> str:
    """One line for each key, also where it may have several types."""
    messages: dict[str, list[str]] = {}
    for fault in error.errors():
        place = ".".join(str(step) for step in fault["loc"] if not _ALTERNATIVE.fullmatch(str(step)))
        message = fault["msg"].replace("Extra inputs are not permitted", "unknown key").removeprefix("Value error, ")
        messages.setdefault(place, []).append(message)
        if (
            fault["type"].endswith("_type")
            and _BARE.fullmatch(given := str(fault["input"]))
            and given == fault["input"]
        ):
            messages[place][0] = f'"{given}" is text: leave the quotes out'
    lines = (
        f"{place}: " * bool(place)
        + (own[0] if "the quotes" in own[0] else " or ".join(own).replace(" or Input should be", " or"))
        for place, own in messages.items()
    )
    return "; ".join(islice(lines, 5))


def save(record: Record, path: AnyPath, ready: Callable[[], object] = lambda: None) -> None:
    text = record.model_copy(update={"version": VERSION}).model_dump_json(indent=1)
    # Pydantic escapes only the control characters that JSON forbids, and the model may go to a terminal.
    text = re.sub(rf"{CONTROLS}(?<!\n)", lambda found: f"\\u{ord(found[0]):04x}", text)
    with replacing(path, ready=ready) as stream:
        stream.write(text.encode() + b"\n")


class Envelope(BaseModel):
    format: str
    version: int


_Record = TypeVar("_Record", bound=Record)


def load(kind: type[_Record], path: AnyPath) -> _Record:
    """Read a file whose format and newest version are the defaults of `kind`."""
    require_file(Path(path), LARGEST_MODEL)
    name, newest = (kind.model_fields[field].default for field in ("format", "version"))
    try:
        text = Path(path).read_bytes()
        text = text.decode(json.detect_encoding(text)).encode()
        if (envelope := Envelope.model_validate_json(text)).format == name and envelope.version > newest:
            raise ValueError(f"{path} has version {envelope.version}, which a newer fdadmm wrote: upgrade fdadmm")
        return kind.model_validate_json(text)
    except ValidationError as error:
        raise ValueError(f"{path} is no {name} file, or is damaged: {explain(error)}") from None
    except UnicodeError:
        raise ValueError(f"{path} is no {name} file: it is not JSON text") from None
