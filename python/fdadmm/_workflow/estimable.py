"""The columns of a Cox model that have no estimate, since they are constant within every risk set.

The label holder draws a contrast: a random number for each row, which sums to zero over each group of rows that risk
sets link. A column's product with it is zero if the column is constant in each group, and otherwise almost never.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from fdadmm._files.storage import note
from fdadmm._problem.checks import Floats, Indices, listing
from fdadmm._problem.response import Response
from fdadmm._stats.curves import SAME_TIME

if TYPE_CHECKING:
    from fdadmm._workflow.dataset import Dataset, Features
    from fdadmm._workflow.group import Design, Group

#: The binary places of a contrast. It has so few that its sums are exact, also under shares.
CONTRAST_PLACES = 24
#: A product with a contrast is zero below this share of the column's spread.
_ZERO = 1e-9


def linked(truth: Response) -> tuple[Indices, Indices]:
    """The rows that are in some risk set, and the number of each one's group."""
    study = truth.follow_up
    assert study is not None
    counts = np.ones(len(study.time), bool) if truth.weights is None else truth.weights > 0
    is_event = counts & (truth.target > 0)
    moments = np.unique(study.time[is_event])
    first = (len(moments) + 1) * (0 if study.strata is None else study.strata.astype(np.int64))
    # A risk set's key orders it by stratum and then by time. A row is in the sets from its start up to its end.
    keys = np.unique((first + np.searchsorted(moments, study.time))[is_event])
    starts, ends = (
        np.searchsorted(keys, first + np.searchsorted(moments, times * (1 + SAME_TIME), "right"))
        for times in (np.full(len(counts), -1.0) if study.entry is None else study.entry, study.time)
    )
    rows = np.flatnonzero(counts & (starts < ends))
    opened, closed = (np.bincount(own[rows], minlength=len(keys) + 1) for own in (starts + 1, ends))
    return rows, np.cumsum(np.cumsum(opened - closed) == 0)[starts[rows]]


def contrast(truth: Response) -> Floats:
    """Each row gets a random number, less that of the next row in a random cycle through its group."""
    found, rng = np.zeros(len(truth.target)), np.random.default_rng()
    rows, groups = linked(truth)
    order = np.lexsort((rng.random(len(rows)), groups))
    _, firsts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    following = np.arange(1, len(rows) + 1)
    following[firsts + sizes - 1] = firsts
    drawn = rng.integers(1 << CONTRAST_PLACES, size=len(rows)) / (1 << CONTRAST_PLACES)
    found[rows[order]] = drawn - drawn[following]
    return found


def are_flat(block: Any, contrast: Floats) -> list[bool]:
    """Whether each column's product with the contrast is zero."""
    if sparse.issparse(block):
        spreads = np.ravel((block.max(axis=0) - block.min(axis=0)).toarray())
        return list((np.abs(contrast @ block) <= _ZERO * spreads) | (spreads == 0))
    rows = np.flatnonzero(contrast)
    contrast, shifted = contrast[rows], (column[rows] - column[rows[:1]] for column in block.T)
    return [bool(abs(own @ contrast) <= _ZERO * np.abs(own).max(initial=0)) for own in shifted]


def features(group: "Group", data: "Dataset", learned: "Features", design: "Design") -> "Features":
    """Name the columns that have no estimate. Where no penalty settles their coefficients, leave them out."""
    kept = dict(learned)
    for name, flags in zip(learned, group.flat_columns(design, data.settings), strict=True):
        each, is_free = iter(flags), data.settings.is_free(name)
        flat = {feature.column: [label for label in feature.labels if next(each)] for feature in learned[name]}
        gone = {f.column for f in learned[name] if is_free and 0 < len(flat[f.column]) == len(f.labels)}
        kept[name] = [feature for feature in learned[name] if feature.column not in gone]
        left = [label for column, labels in flat.items() if column not in gone for label in labels]
        for names, outcome in ((sorted(gone), "It was left out"), (left, "Its ratio says nothing about the data")):
            if names:
                note(
                    f"{data.samples[name].table.source}: there is no estimate for {listing(names, 20)}. Such a column "
                    f"is constant within every risk set, as when it has one value in each stratum. {outcome}"
                )
    return kept
