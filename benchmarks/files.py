"""`fdadmm fit` on three large files, against pandas and scikit-learn. Both are timed as whole processes."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from catalogue import correlated
from harness import best_time, measure_row, write_table

PEER = """
import sys, pandas as pd
from sklearn.linear_model import ElasticNet
a, b, c = (pd.read_csv(path) for path in sys.argv[1:])
table = a.merge(b, on="id").merge(c, on="id")
ElasticNet(alpha=0.01).fit(table.drop(columns=["id", "y"]), table["y"])
"""


def main() -> None:
    X, signal, rng = correlated(1_000_000, 60, 30)
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, f"{name}.csv")) for name in "abc"]
        for at, (path, block) in enumerate(zip(files, np.split(X, 3, axis=1), strict=True)):
            columns = {"id": np.arange(len(X))} | {f"x{at}_{j}": column for j, column in enumerate(block.T)}
            columns |= {} if at else {"y": signal + rng.standard_normal(len(X))}
            pl.DataFrame(columns).sample(fraction=1, shuffle=True, seed=at).write_csv(path, float_precision=6)
        options = ["--id", "id", "--target", "y", "--alpha", "0.01", "--out", str(Path(folder, "model.json"))]
        own, peer = (
            best_time(partial(subprocess.run, [sys.executable, *command], check=True, capture_output=True), 20)
            for command in (["-m", "fdadmm", "fit", *files, *options], ["-c", PEER, *files])
        )
    what = f"`fdadmm fit` ({own:.1f} s) / pandas `read_csv`, `merge` and `ElasticNet` ({peer:.1f} s)"
    write_table("performance.md", "files", ["measure", "value"], [measure_row(what, own / peer)])


if __name__ == "__main__":
    main()
