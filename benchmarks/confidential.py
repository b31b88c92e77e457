"""The confidential mode in processes of its own: against the plain mode, against SecretFlow's spu, and over slow links.

All is counted from the end of the alignment.
"""

import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from catalogue import correlated
from fdadmm import Party
from fdadmm._party.config import Config
from fdadmm._party.modes.helper import serve
from fdadmm._party.modes.hidden import HiddenGroup
from fdadmm._party.session import Session
from harness import measure_row, peak, reset_peak, write_table
from loopback import Relays, write_network

SPU = str(Path(sys.prefix, "spu", "bin", "python"))
SQUARED = {"loss": "squared_error", "penalty": "elasticnet", "alpha": 0.01}
LOGISTIC = {"loss": "log_loss", "penalty": "l2", "alpha": 0.001}


@dataclass(frozen=True)
class Cost:
    seconds: float
    #: Of all parties and the helper.
    cpu: float
    #: The largest peak of a party, with its data and without Python's own, over its data.
    memory: float
    summary: dict[str, Any]


Work = Callable[[Party, dict[str, Any]], dict[str, Any]]


def fit(party: Party, data: dict[str, Any], own_model: bool = False) -> dict[str, Any]:
    roles = {role: data.get(role) for role in ("event", "cluster")}
    return party.fit(data["X"], data["ids"], data.get("y"), own_model=own_model and "y" in data, **roles).summary()


def take_part(network: Path, name: str, work: Work) -> Cost:
    def watched(unwatched: Callable[..., Any]) -> Callable[..., Any]:
        def align(*arguments: Any) -> Any:
            matched = unwatched(*arguments)
            reset_peak()
            start.extend([time.perf_counter(), time.process_time()])
            return matched

        return align

    # A hidden intersection is only prepared at this point, so its join is counted.
    start: list[float] = []
    Session.align, HiddenGroup.link = watched(Session.align), watched(HiddenGroup.link)
    party = Party(network, name, network.parent / "keys" / f"{name}.key", n_jobs=1, verbose=0)
    idle, data = reset_peak(), dict(np.load(network.parent / f"{name}.npz"))
    summary = work(party, data)
    memory = (peak() - idle) / sum(array.nbytes for array in data.values())
    return Cost(time.perf_counter() - start[0], time.process_time() - start[1], memory, summary)


def help_out(network: Path) -> float:
    start = time.process_time()
    serve(Config.read(network), network.parent / "keys" / "helper.key", None, str, None)
    return time.process_time() - start


def together(
    X: Any,
    y: Any,
    model: dict[str, Any],
    parties: int = 2,
    secret: bool | str = True,
    delay: float = 0,
    common: int = 0,
    work: Work = fit,
) -> Cost:
    """`y` may be a dict of the target and the event. If only some rows are `common`, the intersection is hidden."""
    held = y if isinstance(y, dict) else {"y": y}
    names, relays = [f"p{at}" for at in range(parties)], Relays(delay) if delay else None
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(parties + 1, context) as pool:
        path = write_network(
            Path(folder), names, model, relays, alignment="hidden" if common else "plain", confidential=secret
        )
        for at, (name, block) in enumerate(zip(names, np.array_split(X, parties, axis=1), strict=True)):
            ids = np.arange(len(X)) + at * len(X) * (np.arange(len(X)) >= (common or len(X)))
            np.savez(Path(folder, name), X=block, ids=ids, **(held if name == names[0] else {}))
        helper = pool.submit(help_out, path) if secret else pool.submit(float)
        costs = list(pool.map(take_part, [path] * parties, names, [work] * parties))
    if relays:
        relays.close()
    assert costs[0].summary.get("converged", True)
    cpu = helper.result() + sum(cost.cpu for cost in costs)
    return Cost(max(cost.seconds for cost in costs), cpu, max(cost.memory for cost in costs), costs[0].summary)


def best(*arguments: Any, **keywords: Any) -> Cost:
    return min((together(*arguments, **keywords) for _ in range(3)), key=lambda cost: cost.seconds)


def data(rows: int, columns: int) -> tuple[Any, Any, Any]:
    X, signal, rng = correlated(rows, columns, columns // 2)
    return X, signal + rng.standard_normal(rows), (signal + rng.logistic(size=rows) > 0).astype(int)


def named(model: dict[str, Any]) -> list[str]:
    """The cells of a table for its loss and its penalty."""
    return [f"`{model[key]}`" for key in ("loss", "penalty")]


def against_plain() -> Iterator[list[str]]:
    X, y, _ = data(1_000_000, 40)
    own, plain = best(X, y, SQUARED), best(X, y, SQUARED, secret=False)
    what = f"elastic net, 1,000,000 × 20 each ({own.seconds:.1f} s) / the plain mode ({plain.seconds:.1f} s)"
    yield measure_row(what, own.seconds / plain.seconds)
    yield measure_row(
        f"a party's peak memory, with its data / its columns, ids and target (in the plain mode {plain.memory:.2f})",
        own.memory,
    )
    yield ["MB sent in that fit", f"{own.summary['bytes'] / 1e6:.0f}"]


def spu_costs(python: str, X: Any, labels: Any, *names: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "data"), X=X, y=labels.astype(float), x=np.full(X.shape[1], 0.1))
        command = [python, Path(__file__).with_name("secretflow.py"), Path(folder, "data.npz"), *names]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])


def against_spu(python: str) -> Iterator[list[str]]:
    X, y, labels = data(100_000, 40)
    squared, logistic = best(X, y, SQUARED), best(X, labels, LOGISTIC)
    peer = spu_costs(python, X, labels, "gram", "gradient")
    gram, steps = peer["gram"]["cpu"], logistic.summary["rounds"]
    what = f"100,000 × 40, CPU time: a whole elastic net ({squared.cpu:.2f} s) / `spu`'s Gram matrix ({gram:.1f} s)"
    yield [what, f"{squared.cpu / gram:.3f}"]
    for clock, own, name in (("cpu", logistic.cpu, "CPU time"), ("wall", logistic.seconds, "time")):
        theirs = steps * peer["gradient"][clock]
        against = f"one gradient of `spu`, times {steps} ({theirs:.1f} s)"
        what = f"100,000 × 40, {name}: a whole logistic fit ({own:.1f} s) / {against}"
        yield [what, f"{own / theirs:.3f}"]


def slow_links() -> Iterator[list[str]]:
    for rows, parties in ((10_000, 2), (10_000, 8), (100_000, 2)):
        X, y, labels = data(rows, 40)
        for target, model in ((y, SQUARED), (labels, LOGISTIC)):
            near, far = (together(X, target, model, parties, delay=delay) for delay in (0, 0.05))
            counts = near.summary["rounds"], f"{near.summary['bytes'] / 1e6:.0f}"
            yield [*named(model), f"{rows:,} × 40", parties, *counts, f"{near.seconds:.1f}", f"{far.seconds:.1f}"]


def main(python: str = SPU) -> None:
    """`python` is that of an environment with spu."""
    write_table("confidential-protocol.md", "peers", ["measure", "value"], [*against_plain(), *against_spu(python)])
    header = ["loss", "penalty", "shape", "parties", "steps", "MB", "seconds", "with 50 ms of latency"]
    write_table("confidential-protocol.md", "latency", header, list(slow_links()))


if __name__ == "__main__":
    main(*sys.argv[1:])
