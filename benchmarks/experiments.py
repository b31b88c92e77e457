"""The paper's experiments: the mean misalignment of each method after each round."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import fdadmm
import numpy as np
from fdadmm import baselines, penalties
from fdadmm.datasets import make_partitioned_regression, misalignment
from harness import treating_warnings
from sklearn.linear_model import ElasticNet
from threadpoolctl import threadpool_limits

ETA, ROUNDS = 1e-3, 1000
PLAIN, DEFAULT = "plain round, ρ = 2, T = 2", "fdadmm's default"
#: The weights of the L1 norm and of half the squared norm.
WEIGHTS = {"elastic net": (1.0, 2.0), "ridge": (0.0, 2 * ETA), "lasso": (ETA, 0.0)}


@dataclass(frozen=True)
class Scenario:
    model: str
    agents: int = 10
    rows: int = 500
    width: int = 2
    graph: str = "random"


@dataclass
class Curves:
    """Means over the trials."""

    optimum: float
    misalignment: dict[str, Any]
    #: The squared distance to the centralized solution, relative to that solution's squared norm.
    distance: dict[str, Any]
    seconds_a_round: dict[str, float]
    #: Each rival's tuned step, as a multiple of its automatic one.
    steps: dict[str, float]

    def arrival(self, method: str) -> float:
        """The round from which the misalignment stays within 10% of the optimum's, or infinity."""
        away = np.flatnonzero(np.abs(self.misalignment[method] / self.optimum - 1) > 0.1)
        return away[-1] + 2 if away[-1] + 1 < len(self.misalignment[method]) else np.inf


def panels() -> dict[str, dict[str, Scenario]]:
    """Each panel's title, and its scenarios by label."""
    net, sizes = Scenario("elastic net"), ((2, 800), (10, 1000), (20, 1100), (50, 1500))
    found = {
        "Columns per agent (N = 10)": {f"Pᵢ = {p}, M = {m}": replace(net, width=p, rows=m) for p, m in sizes},
        "Rows (N = 10, Pᵢ = 2)": {f"M = {m}": replace(net, rows=m) for m in (100, 200, 500, 1000)},
        "Agents (M = 500, Pᵢ = 2)": {f"N = {n}": replace(net, agents=n) for n in (5, 10, 20, 30)},
        "Topology (N = 10, M = 500, Pᵢ = 2)": {g: replace(net, graph=g) for g in ("line", "ring", "star", "complete")},
    }
    for model in ("ridge", "lasso"):
        for n, m, p in ((10, 50, 2), (10, 200, 2), (20, 200, 2), (10, 200, 10)):
            found[f"{model.title()}, N = {n}, M = {m}, Pᵢ = {p}"] = {"": Scenario(model, n, m, p)}
    return found


def draw(scenario: Scenario, seed: int) -> tuple[Any, Any, Any, Any]:
    """A trial's blocks, target, true coefficients and centralized solution."""
    blocks, b, truth = make_partitioned_regression(scenario.agents, scenario.rows, scenario.width, random_state=seed)
    A, (l1, l2) = np.hstack(blocks), WEIGHTS[scenario.model]
    if not l1:
        return blocks, b, truth, np.linalg.solve(A.T @ A + l2 / 2 * np.eye(len(truth)), A.T @ b)
    settings = {"alpha": (l1 + l2) / (2 * len(b)), "l1_ratio": l1 / (l1 + l2), "tol": 1e-12, "max_iter": 100_000}
    return blocks, b, truth, ElasticNet(fit_intercept=False, precompute=True, **settings).fit(A, b).coef_


def methods(scenario: Scenario, seed: int) -> dict[str, Callable[..., fdadmm.Result]]:
    """Each takes the blocks and the target. All but the plain round stop once they have converged."""
    run = {"tol": 1e-6, "max_iter": ROUNDS, "record": True}
    network = run | {"graph": scenario.graph, "random_state": seed}
    penalty = penalties.ElasticNet(*WEIGHTS[scenario.model])
    own = partial(fdadmm.solve, penalty=penalty, **network)
    found: dict[str, Callable[..., fdadmm.Result]] = {
        PLAIN: partial(own, rho=2, bcd_iter=2, accelerate=False, tol=0),
        DEFAULT: partial(own, tol=1e-5),
    }
    if scenario.model != "elastic net":
        found["broadcast ADMM"] = partial(baselines.broadcast_admm, penalty=penalty, **run)
        found["DC-ADMM"] = partial(baselines.dc_admm, penalty=penalty, **network)
    if scenario.model == "ridge":
        found["D-Ridge"] = partial(baselines.d_ridge, eta=ETA, **network)
        found["diffusion"] = partial(baselines.diffusion_ridge, eta=ETA, **network)
    return found


def trace(name: str, run: Callable[..., fdadmm.Result], blocks: Any, b: Any, factor: float | None) -> Any:
    """The coefficients of each round, at a multiple of the automatic step. A method that stops keeps its last ones."""
    if factor is not None:
        step = factor * run(blocks, b, max_iter=1).history.rho[0]
        run = partial(run, **{"step" if name == "diffusion" else "rho": step})
    result = run(blocks, b)
    return np.pad(np.asarray(result.history.x), ((0, ROUNDS - result.n_iter), (0, 0)), mode="edge")


def tune(scenario: Scenario, name: str, trials: int) -> float:
    """The step that nears the centralized solution fastest, on trials that the figures do not use."""
    drawn = [(methods(scenario, seed)[name], *draw(scenario, seed)) for seed in range(1000, 1000 + trials)]
    invisible = 0.01 * np.mean([misalignment(best, truth) for *_, truth, best in drawn])

    @cache
    def score(power: float) -> float:
        distances = [misalignment(trace(name, run, A, b, 2**power), best) for run, A, b, _, best in drawn]
        return float(np.log(np.nan_to_num(np.mean(distances, axis=0), nan=np.inf).clip(invisible)).mean())

    # Diffusion is fastest at the edge of stability, and is sure to be stable only up to twice its automatic step.
    limit = 1.0 if name == "diffusion" else np.inf
    power = min((power for power in range(-12, 13, 2) if power <= limit), key=score)
    for reach in (1, 0.5, 0.25):
        power = min((power, power - reach, min(power + reach, limit)), key=score)
    return 2.0**power


def measure(scenario: Scenario, trials: int) -> Curves:
    names = list(methods(scenario, 0))
    with threadpool_limits(1), treating_warnings("ignore"), np.errstate(all="ignore"):
        # A single trial is for a quick look, and keeps the automatic steps.
        steps = {name: tune(scenario, name, min(trials, 3)) if trials > 1 else 1.0 for name in names[2:]}
        curves = Curves(0.0, dict.fromkeys(names, 0.0), dict.fromkeys(names, 0.0), {}, steps)
        for seed in range(trials):
            blocks, b, truth, best = draw(scenario, seed)
            curves.optimum += misalignment(best, truth) / trials
            for name, run in methods(scenario, seed).items():
                x = trace(name, run, blocks, b, steps.get(name))
                curves.misalignment[name] += misalignment(x, truth) / trials
                curves.distance[name] += misalignment(x, best) / trials
        for name, run in methods(scenario, 0).items():
            start = time.perf_counter()
            rounds = run(blocks, b, max_iter=200, **({} if name in steps else {"precompute": False})).n_iter
            curves.seconds_a_round[name] = (time.perf_counter() - start) / rounds
    return curves
