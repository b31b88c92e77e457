"""The negative binomial against glum, and what clusters add to the standard errors' time and sealed bytes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import glum
import numpy as np
from fdadmm import FeaturePartitionedClassifier, FeaturePartitionedCox, FeaturePartitionedRegressor, losses
from harness import best_time, measure_row, write_table
from studies import made_up

from confidential import data, together

DISPERSION = 0.5


def counts(rows: int, columns: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns)) + 0.5 * rng.standard_normal((rows, 1))
    scores = X @ (rng.standard_normal(columns) * (np.arange(columns) % (1 + columns // 20) == 0))
    means = np.exp(0.5 + 0.7 * scores / scores.std())
    return X, rng.poisson(means * rng.gamma(1 / DISPERSION, DISPERSION, rows)).astype(float)


def against_glum() -> Iterator[list[str]]:
    for rows, columns, alpha in ((2_000, 20, 0), (200_000, 50, 0), (20_000, 300, 0.01), (500, 2_000, 0.05)):
        X, y = counts(rows, columns)
        peer = glum.GeneralizedLinearRegressor(family=f"negative.binomial ({DISPERSION})", alpha=alpha, l1_ratio=0.5)
        theirs = best_time(partial(peer.fit, X, y))
        for given, kind in ((DISPERSION, "given"), (None, "estimated")):
            model = FeaturePartitionedRegressor(losses.NegativeBinomial(given), alpha=alpha)
            what = f"{rows:,} × {columns:,}, {'elastic net' if alpha else 'no penalty'}, dispersion {kind}"
            yield measure_row(
                f"negative binomial / glum with it given: {what}", best_time(partial(model.fit, X, y)) / theirs
            )


def clustered_times() -> Iterator[list[str]]:
    (X, y, labels), study = data(200_000, 40), made_up(200_000, 40, 20)
    clusters = np.random.default_rng(0).integers(0, 50_000, len(y))
    fits = {
        "least squares": (FeaturePartitionedRegressor(penalty=None), X, y),
        "logistic": (FeaturePartitionedClassifier(penalty=None), X, labels),
        "Cox": (FeaturePartitionedCox(None), study.X, study.y),
    }
    for name, (model, *given) in fits.items():
        work = partial(model.fit(*given).inference, *given)
        ratio = best_time(partial(work, cluster=clusters), 3) / best_time(work, 3)
        yield measure_row(f"`inference` with 50,000 clusters / without: {name}, 200,000 × 40", ratio)


def clustered_bytes() -> Iterator[list[str]]:
    (columns, y, labels), study = data(10_000, 20), made_up(10_000, 20, 10)
    fits = {"log_loss": (columns, {"y": labels}), "cox": (study.X, {"y": study.time, "event": 1 * study.event})}
    for loss, (X, roles) in (fits | {"squared_error": (columns, {"y": y})}).items():
        model = {"loss": loss, "penalty": "none"}
        fit, usual = (together(X, roles, model | {"inference": own}, 3, "sealed").summary for own in (False, True))
        for count in (100, 2_500):
            clusters = {"cluster": np.random.default_rng(0).permutation(len(y)) % count}
            own = together(X, roles | clusters, model | {"inference": True, "cluster": True}, 3, "sealed").summary
            what = f"{loss}, 10,000 × 20, three parties, {count:,} clusters"
            more = (own["bytes"] - usual["bytes"]) / (fit["bytes"] / fit["rounds"])
            yield measure_row(f"sealed: the bytes that clusters add / the fit's bytes for each step: {what}", more)


if __name__ == "__main__":
    rows = [*against_glum(), *clustered_times(), *clustered_bytes()]
    write_table("performance.md", "reviewers", ["measure", "value"], rows)
