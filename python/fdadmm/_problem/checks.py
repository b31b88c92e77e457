"""Checks of single parameters, and the lookup of agents by name."""

import math
import os
from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]


def is_integer(value: object) -> bool:
    return type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, strict: bool = False) -> float:
    """Return a finite number from `low` to `high`, which with `strict` may not equal either."""
    real = isinstance(value, (float, Real)) and not isinstance(value, bool) and math.isfinite(value)
    if not (real and (low < value < high if strict else low <= value <= high)):
        lower = f"above {low:g}" if strict else f"at least {low:g}"
        upper = "" if high == math.inf else f" and {'below' if strict else 'at most'} {high:g}"
        raise ValueError(f"{name} must be a finite number, {lower}{upper}; got {value!r}")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    if not (is_integer(value) and value >= least):
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}")
    return min(int(value), 2**62)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def threads(n_jobs: Any) -> int:
    """Read `n_jobs` by scikit-learn's convention."""
    if n_jobs is None:
        return 1
    if not is_integer(n_jobs) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or a whole number other than 0; got {n_jobs!r}")
    return min(int(n_jobs), 8 * (os.cpu_count() or 1)) if n_jobs > 0 else max(1, _cores() + 1 + int(n_jobs))


def _cores() -> int:
    """joblib knows the affinity and a container's quota, and its workers get their share as OMP_NUM_THREADS."""
    from joblib import cpu_count

    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(int(cpu_count()), int(limit) if limit.isdecimal() and int(limit) else 2**62)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Show the first few of many things."""
    shown = [item.item() if isinstance(item, np.generic) else item for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(map(repr, shown[:most])) + rest


class Roster:
    """Finds an agent by its name or, where no name is a number, by its position."""

    def __init__(self, names: Sequence[Hashable]) -> None:
        self.names = names
        by_position = {} if any(map(is_integer, names)) else {at: at for at in range(len(names))}
        self._positions: dict[Any, int] = by_position | {name: at for at, name in enumerate(names)}

    def find(self, agent: Any, where: str) -> int:
        if isinstance(agent, bool) or not isinstance(agent, Hashable) or agent not in self._positions:
            raise ValueError(
                f"{where} names the unknown agent {listing([agent])}; the agents are {listing(self.names)}"
            )
        return self._positions[agent]
