"""The verdict on a fit of each of many small hard problems.

`PYTHONPATH=benchmarks python tests/support/stress.py FIRST COUNT` fits COUNT seeds, and reports each that fell short.
Seeds from 1,000,000 on give wide blocks, duplicated binary columns and near copies across agents. Those from
2,000,000 on give kinks on spectra, splines, powers and lagged series.
"""

import argparse
import json
import time
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from stress_draw import draw
from stress_problem import KINKED, NO_MINIMIZER
from threadpoolctl import threadpool_limits

#: A fit that claims convergence must have at most this excess.
ACCURACY = 1e-6
#: Among kinks, ADMM's `tol` is about the excess itself. It gets the one that "auto" gives it.
KINKED_TOL = 1e-8
#: The verdicts that fail a run. A fit has diverged if it ends unconverged, and not finite or above the empty model.
FAILURES = ("false claim", "diverged", "raised")


def excess(problem, coef, intercept):
    """How far the objective is above the reference's, relatively, beyond what rounding the predictions explains."""
    (X, _, shares), (x, level) = problem.counted, problem.reference
    least, p = problem.objective(x, level), X.astype(np.longdouble) @ x + level
    blur = 4 * np.finfo(float).eps * (abs(X) @ abs(x) + abs(level))
    rounding = float(shares @ abs(problem.row_losses(p + blur) - problem.row_losses(p - blur)))
    gap = problem.objective(coef, intercept) - least
    return float(np.sign(gap) * max(abs(gap) - rounding, 0) / max(least, problem.floor))


class Cache:
    """References in a file of JSON lines that only grows, so that one process may read it while another writes."""

    def __init__(self, path):
        self.path = path
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        self.points = dict(map(json.loads, lines))

    def attach(self, problem):
        if point := self.points.get(str(problem)):
            problem.reference = np.array(point[:-1]), point[-1]
        else:
            line = json.dumps([str(problem), np.append(*problem.reference).tolist()])
            with self.path.open("a") as file:
                file.write(line + "\n")


def judge(problem, **options):
    """Fit it, and return the verdict, the rounds and the details."""
    if options.get("solver") == "admm" and problem.loss in KINKED:
        options = {"tol": KINKED_TOL} | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = problem.fit(**options)
        except Exception as error:
            return "raised", None, f"{error!r:.150}"
    found = excess(problem, model.coef_, model.intercept_)
    details = f"excess {found:.1e} after {model.n_iter_} rounds"
    if not model.converged_:
        warning = str(caught[0].message) if caught else "no warning"
        if found > excess(problem, *problem.empty) + ACCURACY:
            return "diverged", model.n_iter_, f"{details}: {warning:.100}"
        is_excused = "unbounded" in warning and NO_MINIMIZER in problem.traits
        return "unbounded" if is_excused else "not converged", model.n_iter_, f"{details}: {warning:.100}"
    verdict = "false claim" if found > ACCURACY else "beat the reference" if found < -ACCURACY else "converged"
    return verdict, model.n_iter_, details


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--solver", choices=["auto", "admm", "newton"])
    parser.add_argument("--cache", type=Path, help="keep the references in this file")
    parser.add_argument("--references-only", action="store_true", help="fill the cache and fit nothing")
    arguments = parser.parse_args()
    cache, options = (
        arguments.cache and Cache(arguments.cache),
        {"solver": arguments.solver} if arguments.solver else {},
    )
    verdicts, rounds, start = Counter(), defaultdict(list), time.perf_counter()
    for problem in map(draw, range(arguments.first, arguments.first + arguments.count)):
        if cache:
            cache.attach(problem)
        if arguments.references_only:
            continue
        verdict, count, details = judge(problem, max_iter=3000, **options)
        verdicts[verdict] += 1
        if count is not None:
            rounds[problem.loss].append(count)
        if verdict != "converged":
            print(f"{verdict}: {details}\n    {problem}", flush=True)
    print(f"\n{arguments.count} problems in {time.perf_counter() - start:.0f} s")
    for verdict in ("converged", "beat the reference", "not converged", "unbounded", *FAILURES):
        print(f"{verdict:20}{verdicts[verdict]:7}")
    print(f"\n{'rounds':20}" + "".join(f"{title:>7}" for title in ("fits", "50%", "90%", "99%", "most")))
    for loss, counts in sorted(rounds.items()):
        cells = len(counts), *np.quantile(counts, [0.5, 0.9, 0.99, 1])
        print(f"{loss:20}" + "".join(f"{cell:7.0f}" for cell in cells))
    return int(any(verdicts[verdict] for verdict in FAILURES))


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())
