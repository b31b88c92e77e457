"""A column with a role whose values are labels: the classes, the events or the strata."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fdadmm._files.cells import MISSING
from fdadmm._files.columns import Numbers, Texts
from fdadmm._files.conventions import Mask
from fdadmm._files.numerals import NO_NUMBER, read_numerals
from fdadmm._files.rows import Table
from fdadmm._problem.checks import Floats, listing
from fdadmm._problem.survival import event_of
from fdadmm._workflow import categories, oddities
from fdadmm._workflow.categories import Rule

#: These stand for a missing number. Among words they may be labels, but are unlikely to be.
SIGNS = NO_NUMBER - MISSING - {"none"}


def numbers_in(texts: Sequence[str]) -> Floats:
    """Each text's number, or NaN."""
    read = read_numerals(pl.Series([*texts, None], dtype=pl.String))
    return np.where(np.isnan(read.point), read.comma, read.point)[:-1]


def blanked(texts: Texts, words: Collection[str]) -> Texts:
    """With blanks in place of the cells that, in lower case, are one of the `words`."""
    is_blank = np.array([*(text.lower() in words for text in texts.distinct), True])
    return replace(texts, codes=np.where(is_blank[texts.codes], np.int32(-1), texts.codes))


@dataclass(frozen=True)
class Labels:
    name: str
    texts: Texts
    #: Set if the user or the file calls the column categorical. Its values are then taken as they are.
    rule: Rule | None
    #: Each distinct text's number, if a feature with these cells would be read as numbers.
    numbers: Floats | None = None

    @classmethod
    def read(cls, name: str, texts: Texts, rule: Rule | None) -> "Labels":
        """Among numbers, all that stands for a missing number is a gap."""
        if rule is not None:
            return cls(name, texts, rule)
        numbers, bare = numbers_in(texts.distinct), blanked(texts, NO_NUMBER)
        is_word = np.isnan(numbers)[bare.codes[bare.codes >= 0]]
        is_numeric = 0 < len(is_word) >= 2 * np.count_nonzero(is_word)
        return cls(name, bare, None, numbers) if is_numeric else cls(name, texts, None)

    def of(self, table: Table) -> Texts:
        return replace(self.texts, codes=table.pick(self.texts.codes))

    def gaps(self, table: Table) -> Mask:
        return (self.rule or Rule()).gaps(self.of(table))

    def truths(self, table: Table) -> Floats:
        """Each row's 1 or 0, and NaN for whatever is no truth value."""
        return np.array([*map(event_of, self.texts.distinct), np.nan])[self.of(table).codes]

    def names(self, table: Table) -> list[str]:
        return (self.rule or Rule()).categories(self.of(table))

    def in_order(self, table: Table) -> tuple[list[str], Mask]:
        """The names, by their values if all are numbers, and which are none."""
        names = self.names(table)
        numbers = pl.Series(map(categories.canonical, names), dtype=pl.String).cast(pl.Float64, strict=False)
        if numbers.null_count():
            return names, numbers.is_null().to_numpy()
        return [categories.canonical(names[at]) for at in numbers.arg_sort()], np.zeros(len(names), bool)

    def codes(self, table: Table, names: Sequence[str]) -> NDArray[np.int32]:
        return categories.encode(self.of(table), names)

    def oddities(self, table: Table, what: str) -> Iterator[str]:
        """Name the labels that may stand for a gap. `what` is what each was taken for."""
        if self.rule is not None:
            return
        names = self.names(table)
        if self.numbers is None:
            odd = [name for name in names if name.lower() in SIGNS]
        else:
            odd = [name for name, number in zip(names, numbers_in(names), strict=True) if np.isnan(number)]
            values = np.r_[self.numbers, np.nan][self.of(table).codes]
            found = oddities.in_role(table.source, self.name, Numbers(values), values)
            yield from (text for text in found if "--date-order" not in text)
        if odd:
            yield (
                f"{table.source}, column {self.name!r}: {listing(odd)} is unlike the other values, and was taken for "
                f"{what}. If it marks a gap, empty those cells and use --missing drop. If not, use --categorical"
            )
