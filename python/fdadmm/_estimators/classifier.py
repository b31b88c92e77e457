"""The classifier."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from fdadmm import losses
from fdadmm._engine.options import MAX_ITER, TOL
from fdadmm._engine.results import Round
from fdadmm._estimators.base import Estimator, Target
from fdadmm._problem.blocks import as_weights
from fdadmm._problem.checks import Floats, Indices, listing, number


def one_against_rest(
    y: NDArray[Any], weights: Floats | None, class_weight: Any, rows: int
) -> tuple[NDArray[Any], list[Target]]:
    """Return the classes, and labels of -1 and 1 for each problem."""
    if len(y) != rows:
        raise ValueError(f"y has {len(y)} labels, but X has {rows} rows: inconsistent numbers of samples")
    if y.dtype.kind in "fO":
        for row, label in enumerate(y) if y.dtype.kind == "O" else ((np.argmax(~np.isfinite(y)), y.sum()),):
            if label is None or (isinstance(label, float) and not np.isfinite(label)):
                raise ValueError(f"y contains NaN, infinity or a missing label, first in row {row}")
    if (
        y.dtype.kind in "biuf"
        and ((y == (low := y.min())) | (y == (high := y.max()))).all()
        and low % 1 == high % 1 == 0
    ):
        classes, codes = np.unique([low, high]), (y > low).astype(np.intp)
    else:
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
    totals = np.bincount(codes, weights)
    if isinstance(class_weight, Mapping):
        if unknown := [label for label in class_weight if label not in classes.tolist()]:
            raise ValueError(f"class_weight names the unknown classes {listing(unknown)}; y has {listing(classes)}")
        factors = np.array([number("class_weight", class_weight.get(label, 1.0)) for label in classes.tolist()])
    elif class_weight is None or (isinstance(class_weight, str) and class_weight == "balanced"):
        factors = (
            totals.sum() / (len(classes) * np.where(totals > 0, totals, 1)) if class_weight else np.ones(len(classes))
        )
    else:
        raise ValueError(f'class_weight must be None, "balanced" or a dict; got {class_weight!r}')
    if np.count_nonzero(totals * factors) < 2:
        raise ValueError(
            f"y has only one class with any weight ({listing(classes[totals * factors > 0])}); it needs two"
        )
    if class_weight is not None:
        weights = factors[codes] * (1.0 if weights is None else weights)
    positives = [1] if len(classes) == 2 else range(len(classes))
    return classes, [(np.where(codes == code, 1.0, -1.0), weights) for code in positives]


def _has_log_loss(model: "Classifying") -> bool:
    return isinstance(model.loss, losses.LogLoss) or (isinstance(model.loss, str) and model.loss == "log_loss")


class Classifying(ClassifierMixin, Estimator):
    """The targets and the predictions of a classifier."""

    classes_: NDArray[Any]
    class_weight: Any
    _classifies = True

    def _targets(self, y: Any, weights: Floats | None, rows: int) -> list[Target]:
        self._classes, targets = one_against_rest(y, weights, self.class_weight, rows)
        return targets

    def _set_model(self, coefficients: Floats, intercepts: Floats) -> None:
        self.coef_, self.intercept_, self.classes_ = coefficients, intercepts, self._classes

    def decision_function(self, X: Any) -> Floats:
        """Return each class's score or, for two classes, one score that is positive for ``classes_[1]``."""
        return self._predicted(X, decisions)

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the class with the highest score."""
        check_is_fitted(self)
        classes = self.classes_
        return self._predicted(X, lambda scores: classes[winners(decisions(scores))])

    @available_if(_has_log_loss)
    def predict_proba(self, X: Any) -> Floats:
        """Return each class's probability. Only the log loss has them."""
        return self._predicted(X, lambda scores: probabilities(decisions(scores)))

    @available_if(_has_log_loss)
    def predict_log_proba(self, X: Any) -> Floats:
        """Return the logarithm of each class's probability."""
        with np.errstate(divide="ignore"):
            logarithms: Floats = np.log(self.predict_proba(X))
        return logarithms


def decisions(scores: Floats) -> Floats:
    return scores[:, 0] if scores.shape[1] == 1 else scores


def winners(scores: Floats) -> Indices:
    return (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)


def probabilities(scores: Floats) -> Floats:
    return np.asarray(expit(np.c_[-scores, scores]) if scores.ndim == 1 else softmax(log_expit(scores), axis=1))


class FeaturePartitionedClassifier(Classifying):
    """A linear classifier whose columns are split among agents that talk only to their neighbours.

    It minimizes the weighted mean of the loss over the rows, plus ``alpha`` times the sum of the agents' penalties.
    More than two classes are fitted one against the rest.

    Parameters
    ----------
    loss : str, loss object or callable, default="log_loss"
        See :mod:`fdadmm.losses`.
    penalty : str, penalty object, callable or None, default="l2"
        See :mod:`fdadmm.penalties`. A list or a dict gives one for each agent.
    alpha : float, default=1e-3
        Multiplies the penalties.
    {parameters}
    class_weight : dict, "balanced" or None, default=None
        Multiplies the weights of each class's rows.

    Attributes
    ----------
    classes_ : ndarray
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> model = FeaturePartitionedClassifier(partition=4, graph="ring").fit(X, y)
    >>> round(model.score(X, y), 2)
    1.0
    """

    alpha: float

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
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> "FeaturePartitionedClassifier":
        """Fit the model.

        Parameters
        ----------
        X : array, sparse matrix, pandas or Polars frame, or a dict of these by agent name
        y : array-like of shape (n_samples,)
            Labels of any type.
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
