"""`fdadmm fit` on long and on wide files, against pandas and scikit-learn. Both are timed as whole processes."""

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
table, *others = (pd.read_csv(path) for path in sys.argv[2:])
for other in others:
    table = table.merge(other, on="id")
ElasticNet(alpha=float(sys.argv[1])).fit(table.drop(columns=["id", "y"]), table["y"])
"""


def race(rows: int, columns: int, owners: int, alpha: str) -> tuple[float, float]:
    """The seconds of both."""
    X, signal, rng = correlated(rows, columns, 30)
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, f"{at}.csv")) for at in range(owners)]
        for at, (path, block) in enumerate(zip(files, np.split(X, owners, axis=1), strict=True)):
            own = {"id": np.arange(rows)} | {f"x{at}_{j}": column for j, column in enumerate(block.T)}
            own |= {} if at else {"y": signal + rng.standard_normal(rows)}
            pl.DataFrame(own).sample(fraction=1, shuffle=True, seed=at).write_csv(path, float_precision=6)
        options = ["--id", "id", "--target", "y", "--alpha", alpha, "--out", str(Path(folder, "model.json"))]
        first, second = (
            best_time(partial(subprocess.run, [sys.executable, *command], check=True, capture_output=True), 10)
            for command in (["-m", "fdadmm", "fit", *files, *options], ["-c", PEER, alpha, *files])
        )
    return first, second


def main() -> None:
    long, wide, narrow = race(1_000_000, 60, 3, "0.01"), race(200, 20_000, 1, "1"), race(200, 2000, 1, "1")
    rows = [
        measure_row(f"{name}: `fdadmm fit` ({own:.1f} s) / pandas and `ElasticNet` ({peer:.1f} s)", own / peer)
        for name, (own, peer) in (("three files of 1,000,000 × 20", long), ("200 × 20,000", wide))
    ]
    rows.append(measure_row("`fdadmm fit` on 200 × 20,000 / on 200 × 2,000", wide[0] / narrow[0]))
    write_table("performance.md", "files", ["measure", "value"], rows)


if __name__ == "__main__":
    main()
