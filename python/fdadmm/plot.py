"""Pictures of a fit. Each function draws on ``ax``, or on a new figure, and returns the axes."""

import re
from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path
from sklearn.calibration import calibration_curve
from sklearn.utils.validation import check_is_fitted

from fdadmm._engine.results import Result
from fdadmm._problem.checks import Floats, count, listing
from fdadmm._problem.graph import Graph
from fdadmm._stats.inference import OF_HAZARDS
from fdadmm._workflow.model import Model

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import FormatStrFormatter
except ImportError as error:
    raise ImportError("fdadmm.plot needs matplotlib: install the extra fdadmm[plot]") from error

__all__ = [
    "calibration",
    "coefficients",
    "convergence",
    "hazard_ratios",
    "hazard_residuals",
    "network",
    "path",
    "survival",
]

#: More labels than this would overlap.
_MOST_LABELS = 40


def convergence(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the residuals of each round, from a fitted estimator or a :class:`fdadmm.Result`."""
    history, ax = fit.history if isinstance(fit, Result) else _fitted(fit).history_, _axes(ax)
    for name in ("primal", "dual"):
        values = history[f"{name}_residual"]
        ax.plot(np.arange(1, len(values) + 1), np.where(values > 0, values, np.nan), label=name)
    ax.set(xlabel="round", ylabel="relative residual", yscale="log")
    ax.legend()
    return ax


def network(graph: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the agents and their links, from a :class:`fdadmm.Graph` or a fitted estimator."""
    graph, ax = graph if isinstance(graph, Graph) else _fitted(graph).graph_, _axes(ax)
    places = _spread_out(graph.adjacency())
    for link in graph._links:
        ax.plot(*places[list(link)].T, color="0.6", zorder=1)
    ax.scatter(
        places[:, 0],
        places[:, 1],
        s=3000 / max(len(graph), 10),
        color=[_colour(at) for at in range(len(graph))],
        zorder=2,
    )
    for agent, place in zip(graph.agents, places, strict=True) if len(graph) <= _MOST_LABELS else ():
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        ax.annotate(_plain(agent), place, (0, 12), textcoords="offset points", ha="center", bbox=box)
    ax.margins(0.2)
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()
    return ax


def coefficients(fit: Any, *, label: Any = None, ax: Axes | None = None) -> Axes:
    """Draw one bar for each coefficient, coloured by agent. With more than two classes, `label` picks the class.

    `fit` is a fitted estimator, a :class:`fdadmm.Result`, or a model of files or of one party.
    """
    if isinstance(fit, Result):
        blocks: dict[Any, Any] = fit.x_blocks if isinstance(fit.x_blocks, dict) else dict(enumerate(fit.x_blocks))
        names: list[Any] = list(range(len(fit.x)))
    elif isinstance(fit, Model):
        scores = len(fit._stored.intercept)
        row = _place(fit._stored.classes or [str(at) for at in range(scores)], str(label)) if scores > 1 else 0
        blocks = {agent: [np.ravel(x)[row] for x in own.values()] for agent, own in fit.coefficients.items() if own}
        names = [name for own in fit.coefficients.values() for name in own]
    else:
        layout, row = _fitted(fit)._layout, _row(fit, label)
        blocks = {agent: np.atleast_2d(x)[row] for agent, x in fit.coef_blocks_.items()}
        names = [name for own, at in zip(layout.features, layout.columns, strict=True) for name in own or at]
    ax, first = _axes(ax), 0
    for at, (agent, x) in enumerate(blocks.items()):
        ax.bar(np.arange(first, first + len(x)), x, color=_colour(at), label=_plain(agent))
        first += len(x)
    if first <= _MOST_LABELS:
        ax.set_xticks(range(first), map(_plain, names), rotation=45, ha="right", rotation_mode="anchor")
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel="feature", ylabel="coefficient")
    return _with_legend(ax, len(blocks))


def path(model: Any, *, label: Any = None, ax: Axes | None = None) -> Axes:
    """Draw each coefficient against alpha, coloured by agent, from a fitted cross-validating estimator."""
    if not hasattr(_fitted(model), "coef_path_"):
        raise ValueError("path needs a FeaturePartitionedRegressorCV or a FeaturePartitionedClassifierCV, or the like")
    layout, ax = model._layout, _axes(ax)
    alphas = np.atleast_2d(model.alphas_)[np.argmax(np.ravel(model.l1_ratio) == model.l1_ratio_)]
    values = model.coef_path_.reshape(len(alphas), -1, layout.width)[:, _row(model, label)]
    for at, (agent, block) in enumerate(zip(layout.agents, layout.split(values), strict=True)):
        ax.plot(alphas, block, color=_colour(at))[0].set_label(_plain(agent))
    ax.axvline(model.alpha_, color="black", linestyle=":", label="chosen alpha")
    ax.set(xlabel="alpha", ylabel="coefficient", xscale="log")
    return _with_legend(ax, len(layout.agents))


def hazard_ratios(table: Any, *, ax: Axes | None = None) -> Axes:
    """Draw a Cox model's hazard ratios with their intervals, one below the other, coloured by agent.

    `table` is what the model's ``hazard_ratios`` or ``inference`` returns.
    """
    columns = set(getattr(table, "columns", ()))
    if not ({"agent", "feature", "lower", "upper"} <= columns and {"ratio", "coef"} & columns):
        raise ValueError("hazard_ratios needs the table from model.hazard_ratios(X, y) or from model.inference")
    if not (len(table) and vars(table).get(OF_HAZARDS, True) and all(isinstance(own, str) for own in table["agent"])):
        raise ValueError(
            "this table holds no hazard ratios, as it is empty or not a Cox model's: use plot.coefficients"
        )
    figures = np.array([table[name] for name in ("ratio" if "ratio" in columns else "coef", "lower", "upper")])
    (ratio, lower, upper), ax = figures if "ratio" in columns else np.exp(figures), _axes(ax)
    agents = list(dict.fromkeys(table["agent"]))
    for at, agent in enumerate(agents):
        own = np.flatnonzero([name == agent for name in table["agent"]])
        reach = [ratio[own] - lower[own], upper[own] - ratio[own]]
        ax.errorbar(ratio[own], own, xerr=reach, fmt="o", color=_colour(at), label=_plain(agent))
    if len(ratio) <= _MOST_LABELS:
        ax.set_yticks(range(len(ratio)), map(_plain, table["feature"]))
    ax.axvline(1, color="black", linewidth=0.6)
    ax.set(xlabel="hazard ratio", xscale="log", ylim=(len(ratio) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.xaxis.set_minor_formatter(FormatStrFormatter("%g" if upper.max() < 10 * lower.min() else "%.0s"))
    return _with_legend(ax, len(agents))


def hazard_residuals(table: Any, feature: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one column's scaled Schoenfeld residuals over time. Under proportional hazards they have no trend.

    `table` is a Cox model's ``hazard_residuals``. With several columns, `feature` picks one.
    """
    if not {"feature", "time", "residual", "coef"} <= set(getattr(table, "columns", ())):
        raise ValueError("hazard_residuals needs the table from model.hazard_residuals(X, y)")
    names = np.asarray(table["feature"])
    known = list(dict.fromkeys(names))
    if (feature := known[0] if feature is None and len(known) == 1 else feature) not in known:
        raise ValueError(f"give feature= one of {listing(known, 20)}")
    if len(set(np.asarray(table["agent"])[names == feature])) > 1:
        raise ValueError(f"several agents have a column {feature!r}: filter the table by its agent")
    time, residuals, level = (np.asarray(table[name])[names == feature] for name in ("time", "residual", "coef"))
    ax, sums, places = _axes(ax), np.r_[0, residuals.cumsum()], np.arange(len(time))
    first, last = (np.clip(places + side * (1 + len(time) // 8), 0, len(time)) for side in (-1, 1))
    means, reach = (sums[last] - sums[first]) / (last - first), 1.96 * residuals.std() / np.sqrt(last - first)
    ax.scatter(time, residuals, s=8, color="0.7")
    ax.fill_between(time, means - reach, means + reach, alpha=0.3)
    ax.plot(time, means, label="running mean")
    ax.axhline(level[0], color="black", linestyle=":", label="coefficient")
    ax.set(xlabel="time", ylabel=f"log hazard ratio of {_plain(feature)}")
    ax.legend()
    return ax


def survival(table: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each group's survival at the times of a description, with its intervals. A suppressed value is left out.

    `table` is the label holder's from ``describe``, as a Polars or pandas frame. The curves are known only at those
    times, so straight lines join them.
    """
    names = ("group", "statistic", "value")
    rows = (
        zip(*(table[name] for name in names), strict=True) if set(names) <= set(getattr(table, "columns", ())) else ()
    )
    curves: dict[Any, dict[float, dict[str, Any]]] = {}
    for group, statistic, value in rows:
        if found := re.fullmatch(r"survival_([0-9.]+)_?(lower|upper|)", str(statistic)):
            curves.setdefault(group, {}).setdefault(float(found[1]), {})[found[2]] = value
    if not curves:
        raise ValueError("survival needs the label holder's table from describe, with a target, an event and at")
    ax = _axes(ax)
    for at, (group, own) in enumerate(curves.items()):
        points = [(time, *(ends.get(end) for end in ("", "lower", "upper"))) for time, ends in sorted(own.items())]
        figures = np.array([*[(0, 1, 1, 1)] * (0 not in own), *points], np.float64)
        time, curve, lower, upper = figures[~np.isnan(figures[:, 1])].T
        ax.plot(time, curve, "o-", markersize=4, color=_colour(at), label=_plain(group))
        ax.fill_between(time, lower, upper, color=_colour(at), alpha=0.2, linewidth=0)
    ax.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))
    return _with_legend(ax, len(curves))


def calibration(*data: Any, n_bins: int = 10, strategy: str = "quantile", ax: Axes | None = None) -> Axes:
    """Draw the observed share of the second class against its predicted probability, in bins of the rows.

    Give ``y, probabilities``, or ``classifier, X, y``. The bins are those of scikit-learn's ``calibration_curve``.
    """
    if len(data) == 3 and hasattr(data[0], "predict_proba"):
        data = data[2], data[0].predict_proba(data[1])
    if len(data) != 2:
        raise ValueError("calibration needs y and the probabilities, or a classifier that has probabilities, X and y")
    (classes, codes), chances = np.unique(np.asarray(data[0]), return_inverse=True), np.asarray(data[1], np.float64)
    if len(classes) != 2 or chances.shape[1:] not in ((), (1,), (2,)):
        raise ValueError(f"calibration needs two classes and their probabilities, and y has {listing(classes)}")
    chances = chances if chances.ndim == 1 else chances[:, -1]
    observed, predicted = calibration_curve(codes.ravel(), chances, n_bins=count("n_bins", n_bins), strategy=strategy)
    ax, most = _axes(ax), max(observed.max(), predicted.max())
    ax.plot(predicted, observed, "o-", label="model")
    ax.plot([0, most], [0, most], color="black", linestyle=":", label="perfect")
    ax.set(xlabel="predicted probability", ylabel=f"observed share of {_plain(classes[1])}")
    ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _fitted(model: Any) -> Any:
    check_is_fitted(model)
    return model


def _colour(agent: int) -> str:
    return f"C{agent % 10}"


def _plain(name: object) -> str:
    """Keep matplotlib from reading a name as a formula."""
    return str(name).replace("$", r"\$")


def _with_legend(ax: Axes, agents: int) -> Axes:
    if agents <= 10:
        ax.legend()
    return ax


def _row(model: Any, label: Any) -> int:
    if len(np.atleast_2d(model.coef_)) == 1:
        return 0
    kind = "class" if hasattr(model, "classes_") else "target"
    classes: list[Any] = model.classes_.tolist() if kind == "class" else list(range(len(model.coef_)))
    return _place(classes, label, kind)


def _place(classes: list[Any], label: Any, kind: str = "class") -> int:
    if label not in classes:
        raise ValueError(f"the model has coefficients for each {kind}: give label= one of {classes}")
    return classes.index(label)


def _spread_out(links: Floats) -> Floats:
    """Start on a circle, and bring the distances on the page close to those in the graph by stress majorization."""
    angles = 2 * np.pi * np.arange(len(links)) / len(links)
    places, wanted = np.c_[np.sin(angles), np.cos(angles)], shortest_path(links)
    for _ in range(60):
        offsets = places[:, None] - places
        ratios = wanted / np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
        places = (ratios[..., None] * offsets).mean(axis=1)
    return np.asarray(places)
