"""The estimators."""

from collections.abc import Callable, Hashable
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import dask
from distributed import Client
from sklearn.utils.validation import check_is_fitted

import fdadmm
from fdadmm._engine.options import MAX_ITER, TOL, Options, Problem
from fdadmm._engine.results import Round
from fdadmm._estimators.base import Data, Estimator
from fdadmm._problem.blocks import VECTORS, Blocks, as_offset
from fdadmm._problem.checks import Floats, listing
from fdadmm._problem.named_blocks import unwrapped
from fdadmm._problem.partition import Layout
from fdadmm.dask import _cluster, _collections

if TYPE_CHECKING:
    from fdadmm._core import _Outcome

_Self = TypeVar("_Self", bound="_OnCluster")


class _OnCluster(Estimator):
    client: Any
    _in_process = False

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"client": None}

    def __sklearn_clone__(self) -> Any:
        return super(_OnCluster, copy(self)).__sklearn_clone__().set_params(client=self.client)

    def fit(self: _Self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> _Self:
        """Fit the model.

        Parameters
        ----------
        X : Dask array or frame, or a dict of these by agent name
            Data in memory are sent to the workers.
        y, sample_weight, offset : Dask collection or array-like of shape (n_samples,)
            These pass through the client.

        Returns
        -------
        self
        """
        with _cluster.connected(self.client):
            super().fit(X, y, sample_weight, offset)
        return self

    def _load(self, X: Any, *given: Any) -> Data:
        vectors, held = dict(zip(VECTORS, given, strict=False)), list[Any]()
        cut = partial(_collections.layout_of, X, self.partition)
        blocks, in_memory = _collections.read_blocks(X, cut, Client.current(), vectors, held)
        return self._data(_cluster.LazyBlocks(blocks.layout, blocks.matrices, held), *in_memory)

    def _run(self, blocks: Blocks, problems: list[Problem], options: Options, starts: list[Any]) -> "list[_Outcome]":
        assert isinstance(blocks, _cluster.LazyBlocks)
        return _cluster.fit(blocks, problems, options, starts)

    def _fitted_blocks(self, X: Any, *aligned: Any) -> Blocks:
        if _collections.is_lazy(unwrapped(X)):
            raise ValueError("standard errors are computed in one process: give X in memory, as X.compute() does")
        return super()._fitted_blocks(X, *aligned)

    def _predicted(self, X: Any, offset: Any, finish: Callable[[Floats], Any]) -> Any:
        if not _collections.is_lazy(X := unwrapped(X)):
            return super()._predicted(X, dask.compute(offset, traverse=False)[0], finish)
        check_is_fitted(self)
        client = self.client if getattr(self.client, "status", None) == "running" else None
        blocks, (offset,) = _collections.read_blocks(X, self._require_columns, client, {"offset": offset}, None)
        blocks = blocks.matching(self._layout)
        self._require_one_score(offset)
        return _collections.predict(blocks, self.coef_, self._intercept, as_offset(offset, blocks.rows), finish)

    def _require_columns(self, array: Any, names: Any) -> Layout:
        if array.shape[1] != self.n_features_in_:
            raise ValueError(f"X has {array.shape[1]} features, but the fit had {self.n_features_in_}")
        if names and list(names) != list(fitted := getattr(self, "feature_names_in_", names)):
            raise ValueError(f"X has the columns {listing(names)}, but the fit had {listing(fitted)}")
        return self._layout


class FeaturePartitionedRegressor(_OnCluster, fdadmm.FeaturePartitionedRegressor):
    """:class:`fdadmm.FeaturePartitionedRegressor` on a Dask cluster, with the same parameters and one more.

    ``X`` is a Dask array, each column chunk of which is an agent, or a dict of Dask collections by agent name.
    Predictions for such input are lazy. ``precompute`` and ``n_jobs`` have no effect: each agent has one thread.
    There is no ``dual_gap_``.

    Parameters
    ----------
    client : distributed.Client or None, default=None
        None is the current client or, if there is none, a local cluster that lasts for the fit. It is not pickled.
    """

    def __init__(
        self,
        loss: Any = "squared_error",
        penalty: Any = "elasticnet",
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.5,
        partition: Any = None,
        graph: Any = "complete",
        label_holder: Hashable | None = None,
        fit_intercept: bool = True,
        solver: str = "auto",
        rho: float | str = "auto",
        bcd_iter: int | str = "auto",
        accelerate: bool = True,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        warm_start: bool = False,
        precompute: bool | str = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
        callback: Callable[[Round], object] | None = None,
        random_state: Any = None,
        positive: bool = False,
        client: Any = None,
    ) -> None:
        self._keep(locals())


class FeaturePartitionedClassifier(_OnCluster, fdadmm.FeaturePartitionedClassifier):
    """:class:`fdadmm.FeaturePartitionedClassifier` on a Dask cluster, with the same parameters and one more.

    ``X`` is a Dask array, each column chunk of which is an agent, or a dict of Dask collections by agent name.
    Predictions for such input are lazy. ``precompute`` and ``n_jobs`` have no effect: each agent has one thread.

    Parameters
    ----------
    client : distributed.Client or None, default=None
        None is the current client or, if there is none, a local cluster that lasts for the fit. It is not pickled.
    """

    def __init__(
        self,
        loss: Any = "log_loss",
        penalty: Any = "l2",
        *,
        alpha: float = 1e-3,
        l1_ratio: float = 0.5,
        partition: Any = None,
        graph: Any = "complete",
        label_holder: Hashable | None = None,
        fit_intercept: bool = True,
        solver: str = "auto",
        rho: float | str = "auto",
        bcd_iter: int | str = "auto",
        accelerate: bool = True,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        warm_start: bool = False,
        precompute: bool | str = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
        callback: Callable[[Round], object] | None = None,
        random_state: Any = None,
        class_weight: Any = None,
        client: Any = None,
    ) -> None:
        self._keep(locals())


class FeaturePartitionedCox(_OnCluster, fdadmm.FeaturePartitionedCox):
    """:class:`fdadmm.FeaturePartitionedCox` on a Dask cluster, with the same parameters and one more.

    ``X`` is a Dask array, each column chunk of which is an agent, or a dict of Dask collections by agent name.
    ``predict`` is lazy for such input, and survival curves are not. ``n_jobs`` has no effect.

    Parameters
    ----------
    client : distributed.Client or None, default=None
        None is the current client or, if there is none, a local cluster that lasts for the fit. It is not pickled.
    """

    def __init__(
        self,
        penalty: Any = "l2",
        *,
        alpha: float = 1e-3,
        ties: str = "efron",
        l1_ratio: float = 0.5,
        partition: Any = None,
        graph: Any = "complete",
        label_holder: Hashable | None = None,
        solver: str = "auto",
        rho: float | str = "auto",
        bcd_iter: int | str = "auto",
        accelerate: bool = True,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
        callback: Callable[[Round], object] | None = None,
        random_state: Any = None,
        client: Any = None,
    ) -> None:
        self._keep(locals())

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, *, strata: Any = None, entry: Any = None
    ) -> "FeaturePartitionedCox":
        """Fit the model. All but ``X`` pass through the client, and may be Dask collections too."""
        with _cluster.connected(self.client):
            return self._fit(self._read(X, y, sample_weight, offset, strata, entry))

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, *, strata: Any = None, entry: Any = None
    ) -> float:
        """Return Harrell's concordance. The predictions and all but ``X`` pass through the client."""
        y, sample_weight, offset, strata, entry = dask.compute(y, sample_weight, offset, strata, entry, traverse=False)
        return super().score(X, y, sample_weight, offset, strata=strata, entry=entry)

    def _linear(self, data: Data, outcome: "_Outcome") -> Floats:
        return outcome["linear"]
