"""Users' times, events and strata."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fdadmm._problem.blocks import as_vector, column_names
from fdadmm._problem.checks import Floats, listing
from fdadmm._problem.response import FollowUp, Response

_EVENTS = {"1": 1.0, "true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "0": 0.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
NO_EVENT = "is no event, which is 1 or 0, true or false, or yes or no"
CODED_AS_IN_R = (
    "R's survival package writes 1 for censored and 2 for an event, and other data number the kinds of event: make a "
    "column that is 1 for the event of interest, and 0 for all other rows"
)
_FORMS = "y must be a frame with the columns 'event' and 'time', or a structured array of a boolean event and a time"


def event_of(value: object) -> float:
    """1 or 0, and NaN for anything else."""
    whole, mark, rest = str(value).strip().lower().replace(",", ".").partition(".")
    return np.nan if mark and rest.strip("0") else _EVENTS.get(whole, np.nan)


def _fields(y: Any) -> tuple[Any, Any]:
    """The events and the times. An array's fields may have any names, if it is clear which is the event."""
    fields = getattr(getattr(y, "dtype", None), "names", None)
    y = y.view(np.ndarray) if isinstance(y, np.recarray) else y  # a record array is slow to hand out its fields
    names: Sequence[Any] = fields or column_names(y) or (list(y) if isinstance(y, dict) else ())
    if {"event", "time"} <= set(names):
        if stray := [name for name in ("entry", "strata") if name in names]:
            raise ValueError(f"y has a column {stray[0]!r}: take it out of y, and give it as {stray[0]}=")
        return y["event"], y["time"]
    flags = [name for name in fields or () if y.dtype[name].kind == "b"]
    if len(names) != 2 or len(flags) != 1:
        raise ValueError(f"{_FORMS}; got {f'the columns {listing(names)}' if names else type(y).__name__}")
    return y[flags[0]], y[next(name for name in names if name not in flags)]


def _as_events(given: Any, rows: int) -> Floats:
    values = np.asarray(given)
    if values.dtype.kind == "b":
        return as_vector("y", values, rows)
    if values.dtype.kind in "iuf":
        events = np.where((values == 0) | (values == 1), values, np.nan)
    else:
        distinct, codes = np.unique(values.astype(str), return_inverse=True)
        events = np.array([event_of(text) for text in distinct])[codes]
    if np.isnan(events).any():
        row = int(np.argmax(np.isnan(events)))
        hint = f". {CODED_AS_IN_R}" * (str(values[row]) in ("2", "2.0"))
        raise ValueError(f"y has the event {listing([values[row]])} in row {row}, which {NO_EVENT}{hint}")
    return as_vector("y", events, rows)


def as_times(name: str, given: Any, rows: int) -> Floats:
    if np.asarray(given).dtype.kind in "mMb":
        raise ValueError(f"{name} must be numbers, such as the days since a start, and not {np.asarray(given).dtype}")
    if np.count_nonzero((times := as_vector(name, given, rows)) < 0):
        row = np.argmax(times < 0)
        raise ValueError(f"{name} is negative in row {row} ({times[row]:g}): count the times from a start before them")
    return times


def as_strata(given: Any, rows: int) -> tuple[Floats, list[Any]]:
    """Each row's position among the distinct values, and those. One value stands for all rows."""
    values = np.full(rows, given) if np.ndim(given) == 0 else np.asarray(given)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != (rows,):
        raise ValueError(f"strata has shape {values.shape}, but needs one value for each of the {rows} rows")
    if values.dtype.kind in "biuf" and rows and not np.isnan((ordered := np.sort(values))[-1]):
        # Sorting numbers is several times faster than finding their order, as np.unique would.
        names = np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
        return names.searchsorted(values).astype(np.float64), names.tolist()
    try:
        names, codes = np.unique(values, return_inverse=True)
        if not any(name is None or name != name for name in names):
            return codes.astype(np.float64), names.tolist()
    except TypeError:
        pass
    raise ValueError("strata has missing values, or values of several types: give every row a stratum of one type")


def read(y: Any, rows: int, weights: Floats | None, offset: Floats | None, strata: Any, entry: Any) -> Response:
    events, times = _fields(y)
    events, time = _as_events(events, rows), as_times("the time in y", times, rows)
    start = None if entry is None else as_times("entry", np.full(rows, entry) if np.ndim(entry) == 0 else entry, rows)
    if start is not None and np.count_nonzero(start >= time):
        row = np.argmax(start >= time)
        raise ValueError(
            f"the entry is not before its time in row {row} ({start[row]:g} and {time[row]:g}), so that row is never "
            "at risk: correct it, or leave it out"
        )
    follow_up = FollowUp(time, start) if strata is None else FollowUp(time, start, *as_strata(strata, rows))
    return Response(events, weights, offset, follow_up=follow_up)


def require_events(response: Response) -> None:
    if not (response.target if response.weights is None else response.target * response.weights).any():
        raise ValueError(
            f"there are no events: every row{' with weight' * bool(response.target.any())} is censored, and a Cox "
            "model learns from the events alone. An event is 1, true or yes"
        )
