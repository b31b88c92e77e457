"""Timing at equal accuracy, and tables that are written into the docs."""

import re
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

DOCS = Path(__file__).parent.parent / "docs"
TOLERANCES = tuple(10.0 ** -np.arange(1, 11))


def correlated(rows: int, columns: int, support: int, seed: int = 0) -> tuple[Any, Any, np.random.Generator]:
    """Gaussian columns with correlation 0.5 between neighbours, in C order, and their noiseless response."""
    rng = np.random.default_rng(seed)
    X = np.ascontiguousarray(lfilter([0.75**0.5], [1, -0.5], rng.standard_normal((rows, columns)), axis=1))
    truth = np.zeros(columns)
    truth[rng.choice(columns, support, replace=False)] = rng.standard_normal(support)
    return X, X @ truth, rng


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        result = work()
        return time.perf_counter() - start, result


def best_time(work: Callable[[], Any], budget: float = 1.5) -> float:
    """The least of up to seven runs, within a budget of seconds."""
    times = [timed(work)[0]]
    while len(times) < 7 and sum(times) < budget:
        times.append(timed(work)[0])
    return min(times)


@dataclass
class Entrant:
    """`fit(tol, threads)` returns a model. Its tolerances are tried from the loosest until one is accurate enough."""

    name: str
    fit: Callable[[float, int], Any]
    tolerances: Sequence[float] = TOLERANCES
    #: It runs on one thread and takes seconds, so it is timed once.
    serial: bool = False


def write_table(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, and put it between the page's two comments of that name."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    table, path = "\n".join(lines), DOCS / page
    print(table, end="\n\n", flush=True)
    pattern = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    path.write_text(pattern.sub(lambda found: f"{found[1]}{table}\n{found[2]}", path.read_text()))


def goal_row(what: str, value: float, goal: float) -> list[str]:
    print(f"  {what}: {value:.2f}", flush=True)
    return [what, f"{value:.2f}", f"≤ {goal:g}" + ("" if value <= goal else ", **missed**")]
