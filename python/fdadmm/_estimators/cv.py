"""The estimators that choose alpha by cross-validation."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from fdadmm import losses
from fdadmm._engine.options import MAX_ITER, TOL
from fdadmm._engine.results import Round
from fdadmm._estimators.classifier import Classifying
from fdadmm._estimators.path import CrossValidating
from fdadmm._estimators.regressor import Regressing
from fdadmm._problem.checks import Floats


class FeaturePartitionedRegressorCV(Regressing, CrossValidating):
    """A :class:`FeaturePartitionedRegressor` that chooses ``alpha`` by cross-validation.

    Each fold runs down the path of alphas, and each fit starts where the last one ended. The defaults choose the alpha
    of :class:`sklearn.linear_model.ElasticNetCV`.

    Parameters
    ----------
    alphas : int or array-like, default=100
        The alphas, or how many to take from the automatic grid.
    eps : float, default=1e-3
        The grid runs from the alpha that makes every penalized coefficient zero, with the free ones fitted and the
        constraints met, down to ``eps`` times that. A ridge has no such alpha, and gets twice as many decades.
    cv : int, splitter or iterable of splits, default=None
        As in scikit-learn. None is 5 folds. With None or a number, each of ``fit``'s ``groups`` stays in one fold.
    scoring : str, callable or None, default=None
        As in scikit-learn. None is the negative mean loss on the held-out rows.
    l1_ratio : float or list of float, default=0.5
        Each of a list gets its own path, and ``alphas_`` and ``scores_`` a first axis for them.
    loss, penalty, partition, graph, label_holder, fit_intercept, rho, bcd_iter, accelerate, tol, max_iter
        As in :class:`FeaturePartitionedRegressor`.
    solver, precompute, n_jobs, verbose, callback, random_state, positive
        As there, too.

    Attributes
    ----------
    alpha_, l1_ratio_ : float
        The pair with the best mean score.
    alphas_ : ndarray of shape (n_alphas,)
        In falling order.
    scores_ : ndarray of shape (n_alphas, n_folds)
        Higher is better.
    mse_path_ : ndarray of shape (n_alphas, n_folds)
        For the squared loss, the mean squared error on each fold's held-out rows. Axes of length 1 are dropped.
    coef_path_ : ndarray of shape (n_alphas, n_features)
    intercept_path_ : ndarray of shape (n_alphas,)
        The model at each alpha of ``l1_ratio_``, fitted on all rows.
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
        The model at ``alpha_``, which ``n_iter_`` and ``history_`` describe. ``converged_`` covers all fits.
    dispersion_, sparse_coef_, dual_gap_
        As in :class:`FeaturePartitionedRegressor`.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> model = FeaturePartitionedRegressorCV(penalty="l1").fit(*load_diabetes(return_X_y=True))
    >>> round(model.alpha_, 4)
    0.0038
    """

    def __init__(
        self,
        loss: Any = "squared_error",
        penalty: Any = "elasticnet",
        *,
        alphas: int | ArrayLike = 100,
        eps: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        l1_ratio: float | ArrayLike = 0.5,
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
        precompute: bool | str = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
        callback: Callable[[Round], object] | None = None,
        random_state: Any = None,
        positive: bool = False,
    ) -> None:
        self._keep(locals())

    @property
    def mse_path_(self) -> Floats:
        check_is_fitted(self)
        loss = losses._resolve(self.loss)
        # A model that was pickled without the folds' losses has them as its scores, unless those are of another kind.
        found = vars(self).get("_fold_losses", None if self.scoring else -self.scores_)
        if found is None or not isinstance(loss, losses.SquaredError | losses.SumSquares):
            raise AttributeError("mse_path_ needs a fit with the squared loss: see scores_")
        return np.asarray(found * (2 if isinstance(loss, losses.SquaredError) else 1)).squeeze()


class FeaturePartitionedClassifierCV(Classifying, CrossValidating):
    """A :class:`FeaturePartitionedClassifier` that chooses ``alpha`` by stratified cross-validation.

    All classes get the same alpha.

    Parameters
    ----------
    alphas : int or array-like, default=20
    eps, cv, scoring, l1_ratio
        As in :class:`FeaturePartitionedRegressorCV`.
    loss, penalty, partition, graph, label_holder, fit_intercept, rho, bcd_iter, accelerate, tol, max_iter
        As in :class:`FeaturePartitionedClassifier`.
    solver, precompute, n_jobs, verbose, callback, random_state, class_weight
        As there, too.

    Attributes
    ----------
    alpha_, l1_ratio_, alphas_, scores_
        As in :class:`FeaturePartitionedRegressorCV`.
    coef_path_ : ndarray of shape (n_alphas, 1, n_features) or (n_alphas, n_classes, n_features)
    intercept_path_ : ndarray of shape (n_alphas, 1) or (n_alphas, n_classes)
    classes_, coef_, intercept_
        The model at ``alpha_``.
    {attributes}
    """

    def __init__(
        self,
        loss: Any = "log_loss",
        penalty: Any = "l2",
        *,
        alphas: int | ArrayLike = 20,
        eps: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        l1_ratio: float | ArrayLike = 0.5,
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
        precompute: bool | str = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
        callback: Callable[[Round], object] | None = None,
        random_state: Any = None,
        class_weight: Any = None,
    ) -> None:
        self._keep(locals())
