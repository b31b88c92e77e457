"""Sweeps made-up data of many shapes: the default's time over what the better of the two solvers needs for 1e-6.

Large shapes run only some of the pairs of a loss and a penalty. Arguments pick a part, and write no table.
"""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from statistics import geometric_mean
from typing import Any

import numpy as np
from catalogue import CLASSIFYING, DELTA, Problem, correlated, steepest
from harness import Peer, best_of, timed, write_table
from ladder import ACCURACY, Ladder, format_excess
from threadpoolctl import threadpool_limits

ROWS = (50, 500, 5000, 50_000)
COLUMNS = (10, 200, 2000, 20_000)
MOST_CELLS = 10**7
LOSSES = ("squared_error", "log_loss", "poisson", "huber", "hinge", "absolute_error")
#: Each one's shares of the full l1 and l2.
PENALTIES = {"l1": (1, 0), "l2": (0, 1), "elasticnet": (0.5, 0.5), "none": (0, 0)}
#: A problem goes without a penalty only if it has this many rows for each column.
TALL = 5
#: Beyond this many cells, only one in so many cases runs. The strides share no factor with the numbers of penalties.
THINNING = {10**5: 5, 10**6: 11}
#: A solver is cut off after this many times the default's time.
CLEARLY_SLOWER = 1.5
#: The fit that looks for the optimum is cut off after this many times the default's time, and one second more.
SEARCH = 3
#: A fit of fewer seconds is timed again, without the callback that can cut it off.
SHORT = 0.5
HEADER = ["shape", "cases", "geometric mean", "worst", "worst case", "short of 1e-6"]


@dataclass(frozen=True)
class Result:
    name: str
    #: The default's time over the better solver's. If neither got there before it was cut off, an upper bound.
    ratio: float
    is_accurate: bool


def make(rows: int, columns: int, loss: str, penalty: str, seed: int) -> Problem:
    """l1 is a tenth of about what leaves no coefficient. l2 grows with the width, to keep its hold on wide data."""
    X, signal, rng = correlated(rows, columns, max(1, min(columns // 2, rows // 10, 50)), seed)
    signal /= signal.std()
    if loss in CLASSIFYING:
        y = np.sign(signal + rng.logistic(size=rows))
        slopes = y / 2 if loss == "log_loss" else y
    elif loss == "poisson":
        y = slopes = rng.poisson(np.exp(signal / 2)).astype(float)
    else:
        y = 2 * signal + (rng.standard_normal(rows) if loss == "squared_error" else rng.standard_t(3, rows))
        errors = y - np.median(y)
        slopes = {"huber": errors.clip(-DELTA, DELTA), "absolute_error": np.sign(errors)}.get(loss, errors)
    l1, l2 = np.multiply(PENALTIES[penalty], [steepest(X, slopes) / 10, 0.01 * max(1, columns / rows)]).tolist()
    return Problem(f"{loss}, {penalty}", X, y, loss, l1, l2, False)


def fit(problem: Problem, limit: float, **options: Any) -> tuple[float, Any]:
    """The seconds and the model of a fit that is cut off after the limit. A solver that does not apply gives None."""
    end = time.perf_counter() + limit
    model = problem.estimator(callback=lambda _: time.perf_counter() > end, **options)
    try:
        return timed(partial(model.fit, problem.X, problem.y))
    except ValueError as error:
        if "solver" not in options or "does not apply" not in str(error):
            raise
        return np.inf, None


def refined(problem: Problem, seconds: float, limit: float, **options: Any) -> float:
    """The best time of a short fit that ended by itself, and otherwise the seconds that it took."""
    if seconds > min(SHORT, limit):
        return seconds
    return best_of(lambda: timed(partial(problem.estimator(**options).fit, problem.X, problem.y)), budget=0.3)[0]


def measure(problem: Problem, limit: float) -> Result:
    def objective(model: Any) -> float:
        value = np.nan if model is None else problem.objective(model.coef_, model.intercept_)
        return value if np.isfinite(value) else np.inf

    def ladder_of(solver: str) -> Ladder:
        return Ladder(Peer(solver, lambda tol: fit(problem, patience, solver=solver, tol=tol)), objective)

    seconds, model = fit(problem, limit)
    own, reached, patience = refined(problem, seconds, limit), objective(model), CLEARLY_SLOWER * seconds + 0.01
    tight = fit(problem, min(SEARCH * seconds + 1, limit), solver=model.solver_, tol=1e-9)[1]
    ladders, least, before = [ladder_of("admm"), ladder_of("newton")], min(reached, objective(tight)), np.inf
    while least < before:
        runs = {ladder.peer.name: ladder.loosest(least * (1 + ACCURACY), patience) for ladder in ladders}
        least, before = min(least, *(ladder.lowest for ladder in ladders)), least
    times = {
        name: refined(problem, run.seconds, patience, solver=name, tol=run.tol) for name, run in runs.items() if run
    }

    ratio, is_accurate = own / min(times.values(), default=CLEARLY_SLOWER * own), reached <= least * (1 + ACCURACY)
    notes = ", cut off" * (seconds > limit) + ", SHORT" * (not is_accurate)
    parts = [f"default {1e3 * own:,.1f} ms ({model.solver_}, {format_excess(reached, least)}{notes})"]
    parts += [
        f"{name} {1e3 * times[name]:,.1f} ms at {run.tol:.0e}" if run else f"{name} -" for name, run in runs.items()
    ]
    print(f"  {problem.name:28}{' ' if times else '<'}{ratio:6.2f}  {', '.join(parts)}", flush=True)
    return Result(problem.name, ratio, is_accurate)


def cases(chosen: argparse.Namespace) -> Iterator[tuple[int, int, str, str]]:
    """The thinning counts on from shape to shape, so that each shape gets other pairs."""
    counts: dict[int, int] = defaultdict(int)
    for rows, columns, loss, penalty in product(chosen.rows, chosen.columns, chosen.loss, chosen.penalty):
        if rows * columns > chosen.cells or (penalty == "none" and rows < TALL * columns):
            continue
        stride = max((each for cells, each in THINNING.items() if rows * columns > cells), default=1)
        if chosen.all or counts[stride] % stride == 0:
            yield rows, columns, loss, penalty
        counts[stride] += 1


def summary(shape: str, results: list[Result]) -> list[object]:
    worst, mean = max(results, key=lambda each: each.ratio), geometric_mean(each.ratio for each in results)
    short = sum(not each.is_accurate for each in results)
    return [shape, len(results), f"{mean:.2f}", f"{worst.ratio:.2f}", worst.name, short]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=ROWS)
    parser.add_argument("--columns", type=int, nargs="+", default=COLUMNS)
    parser.add_argument("--loss", choices=LOSSES, nargs="+", default=LOSSES)
    parser.add_argument("--penalty", choices=PENALTIES, nargs="+", default=list(PENALTIES))
    parser.add_argument("--all", action="store_true", help="run every pair on the large shapes too")
    parser.add_argument("--cells", type=float, default=MOST_CELLS, help="skip shapes with more cells")
    parser.add_argument("--limit", type=float, default=10.0, help="cut the default off after so many seconds")
    parser.add_argument("--seed", type=int, default=0)
    chosen, results = parser.parse_args(), defaultdict(list)
    for rows, columns, loss, penalty in cases(chosen):
        if (shape := f"{rows:,} × {columns:,}") not in results:
            print(shape, flush=True)
        results[shape].append(measure(make(rows, columns, loss, penalty, chosen.seed), chosen.limit))
    if not results:
        parser.error("no case is left: raise --cells, or give a wide shape a penalty")
    everything = [replace(each, name=f"{each.name}, {shape}") for shape, group in results.items() for each in group]
    rows = [summary(*each) for each in (*results.items(), ("**all**", everything))]
    write_table("performance.md", None if sys.argv[1:] else "sweep", HEADER, rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
