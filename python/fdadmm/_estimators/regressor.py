"""The regressor."""

from collections.abc import Callable, Hashable
from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from fdadmm import losses
from fdadmm._engine.options import MAX_ITER, TOL
from fdadmm._engine.results import Round
from fdadmm._estimators.base import Estimator, Target
from fdadmm._problem.blocks import as_vector, as_weights
from fdadmm._problem.checks import Floats


class Regressing(RegressorMixin, Estimator):
    """The targets and the predictions of a regressor."""

    def _targets(self, y: Any, weights: Floats | None, rows: int) -> list[Target]:
        return [(as_vector("y", y, rows), weights)]

    def _set_model(self, coefficients: Floats, intercepts: Floats) -> None:
        self.coef_, self.intercept_ = coefficients[0], float(intercepts[0])

    def predict(self, X: Any) -> Floats:
        """Predict the target.

        Parameters
        ----------
        X : array, sparse matrix, pandas or Polars frame, or a dict of these by agent name

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._predicted(X, losses._resolve(self.loss)._mean)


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

    alpha: float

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

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> "FeaturePartitionedRegressor":
        """Fit the model.

        Parameters
        ----------
        X : array, sparse matrix, pandas or Polars frame, or a dict of these by agent name
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 3 counts as three copies of the row.

        Returns
        -------
        self
        """
        blocks, y = self._read(X, y, sample_weight)
        targets = self._targets(y, as_weights(sample_weight, blocks.rows), blocks.rows)
        self._set_model(*self._fit(blocks, targets, self.alpha))
        return self
