"""The label holder's column to predict."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fdadmm._files import columns
from fdadmm._files.columns import Column, Numbers, Texts
from fdadmm._files.rows import Table
from fdadmm._problem.checks import listing
from fdadmm._workflow import categories
from fdadmm._workflow.categories import Rule

_IS_MISSING = "is missing. Fill it in, or use --missing drop"


@dataclass(frozen=True)
class Target:
    name: str
    #: Texts are classes.
    column: Column
    #: Set if the user has said that they are.
    rule: Rule | None = None

    def _texts(self, table: Table) -> Texts:
        assert isinstance(self.column, Texts)
        return replace(self.column, codes=table.pick(self.column.codes))

    def gaps(self, table: Table) -> Any:
        if isinstance(self.column, Numbers):
            return columns.gaps(table, self.column, self.column.of(table))
        return (self.rule or Rule()).gaps(self._texts(table))

    def _classes(self, table: Table) -> tuple[list[str], Any]:
        """In order, and which are no numbers."""
        classes = (self.rule or Rule()).categories(self._texts(table))
        numbers = pl.Series(map(categories.canonical, classes), dtype=pl.String).cast(pl.Float64, strict=False)
        if numbers.null_count():
            return classes, numbers.is_null().to_numpy()
        return [categories.canonical(classes[at]) for at in numbers.arg_sort()], np.zeros(len(classes), bool)

    def problems(self, table: Table) -> Iterator[str]:
        where, is_numeric = f"{table.source}, column {self.name!r}", isinstance(self.column, Numbers)
        if (gaps := self.gaps(table)).any():
            yield table.fault(self.name, gaps, _IS_MISSING + ". With --categorical it is a class" * (not is_numeric))
        if isinstance(self.column, Numbers):
            yield from columns.flaws(
                table, self.name, self.column, self.column.of(table), ", or use --task classification"
            )
            return
        classes, are_words = self._classes(table)
        if len(classes) < 2 or categories.is_crowded(len(classes), len(table)):
            yield (
                f"{where} has {len(classes):,} different values in {len(table):,} rows ({listing(classes[:9])}), "
                f"which are too {'few' if len(classes) < 2 else 'many'} to be classes"
            )
        elif self.rule is None:
            strays = np.r_[are_words, False][categories.encode(self._texts(table), classes)]
            if len(classes) > 2 and strays.sum() == 1:
                yield table.fault(self.name, strays, "is not a number like the other labels. Correct it")
            categories.note_lookalikes(where, classes)

    def values(self, table: Table) -> tuple[Any, list[str] | None]:
        """The targets or, for classes, each row's position in the list of classes."""
        if isinstance(self.column, Numbers):
            return np.array(self.column.of(table)), None
        classes = self._classes(table)[0]
        return categories.encode(self._texts(table), classes), classes
