"""The estimators' standard errors and summaries."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fdadmm import losses
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.response import Response
from fdadmm._stats import inference, wald
from fdadmm._stats.summary import Summary

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class Analysed:
    """A fitted estimator on the data of its fit."""

    analysis: inference.Analysis
    blocks: Blocks
    response: Response
    intercept: float
    #: Whether the loss's dispersion was estimated.
    estimated: bool

    def _errors(self, terms: Any = ()) -> inference.Errors:
        own, errors = self.analysis, self.analysis.errors(terms)
        doubts = own.variance.doubts(own.loss, self.response.weights, own.clusters, errors.pearson, own.total)
        for message, _, remedy in doubts:
            warnings.warn(f"{message[0].upper()}{message[1:].format(remedy)}.", stacklevel=4)
        return errors

    def _table(self, errors: inference.Errors, level: float) -> "pl.DataFrame":
        layout, problem = self.blocks.layout, self.analysis.problem
        labels: list[Any] = [None] * layout.width
        for agent, columns, names in zip(layout.agents, layout.columns, wald.names_of(layout), strict=True):
            for column, name in zip(columns, names, strict=True):
                labels[column] = str(agent), name
        values, spreads = (
            np.r_[self.intercept, self.analysis.coefficients],
            np.r_[errors.intercept, errors.coefficients],
        )
        kept = slice(int(problem.is_cox or not problem.intercept), None)
        labels = [(None, "intercept"), *labels][kept]
        return inference.table(labels, values[kept], spreads[kept], errors.freedom, level, problem.is_cox)

    def table(self, level: float) -> "pl.DataFrame":
        return self._table(self._errors(), level)

    def summary(self, level: float, terms: Any) -> Summary:
        own, layout, weights = self.analysis, self.blocks.layout, self.response.weights
        errors = self._errors(wald.found_in(self.blocks) if terms is None else wald.read_terms(terms, layout))
        tests = ((str(agent), test) for agent, each in zip(layout.agents, errors.tests, strict=True) for test in each)
        counted = self.response.target if weights is None else self.response.target[weights > 0]
        has_events = isinstance(own.loss, losses.LogLoss | losses._Cox)
        dispersion = f" with a dispersion of {own.loss._dispersion:.4g}" if hasattr(own.loss, "_dispersion") else ""
        return Summary(
            f"Loss {own.loss._name}{dispersion}, {own.variance.name} standard errors",
            len(counted),
            int(np.count_nonzero(counted > 0)) if has_events else None,
            own.clusters,
            self._table(errors, level),
            wald.table(tests, None if own.variance.is_sandwich else errors.freedom),
            *(own.criteria(self.estimated) or [np.nan] * 3),
        )
