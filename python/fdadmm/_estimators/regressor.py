"""The regressor."""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_consistent_length
from sklearn.utils.validation import check_is_fitted

from fdadmm import losses, penalties
from fdadmm._engine.options import MAX_ITER, TOL, Problem
from fdadmm._engine.results import Round
from fdadmm._estimators.base import Data, Estimator
from fdadmm._estimators.gap import dual_gap
from fdadmm._problem.blocks import Blocks, as_vector
from fdadmm._problem.checks import Floats, flag
from fdadmm._problem.partition import Layout
from fdadmm._problem.response import Response

if TYPE_CHECKING:
    from fdadmm._core import _Outcome, _Pooled, _Spec


class Regressing(RegressorMixin, Estimator):
    """The targets and the predictions of a regressor."""

    positive = False
    #: One for each target, unless the fit has none.
    _gaps: "Floats | None" = None

    def _targets(self, y: Any) -> Any:
        if sparse.issparse(y):
            raise ValueError("y is sparse: give it as a dense array, with y.toarray()")
        if (y := np.asarray(y)).ndim != 2 or y.shape[1] < 2:
            return super()._targets(y)
        if not self.__sklearn_tags__().target_tags.multi_output:
            raise ValueError(
                f"y should be a 1d array, but has {y.shape[1]} columns: choose alpha for one target at a time, as "
                "sklearn.multioutput.MultiOutputRegressor does"
            )
        return y

    def _responses(
        self, y: Any, weights: Floats | None, offset: Floats | None, rows: int
    ) -> tuple[list[Response], Any]:
        columns = {"y": y} if y.ndim == 1 else {f"column {at} of y": own for at, own in enumerate(y.T.copy())}
        return [Response(as_vector(name, own, rows), weights, offset) for name, own in columns.items()], None

    def _terms(self, layout: Layout, l1_ratio: float) -> "Callable[[float], list[list[_Spec]]]":
        terms = super()._terms(layout, l1_ratio)
        if not flag("positive", self.positive):
            return terms
        bounds = penalties._resolve(penalties.NonNegative(), layout, l1_ratio)(1)
        return lambda alpha: [own + more for own, more in zip(terms(alpha), bounds, strict=True)]

    def _set_model(self, coefficients: Floats, intercepts: Floats, data: Data) -> None:
        self.coef_, self.intercept_ = (
            (coefficients, intercepts) if len(intercepts) > 1 else (coefficients[0], float(intercepts[0]))
        )

    def _certify(
        self,
        blocks: Blocks,
        problems: Sequence[Problem],
        outcomes: "Sequence[_Outcome]",
        factors: "Sequence[_Pooled | None]",
    ) -> None:
        gaps = [dual_gap(blocks, *own) for own in zip(problems, outcomes, factors, strict=True)]
        self._gaps = None if None in gaps else np.array(gaps)

    @property
    def sparse_coef_(self) -> sparse.csr_matrix:
        check_is_fitted(self)
        return sparse.csr_matrix(self.coef_)

    @property
    def dual_gap_(self) -> "float | Floats":
        check_is_fitted(self)
        if self._gaps is None:
            raise AttributeError(
                "dual_gap_ needs the squared loss with no other penalties than L1, L2 and bounds, and a fit in one "
                "process. On Dask, and for a model that was pickled without it, see converged_ and history_"
            )
        return self._gaps if len(self._gaps) > 1 else float(self._gaps[0])

    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """Return the R² of the predictions, under any loss. It warns if only the fit had an offset."""
        from sklearn.metrics import r2_score

        self._warn_before_scoring(X, y, sample_weight, offset)
        with np.errstate(over="ignore"):
            predictions = np.asarray(self.predict(X, offset))
        if sample_weight is not None:
            # The prediction of a row without weight may be infinite.
            check_consistent_length(predictions, weights := np.asarray(sample_weight))
            predictions = np.where(weights.ravel() == 0, 0.0, predictions.T).T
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
        ndarray of shape (n_samples,) or (n_samples, n_targets)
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
    positive : bool, default=False
        Keep every coefficient at or above 0, by adding ``NonNegative()`` to each agent's penalty.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    dispersion_ : float or ndarray of shape (n_targets,)
        That of the negative binomial loss.
    sparse_coef_ : sparse matrix of shape (1, n_features) or (n_targets, n_features)
    dual_gap_ : float or ndarray of shape (n_targets,)
        An upper bound on how far the objective is above its optimum, for the squared loss with L1, L2 and bounds.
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
        positive: bool = False,
    ) -> None:
        self._keep(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
