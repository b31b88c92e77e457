"""Races the Cox model as `race.py` does the others, and measures how it grows with the rows and bears slow links.

`python benchmarks/survival.py record` writes R's results to `tests/samples/coxph.json`, for the tests.
"""

import json
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import pandas as pd
import r_peers
import skglm
from fdadmm import FeaturePartitionedCox
from harness import TOLERANCES, Peer, best_of, best_time, measure_row, peak, reset_peak, timed, write_table
from ladder import ACCURACY, Ladder, format_excess
from lifelines import CoxPHFitter
from loopback import Relays
from network import together
from race import HEADER, fastest_of
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from studies import STUDIES, Study, made_up
from threadpoolctl import threadpool_limits

#: The two peers that loop in Python take minutes beyond this many entries.
MOST_LOOPED = 1_000_000


def in_r(package: str, study: Study) -> AbstractContextManager[Any]:
    more = {"event": study.event, "entry": study.entry, "strata": study.strata, "weights": study.weights}
    return r_peers.session(package, study.X, study.time, **more)


def steepest(study: Study) -> float:
    """The least alpha at which a lasso is empty, for a study without ties."""
    order = np.argsort(-study.time)
    expected = (study.event[order] / np.arange(1, len(order) + 1))[::-1].cumsum()[::-1]
    return float(np.abs((expected - study.event[order]) @ study.X[order]).max() / len(order))


def _peer(name: str, fit: Callable[[float], Any], tolerances: Any = TOLERANCES) -> Peer:
    def run(tol: float) -> tuple[float, Any]:
        try:
            return timed(partial(fit, tol))
        except (ArithmeticError, ValueError):
            return np.inf, None

    return Peer(name, run, tolerances, compiles=name == "skglm")


def _python_peers(study: Study, path: Any, has_ties: bool) -> Iterator[Peer]:
    X, y, l1 = np.asfortranarray(study.X), np.asarray(study.y), path[-1]
    more = {"entry_col": study.entry, "strata": study.strata, "weights_col": study.weights}
    more = {name: values for name, values in more.items() if values is not None}
    if not more:
        pairs, rule = np.c_[study.time, study.event], "efron" if has_ties else "breslow"
        yield _peer("skglm", lambda tol: skglm.CoxEstimator(l1, 1.0, rule, tol).fit(X, pairs).coef_)
    if not more and not has_ties:
        net = partial(CoxnetSurvivalAnalysis, alphas=np.maximum(path, 1e-12), l1_ratio=1.0)
        yield _peer("scikit-survival, Coxnet", lambda tol: net(tol=tol).fit(X, y).coef_[:, -1], r_peers.THRESHOLDS)
    if not l1 and X.size <= MOST_LOOPED:
        frame = pd.DataFrame(X).add_prefix("x").assign(time=study.time, event=study.event, **more)

        def lifelines(tol: float) -> Any:
            named = {name: name for name in more}
            return CoxPHFitter().fit(frame, "time", "event", fit_options={"precision": tol}, **named).params_.to_numpy()

        yield _peer("lifelines", lifelines)
        if not more:
            yield _peer("scikit-survival", lambda tol: CoxPHSurvivalAnalysis(ties="efron", tol=tol).fit(X, y).coef_)


@contextmanager
def peers_of(study: Study, l1: float) -> Iterator[list[Peer]]:
    """glmnet and Coxnet have only Breslow's ties, and so take part only where there are none."""
    has_ties = len(np.unique(study.time[study.event])) < study.event.sum()
    path = np.geomspace(steepest(study), l1, r_peers.PATH + 1)[1:] if l1 else [0.0]
    with in_r("survival", study) as coxph, in_r("glmnet", study) as glmnet:
        found = [Peer("coxph.fit", lambda tol: coxph("coxph", tol, 1), compiles=True)] if coxph and not l1 else []
        for name, own in ({"glmnet": [l1]} | ({"glmnet, path": path} if l1 else {})).items():
            if glmnet and not has_ties:
                found.append(Peer(name, lambda tol, own=own: glmnet("cox", tol, 1, *own), r_peers.THRESHOLDS, True))
        yield [*found, *_python_peers(study, path, has_ties)]


def race(name: str, study: Study, l1: float = 0.0) -> tuple[list[str], float]:
    def objective(x: Any) -> float:
        with np.errstate(all="ignore"):
            return np.inf if x is None else np.nan_to_num(study.loss(study.X @ x) + l1 * np.abs(x).sum(), nan=np.inf)

    def fit(**options: Any) -> Any:
        return FeaturePartitionedCox("l1" if l1 else None, alpha=l1, **options).fit(study.X, y, **study.more)

    print(name, flush=True)
    y = study.y
    (own, model), least = best_of(partial(timed, fit)), objective(fit(tol=1e-10).coef_)
    with peers_of(study, l1) as peers:
        ladders = [Ladder(peer, objective) for peer in peers]
        seconds, fastest = fastest_of(ladders, least * (1 + ACCURACY))
    accuracy = format_excess(objective(model.coef_), min(least, *(ladder.lowest for ladder in ladders)))
    cells = [name, "{:,} × {:,}".format(*study.X.shape), model.solver_, f"{model.n_iter_}", accuracy]
    return [*cells, f"{1e3 * own:,.1f}", f"{1e3 * seconds:,.1f} ({fastest})", f"{own / seconds:.2f}"], own / seconds


def _costs(rows: int, is_late: bool) -> tuple[float, int]:
    """A fit's seconds, and the bytes that it adds. Only a process's first large fit has no freed memory to reuse."""
    study, few = made_up(rows, 20, 10), made_up(1000, 20, 10)
    study = replace(study, entry=study.time * np.random.default_rng(0).random(rows)) if is_late else study
    fit = partial(FeaturePartitionedCox(None).fit, study.X, study.y, **study.more)
    with threadpool_limits(1):
        FeaturePartitionedCox(None).fit(few.X, few.y)  # loads the code
        before, _ = reset_peak(), fit()
        added = peak() - before
        return best_time(fit, 5), added


def growth() -> Iterator[list[str]]:
    for is_late in (False, True):
        costs = []
        for rows in (100_000, 1_000_000):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                costs.append(fresh.submit(_costs, rows, is_late).result())
        for what, small, large in zip(("time", "memory"), *costs, strict=True):
            yield measure_row(f"{what}, 1,000,000 × 20 / 100,000 × 20{', late entry' * is_late}", large / small)


def slow_links() -> list[str]:
    study, relays = made_up(10_000, 15, 10), Relays(0.05)
    blocks, ids, model = np.split(study.X, 3, axis=1), [np.arange(10_000)] * 3, {"loss": "cox", "penalty": "none"}
    try:
        *seconds, summary = together(blocks, ids, {"target": study.time, "event": study.event}, model, relays)
    finally:
        relays.close()
    what = f"seconds for three parties, 10,000 × 15, with 50 ms of latency: matching and {summary['rounds']} rounds"
    return measure_row(what, sum(seconds))


def record() -> None:
    found: dict[str, Any] = {}
    for name, build in STUDIES.items():
        study, found[name] = build(), {}
        with in_r("survival", study) as coxph:
            for ties in ("efron", "breslow"):
                figures = coxph("report", int(ties == "efron"), *study.quartiles)[1]
                parts = np.split(figures, np.cumsum([*[study.X.shape[1]] * 3, 1]))
                found[name][ties] = dict(zip(("coef", "error", "robust", "concordance", "curve"), parts, strict=True))
        if name in ("lung", "gbsg, weights", "rotterdam"):
            # glmnet puts a censored row after an event at its time by adding 2e-14, which a large time absorbs.
            with in_r("glmnet", replace(study, X=study.X / study.X.std(axis=0), time=study.time / 2**13)) as glmnet:
                found[name]["glmnet"] = {ratio: glmnet("cox", 1e-20, ratio, 0.02)[1] for ratio in (1.0, 0.5, 0.0)}
    lines = (f" {json.dumps(name)}: {json.dumps(own, default=_brief)}" for name, own in found.items())
    Path(__file__).parents[1].joinpath("tests/samples/coxph.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _brief(values: Any) -> list[float]:
    return [float(f"{value:.10g}") for value in values]


def main() -> None:
    rows, ratios = zip(*(race(name, build()) for name, build in STUDIES.items()), strict=True)
    mean = [f"**geometric mean of these {len(rows)}**", *[""] * 6, f"**{geometric_mean(ratios):.2f}**"]
    wide = made_up(300, 5000, 10)
    large = [race("made up", made_up(200_000, 50, 20))]
    large += [race(f"lasso at {share} of the largest alpha", wide, share * steepest(wide)) for share in (0.3, 0.1)]
    write_table("performance.md", "cox", HEADER, [*rows, mean, *(cells for cells, _ in large)])
    write_table("performance.md", "cox growth", ["measure", "value"], [*growth(), slow_links()])


if __name__ == "__main__":
    with threadpool_limits(1):
        record() if sys.argv[1:] == ["record"] else main()
