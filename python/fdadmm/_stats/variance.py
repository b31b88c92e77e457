"""Which standard errors are asked for, their small-sample corrections, and when they mislead."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdadmm import losses
from fdadmm._problem.checks import Floats, Indices

#: With fewer clusters, intervals are markedly too narrow.
FEW_CLUSTERS = 20
#: Counts are overdispersed beyond this multiple of Poisson's variance, if that is also this many deviations above 1.
_OVERDISPERSED = (1.5, 4.0)


@dataclass(frozen=True)
class Variance:
    """All agents know this."""

    robust: bool = False
    sampling_weights: bool = False
    cluster: bool = False

    @property
    def is_sandwich(self) -> bool:
        return self.robust or self.sampling_weights or self.cluster

    @property
    def is_observed(self) -> bool:
        """Whether the curvature is the observed one, as in statsmodels' sandwiches but not in R's `svyglm`."""
        return self.is_sandwich and not self.sampling_weights

    @property
    def name(self) -> str:
        kinds = ["clustered"] * self.cluster + ["survey"] * self.sampling_weights
        return " ".join(kinds) or ("robust" if self.robust else "classical")

    def correction(self, units: float, rows: float, size: int) -> float:
        """The factor of a sandwich, but for Cox's. `units` are the clusters, or else the rows."""
        if self.sampling_weights:
            return units / (units - 1)
        return units / (units - 1) * (rows - 1) / (rows - size) if self.cluster else 1.0

    def freedom(self, loss: losses.Loss, units: float, size: int) -> float | None:
        """The degrees of freedom of Student's t, or None for the normal distribution."""
        if self.sampling_weights and not isinstance(loss, losses._Cox):
            return float(max(units - size, 1))
        return float(units - size) if loss._power == 0 and not self.is_sandwich else None

    def doubts(
        self, loss: losses.Loss, weights: Floats | None, clusters: int | None, pearson: float | None, rows: float
    ) -> Iterator[tuple[str, str, str]]:
        """Each with its remedy in flags, and in keywords. `pearson` is the variance as a multiple of the loss's own."""
        is_counted = not (self.sampling_weights or (self.is_sandwich and isinstance(loss, losses._Cox)))
        if is_counted and weights is not None and np.abs(weights - weights.round()).max() > 1e-9 * weights.max():
            yield (
                "the weights are not whole numbers, but the standard errors count each as that many copies of its row. "
                "For sampling or propensity weights that is wrong, and mostly too narrow: give {}",
                "--sampling-weights",
                "sampling_weights=True",
            )
        most = max(_OVERDISPERSED[0], 1 + _OVERDISPERSED[1] * np.sqrt(2 / rows))
        if loss._power == 1 and not self.is_sandwich and pearson and pearson > most:
            yield (
                f"the counts are overdispersed: their dispersion is {pearson:.3g} where the Poisson loss takes it to "
                f"be 1, so the standard errors are about {np.sqrt(pearson):.2g} times too small: give {{}}",
                "--robust or --loss negative_binomial",
                'robust=True, or fit with loss="negative_binomial"',
            )
        if clusters is not None and clusters < FEW_CLUSTERS:
            message = f"there are only {clusters} clusters, and with so few the standard errors tend to be too small"
            yield message + "{}", "", ""


def require_clusters(count: int) -> None:
    if count < 2:
        raise ValueError(
            "all rows of the fit are in a single cluster, and clustered standard errors compare several: name the "
            "column that says which rows belong together"
        )


def as_clusters(given: Any, rows: int) -> Indices:
    """Number an estimator's clusters from 0. Not every number need have a row."""
    values = np.asarray(given, object if isinstance(given, list | tuple) else None)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != (rows,):
        raise ValueError(f"cluster has shape {values.shape}, but needs one value for each of the {rows} rows")
    if values.dtype.kind in "iu" and int(values.max()) - int(values.min()) < 2 * rows and not np.ma.is_masked(given):
        return np.asarray((values.astype(np.int64) - values.min().astype(np.int64)).astype(np.intp))
    if values.dtype.kind in "biufmM":
        codes, gaps = np.unique(values, return_inverse=True)[1], values != values
    else:
        cells = values.tolist()
        names = {name: at for at, name in enumerate(dict.fromkeys(cells))}
        codes = np.fromiter(map(names.__getitem__, cells), np.intp, rows)
        gaps = np.array(list(map(_is_gap, names)))[codes]
    if (gaps := gaps | np.ravel(np.ma.getmask(given))).any():
        raise ValueError(f"cluster is missing in row {np.argmax(gaps)}: give every row a cluster, or leave those out")
    return np.asarray(codes)


def _is_gap(name: Any) -> bool:
    """pandas' NA is neither equal to itself nor unequal."""
    if isinstance(name, str):
        return not name.strip()
    return name is None or not isinstance(same := name == name, bool | np.bool_) or not same
