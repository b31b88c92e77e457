"""Cross-validation along a path of alphas."""

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import check_scoring

from fdadmm import losses
from fdadmm._engine import dispersion, process
from fdadmm._engine.convergence import warn_unless_converged
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.options import Options
from fdadmm._engine.progress import progress_bar
from fdadmm._engine.results import Path, solutions
from fdadmm._estimators.base import Data, Estimator
from fdadmm._estimators.grid import alpha_grid
from fdadmm._estimators.start import Starts, fit_in_process
from fdadmm._problem import checks
from fdadmm._problem.checks import Floats, Indices
from fdadmm._stats import folds

_Self = TypeVar("_Self", bound="CrossValidating")


@dataclass(frozen=True)
class _Search:
    """The outcome for one L1 share."""

    alphas: Floats
    scores: Floats
    #: The folds' mean losses, where those are the scores or the loss is squared.
    losses: Floats | None
    best: int
    #: On all rows, and then on each fold.
    paths: list[Path]


class CrossValidating(Estimator):
    """Fits a path on each fold and one on all rows, and keeps the model at the best alpha."""

    alphas: Any
    eps: float
    cv: Any
    scoring: Any
    #: With scikit-learn's metadata routing, groups come here unasked, as they come to a splitter.
    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def fit(  # type: ignore[override]
        self: _Self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: Any = None,
        offset: ArrayLike | None = None,
    ) -> _Self:
        """Choose alpha, and fit the model on all rows.

        Parameters
        ----------
        X : array, sparse matrix, pandas or Polars frame, or a dict of these by agent name
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None
            Weighs the rows in the fits and in the scores.
        groups : array-like of shape (n_samples,), default=None
            Each group's rows stay in one fold. If ``cv`` is a splitter, they are passed to it.
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor, in the fits and in the scores.

        Returns
        -------
        self
        """
        return self._choose(X, self._read(X, y, sample_weight, offset, groups=groups), groups)

    def _choose(self: _Self, X: Any, data: Data, groups: Any) -> _Self:
        if losses._resolve(self.loss)._estimates_dispersion:
            return self._choose_with_dispersion(X, data, groups)
        is_list = np.ndim(self.l1_ratio) > 0
        if not (ratios := list(self.l1_ratio) if is_list else [self.l1_ratio]):
            raise ValueError("l1_ratio is empty: give a number, or a list of them")
        layout = data.blocks.layout
        options = Options.read(layout, vars(self))
        first = self._problems(layout, data.responses, [1.0, 1.0], ratios[0])[0]
        options, splits = options.settled(data.blocks, first), self._splits(data, groups)
        folds.require_any_rows(losses._resolve(self.loss), data.blocks.rows, min(len(train) for train, _ in splits))
        searches = [self._search(X, data, splits, options, ratio) for ratio in ratios]
        outcomes = [outcome for search in searches for path in search.paths for own in path for outcome in own]
        warn_unless_converged(outcomes, options, first, data.blocks)

        chosen = int(np.argmax([folds.mean_scores(search.scores)[search.best] for search in searches]))
        search, kept = searches[chosen], slice(None) if is_list else 0
        self.l1_ratio_, self.alpha_ = float(ratios[chosen]), float(search.alphas[search.best])
        self.alphas_ = np.array([each.alphas for each in searches])[kept]
        self.scores_ = np.array([each.scores for each in searches])[kept]
        self._fold_losses = None if search.losses is None else np.array([each.losses for each in searches])[kept]
        along = list(zip(*search.paths[0], strict=True))
        coefficients, intercepts = map(np.array, zip(*(solutions(layout, own) for own in along), strict=True))
        self._record(layout, options, along[search.best])
        self._set_model(coefficients[search.best].copy(), intercepts[search.best].copy(), data)
        self._complete(data, None, along[search.best])
        self._fitted_with_offset = data.has_offset
        problems = self._problems(layout, data.responses, [self.alpha_], self.l1_ratio_)
        self._certify(data.blocks, problems, along[search.best], [None] * len(problems))
        self.coef_path_ = coefficients.reshape(len(along), *self.coef_.shape)
        if hasattr(self, "intercept_"):
            self.intercept_path_ = intercepts.reshape(len(along), *np.shape(self.intercept_))
        self.converged_ = all(outcome["status"] == "converged" for outcome in outcomes)
        return self

    def _choose_with_dispersion(self: _Self, X: Any, data: Data, groups: Any) -> _Self:
        """The path and its scores are the last search's. The model has the dispersion at the chosen alpha."""
        pilot, layout = copy.copy(self), data.blocks.layout
        pilot.cv = self._splits(data, groups)

        def choose(given: float) -> float:
            pilot.loss = losses.NegativeBinomial(given)
            pilot._choose(X, data, None)
            (problem,) = self._problems(layout, data.responses, [pilot.alpha_], pilot.l1_ratio_)
            options = Options.read(layout, vars(self)).settled(data.blocks, problem)
            outcomes = process.run(data.blocks, problem, options)
            warn_unless_converged(outcomes, options, problem, data.blocks)
            self.__dict__.update(vars(pilot) | {"loss": self.loss, "cv": self.cv})
            self._record(layout, options, outcomes)
            self._set_model(*solutions(layout, outcomes), data)
            self.converged_ &= pilot.converged_
            return float(self.dispersion_)

        losses._resolve(self.loss)._spec(data.responses[0], self._classifies)
        dispersion.search(data.responses[0], Exchange(), choose)
        return self

    def _splits(self, data: Data, groups: Any) -> list[tuple[Indices, Indices]]:
        splits = folds.split(self.cv, data.y, data.weights, groups, self._classifies)
        return folds.with_every_class(splits, data.y, data.weights) if self._classifies else splits

    def _strength(self) -> tuple[float, float]:
        return self.alpha_, self.l1_ratio_

    def _search(
        self, X: Any, data: Data, splits: Sequence[tuple[Indices, Indices]], options: Options, ratio: float
    ) -> _Search:
        alphas, loss = self._alphas(data, ratio, options), losses._resolve(self.loss)
        trains, tests = zip(*splits, strict=True)
        scorer: Any = None if self.scoring is None else check_scoring(self, self.scoring)

        is_squared = isinstance(loss, losses.SquaredError | losses.SumSquares)

        def mean_losses(path: Path, train: Indices, test: Indices) -> Floats:
            rows, trained = folds.scored_rows(loss, train, test)
            blocks, responses = data.blocks.take(rows), [response.take(rows) for response in data.responses]
            return folds.mean_losses(blocks, responses, path, loss, self._classifies, Exchange(), trained)

        def scored(path: Path, train: Indices, test: Indices) -> list[float]:
            models = partial(self._along, data, options, path, train)
            return folds.scored(scorer, models, (X, data.blocks, data.y, data.weights), test, self._classifies)

        def judge(paths: Sequence[Path]) -> tuple[Floats, Any]:
            found = np.transpose(list(map(mean_losses, paths, trains, tests))) if scorer is None or is_squared else None
            scores = -np.asarray(found) if scorer is None else np.transpose(list(map(scored, paths, trains, tests)))
            return scores, found

        paths = self._paths(data, alphas, ratio, [None, *trains], options)
        scores, errors = judge(paths[1:])
        if (means := folds.mean_scores(scores)).max() == -np.inf:
            raise ValueError("no alpha has a finite score on the held-out rows: give another `scoring`")
        # Scores are good to a few times the tolerance. For a squared loss it is cheap to settle a closer race.
        close = np.flatnonzero(means >= means.max() - 10 * options.tol * abs(means.max()))
        if is_squared and len(close) > 1 and options.tol > 1e-8:
            finer = replace(options, tol=max(options.tol / 1000, 1e-8), verbose=False)
            scores[close], errors[close] = judge(self._paths(data, alphas[close], ratio, trains, finer))
        return _Search(alphas, scores, errors, int(close[np.argmax(folds.mean_scores(scores)[close])]), paths)

    def _alphas(self, data: Data, ratio: float, options: Options) -> Floats:
        eps = checks.number("eps", self.eps, 0, 1, strict=True)
        if not np.iterable(self.alphas):
            count, problems = (
                checks.count("alphas", self.alphas),
                self._problems(data.blocks.layout, data.responses, [1.0], ratio),
            )
            data.blocks.require_finite()
            loss = losses._resolve(self.loss)
            starts = Starts(data.blocks, problems, loss, Exchange(), partial(fit_in_process, options, loss))
            return alpha_grid(starts, count, eps)
        if not len(alphas := [checks.number("each of alphas", alpha) for alpha in self.alphas]):
            raise ValueError("alphas is empty: give at least one alpha, or a number of them")
        return np.sort(alphas)[::-1]

    def _paths(
        self, data: Data, alphas: Floats, ratio: float, trains: Sequence[Indices | None], options: Options
    ) -> list[Path]:
        """One path for each set of rows, where None is all. The threads take whole paths."""
        jobs = 1 if options.callback else min(options.threads, len(trains))
        abandoned, own_options = threading.Event(), replace(options, threads=options.threads // jobs)

        def watch(*_: object) -> None:
            if abandoned.is_set():
                raise KeyboardInterrupt

        def follow(rows: Indices | None) -> Path:
            blocks = data.blocks if rows is None else data.blocks.take(rows)
            responses = [response if rows is None else response.take(rows) for response in data.responses]
            return [
                process.run(blocks, problem, own_options, watch=watch if jobs > 1 or options.verbose else None)
                for problem in self._problems(blocks.layout, responses, alphas, ratio)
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

    def _along(self, data: Data, options: Options, path: Path, train: Indices, rows: Indices) -> Iterator[Estimator]:
        """A copy of this estimator that predicts those rows, with each alpha's model in turn."""
        model, layout = copy.copy(self), data.blocks.layout
        model._record(layout, options, [own[0] for own in path])
        model._offset = data.responses[0].take(rows).offset
        for outcomes in zip(*path, strict=True):
            model._set_model(*solutions(layout, outcomes), data)
            model._complete(data, train, outcomes)
            yield model
