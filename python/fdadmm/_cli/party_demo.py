"""`fdadmm party demo`."""

import random
import shlex
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from fdadmm._cli.output import reporting, say
from fdadmm._party import keys

if TYPE_CHECKING:
    import polars as pl

_COLUMNS = {
    "clinic": ["age", "sex", "bmi", "bp", "progression"],
    "lab": ["s1", "s2", "s3"],
    "registry": ["s4", "s5", "s6"],
}
_NETWORK = """\
[model]
task = "regression"
loss = "squared_error"
penalty = "elasticnet"
alpha = 0.1

[network]
{mode}
label_holder = "clinic"
start_timeout = 120
"""
#: Systems hand out higher ports by themselves, and could give one away between the fit and the prediction.
_PORTS = range(2_000, 10_000)


def demo(
    dir: Annotated[Path | None, Option(metavar="FOLDER", help="Keep the files in this new or empty folder.")] = None,
    confidential: Annotated[bool, Option("--confidential", help="Keep each row secret, with a helper.")] = False,
    sealed: Annotated[bool, Option("--sealed", help="Open nothing but the answer, with a helper.")] = False,
    hidden: Annotated[bool, Option("--hidden", help="The same, and no party learns who is at all three.")] = False,
) -> None:
    """Run three parties on this machine: fit the diabetes data, predict, and compare with scikit-learn."""
    import polars as pl
    from sklearn.datasets import load_diabetes
    from sklearn.linear_model import ElasticNet

    ending = "{rows} rows matched. Largest difference from the predictions of scikit-learn's ElasticNet: {gap:.1e}"
    with reporting(False, ending) as summary, tempfile.TemporaryDirectory() as temporary:
        folder, data = dir or Path(temporary), load_diabetes(scaled=False)
        if folder.exists() and any(folder.iterdir()):
            raise ValueError(f"{folder} is not empty")
        folder.mkdir(parents=True, exist_ok=True)
        table = pl.DataFrame(data.data, schema=data.feature_names).with_columns(progression=data.target)
        mode = '"sealed"' + '\nalignment = "hidden"' * hidden if sealed or hidden else "true" if confidential else None
        _set_up(folder, table.with_row_index("id"), mode)
        fit = {name: f"--out {name}.json" + " --target progression" * (name == "clinic") for name in _COLUMNS}
        helper = ["fdadmm party helper network.toml --key keys/helper.key"] * bool(mode)
        _together(folder, _commands("fit", fit) + helper)
        predict = {name: f"--model {name}.json" + " --out predictions.csv" * (name == "clinic") for name in _COLUMNS}
        if hidden:
            say("No party knows who has matched. To check the model, all now allow a prediction, which shows it.\n")
        _together(folder, [line + " --reveal-matches" * hidden for line in _commands("predict", predict)])
        rows, found = (column.to_numpy() for column in pl.read_csv(folder / "predictions.csv"))
        reference = ElasticNet(alpha=0.1, tol=1e-12, max_iter=100_000).fit(data.data[rows], data.target[rows])
        if sealed or hidden:
            say("The coefficients are rounded to a hundredth of their sampling error, and the target's spread is 77.")
        summary |= {"rows": len(rows), "gap": abs(found - reference.predict(data.data[rows])).max()}


def _set_up(folder: Path, table: "pl.DataFrame", confidential: str | None) -> None:
    network = _NETWORK.format(mode=f"confidential = {confidential}" if confidential else 'graph = "line"')
    for seed, (name, columns) in enumerate(_COLUMNS.items()):
        table.select("id", *columns).sample(fraction=0.95, shuffle=True, seed=seed).write_csv(folder / f"{name}.csv")
    ports = _free_ports()
    for name in [*_COLUMNS, *["helper"] * bool(confidential)]:
        keys.generate(name, folder / "keys")
        title = f"parties.{name}" if name in _COLUMNS else name
        network += f'\n[{title}]\naddress = "127.0.0.1:{next(ports)}"\ncertificate = "keys/{name}.crt"\n'
    (folder / "network.toml").write_text(network)


def _free_ports() -> Iterator[int]:
    for port in random.SystemRandom().sample(_PORTS, len(_PORTS)):
        with suppress(OSError):
            socket.create_server(("127.0.0.1", port)).close()
            yield port
    raise OSError(f"the demo needs free ports of 127.0.0.1, from {_PORTS[0]} to {_PORTS[-1]}")


def _commands(command: str, options: dict[str, str]) -> list[str]:
    return [
        f"fdadmm party {command} network.toml --name {name} --key keys/{name}.key --data {name}.csv --id id {own}"
        for name, own in options.items()
    ]


def _together(folder: Path, lines: list[str]) -> None:
    """Run one process for each command, and show what each printed. The first that fails ends the others."""
    with ThreadPoolExecutor(len(lines)) as pool, ExitStack() as stack:
        running = {}
        for line in lines:
            arguments = [sys.executable, "-m", *shlex.split(line)]
            process = subprocess.Popen(arguments, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
            stack.callback(process.kill)
            running[pool.submit(process.communicate)] = line, process
        for ended in as_completed(running):
            line, process = running[ended]
            if process.returncode:
                raise ValueError(f"this command failed:\n$ {line}\n{ended.result()[1]}")
        for ended, (line, _) in running.items():
            say(f"$ {line}\n{ended.result()[0]}")
