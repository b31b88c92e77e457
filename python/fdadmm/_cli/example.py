"""`fdadmm example`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from fdadmm._cli.output import reporting

if TYPE_CHECKING:
    import numpy as np
    import polars as pl
    from numpy.typing import NDArray

_COLUMNS = {"bank": ["age", "income", "spend"], "shop": ["visits", "plan"]}
_ROWS, _NEW_ROWS, _PEOPLE = 2000, 200, 2500


def _people(rng: "np.random.Generator") -> "dict[str, pl.DataFrame]":
    """Two files with no common id, and with slips and gaps. The names are strings of syllables."""
    import numpy as np
    import polars as pl

    def names(kinds: int) -> "NDArray[Any]":
        syllables = [first + second for first in "bdfgklmnprstv" for second in "aeiouéö"]
        return rng.choice(["".join(rng.choice(syllables, 3)).title() for _ in range(kinds)], _PEOPLE)

    def slipped(texts: pl.Series) -> pl.Series:
        chances = pl.Series(rng.random(len(texts)))
        return texts.str.replace("(...).", "$1").zip_with(chances < 0.05, texts).set(chances > 0.99, None)

    bmi, years = rng.normal(26, 4, _PEOPLE).round(1), rng.poisson(4, _PEOPLE)
    table = pl.DataFrame(
        {
            "first_name": names(300),
            "surname": names(1500),
            "dob": np.datetime64("1940-01-01") + rng.integers(60 * 365, size=_PEOPLE),
            "zip": rng.integers(10_000, 10_400, _PEOPLE).astype(str),
            "bmi": bmi,
            "outcome": (100 + bmi + 2 * years + rng.normal(0, 5, _PEOPLE)).round(1),
            "years_exposed": years,
        }
    )
    clinic = table.head(_ROWS).drop("years_exposed")
    registry = table.tail(_ROWS).drop("bmi", "outcome").rename({"dob": "born"})[rng.permutation(_ROWS)]
    registry = registry.with_columns(
        slipped(registry["first_name"]),
        slipped(registry["surname"]).str.to_uppercase(),
        pl.col("born").dt.strftime("%d.%m.%Y"),
    )
    return {"clinic": clinic.with_columns(slipped(clinic["zip"])), "registry": registry}


def example(dir: Annotated[Path, Option(metavar="FOLDER", help="Where to write them.")] = Path()) -> None:
    """Write the made-up files that the manual uses.

    bank.csv, shop.csv, new-bank.csv and new-shop.csv share an id. clinic.csv and registry.csv are for --match, and are
    written unless one of them exists.
    """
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
        people = {dir / f"{name}.csv": own for name, own in _people(rng).items()}
        people = {} if any(path.exists() for path in people) else people
        for path, own in people.items():
            own.write_csv(path)
        summary["files"] = ", ".join(map(str, [*paths.values(), *people]))
