"""What the text in a cell means."""

import re
from dataclasses import dataclass

import polars as pl

_MISSING = ["na", "n/a", "nan", "null", "#n/a", "<na>"]


@dataclass(frozen=True)
class Cells:
    """A table as its reader found it."""

    frame: pl.DataFrame
    #: The number by which the user knows the first row.
    first_row: int = 1
    #: The decimal mark that the file shows, and the one that its kind of file usually has.
    mark: str | None = None
    usual_mark: str | None = "."
    mark_is_given: bool = False


def _fits(texts: pl.Series, mark: str) -> pl.Series:
    point, groups = re.escape(mark), f"[{'.' if mark == ',' else ','} '’]"
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}({groups}[0-9]{{3}})+)"
    return texts.str.contains(rf"^[+-]?({whole}({point}[0-9]*)?|{point}[0-9]+)([eE][+-]?[0-9]+)?$")


def decimal_mark(texts: pl.Series) -> str | None:
    """The mark of most of the numbers that can be read in one way only."""
    point, comma = _fits(texts, "."), _fits(texts, ",")
    points, commas = int((point & ~comma).sum()), int((comma & ~point).sum())
    return None if points == commas == 0 else "." if points >= commas else ","


def is_missing(texts: pl.Series, *more: str) -> pl.Series:
    return texts.str.to_lowercase().is_in([*_MISSING, *more]).fill_null(True)


def parse_numbers(texts: pl.Series, cells: Cells) -> tuple[pl.Series, pl.Series, pl.Series]:
    """Return the numbers, which cells hold something else, and which could mean two different numbers."""
    plain = texts.cast(pl.Float64, strict=False)
    none = pl.repeat(False, len(texts), eager=True)
    if (cells.mark or cells.usual_mark) == "." and plain.null_count() == texts.null_count():
        return plain.fill_nan(None), none, none
    texts = texts.str.replace_many(["−", "\u00a0", "\u202f", "\u2009"], ["-", " ", " ", " "])
    mark = cells.mark if cells.mark_is_given else decimal_mark(texts) or cells.mark
    unsure = none
    if mark is None:
        mark, unsure = ".", _fits(texts, ".") & texts.str.contains("," if cells.usual_mark else "[.,]")
    bare = texts.str.replace_all(f"[{'.' if mark == ',' else ','} '’]", "").str.replace(",", ".", literal=True)
    fitting = (_fits(texts, mark) | plain.is_infinite()).fill_null(False)
    numbers = bare.cast(pl.Float64, strict=False).set(~fitting, None)
    return numbers, ~fitting & ~is_missing(texts, "none", "?"), unsure.fill_null(False)


def disguise(texts: pl.Series) -> str | None:
    """What most of some texts are, if that is not categories."""
    kinds = {
        "dates or times": r"^[0-9]{1,4}[-/.][0-9A-Za-z]{1,3}[-/.][0-9]{2,4}\b|^[0-9]{1,2}:[0-9]{2}(:|$)|^[0-9-]{10}T",
        "numbers with a unit or a symbol": r"^[-+(]?[$€£¥]?\s?-?[0-9][0-9., ]*(\s?[%$€£¥)-]|\s[A-Za-z°/]{1,3})?$",
    }
    return next((kind for kind, form in kinds.items() if 2 * texts.str.contains(form).sum() > len(texts)), None)
