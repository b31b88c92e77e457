"""The options that several commands share."""

from collections import Counter
from collections.abc import Mapping
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option
from typer.core import TyperCommand

if TYPE_CHECKING:
    from fdadmm._files.headers import Dialect


class Command(TyperCommand):
    """Its usage shows the arguments by their metavars alone. They are hidden, and its docstring says what they are."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """The parser would let the last of several values win."""
        given: Counter[Any] = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        for option, count in given.items():
            if count > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                raise BadParameter(f"it is given {count} times, but takes one value", ctx, option)
        rest: list[str] = super().parse_args(ctx, args)
        own = ctx.params
        if "by_position" in own and own.get("data", True) is not None:
            # A model may know its fields.
            is_open = not (own["id"] or own["match"] or own["by_position"] or "model" in own)
            if is_open or (own["by_position"] and (own["id"] or own["match"])):
                raise BadParameter("give either --id COLUMN or, for files without ids, --match or --by-position", ctx)
        return rest

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*(str(each.metavar) for each in self.params if each.param_type_name == "argument"), "[OPTIONS]"]


class Task(str, Enum):
    regression = "regression"
    classification = "classification"
    survival = "survival"


class Missing(str, Enum):
    error = "error"
    drop = "drop"
    impute = "impute"


class Solver(str, Enum):
    auto = "auto"
    admm = "admm"
    newton = "newton"


def _repeatable(name: str, metavar: str, text: str) -> Any:
    return Option(name, metavar=metavar, help=text, show_default=False)


Id = Annotated[
    list[str] | None, _repeatable("--id", "COLUMN", "Match rows by it. Repeat for an id of several columns.")
]
ByPosition = Annotated[bool, Option("--by-position", help="Match rows by their order, with no id.")]
Match = Annotated[
    list[str] | None,
    _repeatable(
        "--match",
        "ROLE:COLUMN",
        "Match people by it, with no common id. Roles: given, family, birth, sex, postcode, address, email, phone, or "
        "any word for a code. Repeatable.",
    ),
]
MatchKey = Annotated[list[str] | None, _repeatable("--match-key", "KEY", "Fix a key, such as given+family+birth.")]
Country = Annotated[list[str] | None, _repeatable("--country", "CODE", "Of phone numbers without one, such as DE.")]
RepeatedIds = Annotated[bool, Option("--repeated-ids", help="The target's file may have several rows for a person.")]
KeepBlank = Annotated[list[str] | None, _repeatable("--keep-blank", "COLUMN", "Take its blanks as a category, too.")]
DateOrder = Annotated[
    list[str] | None, _repeatable("--date-order", "ORDER", "Of dates like 01/02/03: dmy, mdy or ymd.")
]
Unpredicted = Annotated[Path | None, Option(metavar="FILE", help="List the rows that got no prediction here.")]
Exclude = Annotated[list[str] | None, _repeatable("--exclude", "COLUMN", "Leave this column out. Repeatable.")]
Categorical = Annotated[list[str] | None, _repeatable("--categorical", "COLUMN", "Encode this column as categories.")]
PoolRare = Annotated[list[str] | None, _repeatable("--pool-rare", "N", "Merge the categories of fewer rows.")]
Reference = Annotated[list[str] | None, _repeatable("--reference", "COLUMN=LEVEL", "That level's coefficient is 0.")]
Flags = Annotated[bool, Option("--flags", help="Add each row's numbers of imputed values and unseen categories.")]
Encoding = Annotated[list[str] | None, _repeatable("--encoding", "NAME", "A text file's encoding, such as cp1251.")]
Separator = Annotated[
    list[str] | None, _repeatable("--separator", "CHAR", "What separates cells: a character, or tab.")
]
Decimal = Annotated[list[str] | None, _repeatable("--decimal", "MARK", "The decimal mark: . or ,")]
HeaderRow = Annotated[list[str] | None, _repeatable("--header-row", "N", "The row of the columns' names, from 1.")]
Sheet = Annotated[list[str] | None, _repeatable("--sheet", "NAME", "The sheet of a workbook.")]
Weight = Annotated[str | None, Option(metavar="COLUMN", help="How many times each row counts.")]
Offset = Annotated[str | None, Option(metavar="COLUMN", help="Added to the linear predictor.")]
Exposure = Annotated[str | None, Option(metavar="COLUMN", help="Its logarithm is an offset.")]
Event = Annotated[str | None, Option(metavar="COLUMN", help="For times: 1 if the time ended in the event, 0 if not.")]
EventValue = Annotated[
    list[str] | None,
    _repeatable("--event-value", "VALUE", "The value that is an event; others are censored. Repeatable."),
]
Entry = Annotated[str | None, Option(metavar="COLUMN", help="For times: the time after which a row is at risk.")]
Strata = Annotated[str | None, Option(metavar="COLUMN", help="For cox: each value has its own baseline hazard.")]
Cluster = Annotated[
    str | None, Option(metavar="COLUMN", help="Rows with the same value belong together, in errors and in splits.")
]
SamplingWeights = Annotated[
    bool, Option("--sampling-weights", help="For errors: --weight holds sampling or propensity weights.")
]
TestColumn = Annotated[str | None, Option(metavar="COLUMN", help="Hold out the rows in which it is yes or 1.")]
OwnModel = Annotated[bool, Option("--own-model", help="Also fit the label holder's columns alone, and compare.")]
Fallback = Annotated[bool, Option("--fallback", help="Let the own model predict the rows that others lack.")]
Explain = Annotated[bool, Option("--explain", help="Add each owner's part of the score, and its main columns.")]
At = Annotated[list[float] | None, _repeatable("--at", "TIME", "For times: add the survival at that time. Repeatable.")]
Standardize = Annotated[bool, Option("--standardize", help="Give numeric columns mean 0 and variance 1.")]
FitMissing = Annotated[Missing, Option(help="Stop at a missing value, drop its row, or fill in the mean or the mode.")]
PredictMissing = Annotated[Missing | None, Option(help="The rule for missing values. By default, that of the fit.")]
Probabilities = Annotated[bool, Option("--probabilities", help="Add each class's probability.")]
Json = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
Progress = Annotated[bool | None, Option(help="Show a progress bar. By default, in a terminal.", show_default=False)]


class Files:
    """Sorts the values of an option, each of which is `VALUE` for all files or `FILE=VALUE` for one."""

    def __init__(self, named: Mapping[str, Any]) -> None:
        self.named = named

    def _sort(self, values: list[str] | None) -> tuple[list[str], dict[str, list[str]]]:
        shared, own = [], dict[str, list[str]]({name: [] for name in self.named})
        for value in values or ():
            prefix, sign, rest = value.partition("=")
            meant = [name for name, path in self.named.items() if sign and prefix in (name, path, Path(path).name)]
            shared += [] if meant else [value]
            for name in meant:
                own[name].append(rest)
        return shared, own

    def every(self, values: list[str] | None) -> dict[str, list[str]]:
        """The values for all files, and each file's own."""
        shared, own = self._sort(values)
        return {name: shared + values for name, values in own.items()}

    def nearest(self, values: list[str] | None) -> dict[str, list[str]]:
        """Each file's own values, or else those for all files."""
        shared, own = self._sort(values)
        return {name: values or shared for name, values in own.items()}

    def one(self, option: str, values: list[str] | None) -> dict[str, str]:
        shared, own = self._sort(values)
        for given in (shared, *own.values()):
            if len(given) > 1:
                raise ValueError(f"{option} takes one value for a file, but is given {' and '.join(map(repr, given))}")
        return {name: own[0] for name, own in self.nearest(values).items() if own}

    def counts(self, option: str, values: list[str] | None) -> dict[str, int]:
        found = self.one(option, values)
        if wrong := [value for value in found.values() if not value.isdecimal()]:
            raise ValueError(f"{option} must be a whole number; got {wrong[0]!r}")
        return {name: int(value) for name, value in found.items()}

    def levels(self, values: list[str] | None) -> dict[str, list[str]]:
        """As `every`, for COLUMN=LEVEL. A column may have a file's name, so only a second = tells of a file."""
        shared = [value for value in values or () if value.count("=") < 2]
        return {name: shared + own for name, own in self.every([v for v in values or () if v not in shared]).items()}

    def matching(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The keywords `match` and `country`, by file. A file's own role takes the place of that for all."""
        from fdadmm._files.people import roles_of

        shared, own = self._sort(given["match"])
        match = {name: roles for name, texts in own.items() if (roles := roles_of(shared) | roles_of(texts))}
        return {"match": match, "country": self.one("--country", given["country"])}

    def dialects(self, given: Mapping[str, Any]) -> "dict[str, Dialect]":
        """`given` holds a command's arguments."""
        from fdadmm._files.headers import Dialect

        fields: dict[str, dict[str, Any]] = {name: {} for name in self.named}
        for field in Dialect.__dataclass_fields__:
            for name, value in self.one(f"--{field.replace('_', '-')}", given[field]).items():
                if field == "header_row" and not value.isdecimal():
                    raise ValueError(f"--header-row must be a row's number; got {value!r}")
                fields[name][field] = int(value) if field == "header_row" else value
        return {name: Dialect(**own) for name, own in fields.items()}
