"""Timing at equal accuracy, and tables that are written into the docs."""

import ctypes
import os
import re
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

DOCS = Path(__file__).parent.parent / "docs"
#: From 1 down to 1e-10, two to a decade.
TOLERANCES = tuple(np.logspace(0, -10, 21).tolist())
#: Fewer seconds than this show the state of the caches and the machine's noise more than the work.
BRIEF = 0.1


@contextmanager
def treating_warnings(action: Any, category: type[Warning] = Warning) -> Iterator[None]:
    """Python 3.10's `catch_warnings` takes no action."""
    with warnings.catch_warnings():
        warnings.simplefilter(action, category)
        yield


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    with treating_warnings("ignore"):
        start = time.perf_counter()
        result = work()
        return time.perf_counter() - start, result


def best_of(run: Callable[[], tuple[float, Any]], budget: float = 1.5) -> tuple[float, Any]:
    """The fastest of seven runs that time themselves, or of more if those are brief, within a budget of seconds."""
    runs = [run()]
    while (spent := sum(seconds for seconds, _ in runs)) < budget and (len(runs) < 7 or spent < BRIEF):
        runs.append(run())
    return min(runs, key=lambda each: each[0])


def best_time(work: Callable[[], Any], budget: float = 1.5) -> float:
    return best_of(lambda: (timed(work)[0], None), budget)[0]


def peak() -> int:
    """The most bytes that this process has had resident."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def reset_peak() -> int:
    ctypes.CDLL(None).malloc_trim(0)  # or what follows would reuse freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")
    return peak()


def single_threaded() -> dict[str, str]:
    """The environment for a process that may use only one thread."""
    return os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Peer:
    """`run(tol)` returns its seconds, and a model or None if it failed. The tolerances go from loose to tight."""

    name: str
    run: Callable[[float], tuple[float, Any]]
    tolerances: Sequence[float] = TOLERANCES
    #: It compiles or loads code as it goes, so that a run may have to be repeated.
    compiles: bool = False


def write_table(page: str, name: str | None, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, and put it between the page's two comments of that name, if it has one."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    table, path = "\n".join(lines), DOCS / "methods" / page
    print(table, end="\n\n", flush=True)
    if name is None:
        return
    pattern = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    path.write_text(pattern.sub(lambda found: f"{found[1]}{table}\n{found[2]}", path.read_text()))


def measure_row(what: str, value: float) -> list[str]:
    print(f"  {what}: {value:.2f}", flush=True)
    return [what, f"{value:.2f}"]
