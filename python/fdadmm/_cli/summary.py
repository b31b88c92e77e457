"""The summary of a fit or a prediction, as text."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from math import inf
from typing import Any

from fdadmm._files.storage import STANDARD_STREAM, escaped

_MOST_SHOWN = 12
_ROLES = ("weight", "offset", "exposure", "event", "entry", "strata", "cluster", "test_column")
_MEASURES = {"r2": "R²", "rmse": "RMSE", "auc": "AUC", "empty_log_loss": "against the empty model's"}


def describe(summary: dict[str, Any]) -> Iterator[str]:
    yield from _rows(summary)
    if "coefficients" in summary:
        yield from _fit(summary)
        yield from _errors(summary) if summary["inference"] is not None else _coefficients(summary)
        yield ""
        yield from _tests("Joint Wald tests", summary["tests"])
        yield from _tests("Tests of proportional hazards", summary["proportional_hazards"])
        yield from _ratios(summary) if summary["ratios"] and summary["ratios"]["rows"] else ()
    yield from _table(summary["table"]) if "table" in summary else ()
    written = "to standard output" if summary["out"] == STANDARD_STREAM else summary["out"]
    if summary["out"] or "table" not in summary:
        yield f"Wrote {written}" if summary["out"] else "The label holder has the predictions"


def _table(rows: list[dict[str, Any]]) -> Iterator[str]:
    lines: dict[tuple[str, str], dict[str, Any]] = {}
    for row in rows:
        lines.setdefault((row["column"], row["statistic"]), {})[row["group"]] = row["value"]
    width = max((len(" ".join(key)) for key in lines), default=0)
    yield _line("group".ljust(width), next(iter(lines.values()), ()))
    for key, own in lines.items():
        cells = ("-" if value is None else f"{value:.0f}" if value % 1 == 0 else value for value in own.values())
        yield _line(" ".join(key).ljust(width), cells)
    yield from ["A - is a figure that is suppressed, or not defined"] * any(row["value"] is None for row in rows)
    yield ""


def _measures(own: dict[str, float]) -> str:
    shown = ", ".join(f"{_MEASURES.get(name, name.replace('_', ' '))} {value:.4g}" for name, value in own.items())
    return shown or "no measure is defined"


def _lift(lift: dict[str, Any]) -> Iterator[str]:
    yield f"The own model on the held-out rows: {_measures(lift['own'])}"
    for name, measure in (("loss_difference", "mean loss"), ("auc_difference", "AUC")):
        if own := lift[name]:
            interval = "" if own["lower"] is None else " (95% from {lower:.4g} to {upper:.4g})".format(**own)
            yield f"The gain in {measure} from the others' columns: {own['value']:.4g}{interval}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def _rows(summary: dict[str, Any]) -> Iterator[str]:
    for name, rows in summary["rows_read"].items():
        yield f"{name}: {rows:,} rows"
    lost, held = summary.get("rows_unpredicted"), summary.get("rows_held_out")
    rest = f", and {lost:,} got no prediction" if lost else f", of which {held:,} are held out" if held else ""
    people = f" for {summary['people']:,} people" if summary.get("people") else ""
    yield f"{summary['rows_matched']:,} rows matched{people}{rest}" + ". No party knows which" * summary.get(
        "hidden", False
    )
    if summary.get("rows_own"):
        yield f"The own model has predicted {_counted(summary['rows_own'], 'more row')}"
    if found := summary["matching"]:
        yield f"About {found['false_pairs']:,} of the pairs are false, and {found['ties']:,} rows were left out as ties"
        yield from (
            f"  by {key}" if count is None else f"  {count:>9,} agree in {key}" for key, count in found["keys"].items()
        )
    for agent, own in summary.get("fields", {}).items():
        gaps = [
            f"{f['column']} {f['empty']:,} and {f['unreadable']:,}"
            for f in own.values()
            if f["empty"] + f["unreadable"]
        ]
        yield from [f"{agent}: empty and unreadable cells: {', '.join(gaps)}"] * bool(gaps)
    for agent, own in summary.get("dates", {}).items():
        yield f"{agent}: the dates in {', '.join(list(own)[:_MOST_SHOWN])} count as days since 1970-01-01"
    for agent, own in summary.get("imputed", {}).items():
        for column, filled in list(own.items())[:_MOST_SHOWN]:
            yield f"{agent}: imputed {_counted(filled['rows'], 'value')} of {column} with {filled['value']}"
    for agent, own in summary.get("pooled", {}).items():
        for column, merge in list(own.items())[:_MOST_SHOWN]:
            yield f"{agent}: pooled {_counted(len(merge['categories']), 'rare level')} of {column} into {merge['into']}"
    for agent, own in summary.get("dropped", {}).items():
        why = "for the reason in the warning" if summary["task"] == "survival" else "which a guard would have stopped"
        yield f"{agent}: left out {', '.join(own)}, {why}"
    for key, what in (("rows_imputed", "a value imputed"), ("rows_unseen", "a category unseen in the fit")):
        if summary.get(key):
            yield f"{_counted(summary[key], 'row')} had {what}"
    yield ""


def _fit(summary: dict[str, Any]) -> Iterator[str]:
    terms = ", ".join(dict.fromkeys(summary["penalty"].values()))
    alpha = "" if terms == "none" else f", alpha {summary['alpha']:g}"
    alpha += f" (chosen on {summary['cv']['folds']} folds)" if summary["cv"] else ""
    extras = "".join(f", {role.replace('_', ' ')} {summary[role]}" for role in _ROLES if role in summary)
    yield f"{summary['task'].capitalize()}: loss {summary['loss']}, penalty {terms}{alpha}{extras}"
    if summary["classes"]:
        yield f"Classes: {', '.join(summary['classes'])}"
    if counts := [_counted(summary[f"{noun}s"], noun) for noun in ("event", "cluster") if summary[f"{noun}s"]]:
        yield f"The training rows have {' and '.join(counts)}"
    if summary["dispersion"] is not None:
        yield f"Dispersion {summary['dispersion']:.6g}"
    outcome = "Converged" if summary["converged"] else "NOT converged"
    yield f"{outcome} after {_counted(summary['rounds'], 'round')} and {summary['bytes']:,} bytes"
    for part, own in (summary["measures"] or {}).items():
        yield f"On the {'held-out' if part == 'test' else 'training'} rows: {_measures(own)}"
    if summary["lift"]:
        yield from _lift(summary["lift"])
    elif summary["own_model"]:
        yield f"The own model on the training rows: {_measures(summary['own_model']['measures']['train'])}"
        yield "To compare the two models, hold some rows out"
    if summary["aic"] is not None:
        yield "Log-likelihood {log_likelihood:.2f}, AIC {aic:.2f}, BIC {bic:.2f}".format(**summary)
    yield ""


def _coefficients(summary: dict[str, Any]) -> Iterator[str]:
    intercepts = _listed(summary["intercept"])
    classes = summary["classes"] or [f"class {at + 1}" for at in range(len(intercepts)) if len(intercepts) > 1]
    if classes:
        yield _line("class", classes[-len(intercepts) :])
    for agent, own in summary["coefficients"].items():
        largest = set(sorted(own, key=lambda label: -max(map(abs, _listed(own[label]))))[:_MOST_SHOWN])
        yield agent + (f" (the {len(largest)} largest of {len(own):,})" if len(own) > len(largest) else "")
        yield from (_line(f"  {label}", _listed(values)) for label, values in own.items() if label in largest)
    if any(intercepts):
        yield _line("intercept", intercepts)


def _errors(summary: dict[str, Any]) -> Iterator[str]:
    kind, agent = "robust error" if summary["robust"] else "std error", None
    title = f"for the class {summary['classes'][-1]}" if summary["classes"] else ""
    yield _line(title, ["coefficient", kind, "p value", "95% from", "to"])
    for row in summary["inference"]:
        if row["agent"] != agent:
            yield (agent := row["agent"])
        figures = [row[name] for name in ("coef", "std_error", "p_value", "lower", "upper")]
        yield _line("  " * bool(agent) + row["feature"], figures)


def _tests(title: str, rows: list[dict[str, Any]] | None) -> Iterator[str]:
    if not rows:
        return
    yield title
    yield _line("", [rows[0]["test"], "df", "p value"])
    for agent, group in groupby(rows, lambda row: row["agent"]):
        yield from [agent] * bool(agent)
        for row in group:
            label = "  " * bool(agent) + (row["feature"] or "all columns")
            yield _line(label, [row["statistic"], row["df"], row["p_value"]])
    yield ""


def _ratios(summary: dict[str, Any]) -> Iterator[str]:
    ratios, has_intervals = summary["ratios"], summary["inference"] is not None
    yield f"{ratios['kind'].capitalize()}s of {ratios['of']}"
    if has_intervals:
        yield _line("", ["ratio", "95% from", "to"])
    elif isinstance(summary["intercept"], list) and summary["classes"]:
        yield _line("class", summary["classes"])
    for agent, group in groupby(ratios["rows"], lambda row: row["agent"]):
        rows = list(group)
        largest = sorted(rows, key=lambda row: -max(max(r, 1 / r) if r else inf for r in _listed(row["ratio"])))
        shown = {row["feature"] for row in largest[: None if has_intervals else _MOST_SHOWN]}
        yield agent + f" (the {len(shown)} farthest from 1 of {len(rows):,})" * (len(rows) > len(shown))
        for row in (row for row in rows if row["feature"] in shown):
            figures = [*_listed(row["ratio"]), *[row["lower"], row["upper"]] * has_intervals]
            yield f"{_line('  ' + row['feature'], figures)}  {row['unit']}"
    yield ""


def _listed(values: Any) -> list[float]:
    return values if isinstance(values, list) else [values]


def _line(label: str, cells: Iterable[Any]) -> str:
    shown = (f"{cell + 0.0:.6g}" if isinstance(cell, float) else escaped(str(cell or "")) for cell in cells)
    return f"{escaped(label):<28}" + "".join(f" {cell:>12}" for cell in shown)
