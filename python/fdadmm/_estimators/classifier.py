"""The classifier."""

from collections.abc import Callable, Hashable, Mapping
from itertools import compress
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
from fdadmm._estimators.base import Data, Estimator
from fdadmm._problem.checks import Floats, Indices, listing, number
from fdadmm._problem.response import ONE_SCORE, Response


def _encode(y: NDArray[Any], rows: int) -> tuple[NDArray[Any], Indices]:
    """Return the classes, and each row's position among them."""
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
    return classes, codes


def class_responses(
    codes: Indices,
    classes: list[Any],
    given: Response,
    class_weight: Any,
    loss: losses.Loss,
    rows: Indices | None = None,
) -> list[Response]:
    """One for the multinomial loss, and else labels of -1 and 1 for each class against the rest.

    `given` has the weights and the offset. Classes are balanced on some `rows`, or on all.
    """
    weights, counted = given.weights, slice(None) if rows is None else rows
    totals = np.bincount(codes[counted], None if weights is None else weights[counted], len(classes))
    if isinstance(class_weight, Mapping):
        if unknown := [label for label in class_weight if label not in classes]:
            raise ValueError(f"class_weight names the unknown classes {listing(unknown)}; y has {listing(classes)}")
        factors = np.array([number("class_weight", class_weight.get(label, 1.0)) for label in classes])
    elif class_weight is None or (isinstance(class_weight, str) and class_weight == "balanced"):
        factors = (
            totals.sum() / (len(classes) * np.where(totals > 0, totals, 1)) if class_weight else np.ones(len(classes))
        )
    else:
        raise ValueError(f'class_weight must be None, "balanced" or a dict; got {class_weight!r}')
    if np.count_nonzero(totals * factors) < 2:
        raise ValueError(
            f"y has only one class with any weight ({listing(compress(classes, totals * factors))}); it needs two"
        )
    if class_weight is not None:
        weights = factors[codes] * (1.0 if weights is None else weights)
    is_joint = isinstance(loss, losses.Multinomial)
    if given.offset is not None and (is_joint or len(classes) > 2):
        raise ValueError(ONE_SCORE)
    if is_joint:
        return [Response(codes.astype(np.float64), weights, None, len(classes))]
    positives = [1] if len(classes) == 2 else range(len(classes))
    return [Response(np.where(codes == code, 1.0, -1.0), weights, given.offset) for code in positives]


def _has_probabilities(model: "Classifying") -> bool:
    loss = losses._BY_NAME.get(model.loss) if isinstance(model.loss, str) else model.loss
    return getattr(loss, "_has_probabilities", False)


class Classifying(ClassifierMixin, Estimator):
    """The targets and the predictions of a classifier."""

    classes_: NDArray[Any]
    class_weight: Any
    _classifies = True

    def _responses(
        self, y: Any, weights: Floats | None, offset: Floats | None, rows: int
    ) -> tuple[list[Response], Any]:
        (classes, codes), loss = _encode(y, rows), losses._resolve(self.loss)
        return class_responses(codes, classes.tolist(), Response(y, weights, offset), self.class_weight, loss), classes

    def _set_model(self, coefficients: Floats, intercepts: Floats, data: Data) -> None:
        self.coef_, self.intercept_, self.classes_ = coefficients, intercepts, data.classes

    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Return each class's score or, for two classes, one score that is positive for ``classes_[1]``."""
        return self._predicted(X, offset, decisions)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> NDArray[Any]:
        """Return the class with the highest score."""
        check_is_fitted(self)
        classes = self.classes_
        return self._predicted(X, offset, lambda scores: classes[winners(decisions(scores))])

    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """Return the accuracy of the predictions. It warns if the fit had an offset and this call has none."""
        from sklearn.metrics import accuracy_score

        self._warn_before_scoring(X, y, sample_weight, offset)
        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Return each class's probability. Only the log loss and the multinomial loss have them."""
        loss = losses._resolve(self.loss)
        return self._predicted(X, offset, lambda scores: probabilities(decisions(scores), loss))

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Return the logarithm of each class's probability."""
        with np.errstate(divide="ignore"):
            logarithms: Floats = np.log(self.predict_proba(X, offset))
        return logarithms


def decisions(scores: Floats) -> Floats:
    """Two classes have one score, or under the multinomial loss two."""
    return scores[:, 0] if scores.shape[1] == 1 else scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores


def winners(scores: Floats) -> Indices:
    return (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)


def probabilities(scores: Floats, loss: losses.Loss) -> Floats:
    if scores.ndim == 1:
        return np.asarray(expit(np.c_[-scores, scores]))
    return np.asarray(softmax(scores if isinstance(loss, losses.Multinomial) else log_expit(scores), axis=1))


class FeaturePartitionedClassifier(Classifying):
    """A linear classifier whose columns are split among agents that talk only to their neighbours.

    It minimizes the weighted mean of the loss over the rows, plus ``alpha`` times the sum of the agents' penalties.
    More than two classes are fitted one against the rest, or jointly with ``loss="multinomial"``.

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
