"""R's quantreg as a peer. It is timed inside R, around the call alone."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from catalogue import Problem
from harness import TOLERANCES, Peer, single_threaded

#: Its tolerance is an absolute gap below the quantile. The target is scaled to this total deviation, so that the
#: loosest tolerances are looser than the race needs.
DEVIATION = 100.0


@cache
def blas() -> str | None:
    """The BLAS that R uses, on which quantreg's speed depends. None if R or quantreg is missing."""
    if not shutil.which("Rscript"):
        return None
    check = ["Rscript", "-e", 'library(quantreg); cat(extSoftVersion()["BLAS"])']
    found = subprocess.run(check, capture_output=True, text=True)
    return None if found.returncode else found.stdout


@contextmanager
def peers(problem: Problem) -> Iterator[list[Peer]]:
    """Its interior point methods for a median regression. The L1 penalty becomes one more row for each column."""
    if blas() is None:
        print("  quantreg is skipped: it needs Rscript and the R package quantreg", flush=True)
        yield []
        return
    print(f"  R's BLAS: {blas()}", flush=True)
    (rows, columns), y = problem.X.shape, problem.y
    A = np.c_[np.ones(rows), problem.X]
    unit = np.abs(y - np.median(y)).sum() / DEVIATION
    if problem.l1:
        A, y = np.r_[A, rows * problem.l1 * np.eye(columns + 1)[1:]], np.r_[y, np.zeros(columns)]

    def run(method: str, tol: float) -> tuple[float, Any]:
        print(method, tol, file=process.stdin, flush=True)
        if not (line := process.stdout.readline()):
            raise RuntimeError(f"R ended during quantreg's method {method!r}")
        if not line.strip():
            return np.inf, None
        seconds, intercept, *coef = map(float, line.split())
        return seconds, SimpleNamespace(coef_=unit * np.array(coef), intercept_=unit * intercept)

    with tempfile.TemporaryDirectory() as folder:
        np.c_[A, y / unit].T.tofile(path := Path(folder, "data"))
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, *map(str, A.shape)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, text=True, env=single_threaded(), **pipes) as process:
            yield [Peer(f"quantreg, {method}", partial(run, method), TOLERANCES[1:]) for method in ("fn", "pfn")]
