"""Cross-validation along a path of alphas."""

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import get_routing_for_object

from fdadmm import losses
from fdadmm._engine import process
from fdadmm._engine.convergence import warn_unless_converged
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.progress import progress_bar
from fdadmm._engine.results import solutions
from fdadmm._estimators.base import Estimator, Target
from fdadmm._estimators.grid import alpha_grid
from fdadmm._problem import checks
from fdadmm._problem.blocks import Blocks, as_weights, is_dict
from fdadmm._problem.checks import Floats, Indices

if TYPE_CHECKING:
    from fdadmm._core import _Outcome

_Self = TypeVar("_Self", bound="CrossValidating")
#: For each target, the outcome at each alpha.
Path = list[list["_Outcome"]]


class CrossValidating(Estimator):
    """Fits a path on each fold and one on all rows, and keeps the model at the best alpha."""

    alphas: Any
    eps: float
    cv: Any
    scoring: Any
    #: With scikit-learn's metadata routing, groups come here unasked, as they come to a splitter.
    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def fit(self: _Self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: Any = None) -> _Self:
        """Choose alpha, and fit the model on all rows.

        Parameters
        ----------
        X : array, sparse matrix, pandas or Polars frame, or a dict of these by agent name
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None
            Weighs the rows in the fits and in the scores.
        groups : array-like of shape (n_samples,), default=None
            For a splitter that keeps groups together.

        Returns
        -------
        self
        """
        blocks, y = self._read(X, y, sample_weight)
        layout, weights = blocks.layout, as_weights(sample_weight, blocks.rows)
        targets, options = self._targets(y, weights, blocks.rows), Options.read(layout, vars(self))
        scorer = None if self.scoring is None else check_scoring(self, self.scoring)
        problems = self._problems(layout, targets, [1.0])
        options = options.settled(layout, problems[0])
        alphas, folds = self._alphas(blocks, problems, options), self._folds(y, weights, groups)
        trains, tests = zip(*folds, strict=True)

        def score(path: Path, test: Indices) -> Any:
            if scorer is None:
                return -sum(self._losses(blocks.take(test), _take(targets, test), path))
            try:
                return scored(path, test, None if weights is None else weights[test])
            except ValueError:
                # Some scorers must see every class. A row without weight shows them each one that the fold lacks.
                classes, firsts = np.unique(y, return_index=True)
                if not (self._classifies and len(shown := firsts[~np.isin(classes, y[test])])):
                    raise
                own = np.ones(len(test)) if weights is None else weights[test]
                return scored(path, np.r_[test, shown], np.r_[own, np.zeros(len(shown))])

        def scored(path: Path, test: Indices, own_weights: Floats | None) -> list[float]:
            assert scorer is not None
            if not is_dict(X) and hasattr(X, "shape"):
                rows = _safe_indexing(X.tocsr() if hasattr(X, "tocsr") else X, test)
            else:
                rows = dict(zip(layout.agents, blocks.take(test).matrices, strict=True))
            weighted = {} if own_weights is None else {"sample_weight": own_weights}
            return [scorer(model, rows, y[test], **weighted) for model in self._along(blocks, options, path)]

        *paths, whole = self._paths(blocks, targets, alphas, [*trains, None], options)
        outcomes = [outcome for path in (whole, *paths) for own in path for outcome in own]
        warn_unless_converged(outcomes, options)
        scores = np.transpose(list(map(score, paths, tests)))
        judged = ~np.isnan(scores).all(axis=0) | np.isnan(scores).all()  # a fold that lacks a class may have no score
        means = np.nan_to_num(scores[:, judged].mean(axis=1), nan=-np.inf, neginf=-np.inf)
        if means.max() == -np.inf:
            raise ValueError("no alpha has a finite score on the held-out rows: give another `scoring`")
        # Scores are good to a few times the tolerance. For a squared loss it is cheap to settle a closer race.
        close = np.flatnonzero(means >= means.max() - 10 * options.tol * abs(means.max()))
        squared = isinstance(losses._resolve(self.loss), losses.SquaredError | losses.SumSquares)
        if squared and len(close) > 1 and options.tol > 1e-8:
            finer = replace(options, tol=max(options.tol / 1000, 1e-8), verbose=False)
            scores[close] = np.transpose(
                list(map(score, self._paths(blocks, targets, alphas[close], trains, finer), tests))
            )
        best = int(close[np.argmax(scores[close][:, judged].mean(axis=1))])

        self.alphas_, self.alpha_, self.scores_ = alphas, float(alphas[best]), scores
        coefficients, intercepts = (
            np.stack(part, axis=1) for part in zip(*(solutions(layout, own) for own in whole), strict=True)
        )
        self._record(layout, options, [own[best] for own in whole])
        self._set_model(coefficients[best].copy(), intercepts[best].copy())
        self.coef_path_ = coefficients.reshape(len(alphas), *self.coef_.shape)
        self.intercept_path_ = intercepts.reshape(len(alphas), *np.shape(self.intercept_))
        self.converged_ = all(outcome["status"] == "converged" for outcome in outcomes)
        return self

    def _alphas(self, blocks: Blocks, problems: Sequence[Problem], options: Options) -> Floats:
        """The problems have the penalties of alpha = 1."""
        eps = checks.number("eps", self.eps, 0, 1, strict=True)
        if not np.iterable(self.alphas):
            count = checks.count("alphas", self.alphas)
            blocks.require_finite()
            return alpha_grid(blocks, problems, losses._resolve(self.loss), options, count, eps)
        if not len(alphas := [checks.number("each of alphas", alpha) for alpha in self.alphas]):
            raise ValueError("alphas is empty: give at least one alpha, or a number of them")
        return np.sort(alphas)[::-1]

    def _folds(self, y: Any, weights: Floats | None, groups: Any) -> list[tuple[Indices, Indices]]:
        rows = np.arange(len(y))
        splitter = check_cv(self.cv, y, classifier=self._classifies)
        if get_config()["enable_metadata_routing"] and not get_routing_for_object(splitter).consumes(
            "split", ["groups"]
        ):
            groups = None
        folds = [(rows[train], rows[test]) for train, test in splitter.split(rows, y, groups)]
        counts = np.ones(len(y), bool) if weights is None else weights > 0
        for number, (train, _) in enumerate(folds):
            if self._classifies and len(np.unique(y[train[counts[train]]])) < 2:
                raise ValueError(f"fold {number} leaves only one class to train on: use fewer or stratified folds")
        folds = [(train, test) for train, test in folds if counts[train].any() and counts[test].any()]
        if not folds:
            raise ValueError("cv gives no fold with weight in both its training and its test rows")
        return folds

    def _paths(
        self,
        blocks: Blocks,
        targets: Sequence[Target],
        alphas: Floats,
        trains: Sequence[Indices | None],
        options: Options,
    ) -> list[Path]:
        """One path for each set of rows, where None is all. The threads take whole paths."""
        jobs = 1 if options.callback else min(options.threads, len(trains))
        abandoned, own_options = threading.Event(), replace(options, threads=options.threads // jobs)

        def watch(*_: object) -> None:
            if abandoned.is_set():
                raise KeyboardInterrupt

        def follow(rows: Indices | None) -> Path:
            own, goals = (blocks, targets) if rows is None else (blocks.take(rows), _take(targets, rows))
            problems = self._problems(blocks.layout, goals, alphas)
            return [
                process.run(own, problem, own_options, watch=watch if jobs > 1 or options.verbose else None)
                for problem in problems
            ]

        paths: list[Path] = []
        with ThreadPoolExecutor(jobs) as pool, progress_bar(options.verbose, len(trains), "paths") as show:
            each: Callable[..., Iterator[Path]] = pool.map if jobs > 1 else map
            try:
                for path in each(follow, trains):
                    paths.append(path)
                    if show:
                        show(len(paths))
            finally:
                abandoned.set()
        return paths

    def _losses(self, blocks: Blocks, targets: Sequence[Target], path: Path) -> Iterator[Floats]:
        """For each target, its mean loss at each alpha."""
        loss = losses._resolve(self.loss)
        for (target, weights), outcomes in zip(targets, path, strict=True):
            coefficients, intercepts = solutions(blocks.layout, outcomes)
            total = 1.0 if not loss._summed else len(target) if weights is None else weights.sum()
            linear = blocks.product(coefficients).T + intercepts[:, None]
            yield np.array([loss._total(own, target, weights, self._classifies) for own in linear]) / total

    def _along(self, blocks: Blocks, options: Options, path: Path) -> Iterator[Estimator]:
        """A copy of this estimator, with each alpha's model in turn."""
        model = copy.copy(self)
        model._record(blocks.layout, options, [own[0] for own in path])
        for outcomes in zip(*path, strict=True):
            model._set_model(*solutions(blocks.layout, outcomes))
            yield model


def _take(targets: Sequence[Target], rows: Indices) -> list[Target]:
    return [(target[rows], None if weights is None else weights[rows]) for target, weights in targets]
