"""Reference levels. Without a penalty only the differences between a column's categories mean anything."""

from collections.abc import Iterator

import numpy as np

from fdadmm._files.columns import Texts
from fdadmm._files.storage import note
from fdadmm._problem.checks import Floats, listing
from fdadmm._workflow import categories
from fdadmm._workflow.dataset import Dataset, Features
from fdadmm._workflow.group import Group
from fdadmm._workflow.owner import Owner
from fdadmm._workflow.stored import Category


def _level(owner: Owner, feature: Category) -> str:
    """The one that the user has named, or else the first."""
    if (wanted := owner.roles.references.get(feature.column)) is None:
        return feature.categories[0]
    if (code := categories.encode_feature(Texts(np.zeros(1, np.int32), [wanted]), feature)[0]) < 0:
        raise ValueError(
            f"--reference: the column {feature.column!r} has no level {wanted!r} in the training rows; choose from "
            f"{listing(feature.categories, 20)}"
        )
    if feature.pooled and categories.encode(Texts(np.zeros(1, np.int32), [wanted]), feature.pooled)[0] >= 0:
        note(f"--reference: {wanted!r} in {feature.column!r} is pooled, so {feature.pool!r} is the reference")
    return str(feature.categories[code])


def _categorical(data: Dataset, features: Features) -> Iterator[tuple[Owner, Category, int]]:
    """Each categorical column, with its owner and the position of its first coefficient."""
    at = 0
    for owner in data.owners:
        for feature in features[owner.name]:
            if isinstance(feature, Category):
                yield owner, feature, at
            at += len(feature.labels)
        at += not features[owner.name]  # its column of zeros


def choose(group: Group, data: Dataset, features: Features) -> None:
    """Before the fit. A reference loses its column where that changes the model or its standard errors. Elsewhere the
    coefficients are restated after the fit, whose problem is then the same for any choice."""
    settings, found = data.settings, list(_categorical(data, features))
    free = [own for own in found if settings.is_free(own[0].name)]
    # Without an intercept, the first column of categories takes its place, and so keeps all its levels.
    keeper = None
    if not settings.fit_intercept and any(map(settings.is_free, settings.penalty)):
        is_first = not np.any(group.gather(bool(free))[: group.index])
        keeper = free[0][1] if is_first and free else None
    for owner, feature, _ in found:
        level, is_named = _level(owner, feature), feature.column in owner.roles.references
        if feature is keeper and is_named:
            raise ValueError(
                f"without an intercept, the column {feature.column!r} takes its place and needs all its levels: fit an "
                "intercept, or leave that --reference out"
            )
        if feature is keeper:
            continue
        if settings.inference or group.drops_reference(settings.is_free(owner.name), is_named):
            feature.reference, feature.categories = level, [level, *(own for own in feature.categories if own != level)]
        elif settings.is_free(owner.name):
            feature.baseline = level


def restate(group: Group, data: Dataset, features: Features, coefficients: Floats, intercepts: Floats) -> None:
    """After the fit: move each baseline's coefficient into the intercept, or into what takes its place."""
    settings, moved, keeper = data.settings, np.zeros_like(intercepts), None
    for owner, feature, at in _categorical(data, features):
        own = coefficients[:, at : at + len(feature.labels)]
        if feature.baseline is not None:
            moved += (level := own[:, feature.categories.index(feature.baseline)].copy())
            own -= level[:, None]
        elif feature.reference is None and settings.is_free(owner.name):
            keeper = own
    if settings.fit_intercept:
        intercepts += moved
    elif not settings.inference and any(map(settings.is_free, settings.penalty)):
        moved = np.sum(group.gather(moved), axis=0)
        if keeper is not None:
            keeper += moved[:, None]
