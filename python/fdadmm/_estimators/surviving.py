"""The targets and the results of a Cox model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fdadmm import _core, losses
from fdadmm._engine.options import Problem
from fdadmm._estimators.base import Data, Estimator
from fdadmm._estimators.baseline import Baseline
from fdadmm._problem import survival
from fdadmm._problem.blocks import VECTORS, Blocks, as_offset, as_vector, as_weights, require_same_index
from fdadmm._problem.checks import Floats, Indices, listing
from fdadmm._problem.partition import Layout
from fdadmm._problem.response import Response
from fdadmm._stats import wald
from fdadmm._stats.hazards import Hazards
from fdadmm._stats.summary import Summary

if TYPE_CHECKING:
    import polars as pl

    from fdadmm._core import _Outcome


class Surviving(Estimator):
    ties: str
    #: The solvers centre the columns, which changes no risk.
    fit_intercept = True
    _baseline: Baseline

    @property
    def loss(self) -> losses.Loss:
        return losses._Cox(self.ties)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _data(self, blocks: Blocks, *vectors: Any) -> Data:
        y, sample_weight, offset, strata, entry = vectors
        require_same_index(dict(zip(VECTORS, vectors, strict=True)))
        weights = as_weights(sample_weight, blocks.rows)
        response = survival.read(y, blocks.rows, weights, as_offset(offset, blocks.rows), strata, entry)
        survival.require_events(response)
        assert response.follow_up
        # The form that scikit-survival's measures take.
        outcomes = np.empty(blocks.rows, [("event", bool), ("time", np.float64)])
        outcomes["event"], outcomes["time"] = response.target, response.follow_up.time
        return Data(blocks, outcomes, weights, [response], None)

    def _problems(self, layout: Layout, responses: Sequence[Response], alphas: Any, l1_ratio: float) -> list[Problem]:
        problems = super()._problems(layout, responses, alphas, l1_ratio)
        return [own.among(own.loss[1]["sets"].members()) for own in problems]

    def _set_model(self, coefficients: Floats, intercepts: Floats, data: Data) -> None:
        self.coef_ = coefficients[0]

    def _complete(self, data: Data, rows: Indices | None, outcomes: "Sequence[_Outcome]") -> None:
        (response,), linear = data.responses, self._linear(data, outcomes[0])
        own = (response, linear) if rows is None else (response.take(rows), linear[rows])
        self._baseline = Baseline.of(self.loss, *own)

    def _linear(self, data: Data, outcome: "_Outcome") -> Floats:
        with np.errstate(over="ignore"):  # a row in no risk set may have any values
            return data.blocks.product(self.coef_)

    @property
    def baseline_hazard_(self) -> "pl.DataFrame":
        check_is_fitted(self)
        return self._baseline.table()

    @property
    def event_times_(self) -> Floats:
        check_is_fitted(self)
        return np.unique(np.concatenate(self._baseline.times))

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Return the linear predictor ``X @ coef_ + offset``. A higher one means a higher risk."""
        return self._predicted(X, offset, self.loss._mean)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        strata: Any = None,
        entry: ArrayLike | None = None,
    ) -> float:
        """Return Harrell's concordance, from 0 to 1. Guessing gives 0.5.

        It compares each event with the rows of its stratum that are at risk then and outlive it, and is the share of
        those pairs in which the event has the higher prediction. Equal predictions count half.
        """
        self._warn_before_scoring(X, y, sample_weight, offset, strata, entry)
        linear = np.asarray(self.predict(X, offset))
        require_same_index(dict(zip(VECTORS, (y, sample_weight, offset, strata, entry), strict=True)))
        response = survival.read(y, len(linear), as_weights(sample_weight, len(linear)), None, strata, entry)
        if np.isnan(
            found := _core.concordance(self.loss._posed(response), as_vector("the prediction", linear, len(linear)))
        ):
            raise ValueError("there is no concordance, as these rows have no events that another row outlives")
        return found

    def predict_survival_function(
        self, X: Any, times: ArrayLike | None = None, strata: Any = None, offset: ArrayLike | None = None
    ) -> Floats:
        """Return each row's probability of having had no event by each time.

        Parameters
        ----------
        X : array, sparse matrix, pandas or Polars frame, or a dict of these by agent name
        times : array-like or None, default=None
            None is ``event_times_``. A curve stays level after the last event of its stratum.
        strata : array-like of shape (n_samples,), default=None
            Needed if the fit had strata. One value stands for all rows.
        offset : array-like of shape (n_samples,), default=None

        Returns
        -------
        ndarray of shape (n_samples, n_times)
        """
        linear, names = np.asarray(self.predict(X, offset)), self._baseline.names
        at = self.event_times_ if times is None else survival.as_times("times", np.atleast_1d(times), np.size(times))
        if (strata is not None) != bool(names):
            fitted = f"with the strata {listing(names)}: give each row's" if names else "without strata: leave out the"
            raise ValueError(f"the model was fitted {fitted} strata")
        codes, given = survival.as_strata(0 if strata is None else strata, len(linear))
        places = {name: place for place, name in enumerate(names or [0])}
        if unknown := [name for name in given if name not in places]:
            raise ValueError(
                f"there is no baseline hazard for the unknown stratum {listing(unknown)}: the fit had {listing(names)}"
            )
        return self._baseline.survival(linear, np.array([places[name] for name in given])[codes.astype(np.intp)], at)

    def inference(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        strata: Any = None,
        entry: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        robust: bool = False,
        cluster: ArrayLike | None = None,
        sampling_weights: bool = False,
        level: float = 0.95,
    ) -> "pl.DataFrame":
        """Return standard errors, tests and intervals for a fit without a penalty.

        Parameters
        ----------
        X, y, strata, entry, sample_weight, offset
            Those of the fit.
        robust : bool, default=False
            Use Lin and Wei's sandwich. It takes weights as sampling weights, and each row as one subject.
        cluster : array-like of shape (n_samples,), default=None
            Rows with the same value belong together, and that sandwich sums over them.
        sampling_weights : bool, default=False
            The same as ``robust``, for a fit with weights.
        level : float, default=0.95
            That of the intervals.

        Returns
        -------
        Polars frame
            ``agent``, ``feature``, ``coef``, ``std_error``, ``statistic``, ``p_value``, ``lower`` and ``upper``.
        """
        return self._inferred(X, (y, sample_weight, offset, strata, entry), locals()).table(level)

    def summary(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        strata: Any = None,
        entry: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        robust: bool = False,
        cluster: ArrayLike | None = None,
        sampling_weights: bool = False,
        level: float = 0.95,
        terms: Mapping[str, Any] | None = None,
    ) -> Summary:
        """Return the table of :meth:`inference` with the counts, joint tests, partial log-likelihood, AIC and BIC.

        It takes the arguments of that method. ``terms`` and the result are as in
        :meth:`FeaturePartitionedRegressor.summary`.
        """
        return self._inferred(X, (y, sample_weight, offset, strata, entry), locals()).summary(level, terms)

    def check_hazards(
        self,
        X: Any,
        y: Any,
        strata: Any = None,
        entry: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        transform: str = "km",
        terms: Mapping[str, Any] | None = None,
    ) -> "pl.DataFrame":
        """Test whether the hazard ratios of a fit without a penalty stay the same over time, as R's ``cox.zph`` does.

        Parameters
        ----------
        X, y, strata, entry, sample_weight, offset
            Those of the fit.
        transform : "km", "rank", "identity" or "log", default="km"
            The scale of time along which a change is looked for. ``"km"`` is the Kaplan-Meier curve.
        terms : dict or None, default=None
            By name, columns to test together.

        Returns
        -------
        Polars frame
            ``agent``, ``feature``, ``df``, ``statistic``, ``p_value`` and ``test`` for each column. The last row has no
            agent and no feature, and tests all columns. A small p value speaks against proportional hazards.
        """
        own = self._inferred(X, (y, sample_weight, offset, strata, entry), {})
        grouped = wald.read_terms({} if terms is None else terms, self._layout)
        return wald.table(Hazards(own.analysis, own.response).tests(grouped, transform))

    def hazard_residuals(
        self,
        X: Any,
        y: Any,
        strata: Any = None,
        entry: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> "pl.DataFrame":
        """Return the scaled Schoenfeld residuals, which :func:`fdadmm.plot.hazard_residuals` draws.

        Returns
        -------
        Polars frame
            ``agent``, ``feature``, ``time``, ``residual`` and ``coef``, for each column and event. The mean of the
            residuals around a time is about the coefficient at that time.
        """
        own = self._inferred(X, (y, sample_weight, offset, strata, entry), {})
        return Hazards(own.analysis, own.response).residuals().table()

    def hazard_ratios(
        self, X: Any, y: Any, strata: Any = None, entry: ArrayLike | None = None, **options: Any
    ) -> "pl.DataFrame":
        """Return the factor by which one more unit of each feature multiplies the hazard.

        It takes the arguments of :meth:`inference`.

        Returns
        -------
        Polars frame
            ``agent``, ``feature``, ``ratio``, its interval's ``lower`` and ``upper`` end, and ``p_value``.
        """
        table = self.inference(X, y, strata, entry, **options).rename({"coef": "ratio"})
        ratio, lower, upper = (table[name].exp() for name in ("ratio", "lower", "upper"))
        if options.get("sample_weight") is not None and (ratio.is_finite() & upper.is_infinite()).any():
            raise ValueError(
                "the interval of a hazard ratio is too wide for a number to hold. A weight counts as that many rows, "
                "so rescale weights that are tiny, or give robust=True. inference() has the intervals' logarithms"
            )
        return table.select("agent", "feature", ratio, lower, upper, "p_value")
