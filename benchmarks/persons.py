"""Made-up files about partly the same people. `person` is the truth, and the names are strings of letters."""

import numpy as np
import pandas as pd

ROLES = {role: role for role in ("given", "family", "birth", "address", "postcode")}


def _names(rng: np.random.Generator, kinds: int, count: int) -> np.ndarray:
    """Their frequencies fall as those of real names do."""
    letters = [rng.choice(list("aeiouü" if at % 2 else "bcdfghklmnprstvz"), kinds) for at in range(7)]
    stock = np.array(["".join(own)[: 5 + at % 3].title() for at, own in enumerate(zip(*letters, strict=True))], object)
    shares = 1 / (10 + np.arange(kinds))
    return rng.choice(stock, count, p=shares / shares.sum())


def _population(rng: np.random.Generator, count: int) -> pd.DataFrame:
    """Households share an address and a family name. One person in a hundred has a twin, and one a namesake."""
    homes = np.cumsum(rng.random(count) < 0.4)
    given, days = _names(rng, 2000, count), rng.integers(-12_000, 13_000, count)
    kinds = rng.integers(60, size=count - 1)
    for kind, values in enumerate([given, days]):
        alike = np.flatnonzero((np.diff(homes) == 0) & (kinds == kind))
        values[alike + 1] = values[alike]
    streets = (
        rng.integers(1, 150, count + 1).astype(str).astype(object) + " " + _names(rng, 8000, count + 1) + " Street"
    )
    return pd.DataFrame(
        {
            "person": np.arange(count),
            "given": given,
            "family": _names(rng, 30_000, count + 1)[homes],
            "birth": days.astype("datetime64[D]"),
            "address": streets[homes],
            "postcode": rng.integers(10_000, 13_000, count + 1).astype(str).astype(object)[homes],
            "email": [f"user{at}@example.org" for at in range(count)],
        }
    )


def _written(rng: np.random.Generator, people: pd.DataFrame) -> pd.DataFrame:
    table = people.sample(frac=1, random_state=rng).reset_index(drop=True)

    def some(share: float) -> np.ndarray:
        return np.flatnonzero(rng.random(len(table)) < share)

    moved, swapped, shifted = some(0.05), some(0.01), some(0.02)
    table.loc[moved, ["address", "postcode"]] = table.loc[moved[::-1], ["address", "postcode"]].to_numpy()
    table.loc[swapped, ["given", "family"]] = table.loc[swapped, ["family", "given"]].to_numpy()
    table.loc[shifted, "birth"] += pd.to_timedelta(rng.choice([1, 31, 365], len(shifted)), "D")
    for role in ("given", "family", "address", "postcode"):
        slips, places = (rows := some(0.04)), rng.integers(5, size=len(rows))
        wrong = "7" if role == "postcode" else "q"
        pairs = zip(table.loc[slips, role], places, strict=True)
        table.loc[slips, role] = [own[:at] + wrong + own[at + 1 :] for own, at in pairs]
        table.loc[some(0.01), role] = None
    return table


def files(rows: int, common: float = 0.5, count: int = 2, seed: int = 0) -> dict[str, pd.DataFrame]:
    """The first has the target `y`, and each a column `x`. The others spell names and dates in another way."""
    rng, shared = np.random.default_rng(seed), int(rows * common)
    everyone = _population(rng, shared + count * (rows - shared)).sample(frac=1, random_state=rng)
    values, found = rng.standard_normal((len(everyone), count + 1)), {}
    for at in range(count):
        own = np.r_[:shared, shared + at * (rows - shared) : shared + (at + 1) * (rows - shared)]
        table = _written(rng, everyone.iloc[own])
        table = table.assign(
            x=values[table["person"], at], birth=table["birth"].dt.strftime("%d.%m.%Y" if at else "%F")
        )
        if at:
            table["family"] = table["family"].str.replace("ü", "ue").str.upper()
            table["address"] = table["address"].str.replace("Street", "St.")
        found[f"p{at}"] = table if at else table.assign(y=values[table["person"]].sum(axis=1))
    return found
