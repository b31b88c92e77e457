"""A study in groups, and its table by pandas and by a slow Kaplan–Meier."""

import numpy as np
import pandas as pd

CURVES = {"target": "time", "event": "died", "at": [0.3, 1, 2]}


def study(rows=900, groups=2, seed=0):
    """p0 has the times, p1 the groups, and p2 more columns."""
    rng = np.random.default_rng(seed)
    arm, ids = rng.integers(groups, size=rows), [f"{row:05}" for row in range(rows)]
    time, end = np.ceil(20 * rng.exponential(1 + arm / groups)) / 20, rng.uniform(0.01, 5, rows).round(2)
    own = {"time": np.minimum(time, end), "died": 1 * (time <= end), "age": rng.normal(60 + 3 * arm, 9).round()}
    own |= {"sex": rng.choice(["f", "m"], rows), "year": rng.normal(1990, 3, rows)}
    more = {"dose": rng.gamma(2, 1e-4, rows) * (rng.random(rows) < 0.6), "grade": rng.integers(1, 4, rows)}
    more["weight"] = np.where(rng.random(rows) < 0.2, np.nan, rng.normal(0, 1e5, rows))
    each = own, {"arm": [f"arm {own}" for own in arm], "size": rng.lognormal(3, 0.5, rows)}, more
    return {f"p{at}": pd.DataFrame({"id": ids} | own) for at, own in enumerate(each)}


def kaplan_meier(own, at):
    curve, greenwood = 1.0, 0.0
    for time in sorted(set(own["time"][(own["died"] == 1) & (own["time"] <= at)])):
        events = ((own["time"] == time) & (own["died"] == 1)).sum()
        at_risk = ((own["time"] >= time) & (own.get("start", -1) < time)).sum()
        curve *= 1 - events / at_risk
        greenwood += events / at_risk / (at_risk - events) if curve else np.nan
    reach = np.exp(1.959963984540054 * np.sqrt(greenwood))
    return {"": curve, "_lower": curve / reach, "_upper": np.minimum(1, curve * reach)}


def by_pandas(data, at=()):
    """By column, group and statistic."""
    pooled, found = pd.concat([own.set_index("id") for own in data.values()], axis=1, join="inner"), {}
    for group, own in pooled.groupby("arm"):
        found["arm", group, "count"] = len(own)
        for name in own.columns.difference(["arm", "time", "died", "start"]):
            if pd.api.types.is_numeric_dtype(own[name]):
                figures = {"count": own[name].count(), "mean": own[name].mean(), "sd": own[name].std()}
                found |= {(name, group, statistic): value for statistic, value in figures.items()}
            else:
                levels = pooled[name].fillna("(missing)").unique()
                found |= {(f"{name}={x}", group, "count"): (own[name].fillna("(missing)") == x).sum() for x in levels}
        if "time" in own:
            found |= {("time", group, "count"): len(own), ("time", group, "events"): own["died"].sum()}
        for time in at:
            found |= {("time", group, f"survival_{time:g}{end}"): x for end, x in kaplan_meier(own, time).items()}
    return found


def as_dict(*tables):
    return {tuple(row[:3]): np.nan if row[3] is None else row[3] for table in tables for row in table.rows()}
