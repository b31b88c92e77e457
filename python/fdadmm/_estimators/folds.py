"""Cross-validation's folds, and the scores of a path of alphas on them."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import get_routing_for_object

from fdadmm import losses
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.results import Path, solutions
from fdadmm._problem.blocks import Blocks, is_dict
from fdadmm._problem.checks import Floats, Indices, listing
from fdadmm._problem.response import Response

#: The most predictions that are in memory at once.
_MOST_SCORES = 1 << 24


def split(cv: Any, y: Any, weights: Floats | None, groups: Any, classifying: bool) -> list[tuple[Indices, Indices]]:
    """Each fold's training rows, and those of its test rows that have weight."""
    rows, splitter = np.arange(len(y)), check_cv(cv, y, classifier=classifying)
    if get_config()["enable_metadata_routing"] and not get_routing_for_object(splitter).consumes("split", ["groups"]):
        groups = None
    folds = [(rows[train], rows[test]) for train, test in splitter.split(rows, y, groups)]
    counts = np.ones(len(y), bool) if weights is None else weights > 0
    folds = [(train, test[counts[test]]) for train, test in folds if counts[train].any() and counts[test].any()]
    if not folds:
        raise ValueError("cv gives no fold with weight in both its training and its test rows")
    return _with_every_class(folds, y, counts) if classifying else folds


def _with_every_class(folds: list[tuple[Indices, Indices]], y: Any, counts: Any) -> list[tuple[Indices, Indices]]:
    """A fit to rows that lack a class has no optimum. So such a fold trains on that class's rows, and scores none."""
    classes, codes = np.unique(y, return_inverse=True)
    present, rare, completed = np.unique(codes[counts]), np.zeros(len(classes), bool), []
    for train, test in folds:
        lacking = np.setdiff1d(present, codes[train[counts[train]]])
        rare[lacking], moved = True, np.isin(codes, lacking) & counts
        if not moved[test].all():
            completed.append((np.r_[train, np.flatnonzero(moved)], test[~moved[test]]))
    if not completed:
        raise ValueError(
            "each fold is tested only on classes that it cannot train on, as when it has only one class to train on: "
            "use stratified or shuffled folds"
        )
    if rare.any():
        warnings.warn(
            f"Some folds have no training rows of the classes {listing(classes[rare])}. Such a fold trains on that "
            "class's rows too, and is scored without them. Merge rare classes, or use stratified folds.",
            stacklevel=4,
        )
    return completed


def mean_losses(
    blocks: Blocks, responses: Sequence[Response], path: Path, loss: losses.Loss, classifying: bool, exchange: Exchange
) -> Floats:
    """At each alpha, summed over the problems. Only the label holder learns them."""
    sums = np.zeros(len(path[0]))
    for response, outcomes in zip(responses, path, strict=True):
        stride = max(1, _MOST_SCORES // (blocks.rows * response.scores))
        for first in range(0, len(outcomes), stride):
            coefficients, intercepts = solutions(blocks.layout, outcomes[first : first + stride])
            linear = exchange.collect(blocks.product(coefficients).T + intercepts[:, None])
            for at, own in enumerate(
                linear.reshape(-1, response.scores * blocks.rows) if exchange.holds_labels else ()
            ):
                total = loss._total(response.shifted(own), response, classifying)
                sums[first + at] += total / (response.total if loss._summed else 1.0)
    return sums


def scored(
    scorer: Callable[..., float],
    models: Callable[[Indices], Iterable[Any]],
    data: tuple[Any, Blocks, Any, Floats | None],
    test: Indices,
    classifying: bool,
) -> list[float]:
    """Each model's score on the `test` rows of X, its blocks, y and the weights. `models` are those for some rows."""
    X, blocks, y, weights = data

    def on(rows: Indices, own: Floats | None) -> list[float]:
        if not is_dict(X) and hasattr(X, "shape"):
            held_out = _safe_indexing(X.tocsr() if hasattr(X, "tocsr") else X, rows)
        else:
            held_out = dict(zip(blocks.layout.agents, blocks.take(rows).matrices, strict=True))
        weighted = {} if own is None else {"sample_weight": own}
        return [scorer(model, held_out, y[rows], **weighted) for model in models(rows)]

    try:
        return on(test, None if weights is None else weights[test])
    except ValueError:
        # Some scorers must see every class. A row without weight shows them each one that the fold lacks.
        classes, firsts = np.unique(y, return_index=True)
        if not (classifying and len(shown := firsts[~np.isin(classes, y[test])])):
            raise
        own = np.ones(len(test)) if weights is None else weights[test]
        return on(np.r_[test, shown], np.r_[own, np.zeros(len(shown))])


def mean_scores(scores: Floats) -> Floats:
    """Over the folds, which are the columns. One that has no score at all, as it lacks a class, does not count."""
    judged = ~np.isnan(scores).all(axis=0) | np.isnan(scores).all()
    return np.asarray(np.nan_to_num(scores[:, judged].mean(axis=1), nan=-np.inf, neginf=-np.inf))
