"""One owner's features on the matched rows: what is wrong with them, what is learned from them, and their block."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fdadmm._files import columns
from fdadmm._files.columns import Column, Numbers, Texts
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._problem.checks import Flags, Floats, Indices, listing
from fdadmm._workflow import categories, oddities
from fdadmm._workflow.categories import GAP, UNSEEN, Rule
from fdadmm._workflow.stored import Category, Feature, Number

#: With more encoded columns than this for each column of the file, a block is sparse.
_DENSE_GROWTH = 8
_EXCLUDE_OR_KEEP = "leave the column out with --exclude, or take its values as categories with --categorical"
IS_MISSING = "is missing. Fill it in, or use --missing drop or --missing impute"
OR_KEEP = ". With --categorical it is a category"


class Sample:
    """Each method that takes `rows` works on those positions in the table, or with None on all."""

    def __init__(self, table: Table, found: Mapping[str, Column]) -> None:
        self.table, self._found = table, found
        numeric = {name: column for name, column in found.items() if isinstance(column, Numbers)}
        self._numbers = np.empty((len(table), len(numeric)), order="F")
        self._values = dict(zip(numeric, self._numbers.T, strict=True))
        for name, column in numeric.items():
            self._values[name][:] = column.of(table)
        with np.errstate(over="ignore", invalid="ignore"):
            #: The columns with a missing or an infinite value.
            self._holed = {
                name for name, total in zip(numeric, self._numbers.sum(0), strict=True) if total - total != 0
            }
        self._texts = {
            name: Texts(table.pick(column.codes), column.distinct)
            for name, column in found.items()
            if isinstance(column, Texts)
        }

    def _where(self, name: str) -> str:
        return f"{self.table.source}, column {name!r}"

    def _own_texts(self, name: str, rows: Indices | None) -> Texts:
        texts = self._texts[name]
        return texts if rows is None else Texts(texts.codes[rows], texts.distinct)

    def number_problems(self, impute: bool, fitting: bool) -> Iterator[str]:
        for name, values in self._values.items():
            column = self._found[name]
            if isinstance(column, Numbers) and (column.flaws or name in self._holed):
                yield from columns.flaws(self.table, name, column, values, f", {_EXCLUDE_OR_KEEP}" * fitting)
                yield from self._gap_problems(name, columns.gaps(self.table, column, values), impute, fitting, "")

    def _gap_problems(self, name: str, gaps: Any, impute: bool, fitting: bool, hint: str) -> Iterator[str]:
        if fitting and gaps.all():
            yield f"{self._where(name)} is missing in every row: leave it out with --exclude"
        elif not impute and gaps.any():
            yield self.table.fault(name, gaps, IS_MISSING + hint)

    def category_problems(self, rules: Mapping[str, Rule], impute: bool) -> Iterator[str]:
        """In a fit. A column that has a rule of its own is taken whatever it looks like."""
        for name, texts in self._texts.items():
            rule = rules.get(name, Rule())
            yield from self._gap_problems(name, gaps := rule.gaps(texts), impute, True, OR_KEEP)
            if name not in rules:
                own, rows = rule.categories(texts), int(np.count_nonzero(~gaps))
                if kind := categories.disguise(own, rows):
                    yield (
                        f"{self._where(name)} looks like {kind}: it has {len(own):,} different values in {rows:,} "
                        f"rows, such as {listing(text[:30] for text in own[:3])}. Make it plain numbers, "
                        f"{_EXCLUDE_OR_KEEP}"
                    )
                else:
                    categories.note_lookalikes(self._where(name), own)

    def stored_problems(self, features: Sequence[Feature], impute: bool) -> Iterator[str]:
        """In a prediction."""
        yield from self.number_problems(impute, False)
        for feature in (each for each in features if isinstance(each, Category) and each.column in self._texts):
            texts = self._texts[feature.column]
            codes = categories.encode_feature(texts, feature)
            yield from self._gap_problems(feature.column, codes == GAP, impute, False, "")
            if len(unseen := texts.codes[codes == UNSEEN]):
                shown = listing(sorted(texts.distinct[at] for at in np.unique(unseen)))
                like = feature.pool or feature.reference or feature.baseline
                effect = "adds nothing to their predictions" if like is None else f"counts as {like!r}"
                note(
                    f"{self._where(feature.column)}: {len(unseen):,} rows have an unseen category ({shown}), "
                    f"which {effect}"
                )

    def gap_counts(self, features: Sequence[Feature]) -> Iterator[tuple[Feature, int]]:
        for feature in features:
            if isinstance(feature, Category):
                gaps = categories.encode_feature(self._texts[feature.column], feature) == GAP
            else:
                gaps = feature.column in self._holed and np.isnan(self._values[feature.column])
            if count := int(np.count_nonzero(gaps)):
                yield feature, count

    def made_up(self, features: Sequence[Feature]) -> Floats:
        """Each row's numbers of imputed values and of unseen categories."""
        counts = np.zeros((2, len(self.table)))
        for feature in features:
            if isinstance(feature, Category):
                counts += categories.encode_feature(self._texts[feature.column], feature) == [[GAP], [UNSEEN]]
            elif feature.column in self._holed:
                counts[0] += np.isnan(self._values[feature.column])
        return counts.T

    def oddities(self) -> Iterator[str]:
        numeric = {name: column for name, column in self._found.items() if isinstance(column, Numbers)}
        return oddities.find(self.table.source, numeric, self._numbers)

    def excerpt(self, rows: Indices) -> tuple[list[str], Floats, dict[str, Texts]]:
        """On those rows: the number columns' names, their values, and the other columns by name."""
        return list(self._values), self._numbers[rows], {name: self._own_texts(name, rows) for name in self._texts}

    def spreads(self) -> dict[str, float]:
        """The numeric columns' standard deviations, from some of the rows."""
        some = self._numbers[:: 1 + len(self.table) // 5000]
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            return dict(zip(self._values, (np.nanstd if self._holed else np.std)(some, axis=0).tolist(), strict=True))

    def learn(
        self, rules: Mapping[str, Rule], standardize: bool, rows: Indices | None, like: Sequence[Feature] = ()
    ) -> list[Feature]:
        """How each column is to be encoded. The categories are those of the features `like` it, if there are any."""
        known = {feature.column: feature for feature in like if isinstance(feature, Category)}
        with np.errstate(over="ignore", invalid="ignore"):
            return [
                self._learn_number(name, column, standardize, rows)
                if isinstance(column, Numbers)
                else self._learn_category(name, rules.get(name, Rule()), rows, known.get(name))
                for name, column in self._found.items()
            ]

    def far_from(self, usual: Flags, rows: Indices | None) -> Flags:
        """Which other rows have a number that lies farther outside the range of the `usual` `rows` than it is wide."""
        far, counted = np.zeros(len(usual), bool), np.flatnonzero(usual) if rows is None else rows[usual[rows]]
        for values in self._values.values() if len(counted) else ():
            low, high = float(np.fmin.reduce(values[counted])), float(np.fmax.reduce(values[counted]))
            far |= (values < low - (high - low)) | (values > high + (high - low))
        return far & ~usual

    def rescale(self, features: Sequence[Feature], standardize: bool, rows: Indices) -> list[Feature]:
        """The same features, standardized on those rows once their gaps are filled."""

        def rescaled(feature: Number) -> Number:
            values = self.scaled(feature.model_copy(update={"center": 0.0, "scale": 1.0}), rows)
            scale = float(values.std()) if np.ptp(values) else 1.0
            return feature.model_copy(update={"center": float(values.mean()), "scale": scale or 1.0})

        return [rescaled(own) if standardize and isinstance(own, Number) else own for own in features]

    def _learn_number(self, name: str, column: Numbers, standardize: bool, rows: Indices | None) -> Number:
        values = self._values[name] if rows is None else self._values[name][rows]
        known = values[~np.isnan(values)] if name in self._holed else values
        mean = float(np.add.reduce(known)) / max(len(known), 1)
        varies = standardize and len(known) and np.ptp(known)
        scale = float(known.std() * np.sqrt(len(known) / len(values))) if varies else 1.0
        if not np.isfinite(mean + scale):
            raise ValueError(f"{self._where(name)} holds values too large to square: rescale it")
        return Number(column=name, fill=mean, center=mean * standardize, scale=scale or 1.0, **vars(column.convention))

    def _learn_category(self, name: str, rule: Rule, rows: Indices | None, like: Category | None) -> Category:
        texts = self._own_texts(name, rows)
        feature = like or Category(column=name, fill="", categories=rule.categories(texts) or [categories.BLANK])
        codes = categories.encode_feature(texts, feature)
        mode = feature.categories[np.bincount(codes[codes >= 0], minlength=1).argmax()]
        return feature.model_copy(update={"fill": mode})

    def pooled(self, features: Sequence[Feature], least: int | None, rows: Indices | None) -> list[Feature]:
        """With the categories of fewer than `least` of those rows merged."""
        return [
            categories.pooled(own, self.category_counts(own, rows).tolist(), least)
            if least and isinstance(own, Category)
            else own
            for own in features
        ]

    def encode(self, features: Sequence[Feature], rows: Indices | None = None) -> Any:
        """The block: in Fortran order, or a CSC array if categories make it much wider than the table."""
        count, widths = len(self.table) if rows is None else len(rows), [len(each.labels) for each in features]
        if not sum(widths):
            return np.zeros((count, 1))  # an owner of nothing but the target still takes part
        is_raw = all(isinstance(each, Number) and (each.center, each.scale) == (0, 1) for each in features)
        if is_raw and rows is None and not self._holed and [each.column for each in features] == list(self._values):
            return self._numbers
        if sum(widths) > _DENSE_GROWTH * len(features):
            return sparse.hstack([self._sparse(feature, rows, count) for feature in features], format="csc")
        block = np.zeros((count, sum(widths)), order="F")
        for feature, first in zip(features, np.cumsum([0, *widths]).tolist(), strict=False):
            if isinstance(feature, Number):
                block[:, first] = self.scaled(feature, rows)
            else:
                filled, codes = self._ones(feature, rows)
                block[filled, first + codes] = 1
        return block

    def scaled(self, feature: Number, rows: Indices | None) -> Floats:
        values = self._values[feature.column] if rows is None else self._values[feature.column][rows]
        values = np.where(np.isnan(values), feature.fill, values) if feature.column in self._holed else values
        return values if (feature.center, feature.scale) == (0, 1) else (values - feature.center) / feature.scale

    def unfilled(self, feature: Number) -> Floats:
        return np.asarray(self._values[feature.column])

    def codes(self, feature: Category, rows: Indices | None) -> Any:
        codes = categories.encode_feature(self._own_texts(feature.column, rows), feature)
        if feature.pool is not None:
            codes[codes == UNSEEN] = feature.pool_code
        codes[codes == GAP] = feature.categories.index(feature.fill) if feature.fill in feature.categories else UNSEEN
        return codes

    def category_counts(self, feature: Category, rows: Indices | None) -> Indices:
        codes = self.codes(feature, rows)
        return np.bincount(codes[codes >= 0], minlength=len(feature.categories))

    def _ones(self, feature: Category, rows: Indices | None) -> tuple[Indices, Any]:
        codes = self.codes(feature, rows)
        codes -= feature.reference is not None
        return np.flatnonzero(codes >= 0), codes[codes >= 0]

    def _sparse(self, feature: Feature, rows: Indices | None, count: int) -> Any:
        if isinstance(feature, Number):
            return sparse.csc_array(self.scaled(feature, rows)[:, None])
        filled, codes = self._ones(feature, rows)
        return sparse.csc_array((np.ones(len(filled)), (filled, codes)), shape=(count, len(feature.labels)))


def without_gaps(table: Table, masks: Iterator[Any], remedy: str = "use --missing impute") -> Table:
    """Drop the rows that one of the masks marks."""
    gaps = np.zeros(len(table), bool)
    for mask in masks:
        gaps |= mask
    if gaps.all():
        raise ValueError(f"{table.source} has a missing value in every row: {remedy}")
    if not gaps.any():
        return table
    note(f"{table.source}: {gaps.sum():,} of {len(table):,} rows have a missing value and were dropped")
    return table.take(np.flatnonzero(~gaps))


def note_imputed(source: str, counts: Sequence[tuple[Feature, int]], fitting: bool) -> None:
    if counts:
        shown = [f"{count:,} in {feature.column!r} with {feature.shown_fill!r}" for feature, count in counts[:12]]
        rest = [f"and some in {len(counts) - len(shown):,} more columns"] * (len(counts) > len(shown))
        has_words = fitting and any(isinstance(feature, Category) for feature, _ in counts)
        hint = ". To keep NA as a category use --categorical, and to keep a blank --keep-blank" * has_words
        note(f"{source}: missing values were filled in: {', '.join(shown + rest)}{hint}")


def note_pooled(source: str, features: Sequence[Feature]) -> None:
    found = [own for own in features if isinstance(own, Category) and own.pooled]
    shown = [f"in {own.column!r}, {listing(own.pooled, 5)} into {own.pool!r}" for own in found[:12]]
    rest = [f"and some in {len(found) - len(shown):,} more columns"] * (len(found) > len(shown))
    if found:
        least = found[0].pooled_below
        note(f"{source}: rare categories were pooled, as by --pool-rare {least}: {'; '.join(shown + rest)}")
