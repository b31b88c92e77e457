"""What the estimators have in common."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from fdadmm import losses, penalties
from fdadmm._engine import process
from fdadmm._engine.convergence import warn_unless_converged
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.pooling import pool
from fdadmm._engine.results import make_history, solutions
from fdadmm._estimators import docstrings, pickles
from fdadmm._estimators.inferring import Analysed
from fdadmm._problem import checks
from fdadmm._problem.blocks import (
    Blocks,
    as_matrix,
    as_offset,
    as_weights,
    column_names,
    is_dict,
    require_same_index,
    warn_of_other_order,
)
from fdadmm._problem.checks import Floats, Indices
from fdadmm._problem.named_blocks import unwrapped
from fdadmm._problem.partition import Layout, read_partition
from fdadmm._problem.response import ONE_SCORE, Response
from fdadmm._stats import inference
from fdadmm._stats.summary import Summary
from fdadmm._stats.variance import Variance, as_clusters

if TYPE_CHECKING:
    import polars as pl

    from fdadmm._core import _Outcome, _Pooled, _Spec

_Result = TypeVar("_Result")
_Self = TypeVar("_Self", bound="Estimator")


@dataclass(frozen=True)
class Data:
    """The checked arguments of ``fit``."""

    blocks: Blocks
    #: Of any type, as it was given.
    y: Any
    weights: Floats | None
    #: One for each problem, and the classes if there are any.
    responses: list[Response]
    classes: Any

    @property
    def has_offset(self) -> bool:
        return (offset := self.responses[0].offset) is not None and bool(offset.any())


class Estimator(BaseEstimator):
    """Reads the data and the parameters, runs the fits and keeps their outcome."""

    loss: Any
    penalty: Any
    alpha: float
    l1_ratio: Any
    partition: Any
    fit_intercept: bool
    warm_start: bool
    coef_: Floats
    intercept_: Any
    dispersion_: Any
    _layout: Layout
    _classifies = False
    _in_process = True
    #: That of the rows which a scorer is about to have predicted.
    _offset: Floats | None = None
    _fitted_with_offset = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__doc__:
            cls.__doc__ = docstrings.completed(cls.__doc__, inspect.signature(cls.__init__).parameters)

    def _keep(self, parameters: dict[str, Any]) -> None:
        """Store a constructor's arguments as they are."""
        for name, value in parameters.items():
            if name not in ("self", "__class__"):
                setattr(self, name, value)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __getstate__(self) -> dict[str, Any]:
        return pickles.stamped(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(pickles.migrated(state))

    def fit(
        self: _Self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> _Self:
        """Fit the model.

        Parameters
        ----------
        X : array, sparse matrix, pandas or Polars frame, or a dict of these by agent name
        y : array-like of shape (n_samples,)
            A classifier's labels may have any type. A regressor also takes the shape (n_samples, n_targets), and fits
            one model for each column.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 3 counts as three copies of the row.
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor. For an exposure, give its logarithm.

        Returns
        -------
        self
        """
        return self._fit(self._read(X, y, sample_weight, offset))

    def _fit(self: _Self, data: Data) -> _Self:
        layout = data.blocks.layout
        options = Options.read(layout, vars(self))
        problems = self._problems(layout, data.responses, [checks.number("alpha", self.alpha)], self.l1_ratio)
        options = options.settled(data.blocks, problems[0], in_process=self._in_process)
        outcomes = self._run(data.blocks, problems, options, self._starts(layout, problems))
        warn_unless_converged(outcomes, options, problems[0], data.blocks if self._in_process else None)
        self._resume = problems[0].loss[0], options.graph, [(outcome["steps"], outcome["dual"]) for outcome in outcomes]
        self._record(layout, options, outcomes)
        self._set_model(*solutions(layout, outcomes), data)
        self._complete(data, None, outcomes)
        self._fitted_with_offset = data.has_offset
        return self

    def inference(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        robust: bool = False,
        cluster: ArrayLike | None = None,
        sampling_weights: bool = False,
        level: float = 0.95,
    ) -> "pl.DataFrame":
        """Return standard errors, tests and intervals for a fit without a penalty.

        The loss must be the squared, logistic, Poisson, negative binomial, Gamma or Tweedie one.

        Parameters
        ----------
        X, y, sample_weight, offset
            Those of the fit.
        robust : bool, default=False
            Use the HC0 sandwich, which does not trust the loss's variance.
        cluster : array-like of shape (n_samples,), default=None
            Rows with the same value belong together, and the sandwich sums over them.
        sampling_weights : bool, default=False
            The weights are sampling or propensity weights, and not counts of copies. This also uses a sandwich.
        level : float, default=0.95
            That of the intervals.

        Returns
        -------
        Polars frame
            ``agent``, ``feature``, ``coef``, ``std_error``, ``statistic``, ``p_value``, ``lower`` and ``upper``. The
            intercept is its first row.
        """
        return self._inferred(X, (y, sample_weight, offset), locals()).table(level)

    def summary(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        robust: bool = False,
        cluster: ArrayLike | None = None,
        sampling_weights: bool = False,
        level: float = 0.95,
        terms: Mapping[str, Any] | None = None,
    ) -> Summary:
        """Return the table of :meth:`inference` with the counts, joint tests, log-likelihood, AIC and BIC.

        Parameters
        ----------
        X, y, sample_weight, offset, robust, cluster, sampling_weights, level
            As in :meth:`inference`.
        terms : dict or None, default=None
            By name, the columns to test together. None finds columns of categories by their names, such as
            ``region_north`` and ``region_south``. Each agent's block is tested in any case.

        Returns
        -------
        Summary
            It prints as text and in a notebook. It has the frames ``coefficients`` and ``tests``, and ``rows``,
            ``events``, ``clusters``, ``log_likelihood``, ``aic`` and ``bic``.
        """
        return self._inferred(X, (y, sample_weight, offset), locals()).summary(level, terms)

    def _inferred(self, X: Any, vectors: Sequence[Any], given: Mapping[str, Any]) -> Analysed:
        """`given` has the keywords that choose the standard errors."""
        check_is_fitted(self)
        layout, loss, (alpha, l1_ratio) = self._layout, losses._resolve(self.loss), self._strength()
        inference.require_free(loss, self._terms(layout, l1_ratio)(alpha), "penalty=None")
        if getattr(self, "class_weight", None) is not None:
            raise ValueError("standard errors would mislead under class weights, which are no counts of rows")
        if len(coefficients := np.atleast_2d(self.coef_)) > 1:
            needed = "two classes" if self._classifies else "one target"
            raise ValueError(f"standard errors need {needed}, and there are {len(coefficients)}")
        if not self.converged_:
            raise ValueError("standard errors need a fit that has converged, and this one has not")
        data, intercept = self._data(self._fitted_blocks(X, *vectors), *vectors), float(np.ravel(self._intercept)[0])
        (problem,) = self._problems(layout, data.responses, [0.0], l1_ratio)
        flags = {name: checks.flag(name, given.get(name, False)) for name in ("robust", "sampling_weights")}
        variance, clusters = Variance(**flags, cluster=given.get("cluster") is not None), None
        if variance.sampling_weights and data.weights is None:
            raise ValueError("sampling_weights=True describes the weights, and there are none: give sample_weight")
        if variance.cluster:
            require_same_index({"the target": vectors[0], "cluster": given["cluster"]})
            clusters = as_clusters(given["cluster"], data.blocks.rows)
        if estimated := loss._estimates_dispersion:
            loss = losses.NegativeBinomial(self.dispersion_)._canonical()
        model = coefficients[0], intercept
        analysis = inference.Analysis(data.blocks, problem, loss, model, variance, clusters, Exchange())
        return Analysed(analysis, data.blocks, data.responses[0], intercept, estimated)

    def _strength(self) -> tuple[float, float]:
        """The fitted model's alpha and L1 share."""
        return self.alpha, self.l1_ratio

    @property
    def _intercept(self) -> Any:
        return getattr(self, "intercept_", 0.0)

    def _read(self, X: Any, *vectors: Any, groups: Any = None) -> Data:
        """The vectors are the first few of `VECTORS`."""
        if vectors[0] is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        if is_dict(X := unwrapped(X)) and self.partition is not None:
            raise ValueError("X is a dict of blocks, which is a partition already: leave partition at None")
        data = self._load(X, *vectors)
        warn_of_other_order(X, *vectors, groups=groups)
        return data

    def _load(self, X: Any, *vectors: Any) -> Data:
        if is_dict(X):
            blocks = Blocks.from_mapping(X, *vectors)
        else:
            matrix = as_matrix(X, "X", self)
            blocks = Blocks.cut(matrix, read_partition(self.partition, matrix.shape[1], column_names(X)))
        return self._data(blocks, *vectors)

    def _data(self, blocks: Blocks, *vectors: Any) -> Data:
        y, sample_weight, offset = vectors
        if np.ma.is_masked(y):
            raise ValueError("y has masked (missing) values: drop those rows")
        y, weights = self._targets(y), as_weights(sample_weight, blocks.rows)
        return Data(blocks, y, weights, *self._responses(y, weights, as_offset(offset, blocks.rows), blocks.rows))

    def _targets(self, y: Any) -> Any:
        y = np.asarray(y)
        return y if y.ndim == 1 and y.dtype.kind in "biuf" else column_or_1d(y, warn=True)

    def _responses(
        self, y: Any, weights: Floats | None, offset: Floats | None, rows: int
    ) -> tuple[list[Response], Any]:
        raise NotImplementedError

    def _set_model(self, coefficients: Floats, intercepts: Floats, data: Data) -> None:
        """Keep one row of coefficients and one intercept for each score."""
        raise NotImplementedError

    def _complete(self, data: Data, rows: Indices | None, outcomes: "Sequence[_Outcome]") -> None:
        """Keep what follows from the model and the rows that it was fitted on, where None is all."""

    def _terms(self, layout: Layout, l1_ratio: float) -> "Callable[[float], list[list[_Spec]]]":
        """Each agent's penalty, as a function of alpha."""
        return penalties._resolve(self.penalty, layout, l1_ratio)

    def _problems(self, layout: Layout, responses: Sequence[Response], alphas: Any, l1_ratio: float) -> list[Problem]:
        terms = self._terms(layout, checks.number("l1_ratio", l1_ratio, 0, 1))
        stages, intercept = [terms(alpha) for alpha in alphas], checks.flag("fit_intercept", self.fit_intercept)
        loss = losses._resolve(self.loss)
        pose = partial(loss._spec, classifying=self._classifies)
        return [Problem.of(own, pose, stages, intercept, alphas) for own in responses]

    def _run(self, blocks: Blocks, problems: list[Problem], options: Options, starts: list[Any]) -> "list[_Outcome]":
        factors = pool(blocks, problems, options)
        outcomes = [
            process.run(blocks, problem, options, warm=warm, keep=self.warm_start, pooled=factor)[-1]
            for problem, warm, factor in zip(problems, starts, factors, strict=True)
        ]
        self._certify(blocks, problems, outcomes, factors)
        return outcomes

    def _certify(
        self,
        blocks: Blocks,
        problems: Sequence[Problem],
        outcomes: "Sequence[_Outcome]",
        factors: "Sequence[_Pooled | None]",
    ) -> None:
        """Keep whatever shows how near the optimum the outcomes are."""

    def _record(self, layout: Layout, options: Options, outcomes: "Sequence[_Outcome]") -> None:
        """Set the fitted attributes, apart from the model itself."""
        self._layout, self.graph_, self.n_features_in_ = layout, options.graph, layout.width
        self._name_features(layout)
        self.solver_ = "admm" if outcomes[-1]["steps"] else "newton"
        self.n_iter_ = sum(outcome["n_iter"] for outcome in outcomes)
        self.converged_ = all(outcome["status"] == "converged" for outcome in outcomes)
        first, *later = (outcome["history"] for outcome in outcomes)
        joined = {key: np.concatenate([own[key] for own in (first, *later)]) for key in first} if later else first
        self.history_ = make_history(joined)
        given = self.loss.dispersion if isinstance(self.loss, losses.NegativeBinomial) else None
        found = [outcome.get("dispersion", given) for outcome in outcomes]
        if found[0] is None:
            self.__dict__.pop("dispersion_", None)
        else:
            self.dispersion_ = np.array(found) if len(found) > 1 else float(found[0])

    def _starts(self, layout: Layout, problems: Sequence[Problem]) -> list[Any]:
        count, scores, loss = len(problems), problems[0].scores, problems[0].loss[0]
        if not (checks.flag("warm_start", self.warm_start) and hasattr(self, "coef_")):
            return [None] * count
        coefficients = np.atleast_2d(np.asarray(self.coef_, dtype=np.float64))
        if coefficients.shape != (count * scores, layout.width):
            raise ValueError(
                f"warm_start needs the features, targets and classes of the last fit: coef_ has shape "
                f"{coefficients.shape}, and this fit needs {(count * scores, layout.width)}"
            )
        if scores > 1:
            return [([own.ravel() for own in layout.split(coefficients)], 0.0, None, None)]
        old_loss, old_graph, states = getattr(self, "_resume", (None, None, []))
        if old_loss != loss or old_graph is None or old_graph.agents != layout.agents:
            states = [(None, None)] * count
        intercepts = np.broadcast_to(self._intercept, count)
        return [
            (layout.split(x), float(b), *state) for x, b, state in zip(coefficients, intercepts, states, strict=True)
        ]

    def _name_features(self, layout: Layout) -> None:
        pairs = [pair for pair in zip(layout.columns, layout.features, strict=True) if len(pair[0])]
        if all(own and all(isinstance(name, str) for name in own) for _, own in pairs):
            self.feature_names_in_ = np.empty(layout.width, dtype=object)
            for columns, own in pairs:
                self.feature_names_in_[columns] = own
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    @property
    def coef_blocks_(self) -> dict[Any, Floats]:
        check_is_fitted(self)
        return dict(zip(self._layout.agents, self._layout.split(self.coef_), strict=True))

    def _fitted_blocks(self, X: Any, *aligned: Any) -> Blocks:
        """The blocks of data with the columns of the fit."""
        if is_dict(X := unwrapped(X)):
            blocks = Blocks.from_mapping(X, *aligned).matching(self._layout)
        else:
            matrix = as_matrix(X, "X", self)
            validate_data(self, X if column_names(X) else matrix, reset=False, skip_check_array=True)
            blocks = Blocks.cut(matrix, self._layout)
        blocks.require_finite()
        warn_of_other_order(X, *aligned)
        return blocks

    def _require_one_score(self, offset: Any) -> None:
        if offset is not None and self._classifies and len(np.atleast_2d(self.coef_)) > 1:
            raise ValueError(ONE_SCORE)

    def _warn_before_scoring(self, X: Any, y: Any, sample_weight: Any, offset: Any, *more: Any) -> None:
        """The offset's order is left to `predict`."""
        warn_of_other_order(unwrapped(X), y, sample_weight, None, *more)
        if self._fitted_with_offset and offset is None and self._offset is None:
            warnings.warn(
                "The model was fitted with an offset, but is scored without one. Give score the rows' offset, or "
                "offset=0 if they have none. A search passes it on only with scikit-learn's metadata routing, after "
                "set_fit_request(offset=True) and set_score_request(offset=True). The CV estimators always do.",
                stacklevel=3,
            )

    def _predicted(self, X: Any, offset: Any, finish: Callable[[Floats], _Result]) -> _Result:
        """Return ``finish(X @ coef_.T + intercept_ + offset)``, where `finish` treats each row by itself."""
        check_is_fitted(self)
        self._require_one_score(offset)
        blocks = self._fitted_blocks(X, None, None, offset)
        scores = np.asarray(blocks.product(self.coef_) + self._intercept)
        offset = as_offset(self._offset if offset is None else offset, blocks.rows)
        return finish(scores if offset is None else (scores.T + offset).T)
