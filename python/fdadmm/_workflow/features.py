"""A table's columns as a block of numbers, and its target column as a vector."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from fdadmm._files.cells import disguise, is_missing
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._problem.checks import Floats, listing
from fdadmm._workflow.stored import Category, Feature, Number

MOST_CATEGORIES = 1000
#: With more encoded columns than this for each column of the file, a block is sparse.
_DENSE_GROWTH = 8
_EXCLUDE_OR_KEEP = "leave the column out with --exclude, or take its values as categories with --categorical"
_IS_MISSING = "is missing. Fill it in, or use --missing drop or --missing impute"


def _categories(table: Table, column: str, literal: Collection[str] | None) -> pl.Series:
    """Words like NA are missing values, unless they are `literal`. With None, all are."""
    texts = table.texts(column)
    distinct = texts.drop_nulls().unique()
    if distinct.str.to_lowercase().is_in(["true", "false"]).all():
        texts = texts.str.to_lowercase()
    words = [] if literal is None else [word for word in distinct.filter(is_missing(distinct)) if word not in literal]
    return texts.set(texts.is_in(words).fill_null(False), None) if words else texts


@dataclass(frozen=True)
class Columns:
    """The columns of a table that are features, before anything is learned from them."""

    #: Each column's name, and whether it holds numbers.
    numeric: dict[str, bool]
    forced: Collection[str]

    @classmethod
    def choose(cls, table: Table, unused: Collection[str], categorical: Collection[str]) -> "Columns":
        names = [name for name in table.names.names if name not in unused]
        return cls({name: name not in categorical and table.holds_numbers(name) for name in names}, categorical)

    def values(self, table: Table, column: str) -> pl.Series:
        if self.numeric[column]:
            values = table.numbers(column, f", {_EXCLUDE_OR_KEEP}")
        else:
            values = _categories(table, column, None if column in self.forced else ())
        if values.null_count() == len(values):
            raise ValueError(f"{table.source}, column {column!r} is missing in every row: leave it out with --exclude")
        return values

    def learn(self, table: Table, impute: bool, standardize: bool) -> tuple[list[Feature], Any]:
        """Return how each column is encoded, and the encoded block."""
        features: list[Feature] = []
        block = _Builder(len(table), len(self.numeric))
        for column in self.numeric:
            values = self.values(table, column)
            if values.null_count() and not impute:
                raise table.fault(column, values.is_null(), _IS_MISSING)
            if self.numeric[column]:
                features.append(_learn_number(table, column, values, standardize))
            else:
                features.append(_learn_category(table, column, values.drop_nulls(), column in self.forced))
            block.add(features[-1], values)
        return features, block.finish()


def _learn_number(table: Table, column: str, values: pl.Series, standardize: bool) -> Number:
    if table.cells.frame.schema[column] == pl.String and table.texts(column).str.contains(r"^0[0-9]+$").any():
        note(
            f"{table.source}, column {column!r} was read as numbers; if its leading zeros mark codes, use --categorical"
        )
    known = values.drop_nulls().to_numpy()
    with np.errstate(over="ignore", invalid="ignore"):
        mean = float(known.mean())
        scale = float(known.std() * np.sqrt(len(known) / len(values))) if standardize and np.ptp(known) else 1.0
    if not np.isfinite(mean + scale):
        raise ValueError(f"{table.source}, column {column!r} holds values too large to square: rescale it")
    return Number(column=column, fill=mean, center=mean if standardize else 0.0, scale=scale or 1.0)


def _learn_category(table: Table, column: str, values: pl.Series, forced: bool) -> Category:
    distinct = values.unique().sort()
    if not forced:
        crowded = len(distinct) > MOST_CATEGORIES or len(distinct) > max(len(values) / 2, 7)
        if kind := disguise(distinct) or (crowded and "free text or a second id"):
            raise ValueError(
                f"{table.source}, column {column!r} looks like {kind}: it has {len(distinct):,} different values in "
                f"{len(values):,} rows, such as {listing(text[:30] for text in distinct.head(3))}. Make it plain "
                f"numbers, {_EXCLUDE_OR_KEEP}"
            )
    alike = distinct.filter(distinct.str.to_lowercase().str.replace_all(r"\s+", " ").is_duplicated())
    if len(alike) and not forced:
        note(f"{table.source}, column {column!r}: {listing(alike)} differ only in case or spaces, and were kept apart")
    return Category(column=column, fill=values.mode().sort()[0], categories=distinct.to_list())


class _Builder:
    """Collects encoded columns. Numbers go straight to their place in a matrix in Fortran order."""

    def __init__(self, rows: int, count: int) -> None:
        self.numbers = np.empty((rows, count), order="F")
        self.parts: list[Any] = []

    def add(self, feature: Feature, values: pl.Series) -> None:
        values = values.fill_null(feature.fill)
        if isinstance(feature, Number):
            place = self.numbers[:, len(self.parts) : len(self.parts) + 1]
            np.subtract(values.to_numpy(), feature.center, out=place[:, 0])
            if feature.scale != 1:
                place /= feature.scale
            self.parts.append(place)
        else:
            count = len(feature.categories)
            codes = values.replace_strict(feature.categories, range(count), default=-1).to_numpy()
            rows = np.flatnonzero(codes >= 0)
            self.parts.append(sparse.csc_array((np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), count)))

    def finish(self) -> Any:
        if not self.parts:
            return np.zeros((len(self.numbers), 1))  # an owner of nothing but the target still takes part
        if not any(map(sparse.issparse, self.parts)):
            return self.numbers
        if sum(part.shape[1] for part in self.parts) > _DENSE_GROWTH * len(self.parts):
            return sparse.hstack([sparse.csc_array(part) for part in self.parts], format="csc")
        return np.hstack([part.toarray() if sparse.issparse(part) else part for part in self.parts])


def stored_values(table: Table, feature: Feature) -> pl.Series:
    column = table.names.require(feature.column, "the model needs it")
    return table.numbers(column) if isinstance(feature, Number) else _categories(table, column, feature.categories)


def without_gaps(table: Table, columns: Sequence[pl.Series]) -> Table:
    """Drop the rows in which one of the columns is missing."""
    gaps = np.logical_or.reduce([np.zeros(len(table), bool), *(column.is_null().to_numpy() for column in columns)])
    if gaps.all():
        raise ValueError(f"{table.source} has a missing value in every row: use --missing impute or --exclude")
    if gaps.any():
        note(f"{table.source}: {gaps.sum():,} of {len(table):,} rows have a missing value and were dropped")
    return table.take(np.flatnonzero(~gaps))


def score(table: Table, features: Sequence[Feature], count: int, impute: bool) -> Floats:
    """Return this table's part of each row's `count` scores."""
    scores = np.zeros((len(table), count))
    for feature in features:
        values, block = stored_values(table, feature), _Builder(len(table), 1)
        if values.null_count() and not impute:
            raise table.fault(table.names.require(feature.column, ""), values.is_null(), _IS_MISSING)
        if isinstance(feature, Category) and len(unseen := values.filter(~values.is_in(feature.categories))):
            note(
                f"{table.source}, column {feature.column!r}: {len(unseen):,} rows have an unseen category "
                f"({listing(unseen.unique().sort().head(9))}), which adds nothing to their predictions"
            )
        block.add(feature, values)
        scores += block.parts[0] @ np.array(feature.coefficients)
    return scores


def target_values(table: Table, column: str, classifying: bool) -> pl.Series:
    if not classifying:
        return table.numbers(column, ", or use --task classification")
    texts = _categories(table, column, ())
    return texts.str.replace(r"^(-?[0-9]+)[.,]0+$", "$1") if table.holds_numbers(column) else texts


def read_target(table: Table, column: str, classifying: bool) -> tuple[Any, list[str] | None]:
    """Return the targets or, for classes, each row's position in the list of classes."""
    values = target_values(table, column, classifying)
    if values.null_count():
        raise table.fault(column, values.is_null(), "is missing. Fill it in, or use --missing drop")
    if not classifying:
        return values.to_numpy(), None
    classes = values.unique().sort()
    if not (numbers := classes.cast(pl.Float64, strict=False)).null_count():
        classes = classes.gather(numbers.arg_sort())
    elif len(classes) > 2 and table.holds_numbers(column):
        stray = values.cast(pl.Float64, strict=False).is_null()
        if stray.sum() == 1:
            raise table.fault(column, stray, "is not a number like the other labels. Correct it")
    if not 2 <= len(classes) <= min(MOST_CATEGORIES, max(len(values) / 2, 7)):
        raise ValueError(
            f"{table.source}, column {column!r} has {len(classes):,} different values in {len(values):,} rows "
            f"({listing(classes.head(9))}), which are too {'few' if len(classes) < 2 else 'many'} to be classes"
        )
    return values.replace_strict(classes, range(len(classes))).to_numpy(), classes.to_list()
