"""One file for each owner, and the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xlsxwriter
from fdadmm._cli import app
from typer.testing import CliRunner

SAMPLES = Path(__file__).parent.parent / "samples"


def split(X, y, owners=3, seed=0, keep=0.9):
    """Shuffled and thinned frames whose columns have equal names. The first has the target."""
    rng, frames = np.random.default_rng(seed), {}
    for at, block in enumerate(np.array_split(X, owners, axis=1)):
        frame = pd.DataFrame(block).add_prefix("x")
        frame.insert(0, "id", [f"{row:04}" for row in range(len(X))])
        frames[f"p{at}"] = (frame if at else frame.assign(y=y)).sample(frac=keep, random_state=rng)
    return frames


def joined(frames):
    """The shared rows' features and target, by pandas."""
    table = pd.concat([frame.set_index("id") for frame in frames.values()], axis=1, join="inner")
    return table.drop(columns="y").set_axis(range(table.shape[1] - 1), axis=1), table["y"]


def write(frames, folder):
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    return [folder / f"{name}.csv" for name in frames]


def workbook(path, *sheets, top=0):
    with xlsxwriter.Workbook(path) as book:
        for rows in sheets:
            sheet = book.add_worksheet()
            for at, row in enumerate(rows):
                sheet.write_row(top + at, 0, row)
    return path


def run(*arguments):
    """The summary of a command that must succeed."""
    result = CliRunner().invoke(app, [*map(str, arguments), "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def failure(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 1 and "Traceback" not in result.output, result.output
    return result.stderr
