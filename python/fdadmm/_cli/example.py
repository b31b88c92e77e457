"""`fdadmm example`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from fdadmm._cli.output import reporting

_COLUMNS = {"bank": ["age", "income", "spend"], "shop": ["visits", "plan"]}
_ROWS, _NEW_ROWS = 2000, 200


def example(dir: Annotated[Path, Option(metavar="FOLDER", help="Where to write them.")] = Path()) -> None:
    """Write the made-up files that the manual uses: bank.csv, shop.csv, new-bank.csv and new-shop.csv."""
    import numpy as np
    import polars as pl

    with reporting(False, "Wrote {files}") as summary:
        paths = {(name, start): dir / f"{start}{name}.csv" for start in ("", "new-") for name in _COLUMNS}
        if taken := [str(path) for path in paths.values() if path.exists()]:
            raise ValueError(f"these files exist, and are left as they are: {', '.join(taken)}. Give another --dir")
        rng, count = np.random.default_rng(0), _ROWS + _NEW_ROWS
        age, visits, plan = rng.integers(18, 80, count), rng.poisson(6, count), rng.choice(3, count, p=[0.5, 0.3, 0.2])
        income = (20 + 0.4 * age + rng.gamma(4, 4, count)).round(1)
        table = pl.DataFrame(
            {
                "customer": [f"C{row:05}" for row in range(count)],
                "age": age,
                "income": income,
                "spend": (50 - 0.3 * age + income + 4 * visits + 15 * plan + rng.normal(0, 10, count)).round(2),
                "visits": visits,
                "plan": np.array(["basic", "plus", "premium"])[plan],
            }
        )
        dir.mkdir(parents=True, exist_ok=True)
        for (name, start), path in paths.items():
            own = table.select("customer", *_COLUMNS[name])
            known = own.tail(_NEW_ROWS).drop("spend", strict=False) if start else own.head(_ROWS)
            known[rng.permutation(len(known))[: None if start else _ROWS * 19 // 20]].write_csv(path)
        summary["files"] = ", ".join(map(str, paths.values()))
