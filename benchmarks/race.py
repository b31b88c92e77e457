"""Races fdadmm at its default settings against peers that stop as early as the accuracy allows, all on one thread.

Arguments pick workloads by key, and write no table.
"""

import sys
from dataclasses import dataclass
from functools import partial
from statistics import geometric_mean

import numpy as np
from catalogue import FURTHER
from harness import Peer, best_of, timed, write_table
from sklearn.base import clone
from threadpoolctl import threadpool_limits
from workloads import WORKLOADS, Workload

ACCURACY = 1e-6
#: A peer is given up once a run takes this many times as long as the fastest peer's.
HOPELESS = 3
HEADER = ["workload", "shape", "solver", "rounds", "accuracy", "fdadmm, ms", "fastest peer, ms", "ratio"]


@dataclass(frozen=True)
class Result:
    cells: list[str]
    #: fdadmm's time over the fastest peer's, or None if no peer reached the accuracy.
    ratio: float | None
    #: It is on real data, and its peers are held to the accuracy.
    in_mean: bool


def qualify(workload: Workload, peer: Peer, least: float, fastest: float) -> tuple[float, float]:
    """The peer's time at the loosest tolerance that is accurate enough, or infinity; and its least objective."""
    lowest = np.inf
    for tol in peer.tolerances:
        seconds, model = peer.run(tol)
        if seconds > HOPELESS * fastest:  # it may have been compiling
            seconds = min(seconds, peer.run(tol)[0])
        lowest = lowest if workload.at_defaults else min(lowest, workload.objective(model))
        if workload.at_defaults or lowest <= least * (1 + ACCURACY):
            seconds = seconds if seconds > HOPELESS * fastest else best_of(partial(peer.run, tol))[0]
            print(f"  {peer.name}: {1e3 * seconds:.1f} ms at tol={tol:.2g}", flush=True)
            return seconds, lowest
        if seconds > HOPELESS * fastest:
            break
    print(
        f"  {peer.name}: given up {lowest / least - 1:.0e} above, {1e3 * seconds:.1f} ms at tol={tol:.2g}", flush=True
    )
    return np.inf, lowest


def run_peers(workload: Workload, peers: list[Peer], least: float) -> tuple[dict[str, float], float]:
    """The times of the peers that qualify, and the least objective known. If that falls, they all run again."""
    times, lowest = {}, least
    for peer in peers:
        seconds, reached = qualify(workload, peer, least, min(times.values(), default=np.inf))
        lowest = min(lowest, reached)
        if seconds < np.inf:
            times[peer.name] = seconds
    return run_peers(workload, peers, lowest) if lowest < least * (1 - ACCURACY / 10) else (times, lowest)


def race(workload: Workload) -> Result:
    problem, shape = workload.problem, "{:,} × {:,}".format(*workload.problem.X.shape)
    print(f"{problem.name}, {shape}", flush=True)
    own, model = best_of(lambda: timed(partial(clone(workload.model).fit, problem.X, problem.y)))
    reached = workload.objective(model)
    print(f"  fdadmm: {1e3 * own:.1f} ms, {model.n_iter_} rounds", flush=True)
    with workload.peers as peers:
        optimum = workload.optimum or (peers[0].run(peers[0].tolerances[-1])[1] if peers else None)
        times, least = run_peers(workload, peers, min(reached, workload.objective(optimum)))

    excess = reached / least - 1
    accuracy = "unknown" if optimum is None else "< 1e-12" if excess < 1e-12 else f"{excess:.0e}".replace("e-0", "e-")
    rounds = f"{model.n_iter_:,}" + ("" if model.converged_ else ", not converged")
    cells = [problem.name, shape, model.solver_, rounds, accuracy, f"{1e3 * own:,.1f}"]
    if not times:
        return Result([*cells, "none", ""], None, False)
    fastest = min(times, key=times.__getitem__)
    ratio = own / times[fastest]
    cells += [f"{1e3 * times[fastest]:,.1f} ({fastest})", f"{ratio:.2f}"]
    return Result(cells, ratio, problem.real and not workload.at_defaults)


def main(keys: list[str]) -> None:
    if unknown := [key for key in keys if key not in WORKLOADS]:
        sys.exit(f"unknown workloads {', '.join(unknown)}; choose from {', '.join(WORKLOADS)}")
    results, rows = {key: race(WORKLOADS[key]()) for key in keys or WORKLOADS}, []
    for is_further in (False, True):
        if group := [each for key, each in results.items() if each.in_mean and (key in FURTHER) == is_further]:
            mean = geometric_mean(each.ratio for each in group)
            rows += [each.cells for each in group]
            rows.append([f"**geometric mean of these {len(group)} on real data**", *[""] * 6, f"**{mean:.2f}**"])
    rows += [each.cells for each in results.values() if not each.in_mean]
    write_table("performance.md", None if keys else "race", HEADER, rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:])
