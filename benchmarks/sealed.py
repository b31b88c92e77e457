"""The sealed mode as processes: against the other modes and spu, at ten times the rows, and over slow links."""

import sys
from collections.abc import Iterator
from typing import Any

from harness import measure_row, write_table
from studies import made_up

from confidential import LOGISTIC, SPU, SQUARED, Cost, data, named, spu_costs, together

MEDIAN, COX = {"loss": "absolute_error", "penalty": "none"}, {"loss": "cox", "penalty": "none"}


def least(X: Any, y: Any, model: dict[str, Any], parties: int = 2, secret: bool | str = "sealed") -> Cost:
    return min((together(X, y, model, parties, secret) for _ in range(2)), key=lambda cost: cost.cpu)


def study(rows: int, columns: int) -> tuple[Any, Any]:
    own = made_up(rows, columns, columns // 2)
    return own.X, {"y": own.time, "event": 1 * own.event}


def ratio(what: str, own: float, against: str, theirs: float) -> list[str]:
    return measure_row(f"{what} ({own:.2f} s) / {against} ({theirs:.2f} s)", own / theirs)


def costs(python: str) -> Iterator[list[str]]:
    X, y, _ = data(1_000_000, 40)
    own, plain = least(X, y, SQUARED), least(X, y, SQUARED, secret=False)
    yield ratio("elastic net, 1,000,000 × 20 each", own.cpu, "the plain mode", plain.cpu)
    X, _, labels = data(100_000, 40)
    large, weaker = least(X, labels, LOGISTIC), least(X, labels, LOGISTIC, secret=True)
    yield ratio("logistic, 100,000 × 40", large.cpu, "`confidential = true`", weaker.cpu)
    X, _, labels = data(10_000, 40)
    small, step = least(X, labels, LOGISTIC), spu_costs(python, X, labels, "newton")["newton"]["cpu"]
    steps = small.summary["rounds"]
    yield ratio("logistic, 10,000 × 40", small.cpu, f"one Newton step of `spu`, times {steps}", steps * step)
    yield measure_row("CPU seconds for Cox, 1,000 × 5, between three parties", least(*study(1000, 5), COX, 3).cpu)
    X, _, labels = data(1_000_000, 40)
    largest = together(X, labels, LOGISTIC, 2, "sealed")
    yield measure_row("logistic, 1,000,000 rows / 100,000: time", largest.cpu / large.cpu)
    fits = {"logistic, 100,000": large, "logistic, 1,000,000": largest, "elastic net, 1,000,000": own}
    for what, cost in fits.items():
        yield measure_row(f"a party's peak memory / the pooled data: {what} × 40", cost.memory / 2)


def slow_links() -> Iterator[list[Any]]:
    X, y, labels = data(10_000, 20)
    for given, model in (((X, y), SQUARED), ((X, labels), LOGISTIC), (study(10_000, 20), COX), ((X, y), MEDIAN)):
        search = model | {"alpha": "cv", "penalty": model["penalty"].replace("none", "l2")}
        for own in (model, search):
            near, far = (together(*given, own, 3, "sealed", delay) for delay in (0, 0.05))
            counts = "cv" * (own is search), near.summary["rounds"], f"{near.summary['bytes'] / 1e6:.0f}"
            yield [*named(own), *counts, f"{near.seconds:.1f}", f"{far.seconds:.0f}"]


def hidden() -> Iterator[list[Any]]:
    """Against a fit on the common rows alone."""

    def row(X: Any, y: Any, model: dict[str, Any], parties: int, common: int) -> list[Any]:
        few = {role: own[:common] for role, own in y.items()} if isinstance(y, dict) else y[:common]
        usual = least(X[:common], few, model, parties)
        own = min(
            (together(X, y, model, parties, "sealed", common=common) for _ in range(2)), key=lambda cost: cost.cpu
        )
        ratios = own.cpu / usual.cpu, own.summary["bytes"] / usual.summary["bytes"]
        return [*named(model), parties, f"{len(X):,}", f"{common:,}", *(f"{each:.1f}" for each in ratios)]

    X, y, labels = data(20_000, 20)
    for parties in (2, 3):
        for given, model in (((X, y), SQUARED), ((X, labels), LOGISTIC), (study(20_000, 20), COX), ((X, y), MEDIAN)):
            yield row(*given, model, parties, 10_000)
    X, y, labels = data(200_000, 20)
    yield row(X, y, SQUARED, 2, 100_000)
    yield row(X, labels, LOGISTIC, 2, 100_000)
    yield row(X, labels, LOGISTIC, 2, 10_000)


def hidden_memory() -> Iterator[list[str]]:
    for rows in (100_000, 1_000_000):
        X, _, labels = data(rows, 40)
        own = together(X, labels, LOGISTIC, 2, "sealed", common=rows // 2)
        what = f"a party's peak memory / the pooled data: logistic, {rows:,} × 40, half in common ({own.seconds:.0f} s)"
        yield measure_row(what, own.memory / 2)


def of_hidden() -> None:
    header = ["loss", "penalty", "parties", "rows in each file", "common", "time", "bytes"]
    write_table("sealed-protocol.md", "hidden", header, list(hidden()))
    write_table("sealed-protocol.md", "hidden memory", ["measure", "value"], list(hidden_memory()))


def main(python: str = SPU) -> None:
    """`python` is that of an environment with spu."""
    write_table("sealed-protocol.md", "costs", ["measure", "value"], list(costs(python)))
    header = ["loss", "penalty", "alpha", "steps", "MB", "seconds", "with 50 ms of latency"]
    write_table("sealed-protocol.md", "latency", header, list(slow_links()))
    of_hidden()


if __name__ == "__main__":
    main(*sys.argv[1:])
