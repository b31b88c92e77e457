"""Cross-validation's folds, and the scores of a path of alphas on them."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import get_routing_for_object

from fdadmm import losses
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.results import Path, solutions
from fdadmm._problem.blocks import Blocks, is_dict
from fdadmm._problem.checks import Floats, Indices, count, is_integer, listing
from fdadmm._problem.response import Response

#: The most predictions that are in memory at once.
_MOST_SCORES = 1 << 24
#: The number of folds for `cv=None`, as in scikit-learn.
_FOLDS = 5


def split(cv: Any, y: Any, weights: Floats | None, groups: Any, stratified: bool) -> list[tuple[Indices, Indices]]:
    """Each fold's training rows, and those of its test rows that have weight."""
    if groups is not None and (cv is None or is_integer(cv)):
        groups = _group_codes(groups, len(y))
        cv = _by_groups(cv, int(groups.max()) + 1, stratified)
    rows, splitter = np.arange(len(y)), check_cv(cv, y, classifier=stratified)
    if get_config()["enable_metadata_routing"] and not get_routing_for_object(splitter).consumes("split", ["groups"]):
        groups = None
    folds = [(rows[train], rows[test]) for train, test in splitter.split(rows, y, groups)]
    counts = np.ones(len(y), bool) if weights is None else weights > 0
    folds = [(train, test[counts[test]]) for train, test in folds if counts[train].any() and counts[test].any()]
    if not folds:
        raise ValueError("cv gives no fold with weight in both its training and its test rows")
    return folds


def _group_codes(groups: Any, rows: int) -> Indices:
    values = np.asarray(groups)
    if values.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"groups has shape {values.shape}, but needs one value for each of the {rows} rows")
    with suppress(TypeError):
        names, codes = np.unique(values.ravel(), return_inverse=True)
        if (names == names).all():
            return codes
    raise ValueError("groups has missing values, or values of several types: give every row a group of one type")


def _by_groups(cv: int | None, groups: int, stratified: bool) -> Any:
    """Return a splitter that keeps each group whole. By default, a few groups are a fold each."""
    folds = max(2, min(_FOLDS, groups)) if cv is None else count("cv", cv, 2)
    if groups < folds:
        remedy = "lower cv" if groups > 1 else "leave groups out"
        raise ValueError(f"{folds} folds of whole groups need as many groups, and groups has {groups}: {remedy}")
    return StratifiedGroupKFold(folds) if stratified and groups > folds else GroupKFold(folds)


def with_every_class(
    folds: list[tuple[Indices, Indices]], y: Any, weights: Floats | None
) -> list[tuple[Indices, Indices]]:
    """A fit to rows that lack a class has no optimum. So such a fold trains on that class's rows, and scores none."""
    counts = np.ones(len(y), bool) if weights is None else weights > 0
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
            stacklevel=5,
        )
    return completed


def require_any_rows(loss: losses.Loss, rows: int, fewer: int) -> None:
    """Refuse a user's loss that cannot be applied to a fold, which has `fewer` of the rows."""
    if isinstance(loss, losses.Custom) and loss._on("loss", rows).is_tied_to_entries(fewer):
        raise ValueError(
            f"the loss differs from row to row, or takes only all {rows} rows at once, so it cannot be applied to the "
            "rows of a fold. Give each row's factor as sample_weight and its shift as offset, with a loss that treats "
            "all rows alike. Or loop over the folds yourself, and give the estimator without CV a loss for those rows"
        )


def scored_rows(loss: losses.Loss, train: Indices, test: Indices) -> tuple[Indices, int]:
    """Return the rows whose predictions a fold's loss needs, and how many of the first are training rows.

    Cox's loss compares each event with the rows at risk, of which a small fold has few or none. So a fold's loss is
    what its rows add to the loss of the training rows, as in glmnet.
    """
    return (np.r_[train, test], len(train)) if isinstance(loss, losses._Cox) else (test, 0)


def mean_losses(
    blocks: Blocks,
    responses: Sequence[Response],
    path: Path,
    loss: losses.Loss,
    classifying: bool,
    exchange: Exchange,
    trained: int,
) -> Floats:
    """At each alpha, summed over the problems. Only the label holder learns them. See `scored_rows` for `trained`."""
    sums = np.zeros(len(path[0]))
    for response, outcomes in zip(responses, path, strict=True):
        training, held_out = map(response.take, np.split(np.arange(blocks.rows), [trained]))
        stride = max(1, _MOST_SCORES // (blocks.rows * response.scores))
        for first in range(0, len(outcomes), stride):
            coefficients, intercepts = solutions(blocks.layout, outcomes[first : first + stride])
            linear = exchange.collect(blocks.product(coefficients).T + intercepts[:, None])
            for at, own in enumerate(
                linear.reshape(-1, response.scores * blocks.rows) if exchange.holds_labels else ()
            ):
                total = loss._total(response.shifted(own), response, classifying)
                if trained:
                    total -= loss._total(training.shifted(own[:trained]), training)
                sums[first + at] += total / (held_out.total if loss._summed else 1.0)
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
