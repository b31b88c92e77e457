"""The guards on weights, offsets, exposures, strata and entry, through which a fit can come to rest on few rows.

The label holder fits the model without columns. A coefficient is then, roughly, a sum over the rows of their values
times their slopes. A row is *present* unless its part in that is below a tenth of the mean.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from fdadmm import _core, losses
from fdadmm._engine.dispersion import Counts
from fdadmm._party.config import Guards
from fdadmm._party.modes import guards
from fdadmm._problem.checks import Floats, Indices
from fdadmm._problem.response import Response
from fdadmm._workflow.dataset import Dataset
from fdadmm._workflow.stored import Extra

#: A row with this share of the mean part is wholly present. If that share of all rows is, the other guards suffice.
_SLIGHT, _MOST_ROWS = 0.1, 0.8
#: An offset in a logarithm that is this far from the median is a placeholder.
_FAR = 30.0
#: The rows that must be present, for each that `min_count` asks for beyond the first.
_ROWS_PER_COUNT = 5
#: It stands for the logarithm of zero.
_NOTHING = -4000.0
_NAMES: dict[Extra, str] = {
    "weight": "weights",
    "offset": "offsets",
    "exposure": "exposures",
    "entry": "entry times",
    "strata": "strata",
}


def _slopes(loss: losses.Loss, response: Response, has_level: bool) -> tuple[Floats, Floats]:
    """Each row's weighted slope, and the size of its part in the fit."""
    y, weights = response.target, np.ones(len(response.target)) if response.weights is None else response.weights
    weights, offset = weights / weights.max(), response.shifted(np.zeros(len(y)))
    if response.follow_up:
        posed = loss._posed(response)
        members = posed[1]["sets"].members()
        slopes = weights * (_core.Risks(posed, offset).expected() - y)
        return slopes, weights if members is None else weights * members
    if isinstance(loss, losses.LogLoss):
        level, reach = 0.0, np.abs(offset).max() + 50
        if has_level and 0 < weights @ (y > 0) < weights.sum():
            level = brentq(lambda own: weights @ (expit(offset + own) - (y > 0)), -reach, reach, disp=False)
        chances = expit(offset + level)
        return (slopes := weights * (chances - (y > 0))), np.abs(slopes) + weights * chances * (1 - chances)
    if loss._of_margins:
        short = np.maximum(0, 1 - y * offset)
        return weights * y * (short > 0 if loss._kinked else short), weights * (short > 0)
    if isinstance(loss, losses.NegativeBinomial):
        level = Counts(response).level(loss._dispersion) if has_level and weights @ y else 0.0
        means = np.exp(np.minimum(offset + level, 300))
        weights = weights / (1 + loss._dispersion * means)
        return (slopes := weights * (means - y)), np.abs(slopes) + weights * means
    if loss._power:
        rates = np.array([[2 - loss._power], [1 - loss._power]])
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log([weights, weights * y]), _NOTHING) + rates * offset
        logs += rates * np.diff(logsumexp(logs, axis=1)) * has_level
        rising, falling = np.exp(logs - logs.max())
        return rising - falling, np.abs(rising - falling) + rising
    errors = y - offset - np.average(y - offset, weights=weights) * has_level
    return weights * (errors if loss._power == 0 else np.sign(y - offset - np.median(y - offset))), weights


def _of_parts(parts: Floats) -> Floats:
    return np.minimum(1, parts / (_SLIGHT * parts.mean() or 1.0))


def _responses(data: Dataset, train: Indices | None) -> list[Response]:
    """None, unless they can make rows unequal."""
    own = [each if train is None else each.take(train) for each in data.responses]
    return [
        each for each in own if each.total and (each.follow_up or each.weights is not None or each.offset is not None)
    ]


def _all_slopes(data: Dataset, train: Indices | None) -> list[tuple[Floats, Floats]]:
    return [_slopes(data.settings.parsed_loss(), own, data.settings.fit_intercept) for own in _responses(data, train)]


def presence(data: Dataset, train: Indices | None) -> Floats | None:
    """From 0 to 1 for each training row, in the problem in which it is least."""
    found = [_of_parts(parts) for _, parts in _all_slopes(data, train)]
    return np.min(found, axis=0) if found else None


def pulls(data: Dataset) -> list[Floats]:
    """For each problem, every row's weighted slope."""
    return [slopes for slopes, _ in _all_slopes(data, None)]


def _columns(loss: losses.Loss, response: Response, slopes: Floats, causes: str) -> Iterator[guards.Column]:
    """What stands in for the target."""
    remedy = "correct or cap the extreme values"
    yield guards.Column(f"with {causes}, the rows' pull on the fit", len(slopes) * bool(slopes.any()), remedy, slopes)
    if response.offset is None:
        return
    rows = slice(None) if response.weights is None else response.weights > 0
    offset = response.offset[rows]
    if loss._of_classes or loss._log_link or response.follow_up:
        count = int(np.count_nonzero(np.abs(offset - np.median(offset)) > _FAR))
        yield guards.Column(f"with {causes}, the part of the offset beyond ±{_FAR:.0f}", count, remedy)
    else:
        errors = response.target[rows] - offset
        yield guards.Column.of_numbers(f"with {causes}, the target less the offset", errors, remedy)


def are_too_few(count: int, facing: guards.Facing, limits: Guards) -> bool:
    """On that many rows, the label holder's columns must not tell even a balanced flag of another party."""
    needed = guards.ROWS_PER_COLUMN * facing.widest + limits.min_count
    if count < max(needed, _ROWS_PER_COUNT * (limits.min_count - 1)):
        return True
    return facing.own >= guards.most_faced(guards.Column("", count // 2, ""), count, facing, limits)


def problems(data: Dataset, train: Indices | None, facing: guards.Facing, limits: Guards) -> Iterator[str]:
    """At the label holder."""
    (owner,), loss = data.owners, data.settings.parsed_loss()
    assert owner.target
    given = owner.target.extra_columns(owner.name)
    roles = [f"the {name} {given[role].column!r}" for role, name in _NAMES.items() if role in given]
    causes = " and ".join(roles + ["class_weight"] * (data.settings.class_weight is not None)) or "its risk sets"
    ((where, _),) = guards.fitted_rows(train).items()
    for response in _responses(data, train):
        slopes, parts = _slopes(loss, response, data.settings.fit_intercept)
        found = guards.exposed(_columns(loss, response, slopes, causes), len(slopes), where, guards.Facing(), limits)
        yield from found.values()
        count = int((present := _of_parts(parts)).sum())
        if found or count >= _MOST_ROWS * len(present) or limits.min_count == 1:
            continue
        if are_too_few(count, facing, limits):
            yield (
                f"with {causes}, the fit rests on about {count:,} of the {len(present):,} rows in {where}, so that the "
                "answer would give those away: give more rows a part in it, bring fewer columns, or have all parties "
                "lower min_count"
            )
            continue
        rows = np.flatnonzero(present >= 0.5)
        sets: guards.Sets = {f"what {causes} leave of {where}": rows if train is None else train[rows]}
        yield from guards.exposed_columns(data, {}, sets, facing, limits)
