"""The Cox estimators."""

from collections.abc import Callable, Hashable
from typing import Any

from numpy.typing import ArrayLike

from fdadmm._engine.options import MAX_ITER, TOL
from fdadmm._engine.results import Round
from fdadmm._estimators.base import Data
from fdadmm._estimators.path import CrossValidating
from fdadmm._estimators.surviving import Surviving
from fdadmm._problem.checks import Indices
from fdadmm._stats import folds


class FeaturePartitionedCox(Surviving):
    """Cox's proportional hazards model, with its columns split among agents that talk only to their neighbours.

    It minimizes the negative log partial likelihood over the sum of the weights, plus ``alpha`` times the sum of the
    agents' penalties. There is no intercept.

    Parameters
    ----------
    penalty : str, penalty object, callable or None, default="l2"
        See :mod:`fdadmm.penalties`. A list or a dict gives one for each agent.
    alpha : float, default=0.001
        Multiplies the penalties.
    ties : "efron" or "breslow", default="efron"
        The rule for events at the same time.
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The logarithms of the hazard ratios.
    baseline_hazard_ : Polars frame
        For each ``stratum``, if there are any, and each ``time`` of an event: the ``cumulative_hazard`` of a row whose
        prediction is 0, and its ``log_cumulative_hazard``, which does not overflow.
    event_times_ : ndarray
        The distinct times of the events, in rising order.
    {attributes}

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(500, 4))
    >>> time = np.random.default_rng(1).exponential(np.exp(-X[:, 0]))
    >>> y = np.rec.fromarrays([time < 2, np.minimum(time, 2)], names="event,time")
    >>> round(FeaturePartitionedCox(partition=2).fit(X, y).score(X, y), 1)
    0.7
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
    ) -> None:
        self._keep(locals())

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        strata: Any = None,
        entry: ArrayLike | None = None,
    ) -> "FeaturePartitionedCox":
        """Fit the model.

        Parameters
        ----------
        X : array, sparse matrix, pandas or Polars frame, or a dict of these by agent name
        y : frame or structured array
            A frame with the columns ``event`` and ``time``, or scikit-survival's array of a boolean event and a time.
            An event is 1 or 0, true or false, or yes or no.
        sample_weight : array-like of shape (n_samples,), default=None
            As in R's ``coxph``. With Breslow's ties, a weight of 3 counts as three copies of the row.
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor.
        strata : array-like of shape (n_samples,), default=None
            Each stratum has a baseline hazard of its own.
        entry : array-like of shape (n_samples,), default=None
            A row is at risk after its entry, up to its time.

        Returns
        -------
        self
        """
        return self._fit(self._read(X, y, sample_weight, offset, strata, entry))


class FeaturePartitionedCoxCV(Surviving, CrossValidating):
    """A :class:`FeaturePartitionedCox` that chooses ``alpha`` by cross-validation, stratified by the event.

    Parameters
    ----------
    alphas : int or array-like, default=20
    scoring : callable or None, default=None
        None is what the held-out rows add to the log partial likelihood of the training rows, over their weight. A
        callable takes the model, X and a structured y, and is not given strata or entries.
    eps, cv, l1_ratio
        As in :class:`FeaturePartitionedRegressorCV`.
    penalty, ties, partition, graph, label_holder, rho, bcd_iter, accelerate, tol, max_iter
        As in :class:`FeaturePartitionedCox`.
    solver, n_jobs, verbose, callback, random_state
        As there, too.

    Attributes
    ----------
    alpha_, l1_ratio_, alphas_, scores_, coef_path_
        As in :class:`FeaturePartitionedRegressorCV`.
    coef_, baseline_hazard_, event_times_
        The model at ``alpha_``.
    {attributes}
    """

    def __init__(
        self,
        penalty: Any = "l2",
        *,
        alphas: int | ArrayLike = 20,
        eps: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        ties: str = "efron",
        l1_ratio: float | ArrayLike = 0.5,
        partition: Any = None,
        graph: Any = "complete",
        label_holder: Hashable | None = None,
        solver: str = "auto",
        rho: float | str = "auto",
        bcd_iter: int | str = "auto",
        accelerate: bool = True,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        n_jobs: int | None = None,
        verbose: int = 0,
        callback: Callable[[Round], object] | None = None,
        random_state: Any = None,
    ) -> None:
        self._keep(locals())

    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        groups: Any = None,
        offset: ArrayLike | None = None,
        *,
        strata: Any = None,
        entry: ArrayLike | None = None,
    ) -> "FeaturePartitionedCoxCV":
        """Choose alpha, and fit the model on all rows.

        It takes the arguments of :meth:`FeaturePartitionedCox.fit`, and ``groups``, each of which stays in one fold.
        """
        return self._choose(X, self._read(X, y, sample_weight, offset, strata, entry, groups=groups), groups)

    def _splits(self, data: Data, groups: Any) -> list[tuple[Indices, Indices]]:
        events = data.y["event"]
        splits = folds.split(self.cv, events, data.weights, groups, stratified=True)
        counted = events if data.weights is None else events & (data.weights > 0)
        splits = [(train, test) for train, test in splits if counted[train].any()]
        if not (with_events := [(train, test) for train, test in splits if counted[test].any()]):
            raise ValueError("no fold has events in both its training and its held-out rows: use fewer folds")
        # Censored rows add to the likelihood, but a scorer sees the held-out rows alone.
        return splits if self.scoring is None else with_events
