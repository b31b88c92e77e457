"""The guard on clusters. A column that rests on few of them tells about those."""

from collections.abc import Sequence

import numpy as np

from fdadmm._party.modes import guards
from fdadmm._party.modes.sifting import Flag
from fdadmm._problem.checks import Floats, Indices, listing
from fdadmm._problem.response import Response
from fdadmm._workflow.dataset import Dataset
from fdadmm._workflow.stored import Feature, Number


def labels(truth: Response) -> Floats | None:
    """At the label holder, each row's cluster. A row without weight has a negative one."""
    if truth.clusters is None:
        return None
    return np.where(True if truth.weights is None else truth.weights > 0, truth.clusters, -1.0)


def flags(data: Dataset, features: Sequence[Feature], train: Indices | None) -> list[Flag]:
    """The training rows that each of one party's categories, number columns and classes rests on."""
    (owner,), found = data.owners, []
    sample, target = data.samples[owner.name], data.truth.target if train is None else data.truth.target[train]
    for own in features:
        if isinstance(own, Number):
            values = sample.scaled(own, train)
            sides = guards.sides(values) or [guards.standing_out(values)]
            found += [Flag(own.column, rows, 0, own.column) for rows in sides]
        else:
            codes = sample.codes(own, train)
            found += [
                Flag(own.column, codes == at, 0, f"{own.column}={name}") for at, name in enumerate(own.categories)
            ]
    if owner.target:
        kinds = {f"the class {name!r}": target == code for code, name in enumerate(data.classes or ())}
        kinds = {"the events": target == 1} if data.truth.follow_up else kinds
        found += [Flag("", rows, 0, name) for name, rows in (kinds or {"the target": target == target}).items()]
    return found


def without(data: Dataset, features: Sequence[Feature], failed: Sequence[Flag], least: int) -> list[Feature]:
    """Leave out the number columns that have failed, if the party lets them go. Any other failure stops the fit."""
    (owner,), columns = data.owners, {flag.column for flag in failed}
    gone = {own.column for own in features if owner.roles.drops_rare and isinstance(own, Number)} & columns
    if names := list(dict.fromkeys(flag.name for flag in failed if flag.column not in gone)):
        remedy = "pool categories with --pool-rare, leave columns out with --drop-rare-columns or --exclude"
        raise ValueError(
            f"{owner.table.source}: fewer than {least} clusters have the rows of {listing(names, 20)}, "
            f"so the answer would give those clusters away: {'bring more clusters' if '' in columns else remedy}, or "
            "have all parties lower min_count"
        )
    return [own for own in features if own.column not in gone]
