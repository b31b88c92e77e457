"""The coefficients of a logistic, log-link or Cox model as ratios, each with what it compares."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fdadmm import losses
from fdadmm._workflow.recipes import parse_loss
from fdadmm._workflow.stored import Feature, Number, Stored


def _ratio(logarithm: float | None) -> float | None:
    return math.exp(logarithm) if logarithm is not None and logarithm < 700 else None


def _unit(feature: Number) -> str:
    name = "day" if feature.form == "date" else feature.unit
    step = feature.scale * {"%": 100, "‰": 1000}.get(name or "", 1)
    deviation = " (1 standard deviation)" * (feature.scale != 1)
    return f"per {step:.4g}{f' {name}' * bool(name)}{'s' * (name == 'day' and step != 1)}{deviation}"


def _contrasts(feature: Feature) -> Iterator[tuple[str, list[float], str]]:
    """Each label with the logarithms of its ratios, and what they compare. Under a penalty, that is the first level."""
    if isinstance(feature, Number):
        yield feature.column, feature.coefficients[0], _unit(feature)
        return
    level = feature.reference or feature.baseline or feature.categories[0]
    base = 0.0 if feature.reference is not None else np.array(feature.coefficients[feature.categories.index(level)])
    for label, row in zip(feature.labels, feature.coefficients, strict=True):
        if label != f"{feature.column}={level}":
            yield label, np.subtract(row, base).tolist(), f"against {level}"


def describe(record: Stored, inference: Sequence[Mapping[str, Any]] | None) -> dict[str, Any] | None:
    """None for any other loss. With more than two classes each ratio is a list, for each class against the rest."""
    loss, classes = parse_loss(record.loss), record.classes
    if isinstance(loss, losses.LogLoss):
        kind, of = "odds ratio", "the label holder's second class against its first"
        if len(record.intercept) > 1:
            of = "each class against the rest"
        elif classes:
            of = f"the class {classes[1]!r} against {classes[0]!r}"
    elif record.task == "survival":
        kind, of = "hazard ratio", repr(record.extras["event"].column) if record.target else "the event"
    elif loss._is_deviance and record.task == "regression":
        kind, of = (
            "rate ratio" if loss._power in (1, None) else "mean ratio",
            repr(record.target) if record.target else "the target",
        )
    else:
        return None
    intervals, rows = {(row["agent"], row["feature"]): row for row in inference or ()}, []
    for share in record.agents:
        for feature in share.features:
            # A column that stands in for the intercept has errors for its levels, and none for their differences.
            has_interval = isinstance(feature, Number) or feature.reference is not None
            for label, logarithms, unit in _contrasts(feature):
                own, values = intervals.get((share.name, label)), list(map(_ratio, logarithms))
                row = {
                    "agent": share.name,
                    "feature": label,
                    "ratio": values if values[1:] else values[0],
                    "unit": unit,
                }
                rows.append(
                    row | {end: _ratio(own[end]) if own and has_interval else None for end in ("lower", "upper")}
                )
    return {"kind": kind, "of": of, "rows": rows}
