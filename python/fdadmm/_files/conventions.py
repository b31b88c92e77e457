"""Settles what a column's cells leave open: the decimal mark, and the order of day and month.

The user's option comes first. Then come the column's own cells, the file's other columns of the same kind that are in
use, what a model remembers, and last what the kind of file usually has.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fdadmm._files.cells import Cells
from fdadmm._files.dates import ORDERS
from fdadmm._problem.checks import Floats

Mask: TypeAlias = NDArray[np.bool_]


@dataclass(frozen=True)
class Convention:
    """How a column writes its numbers. `None` is not known."""

    form: Literal["number", "date"] = "number"
    decimal: str | None = None
    date_order: str | None = None
    #: A currency, or a percent sign.
    unit: str | None = None


@dataclass(frozen=True)
class Verdict:
    choice: str | None
    #: The cells that must not be read without the user's option.
    unsure: Mask | None = None
    #: The choice is likely, and the user should hear of it.
    is_guess: bool = False


def shown_mark(point: Floats, comma: Floats) -> str | None:
    """The mark of most of the cells that can be read in one way only."""
    lacking = np.isnan(point), np.isnan(comma)
    points, commas = np.count_nonzero(lacking[1] > lacking[0]), np.count_nonzero(lacking[0] > lacking[1])
    return None if points == commas == 0 else "." if points >= commas else ","


def settle_mark(
    point: Floats, comma: Floats, cells: Cells, others: Collection[str], known: Convention | None
) -> Verdict:
    """For a column that shows no mark itself. `others` are those that other columns show."""
    beside, remembered = next(iter(others)) if len(others) == 1 else None, known and known.decimal
    usual = "." if cells.separator == "," else None
    pointed, commaed = np.abs(comma) > np.abs(point), np.abs(point) > np.abs(comma)
    if not (twofold := pointed | commaed).any():
        return Verdict(beside or remembered or (None if others else usual))
    if remembered and beside in (None, remembered):
        return Verdict(remembered, is_guess=not beside and cells.separator == {".": ";", ",": ","}[remembered])
    whole = np.abs(point[point == comma])
    # Beside 950, a cell 1.200 is hardly a decimal fraction, which would be written 1.2 or would make the other 950.000.
    is_grouped = bool(len(whole)) and whole.max() < 1000 and (np.fmax(abs(point), abs(comma))[twofold] % 10 == 0).any()
    if beside:
        as_fraction = (pointed if beside == "." else commaed).any()
        is_odd = is_grouped if as_fraction else beside == "," == cells.separator
        return Verdict(beside, twofold if is_odd and beside == "," == cells.separator else None, is_odd)
    if others or cells.separator == ";" or (pointed.any() and commaed.any() and not usual):
        return Verdict(".", twofold)
    if commaed.any():
        is_plausible = usual and not (whole >= 1000).any()
        return Verdict(".", None if is_plausible else commaed, not len(whole))
    return Verdict(".", twofold if is_grouped and not (usual or known) else None, is_grouped)


def possible_orders(readings: Floats) -> list[str]:
    """Those under which most cells are dates."""
    counts = np.count_nonzero(~np.isnan(readings), axis=1)
    return [order for order, count in zip(ORDERS, counts, strict=True) if count == counts.max()]


def settle_order(readings: Floats, others: Collection[str], known: Convention | None) -> Verdict:
    """`others` are the orders that the file's columns show, this one's too."""
    possible = possible_orders(readings)
    if len(possible) == 1:
        return Verdict(possible[0])
    for hint in (next(iter(others)) if len(others) == 1 else None, known and known.date_order):
        if hint in possible:
            return Verdict(hint)
    own = readings[[ORDERS.index(order) for order in possible]]
    twofold = np.fmax.reduce(own) > np.fmin.reduce(own)
    return Verdict(None, twofold if twofold.any() else None)
