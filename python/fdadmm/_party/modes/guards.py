"""Guards against accidents. A covariance over few rows, or of a column that rests on few, is close to a row's value."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from fdadmm._files.storage import note
from fdadmm._party.config import Guards
from fdadmm._problem.checks import Flags, Floats, Indices, listing
from fdadmm._workflow.dataset import Dataset, Features
from fdadmm._workflow.group import Group
from fdadmm._workflow.sample import Sample
from fdadmm._workflow.stored import Category, Feature, Number

#: Each part of the rows needs this many for each column, and `min_count` more.
ROWS_PER_COLUMN = 1.5
#: A row takes no part in a column if it is this much nearer to the median than the farthest row is.
_NEGLIGIBLE = 1e-4
#: Fewer than `min_count` rows may hold this share of a column's sum of squares, or `max_row_share` if that is more.
_MOST_OF_FEW = 0.99
#: On up to this many rows, a lattice finds a column from as many bits as it has. Beyond, it needs more in proportion.
_EASY_ROWS = 100
#: A column that rests on this many rows has more bits than any answer.
_PLENTY = 5000

Sets = dict[str, Indices | None]


def strictest(each: Sequence[Floats]) -> Guards:
    counts, shares, facings, steps = np.transpose(each)
    return Guards(int(counts.max()), float(shares.min()), float(facings.min()), float(steps.max()))


@dataclass(frozen=True)
class Facing:
    """What the other parties get to know about one party's columns."""

    #: Their columns and targets, those of all parties, and the most that one has.
    columns: int = 0
    total: int = 0
    widest: int = 0
    #: This party's columns.
    own: int = 0
    #: For a rounded answer: its step in sampling errors, the numbers for each column and problem, and the problems.
    step: float = 0.0
    numbers: int = 1
    problems: int = 1


def parts(folds: Indices, has_folds: bool) -> Sets:
    """The smallest sets of rows whose moments the label holder can work out."""
    if not len(folds):
        return {"the matched set": None}
    names = {
        fold: "the held-out set" if fold < 0 else f"fold {fold + 1}" if has_folds else "the training set"
        for fold in np.unique(folds)
    }
    return {name: np.flatnonzero(folds == fold) for fold, name in names.items()}


def fitted_rows(train: Indices | None) -> Sets:
    """A sealed fit opens only coefficients, which are about these."""
    return {"the matched set" if train is None else "the training set": train}


def width_of(features: Iterable[Feature]) -> int:
    return sum(len(feature.labels) for feature in features)


def too_few_rows(data: Dataset, sets: Sets, columns: int, least: int) -> str | None:
    return shortage({name: len(data.ids if rows is None else rows) for name, rows in sets.items()}, columns, least)


def shortage(sizes: dict[str, int], columns: int, least: int) -> str | None:
    name, needed = min(sizes, key=sizes.__getitem__), int(ROWS_PER_COLUMN * columns) + least
    remedy = "match more rows, or leave columns out" + ", or use fewer folds or a larger test_size" * (len(sizes) > 1)
    if sizes[name] >= needed:
        return None
    return (
        f"too few rows for this mode: {columns:,} columns need {needed:,}, or what is opened about them "
        f"would give rows away, and there are {sizes[name]:,} in {name}: {remedy}"
    )


def standing_out(values: Floats) -> Flags:
    """The rows that a number column rests on: those that differ from its usual value."""
    usual = np.quantile(values[:: 1 + len(values) // 1000], 0.5, method="lower")
    reach = _NEGLIGIBLE * max(values.max() - usual, usual - values.min())
    return np.asarray((values > usual + reach) | (values < usual - reach))


def sides(values: Floats) -> list[Flags]:
    """The rows of each value, if there are no more than two."""
    found = [values == end for end in {values.min(), values.max()}]
    return found if sum(map(np.count_nonzero, found)) == len(values) else []


@dataclass(frozen=True)
class Column:
    """A number column, a category or a class, on one set of rows."""

    what: str
    #: The rows that it rests on.
    count: int
    remedy: str
    #: A number column's.
    values: Floats | None = None
    is_target: bool = False
    #: Its rows are a study's events, whose order is part of the secret.
    is_ordered: bool = False

    @classmethod
    def of_numbers(cls, what: str, values: Floats, remedy: str) -> "Column":
        return cls(what, int(np.count_nonzero(standing_out(values))), remedy, values)

    def set_apart(self, rows: int) -> int:
        """A number column is free on all its rows, but a flag is as well known by its zeros as by its ones."""
        return min(self.count, rows - self.count) if self.values is None else self.count


def _encoded(sample: Sample, feature: Feature, rows: Indices | None) -> Iterator[Column]:
    """A feature's one column, or its categories and then the rows that are in none."""
    where = f"{sample.table.source}, column {feature.column!r}"
    if isinstance(feature, Number):
        remedy = "leave it out with --drop-rare-columns or --exclude, or cap its extreme values"
        yield Column.of_numbers(where, sample.scaled(feature, rows), remedy)
        return
    counts, remedy = sample.category_counts(feature, rows), "change --pool-rare, or leave the column out with --exclude"
    for name, count in zip(feature.categories, counts.tolist(), strict=True):
        yield Column(f"{where}, category {name!r}", count, remedy)
    unseen = len(sample.table if rows is None else rows) - int(counts.sum())
    yield Column(f"{where}, what no training row has", unseen, remedy)


def _columns(data: Dataset, features: Features, rows: Indices | None) -> Iterator[Column]:
    for owner in data.owners:
        for feature in features.get(owner.name, ()):
            yield from _encoded(data.samples[owner.name], feature, rows)
        if owner.target:
            where, target = f"the target {owner.target.name!r}", data.truth.target
            target = target if rows is None else target[rows]
            for code, name in enumerate(data.classes or ()):
                count = int(np.count_nonzero(target == code))
                remedy = "match more of its rows, or merge it with another"
                yield Column(f"{where}, class {name!r}", count, remedy, is_target=True)
            if data.truth.follow_up:
                # With more events than that, their order is secret enough.
                if 2 * (events := int(target.sum())) <= len(target):
                    yield Column(where, events, "match more rows with an event", is_target=True, is_ordered=True)
            elif not data.classes:
                own = Column.of_numbers(where, target, "cap its extreme values, or match more rows")
                yield replace(own, is_target=True)


def _heavy_rows(values: Floats, guards: Guards) -> tuple[int, float] | None:
    """The number of rows that hold too large a share of the sum of squares, and that share."""
    with np.errstate(all="ignore"):
        shares = values - values.mean()
        shares *= 1 / max(shares.max(), -shares.min())
        shares *= shares
        top, few = 1 / float(shares.sum()), min(guards.min_count, len(values)) - 1
    if top > guards.max_row_share:
        return 1, top
    if top * few > (most := max(_MOST_OF_FEW, guards.max_row_share)) and most < 1:
        held = top * np.cumsum(-np.sort(np.partition(-shares, few)[:few]))
        return next(((count + 1, float(share)) for count, share in enumerate(held) if share > most), None)
    return None


def most_faced(column: Column, rows: int, facing: Facing, guards: Guards) -> float:
    """The number of other parties' columns from which they could work this one out."""
    count = column.set_apart(rows)
    most = count * np.log(rows / count) if 0 < 2 * count <= rows else np.inf
    if facing.step and 0 < count < _PLENTY:
        sizes = np.r_[count, rows - count] if column.values is None else np.unique(column.values, return_counts=True)[1]
        bits = (gammaln(rows + 1) - gammaln(sizes + 1).sum() + gammaln(count * column.is_ordered + 1)) / np.log(2)
        # How many sampling errors a coefficient moves when the rows' values are drawn anew.
        usual = max(0.5, sizes.max() / rows)
        reach = 1 if column.is_target else 2 * np.sqrt(usual * (1 - usual))
        each = np.log2(1 + 1.5 * reach / facing.step) * facing.numbers * (1 if column.is_target else facing.problems)
        most = min(most, bits * max(1, rows / _EASY_ROWS) / each)
    return float(guards.max_facing * most)


def _fault(column: Column, rows: int, where: str, facing: Facing, guards: Guards) -> tuple[str, str] | None:
    """What is wrong with a column, and the setting that would let it pass."""
    if 0 < column.count < guards.min_count:
        return (
            f"rests on {column.count} of the rows in {where}, and min_count is {guards.min_count}, as what is opened "
            "would give those rows away",
            "lower min_count",
        )
    if column.values is not None and column.count and (heavy := _heavy_rows(column.values, guards)):
        return (
            f"has {heavy[1]:.1%} of its sum of squares in {heavy[0]} of the rows in {where}, so that what is opened "
            "would give those rows away",
            "raise max_row_share",
        )
    if facing.columns and facing.columns >= (limit := most_faced(column, rows, facing, guards)):
        count = column.set_apart(rows)
        return (
            f"sets {count:,} of the {rows:,} rows in {where} apart, and faces {facing.columns:,} columns of other "
            f"parties. From {np.ceil(limit):,.0f} on, they could work out which rows those are",
            "bring fewer columns or raise " + "round_answer or " * bool(facing.step) + "max_facing",
        )
    return None


def exposed(
    columns: Iterable[Column], rows: int, where: str, facing: Facing, guards: Guards, more: str = ""
) -> dict[str, str]:
    """By their names, the messages about those that could give rows away."""
    faults = ((own, fault) for own in columns if (fault := _fault(own, rows, where, facing, guards)))
    return {
        own.what: f"{own.what} {how}: {own.remedy}{more}, or have all parties {limit}" for own, (how, limit) in faults
    }


def exposed_columns(data: Dataset, features: Features, sets: Sets, facing: Facing, guards: Guards) -> Iterable[str]:
    """Those among the target and the `features` that could give rows away, each with its remedies."""
    found: dict[str, str] = {}
    more = ", use fewer folds or a larger test_size" * (len(sets) > 1)
    for name, rows in sets.items():
        count = len(data.ids if rows is None else rows)
        for what, message in exposed(_columns(data, features, rows), count, name, facing, guards, more).items():
            found.setdefault(what, message)
    return found.values()


def adapted(
    data: Dataset, own: list[Feature], train: Indices | None, sets: Sets, facing: Facing, guards: Guards
) -> list[Feature]:
    """One party's features, without the number columns that it lets go and pooled at the least count that will do."""
    (owner,) = data.owners
    sample = data.samples[owner.name]

    def faulty(feature: Feature) -> set[int]:
        """The positions of its columns that a guard would stop."""
        return {
            at
            for rows in sets.values()
            for at, column in enumerate(_encoded(sample, feature, rows))
            if _fault(column, len(data.ids if rows is None else rows), "", facing, guards)
        }

    own = [each for each in own if not (owner.roles.drops_rare and isinstance(each, Number) and faulty(each))]
    if owner.roles.pool_rare is not None:
        return own
    least, needed, pooled = -1, 0, own
    while needed > least:
        least, pooled = needed, sample.pooled(own, needed, train)
        for feature in (each for each in pooled if isinstance(each, Category)):
            counts = np.r_[sample.category_counts(feature, train), 0]
            # A category of most rows fails only with the few others, and passes once they have joined it.
            needed = max([needed, *(int(counts[at]) + 1 for at in faulty(feature) if 2 * counts[at] <= counts.sum())])
    return pooled


def faced(group: Group, data: Dataset, own: Sequence[Feature]) -> Facing:
    classes = len(data.classes or ())
    told = np.array(group.gather([width_of(own), group.holds_labels * (classes if classes > 2 else 1)]), int)
    others = int(told.sum() - told[group.index].sum())
    return Facing(others, int(told.sum()), int(told[:, 0].max()), width_of(own), problems=int(told[:, 1].sum()))


def among(
    group: Group,
    data: Dataset,
    learned: list[Feature],
    train: Indices | None,
    sets: Sets,
    guards: Guards,
    rounded: Callable[[Facing], Facing] = lambda own: own,
) -> tuple[list[Feature], Facing]:
    """How many columns a category faces depends on the others' pooling, so each adapts to a first count of them."""
    facing, own = Facing(), learned
    for _ in range(2):
        own = adapted(data, learned, train, sets, facing, guards)
        facing = rounded(faced(group, data, own))
    return own, facing


def alone(data: Dataset, train: Indices | None, sets: Sets, guards: Guards) -> tuple[list[Feature], list[str]]:
    """One party's features, and what stops them whatever the others' columns are."""
    (owner,) = data.owners
    learned = data.learn(train)[owner.name]
    own = adapted(data, learned, train, sets, Facing(), guards)
    note_dropped(data.samples[owner.name].table.source, learned, own)
    return own, problems(data, own, sets, Facing(), guards)


def problems(data: Dataset, own: list[Feature], sets: Sets, facing: Facing, guards: Guards) -> list[str]:
    """One party's, where only its own columns need enough rows."""
    lack = too_few_rows(data, sets, width_of(own) + 1, guards.min_count)
    return [*exposed_columns(data, {data.owners[0].name: own}, sets, facing, guards), *filter(None, [lack])]


def note_dropped(source: str, learned: Sequence[Feature], kept: Sequence[Feature]) -> None:
    if dropped := sorted({each.column for each in learned} - {each.column for each in kept}):
        note(f"{source}: left out, as a guard would stop them: {listing(dropped, 30)}")
