"""Races fdadmm against its peers at the same accuracy. Arguments pick workloads by number, and write no table."""

import sys
from collections.abc import Iterator
from functools import partial

from harness import Entrant, best_time, timed, write_table
from threadpoolctl import threadpool_limits
from workloads import Workload, workloads


def qualify(workload: Workload, entrant: Entrant, least: float) -> Iterator[tuple[float, float, float]]:
    """For each accuracy, the loosest tolerance that reaches it, and the time that took."""
    left = sorted(workload.goals, reverse=True)
    for tol in entrant.tolerances:
        seconds, model = timed(partial(entrant.fit, tol, 1))
        while left and workload.objective(model) - least <= left[0] * abs(least):
            yield left.pop(0), tol, seconds
        if not left or seconds > 60:
            return


def race(workload: Workload) -> Iterator[list[str]]:
    least = workload.objective(workload.entrants[0].fit(1e-5, 2))
    with threadpool_limits(2):
        least = min(least, workload.objective(workload.entrants[1].fit(1e-8, 2)))
    times: dict[tuple[float, int], dict[str, float]] = {(goal, n): {} for goal in workload.goals for n in (1, 2)}
    for entrant in workload.entrants:
        with threadpool_limits(1):
            reached = list(qualify(workload, entrant, least))
        for accuracy, tol, seconds in reached:
            for threads in (1, 2):
                with threadpool_limits(threads):
                    spent = seconds if entrant.serial else best_time(partial(entrant.fit, tol, threads))
                times[accuracy, threads][entrant.name] = spent
                print(f"  {entrant.name}: {accuracy:g} at tol={tol:g}, {threads} threads, {spent:.3f} s", flush=True)
    default = best_time(partial(workload.entrants[0].fit, 1e-5, 1))
    for accuracy, goal in workload.goals.items():
        one, two = times[accuracy, 1], times[accuracy, 2]
        own = one.pop("fdadmm"), two.pop("fdadmm")
        peer = min(one, key=one.__getitem__)
        ratios = own[0] / one[peer], own[1] / min(two.values())
        verdict = "" if goal is None else f"≤ {goal:g}" + ("" if max(ratios) <= goal else ", **missed**")
        cells = [f"{own[0]:.3f}", f"{default:.3f}", f"{one[peer]:.3f} ({peer})", *(f"{ratio:.2g}" for ratio in ratios)]
        yield [workload.name, f"{accuracy:.0e}".replace("e-0", "e-"), *cells, verdict, f"{own[0] / own[1]:.2f}"]


def main() -> None:
    rows = []
    for number, build in enumerate(workloads()):
        if len(sys.argv) == 1 or str(number) in sys.argv:
            workload = build()
            print(workload.name, flush=True)
            rows += race(workload)
    header = ["workload", "accuracy", "fdadmm, s", "at default `tol`, s", "fastest peer, s", "ratio"]
    header += ["ratio, two threads", "goal", "gain from two threads"]
    write_table("performance.md", "race" if len(sys.argv) == 1 else "none", header, rows)


if __name__ == "__main__":
    main()
