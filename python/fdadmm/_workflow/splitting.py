"""Which rows are held out, and the folds of the others."""

import hashlib
import hmac
from typing import Any

import numpy as np
import polars as pl

from fdadmm._problem.checks import Floats, Indices

#: In place of a fold's number.
HELD_OUT = -1
#: A stratum of fewer rows is never split, since its parts would have next to no rows to compare an event with.
_SMALL = 15


def assign(ids: pl.Series, classes: Any, test_size: float | None, folds: int, secret: bytes = b"") -> Indices:
    """Return each row's fold, with equal shares of each class if `classes` has the rows' own.

    The shuffle is keyed by the ids and the classes. So it is the same wherever the same rows are fitted, in any order.
    Anyone could test a guess of the classes by replaying it, unless it is keyed by a `secret` too. Each kind of split
    then has its own shuffle, since the folds of several would add up to the rows' order, which goes by class.
    """
    by_id = ids.arg_sort().to_numpy().astype(np.intp)
    strata = np.zeros(len(ids), "<i4") if classes is None else np.asarray(classes, "<i4")[by_id]
    seed = ids.gather(by_id).str.join("\n").item().encode() + strata.tobytes()
    if secret and classes is not None:
        seed = hmac.digest(secret, f"fdadmm split {test_size} {folds}\n".encode() + seed, "sha256")
    key = hashlib.shake_256(seed)
    order = np.lexsort((np.frombuffer(key.digest(8 * len(ids)), "<u8"), strata))
    counts = np.bincount(strata)
    held = np.minimum(np.diff(np.rint(np.cumsum([0, *counts]) * (test_size or 0))), counts - 1)
    ranks = np.arange(len(ids)) - (np.cumsum(counts) - counts)[strata[order]]
    kept = by_id[order[ranks >= held[strata[order]]]]
    assigned = np.full(len(ids), HELD_OUT)
    assigned[kept] = np.arange(len(kept)) % folds
    return assigned


def assign_in_groups(
    ids: pl.Series, groups: Indices, classes: Any, test_size: float | None, folds: int, secret: bytes
) -> Indices:
    """As `assign`, but each group stays whole. It is drawn as the row with its least id, in its highest class."""
    by_id = ids.arg_sort().to_numpy().astype(np.intp)
    distinct, firsts = np.unique(groups[by_id], return_index=True)
    places, highest = np.searchsorted(distinct, groups), np.zeros(len(distinct))
    np.maximum.at(highest, places, 0 if classes is None else classes)
    return assign(ids.gather(by_id[firsts]), None if classes is None else highest, test_size, folds, secret)[places]


def assign_in_strata(
    ids: pl.Series, strata: Floats, events: Floats | None, test_size: float | None, folds: int, secret: bytes
) -> Indices:
    """As `assign`, with the events as classes if they may be used. Small strata, such as matched sets, stay whole.

    So does a stratum with a single event, unless it would fill more than half of the smallest part.
    """
    codes = strata.astype(np.intp)
    sizes, counts = np.bincount(codes), np.bincount(codes, np.zeros(len(ids)) if events is None else events)
    part = len(ids) * min(test_size or 1.0, (1 - (test_size or 0)) / folds)
    is_whole = (sizes > 1) & (sizes <= part) & ((sizes < _SMALL) | ((counts == 1) & (2 * sizes <= part)))
    if not is_whole.any():
        return assign(ids, events, test_size, folds, secret)
    # The whole strata form classes of their own kind.
    units = np.where(is_whole[codes], len(ids) + codes, np.arange(len(ids)))
    classes = np.where(is_whole[codes], 2 + (counts[codes] > 0), 0 if events is None else events)
    return assign_in_groups(ids, units, classes, test_size, folds, secret)
