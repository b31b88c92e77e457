"""Parties as processes and as threads."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pandas as pd
from fdadmm import Party, tables
from fdadmm._party.config import Config
from fdadmm._party.log import Log
from fdadmm._party.modes.helper import serve
from loopback import Relays, write_network
from owners import split, write
from processes import Command


def frames(count=3, rows=300, seed=0, width=3):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, width * count)) + 0.5 * rng.standard_normal((rows, 1)) + 1
    return split(X, X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(rows) + 3, count, seed, keep=0.95)


def coefficients(models):
    """All coefficients of one model or of the parts of one, and then the intercept."""
    values = [np.ravel(x) for model in models for own in model.coefficients.values() for x in own.values()]
    return np.concatenate([*values, np.ravel(sum(np.array(model.intercept) for model in models))])


class Venture(ExitStack):
    """A folder with the parties' files. Leaving it ends the processes that it started."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def set_up(self, data, model, delay=None, **network):
        self.data, self.model, self.relays = data, model, None if delay is None else Relays(delay)
        if self.relays:
            self.callback(self.relays.close)
        self.network = write_network(
            self.folder, data, model, self.relays, **{"timeout": 30, "start_timeout": 60} | network
        )
        write(data, self.folder)
        return self

    def variant(self, old, new, name="other.toml"):
        text = self.network.read_text()
        assert old in text
        (self.folder / name).write_text(text.replace(old, new))
        return self.folder / name

    def start(self, name, *more, command="fit", network=None, out=None):
        own = (
            ["--out", out or f"{name}.json", *["--target", "y"] * (name == "p0")]
            if command == "fit"
            else ["--model", f"{name}.json"]
        )
        common = ["--name", name, "--key", f"keys/{name}.key", "--data", f"{name}.csv", "--id", "id"]
        return self.launch(name, "party", command, network or self.network, *common, *own, *more)

    def serve(self, name, *more, network=None):
        """Returns once it answers."""
        process = self.start(name, *more, command="serve", network=network)
        self.wait_for(lambda: "is serving" in self.log(name) or process.poll() is not None)
        return process

    def launch(self, name, *words):
        process = Command(list(map(str, words)), self.folder, self.folder / f"{name}.log")
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def start_all(self, *more):
        processes = {name: self.start(name, *more) for name in self.data}
        if "[helper]" in self.network.read_text():
            processes["helper"] = self.launch("helper", "party", "helper", self.network, "--key", "keys/helper.key")
        return processes

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def wait_for(self, condition):
        deadline = time.monotonic() + 90
        while not condition():
            assert time.monotonic() < deadline, [path.read_text() for path in self.folder.glob("*.log")]
            time.sleep(0.02)

    def finish(self, processes, code=0):
        for name, process in processes.items():
            assert process.wait(120) == code and "Traceback" not in self.log(name), self.log(name)

    def parts(self):
        return [tables.Model.load(self.folder / f"{name}.json") for name in self.data]

    def party(self, name, network=None, log=False):
        record = self.folder / f"{name}.record" if log else None
        return Party(network or self.network, name, self.folder / "keys" / f"{name}.key", verbose=0, log=record)

    def fit(self, name, network=None, log=False, **options):
        return self.party(name, network, log).fit(self.data[name], "id", "y" if name == "p0" else None, **options)

    def in_threads(self, work=None, helper=False):
        """Each party's result, or its exception. The helper's exception is kept as `helper_error`."""
        with ThreadPoolExecutor(len(self.data) + 1) as pool:
            if helper:
                config, record = Config.read(self.network), Log(self.folder / "helper.record")
                helper = pool.submit(serve, config, self.folder / "keys/helper.key", None, str, record)
            futures = [pool.submit(work or self.fit, name) for name in self.data]
        self.helper_error = helper.exception() if helper else None
        for name, future in zip(self.data, futures, strict=True):
            if future.exception():  # pytest shows this if the test fails
                print(f"{name}: {future.exception()!r}")
        return [future.exception() or future.result() for future in futures]

    def central(self, **options):
        return tables.fit(self.data, "id", "y", **self.model | options)


def classes(count, rows=400):
    data = frames(rows=rows)
    noisy = data["p0"]["y"] + 3 * np.random.default_rng(0).standard_normal(len(data["p0"]))
    return data | {"p0": data["p0"].assign(y=pd.qcut(noisy, count, labels=list("abc")[:count]).astype(str))}


def spoil(data, party, column, values):
    """With one column set to a function of the ids."""
    return data | {party: data[party].assign(**{column: values(data[party]["id"].astype(int))})}
