"""R's quantreg and glmnet as peers. They are timed inside R, around the call alone."""

import select
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from catalogue import Problem, steepest
from harness import TOLERANCES, Peer, single_threaded
from scipy import sparse

#: quantreg's tolerance is an absolute gap below the quantile. The target is scaled to this total deviation, so that the
#: loosest tolerances are looser than the race needs.
DEVIATION = 100.0
#: glmnet's tolerance bounds a squared step, so it goes further down.
THRESHOLDS = tuple(np.logspace(0, -14, 29).tolist())
FAMILIES = {"squared_error": "gaussian", "log_loss": "binomial", "poisson": "poisson", "multinomial": "multinomial"}
#: The number of penalties on a path of warm starts.
PATH = 8
#: A call is given up after this many seconds, and so are all later ones on the same data.
LIMIT = 60


@cache
def blas(package: str) -> str | None:
    """The BLAS that R uses, on which quantreg's speed depends. None if R or the package is missing."""
    if not shutil.which("Rscript"):
        return None
    check = ["Rscript", "-e", f'library({package}); cat(extSoftVersion()["BLAS"])']
    found = subprocess.run(check, capture_output=True, text=True)
    return None if found.returncode else found.stdout


@contextmanager
def session(package: str, X: Any, y: Any, **more: Any) -> Iterator[Callable[..., tuple[float, Any]] | None]:
    """An R process that holds the data, or None without the package. A request gives seconds, and a point or None."""
    if blas(package) is None:
        print(f"  {package} is skipped: it needs Rscript and the R package {package}", flush=True)
        yield None
        return

    def ask(method: str, *numbers: float) -> tuple[float, Any]:
        if process.poll() is not None:
            return np.inf, None
        print(method, *numbers, file=process.stdin, flush=True)
        if not select.select([process.stdout], [], [], LIMIT)[0]:
            print(f"  {package} is given up after {LIMIT} s", flush=True)
            process.kill()
            process.wait()
            return np.inf, None
        if not (line := process.stdout.readline()):
            raise RuntimeError(f"R ended during {package}'s method {method!r}")
        answer = np.array(line.split(), float)
        return (answer[0], answer[1:]) if len(answer) else (np.inf, None)

    if sparse.issparse(X):
        X = X.tocsc()
        files = {"y": y, "values": X.data, "rows": X.indices, "starts": X.indptr}
    else:
        files = {"y": y, "values": X.ravel("F")}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (files | {name: own for name, own in more.items() if own is not None}).items():
            np.asarray(values, float).tofile(Path(folder, name))
        script = Path(__file__).with_suffix(".R")
        command = ["Rscript", script, package, folder, *map(str, X.shape), script.with_name("r_survival.R")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, text=True, env=single_threaded(), **pipes) as process:
            yield ask


@contextmanager
def quantreg(problem: Problem, methods: Sequence[str] = ("fn", "pfn")) -> Iterator[list[Peer]]:
    """Its interior point methods for a median regression. The L1 penalty becomes one more row for each column."""
    (rows, columns), y = problem.X.shape, problem.y
    A = np.c_[np.ones(rows), problem.X]
    unit = np.abs(y - np.median(y)).sum() / DEVIATION
    if problem.l1:
        A, y = np.r_[A, rows * problem.l1 * np.eye(columns + 1)[1:]], np.r_[y, np.zeros(columns)]

    def run(method: str, tol: float) -> tuple[float, Any]:
        seconds, point = ask(method, tol)
        return seconds, None if point is None else SimpleNamespace(coef_=unit * point[1:], intercept_=unit * point[0])

    with session("quantreg", A, y / unit) as ask:
        if ask:
            print(f"  R's BLAS: {blas('quantreg')}", flush=True)
        yield [Peer(f"quantreg, {method}", partial(run, method), TOLERANCES[1:]) for method in methods if ask]


@contextmanager
def glmnet(problem: Problem) -> Iterator[list[Peer]]:
    """Its coordinate descent at the one penalty and, with L1, along a short path to it, which is often faster."""
    X, y = problem.X, problem.y
    # It standardizes a Gaussian target, which divides the L2 term by the target's deviation.
    alpha = problem.l1 + problem.l2 * (y.std() if problem.loss == "squared_error" else 1)
    paths = {"glmnet": [alpha]}
    if problem.l1:
        top = steepest(X, 1.0 * (y > 0) if problem.loss == "log_loss" else y)
        paths["glmnet, path"] = alpha * np.geomspace(max(top / problem.l1, 1), 1, PATH + 1)[1:]

    def run(path: Sequence[float], tol: float) -> tuple[float, Any]:
        seconds, point = ask(FAMILIES[problem.loss], tol, problem.l1 / alpha, *path)
        if point is None:
            return seconds, None
        scores = point.reshape(-1, X.shape[1] + 1)
        return seconds, SimpleNamespace(coef_=scores[:, 1:], intercept_=scores[:, 0])

    with session("glmnet", X, y) as ask:
        yield [Peer(name, partial(run, path), THRESHOLDS, compiles=True) for name, path in paths.items() if ask]
