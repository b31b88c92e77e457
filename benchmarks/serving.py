"""Two servers as processes: one row's time against a joint prediction, over slow links, under load, and at more ids."""

import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from fdadmm import Party, PartyError, Scorer
from harness import measure_row, timed, treating_warnings, write_table
from loopback import Relays, write_network

NAMES, LATENCY, QUERIES, THREADS = ("bank", "shop", "insurer"), 0.05, 100_000, 8


def megabytes(pid: int | str, field: str = "VmRSS") -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1e3


class Service(ExitStack):
    """A logistic model of five columns at each party."""

    def __init__(self, ids: int, delay: float = 0.0) -> None:
        super().__init__()
        self.folder, relays = Path(self.enter_context(tempfile.TemporaryDirectory())), Relays(delay) if delay else None
        if relays:
            self.callback(relays.close)
        self.network = write_network(self.folder, NAMES, {"loss": "log_loss"}, relays, max_queries=10**7)
        rng, names = np.random.default_rng(0), pl.Series("id", np.arange(ids)).cast(pl.String).str.zfill(9)
        self.frames = {name: pl.DataFrame(rng.normal(size=(ids, 5)).round(4)).with_columns(names) for name in NAMES}
        for name, frame in self.frames.items():
            frame.write_csv(self.folder / f"{name}.csv")
        labels = sum(frame[:2000, 0].to_numpy() for frame in self.frames.values()) + rng.logistic(size=2000) > 0
        self.each(
            lambda own, name: own.fit(
                self.frames[name][:2000], "id", 1 * labels if name == NAMES[0] else None, out=self.part(name)
            )
        )

    def part(self, name: str) -> Path:
        return self.folder / f"{name}.json"

    def party(self, name: str) -> Party:
        return Party(self.network, name, self.folder / "keys" / f"{name}.key", verbose=0)

    def each(self, work: Any) -> Any:
        with ThreadPoolExecutor(len(NAMES)) as pool:
            return next(iter(list(pool.map(lambda name: work(self.party(name), name), NAMES))))

    def together(self, rows: int) -> Any:
        frames = self.frames | {NAMES[0]: self.frames[NAMES[0]][:rows]}
        return self.each(lambda own, name: own.predict(self.part(name), frames[name], "id", probabilities=True))

    def serve(self, name: str) -> "subprocess.Popen[str]":
        """Returns once it answers."""
        line = f"--name {name} --key keys/{name}.key --data {name}.csv --id id --model {name}.json"
        command = [sys.executable, "-m", "fdadmm", "party", "serve", "network.toml", *line.split()]
        process = self.enter_context(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.PIPE, text=True))
        self.callback(process.kill)
        assert process.stderr and "is serving" in process.stderr.readline()
        return process

    def connect(self) -> Scorer:
        return self.enter_context(self.party(NAMES[0]).connect(self.part(NAMES[0])))

    def ask(self, scorer: Scorer, row: int) -> Any:
        return scorer.predict(self.frames[NAMES[0]][row], "id", probabilities=True)

    def times(self, scorer: Scorer, count: int) -> Any:
        return np.array([timed(lambda row=row: self.ask(scorer, row))[0] for row in range(count)])


def sizes() -> None:
    """The two sizes take turns at the queries, so that the machine's changes of pace meet both."""
    with Service(100_000) as small, Service(1_000_000) as large:
        figures, scorers = [], []
        for service in (small, large):
            seconds, server = timed(partial(service.serve, NAMES[1]))
            service.serve(NAMES[2])
            fetching, scorer = timed(service.connect)
            figures.append([seconds, megabytes(server.pid, "VmHWM"), megabytes(server.pid), fetching])
            scorers.append(scorer)
        times = [[small.times(scorers[0], 50), large.times(scorers[1], 50)] for _ in range(20)]
        columns = np.c_[figures, 1e3 * np.median(times, axis=(0, 2))].T
    names = ["a server's start, s", "its peak memory, MB", "its memory, MB", "`connect`, s", "one row, median ms"]
    rows = ([name, *(f"{value:.1f}" for value in own)] for name, own in zip(names, columns, strict=True))
    write_table("serving-protocol.md", "sizes", ["measure", "100,000 ids", "1,000,000 ids"], rows)


def under_load() -> Iterator[list[str]]:
    with Service(100_000) as service:
        joint, expected = timed(lambda: service.together(1))[0], service.together(QUERIES)
        servers, scorer = [service.serve(name) for name in NAMES[1:]], service.connect()
        one = float(np.median(service.times(scorer, 1000)))
        yield [
            f"one row ({1e3 * one:.1f} ms) / a private `Party.predict` of that row ({joint:.1f} s)",
            f"{one / joint:.5f}",
        ]

        def ask(row: int) -> str:
            try:
                return "right" if service.ask(scorer, row).equals(expected[row]) else "wrong"
            except PartyError as error:
                return "failed" if NAMES[2] in str(error) else "wrong"

        def load(rows: range) -> Counter[str]:
            with ThreadPoolExecutor(THREADS) as pool:
                return sum(pool.map(lambda first: Counter(map(ask, rows[first::THREADS])), range(THREADS)), Counter())

        def memory() -> Any:
            return np.array([megabytes(pid) for pid in ("self", servers[0].pid)])

        counts, before = load(range(QUERIES // 10)), memory()
        seconds, rest = timed(lambda: load(range(QUERIES // 10, QUERIES)))
        assert counts + rest == {"right": QUERIES}
        what = f"queries a second, over the last nine tenths of {QUERIES:,} from {THREADS} threads"
        yield [what, f"{0.9 * QUERIES / seconds:.0f}"]
        for whose, growth in zip(("the label holder's", "a server's"), memory() - before, strict=True):
            yield measure_row(f"growth of {whose} memory after the first tenth of them, MB", growth)
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(load, range(QUERIES // 5))
            time.sleep(2)
            servers[1].kill()
            time.sleep(1)
            service.serve(NAMES[2])
        assert set(running.result()) == {"right", "failed"} and set(load(range(1000))) == {"right"}


def over_slow_links() -> list[str]:
    with Service(100_000, LATENCY) as service:
        for name in NAMES[1:]:
            service.serve(name)
        beyond = np.quantile(service.times(service.connect(), 300), 0.95) - 2 * LATENCY
        return measure_row("ms beyond one round trip at the 95th percentile, with 50 ms of latency", 1e3 * beyond)


def main() -> None:
    write_table("serving-protocol.md", "load", ["measure", "value"], [*under_load(), over_slow_links()])
    sizes()


if __name__ == "__main__":
    with treating_warnings("ignore"):
        main()
