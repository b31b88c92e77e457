"""Races fdadmm at its default settings against peers that stop as early as the accuracy allows, all on one thread.

Arguments pick workloads by key or by group, and write no table.
"""

import sys
from dataclasses import dataclass
from functools import partial
from statistics import geometric_mean

import numpy as np
from harness import best_of, timed, write_table
from ladder import ACCURACY, Ladder, Run, format_excess
from sklearn.base import clone
from threadpoolctl import threadpool_limits
from workloads import GROUPS, WORKLOADS, Workload

#: A peer is given up once a run that falls short takes this many times as long as the fastest peer's,
HOPELESS = 2
#: or this many seconds.
PATIENCE = 20.0
#: A peer's run of more seconds than this is timed only once.
LONG = 3.0
#: If no peer is accurate enough, a run counts whose excess is at most this many times the most accurate run's.
NEARLY = 2
HEADER = ["workload", "shape", "solver", "rounds", "accuracy", "fdadmm, ms", "fastest peer, ms", "ratio"]


@dataclass(frozen=True)
class Result:
    cells: list[str]
    #: fdadmm's time over the fastest peer's, or None if no peer gave a model.
    ratio: float | None


def qualify(ladders: list[Ladder], goal: float) -> list[tuple[Ladder, Run]]:
    """The peers that get down to the goal, each with its loosest run that does."""
    qualified, patience = [], PATIENCE
    for ladder in ladders:
        if run := ladder.loosest(goal, patience):
            qualified.append((ladder, run))
            patience = min(patience, HOPELESS * run.seconds)
    return qualified


def fastest_of(ladders: list[Ladder], goal: float) -> tuple[float, str]:
    """The time and the name of the fastest peer that gets down to the goal. Close ones are timed again."""
    times = []
    for ladder, run in sorted(qualify(ladders, goal), key=lambda each: each[1].seconds):
        seconds = run.seconds
        if seconds < LONG and (not times or seconds < HOPELESS * min(times)[0]):
            seconds = min(seconds, best_of(partial(ladder.peer.run, run.tol))[0])
        print(f"  {ladder.peer.name}: {1e3 * seconds:.1f} ms at tol={run.tol:.2g}", flush=True)
        times.append((seconds, ladder.peer.name))
    return min(times)


def run_peers(workload: Workload, least: float) -> tuple[tuple[float, str] | None, float]:
    """The time and name of the fastest accurate peer, or else of the most accurate; and the least objective known."""
    with workload.peers as peers:
        ladders = [Ladder(peer, workload.objective) for peer in peers]
        if not ladders:
            return None, least
        if workload.at_defaults:
            return fastest_of(ladders, np.inf), min(least, workload.objective(workload.optimum))
        optimum = workload.optimum or peers[0].run(peers[0].tolerances[-1])[1]
        least, before = min(least, workload.objective(optimum)), np.inf
        while least < before:
            qualify(ladders, least * (1 + ACCURACY))
            lowest = min(ladder.lowest for ladder in ladders)
            least, before = min(least, lowest), least

        if lowest == np.inf:
            return None, least
        is_accurate = lowest <= (goal := least * (1 + ACCURACY))
        seconds, name = fastest_of(ladders, goal if is_accurate else least + NEARLY * (lowest - least))
    for ladder in ladders:
        if ladder.lowest > goal:
            last, excess = ladder.runs[max(ladder.runs)], format_excess(ladder.lowest, least)
            print(f"  {ladder.peer.name}: stays {excess} above, {1e3 * last.seconds:.1f} ms at tol={last.tol:.2g}")
    return (seconds, name if is_accurate else f"{name}, only to {format_excess(lowest, least)}"), least


def race(workload: Workload) -> Result:
    problem, shape = workload.problem, "{:,} × {:,}".format(*workload.problem.X.shape)
    print(f"{problem.name}, {shape}", flush=True)
    own, model = best_of(lambda: timed(partial(clone(workload.model).fit, problem.X, problem.y)))
    reached = workload.objective(model)
    print(f"  fdadmm: {1e3 * own:.1f} ms, {model.n_iter_} rounds", flush=True)
    fastest, least = run_peers(workload, reached)

    accuracy = format_excess(reached, least) if fastest else "unknown"
    rounds = f"{model.n_iter_:,}" + ("" if model.converged_ else ", not converged")
    cells = [problem.name, shape, model.solver_, rounds, accuracy, f"{1e3 * own:,.1f}"]
    if not fastest:
        return Result([*cells, "none", ""], None)
    seconds, name = fastest
    return Result([*cells, f"{1e3 * seconds:,.1f} ({name})", f"{own / seconds:.2f}"], own / seconds)


def table(results: dict[str, Result]) -> list[list[str]]:
    """Each group with its mean and its worst case, and then the workloads of no group."""
    rows, rest = [], dict(results)
    for words, keys in GROUPS.values():
        group = [rest.pop(key) for key in keys if key in rest]
        rows += [each.cells for each in group]
        if ratios := [each.ratio for each in group if each.ratio]:
            for what, value in (("geometric mean", geometric_mean(ratios)), ("worst", max(ratios))):
                rows.append([f"**{what} of these {len(ratios)} {words}**", *[""] * 6, f"**{value:.2f}**"])
    return rows + [each.cells for each in rest.values()]


def main(names: list[str]) -> None:
    keys = [key for name in names for key in (GROUPS[name][1] if name in GROUPS else [name])]
    if unknown := [key for key in keys if key not in WORKLOADS]:
        sys.exit(f"unknown workloads {', '.join(unknown)}; choose from {', '.join([*GROUPS, *WORKLOADS])}")
    results = {key: race(WORKLOADS[key]()) for key in keys or WORKLOADS}
    write_table("performance.md", None if keys else "race", HEADER, table(results))


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:])
