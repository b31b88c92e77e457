"""The regressor."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import check_consistent_length

from fdadmm import losses
from fdadmm._engine.options import MAX_ITER, TOL
from fdadmm._engine.results import Round
from fdadmm._estimators.base import Data, Estimator
from fdadmm._problem.blocks import as_vector
from fdadmm._problem.checks import Floats
from fdadmm._problem.response import Response


class Regressing(RegressorMixin, Estimator):
    """The targets and the predictions of a regressor."""

    def _responses(
        self, y: Any, weights: Floats | None, offset: Floats | None, rows: int
    ) -> tuple[list[Response], Any]:
        return [Response(as_vector("y", y, rows), weights, offset)], None

    def _set_model(self, coefficients: Floats, intercepts: Floats, data: Data) -> None:
        self.coef_, self.intercept_ = coefficients[0], float(intercepts[0])

    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """Return the R² of the predictions, under any loss. It warns if only the fit had an offset."""
        from sklearn.metrics import r2_score

        self._warn_of_missing_offset(offset)
        with np.errstate(over="ignore"):
            predictions = np.asarray(self.predict(X, offset))
        if sample_weight is not None:
            # The prediction of a row without weight may be infinite.
            check_consistent_length(predictions, weights := np.asarray(sample_weight))
            predictions = np.where(weights.ravel() == 0, 0.0, predictions)
        return float(r2_score(y, predictions, sample_weight=sample_weight))

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Predict the target.

        Parameters
        ----------
        X : array, sparse matrix, pandas or Polars frame, or a dict of these by agent name
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor. Without it, a model that had an exposure predicts rates.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._predicted(X, offset, losses._resolve(self.loss)._mean)


class FeaturePartitionedRegressor(Regressing):
    """A linear regression whose columns are split among agents that talk only to their neighbours.

    It minimizes the weighted mean of the loss over the rows, plus ``alpha`` times the sum of the agents' penalties.
    The defaults solve the problem of :class:`sklearn.linear_model.ElasticNet`.

    Parameters
    ----------
    loss : str, loss object or callable, default="squared_error"
        See :mod:`fdadmm.losses`.
    penalty : str, penalty object, callable or None, default="elasticnet"
        See :mod:`fdadmm.penalties`. A list or a dict gives one for each agent.
    alpha : float, default=1.0
        Multiplies the penalties.
    {parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, scaled=False)
    >>> model = FeaturePartitionedRegressor(alpha=0.1, partition=4, graph="ring").fit(X, y)
    >>> round(model.score(X, y), 2)
    0.51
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
    ) -> None:
        self._keep(locals())
