"""One file for each owner: what ``fdadmm fit``, ``predict`` and ``describe`` do.

Files may be CSV, TSV, Parquet, Feather or xlsx, perhaps packed, or folders of Parquet files. A pandas or Polars frame
may stand in for a file.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

import polars as pl

from fdadmm._estimators.classifier import FeaturePartitionedClassifier
from fdadmm._estimators.regressor import FeaturePartitionedRegressor
from fdadmm._files import columns, matching, people, rows
from fdadmm._files.headers import Dialect
from fdadmm._files.storage import AnyPath, DataWarning, require_none, require_writable
from fdadmm._problem import checks
from fdadmm._workflow import describing, fitting, linking
from fdadmm._workflow.agents import as_list, find_columns, for_each, id_columns, name_files, read_files, side_by_side
from fdadmm._workflow.follow_up import event_values
from fdadmm._workflow.group import Group
from fdadmm._workflow.model import Model
from fdadmm._workflow.owner import Owner, Roles, find_extras, find_references, flag_of, require_policy
from fdadmm._workflow.settings import Settings, task_of
from fdadmm._workflow.stored import Extra, Missing, Task

__all__ = ["Aligned", "DataWarning", "Dialect", "Model", "align", "describe", "fit", "read"]

_Columns: TypeAlias = str | Iterable[str] | Mapping[str, Iterable[str]]
_Ids: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str]] | None
_Dialects: TypeAlias = Dialect | Mapping[str, Dialect] | None


@dataclass(frozen=True)
class Aligned:
    """The rows whose id is in every table, in the order of the first.

    Attributes
    ----------
    ids : Polars series of str
        The parts of an id of several columns are joined by ``/``.
    blocks : dict of Polars frames
        Each agent's columns without the id: the form of ``X`` that the estimators take.
    rows_read : dict of int
        The rows that each table had.
    """

    ids: pl.Series
    blocks: dict[str, pl.DataFrame]
    rows_read: dict[str, int]


def read(
    file: Any,
    id: str | Sequence[str] | None = None,
    *,
    by_position: bool = False,
    text: Iterable[str] = (),
    dialect: Dialect | None = None,
) -> pl.DataFrame:
    """Read one table: the id as text, then each other column as numbers or text, with null where it is empty.

    Dates become days since 1970-01-01. Columns named in `text` stay text.
    """
    table = rows.read(file, id_columns(id, by_position), text=as_list(text), dialect=dialect)
    found, problems = _typed(table, table, find_columns("text", text, {"": table})[""])
    require_none(problems)
    return pl.DataFrame([*(() if by_position else table.id_frame()), *found])


def align(
    files: Any, id: _Ids = None, *, by_position: bool = False, text: _Columns = (), dialect: _Dialects = None
) -> Aligned:
    """Read one table for each agent, and match their rows by id. The parameters are those of :func:`fit`."""
    tables = read_files(files, id, by_position, [text], dialect, False)
    kept, whole = find_columns("text", text, tables), list(tables.values())
    matching.require_comparable(whole)
    aligned = whole if any(table.problems for table in whole) else matching.align(whole)
    typed = {name: _typed(tables[name], own, kept[name]) for name, own in zip(tables, aligned, strict=True)}
    require_none([problem for _, problems in typed.values() for problem in problems])
    blocks = {name: pl.DataFrame(found) for name, (found, _) in typed.items()}
    return Aligned(rows.legible(aligned[0].ids), blocks, {name: len(own) for name, own in tables.items()})


def fit(
    files: Any,
    id: _Ids = None,
    target: str | Mapping[str, str] | None = None,
    *,
    by_position: bool = False,
    match: Any = None,
    match_key: str | Iterable[str] = (),
    country: str | Mapping[str, str] | None = None,
    repeated_ids: bool = False,
    pairs: AnyPath | None = None,
    task: Task | None = None,
    loss: str | None = None,
    penalty: str | Mapping[str, str] | None = None,
    alpha: float | Literal["cv"] | None = None,
    l1_ratio: float = 0.5,
    folds: int | None = None,
    test_size: float | None = None,
    test_column: str | None = None,
    own_model: bool = False,
    weight: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    event: str | None = None,
    event_value: Any = None,
    entry: str | None = None,
    strata: str | None = None,
    class_weight: Any = None,
    inference: bool = False,
    robust: bool = False,
    cluster: str | None = None,
    sampling_weights: bool = False,
    standardize: bool = False,
    missing: Missing = "error",
    exclude: _Columns = (),
    categorical: _Columns = (),
    keep_blank: _Columns = (),
    pool_rare: int | Mapping[str, int] | None = None,
    reference: Any = None,
    dialect: _Dialects = None,
    **options: Any,
) -> Model:
    """Fit a model to the rows whose id is in all files. The agent whose file has the target is the label holder.

    Parameters
    ----------
    files : list of paths, or dict of paths or frames by agent name
        In a list, a file's name without its extension names the agent. ``"-"`` is standard input.
    id, target : str
        Columns' names, in any letter case. The id may be a list of names, and ``""`` is a column without a name. These,
        ``penalty``, ``dialect`` and the lists of columns below may also be dicts by agent name.
    by_position : bool, default=False
        Match the rows by their order, with no id. The files must be equally long.
    match : dict or None, default=None
        Match people by these columns, by role, as in ``{"family": "surname", "birth": "dob"}``. A dict under an agent's
        name holds its own. The ``id`` then only names the rows.
    match_key : str or list of str
        Keys such as ``"given+family+birth"``. By default they are chosen from the data.
    country : str or None, default=None
        Two letters, such as ``"DE"``, for phone numbers without a country's code.
    repeated_ids : bool, default=False
        The file of the target may have several rows for one person.
    pairs : path or None, default=None
        Where to write each file's id of every matched row.
    task : "regression", "classification", "survival" or None, default=None
        None is classification if the target is text or the loss is a classifier's, and survival for ``"cox"``.
    loss, penalty : str or None, default=None
        A name, perhaps with parameters: ``"quantile(0.9)"``, ``"l1(0.5) + non_negative"``. None is the estimator's.
    alpha, l1_ratio : float
        As in the estimators. ``alpha="cv"`` chooses it by cross-validation.
    folds : int or None, default=None
        Those of that choice. None is 5.
    test_size : float or None, default=None
        The share of the rows to hold out, and to measure the model on.
    test_column : str or None, default=None
        In place of that, a yes/no column in the file of the target that marks those rows.
    own_model : bool, default=False
        Also fit the columns in the file of the target alone, for ``predict(fallback=True)``. With held-out rows, the
        summary's ``lift`` compares the two models.
    weight, offset, exposure : str or None, default=None
        Columns in the file of the target. An exposure is an offset of its logarithm. Predicting needs the last two too.
    event, entry, strata : str or None, default=None
        More columns in that file, for the loss ``"cox"`` or ``"cox(breslow)"``. Its target is the time.
    event_value : value, list of values or None, default=None
        What stands in ``event`` for an event, such as ``2`` or ``"dead"``. All other values are then censored.
    class_weight : "balanced", dict or None, default=None
    inference, robust : bool, default=False
        Compute standard errors, classical or robust, for :meth:`Model.inference`. There must be no penalty.
    cluster : str or None, default=None
        A column in the file of the target whose values say which rows belong together. Standard errors allow for that,
        and folds and held-out rows keep each cluster whole.
    sampling_weights : bool, default=False
        For the standard errors, ``weight`` holds sampling or propensity weights, and not counts of copies.
    standardize : bool, default=False
        Give the numeric columns mean 0 and variance 1.
    missing : "error", "drop" or "impute", default="error"
        Imputing uses the mean, or the most frequent category.
    exclude, categorical : list of str
        Columns to leave out, and columns to encode as categories whatever they look like. There ``NA`` is a category,
        and so is a blank unless ``missing`` drops or imputes it.
    keep_blank : list of str
        Categorical columns in which a blank is always a category.
    pool_rare : int or None, default=None
        Categories of fewer training rows become one, which unseen ones join. A dict by agent name gives each its own.
    reference : dict or None, default=None
        By column, the level whose coefficient is 0, such as ``{"sex": "F"}``. With no penalty it is else the first.
    dialect : Dialect or None, default=None
    **options
        Further parameters of the estimator, such as ``graph``, ``tol`` or ``n_jobs``.

    Returns
    -------
    Model
    """
    given = dict(locals())
    require_policy(missing)
    if task not in (None, *get_args(Task)):
        raise ValueError(f"--task must be 'regression' or 'classification', or 'survival'; got {task!r}")
    task = task_of(task, loss)
    files = given["files"] = name_files(files)
    if pairs is not None:
        require_writable(Path(pairs), [own for own in files.values() if isinstance(own, str | os.PathLike)])
    tables = _read_all(given, [target if task in (None, "classification") else (), strata, cluster])
    holder, column = _find_target(target, tables, event)
    tables[holder] = tables[holder].with_id_parts([column, *(given[role] for role in get_args(Extra))], cluster)
    if checks.flag("--repeated-ids", repeated_ids):
        tables[holder] = tables[holder].with_repeats()
    keys = linking.keys_of(match_key, tables[holder])
    listed = _listed(given, tables)
    levels, least = find_references(reference, tables), for_each("--pool-rare", pool_rare, list(tables))

    def owner(name: str) -> Owner:
        roles = replace(listed[name], references=levels[name], pool_rare=least[name])
        if name == holder:
            extras = find_extras(given, tables[name])
            roles = replace(roles, target=column, extras=extras, event_values=event_values(event_value))
        return Owner.read(name, tables[name], roles, task, missing)

    owners = side_by_side(owner, tables)
    found = owners[holder].target
    task = task or ("classification" if found and not isinstance(found.column, columns.Numbers) else "regression")
    given["fit_intercept"] = options.get("fit_intercept", True)
    given |= {"penalty": None, "cluster": cluster is not None}
    settings = Settings.read(task, for_each("--penalty", penalty, list(tables)), given)
    settings = replace(settings, has_own_model=checks.flag("--own-model", own_model))
    kind = FeaturePartitionedClassifier if settings.classifying else FeaturePartitionedRegressor
    usual: dict[str, Any] = {"label_holder": holder, "tol": settings.tol, "random_state": 0}
    parameters = kind(**usual | options).get_params(deep=False)
    if parameters["partition"] is not None:
        raise ValueError("each file is an agent, which is a partition already: leave partition at None")
    if parameters.get("positive"):
        raise ValueError('here the constraint is part of the penalty: use penalty="elasticnet + non_negative"')
    return fitting.fit(Group(parameters), list(owners.values()), settings, standardize, keys, pairs)


def describe(
    files: Any,
    id: _Ids = None,
    target: str | Mapping[str, str] | None = None,
    *,
    by: str | Mapping[str, str],
    event: str | None = None,
    event_value: Any = None,
    entry: str | None = None,
    at: float | Iterable[float] | None = None,
    by_position: bool = False,
    match: Any = None,
    match_key: str | Iterable[str] = (),
    country: str | Mapping[str, str] | None = None,
    missing: Missing | None = None,
    exclude: _Columns = (),
    categorical: _Columns = (),
    keep_blank: _Columns = (),
    dialect: _Dialects = None,
) -> pl.DataFrame:
    """Tabulate all columns by groups, on the rows that all files have. Nothing is rounded or suppressed.

    Parameters
    ----------
    by : str
        The column of the groups, which has 2 to 50 values.
    target, event, event_value, entry
        The time and its event, as for a Cox model.
    at : float, list of float or None, default=None
        The times at which to give each group's Kaplan–Meier curve.
    missing : "error", "drop", "impute" or None, default=None
        As in :func:`fit`. With None, a gap is left out of its own column's figures.
    files, id, by_position, match, match_key, country, exclude, categorical, keep_blank, dialect
        As in :func:`fit`.

    Returns
    -------
    Polars frame
        ``column``, ``group``, ``statistic`` and ``value``. A number has ``count``, ``mean`` and ``sd``, and a category
        such as ``grade=2`` its ``count``. The time has ``count``, ``events`` and ``survival_TIME``, whose 95% interval
        is from ``survival_TIME_lower`` to ``survival_TIME_upper``.
    """
    return _describe(locals()).frame


def _describe(given: Mapping[str, Any]) -> describing.Description:
    """It takes the arguments of `describe`."""
    describing.times_of(given)
    tables = _read_all(given, [given["by"]])
    named = for_each("--by", given["by"], list(tables))
    tables = {name: own.with_id_parts(as_list(named[name])) for name, own in tables.items()}
    by, listed = describing.find_by(given["by"], tables), _listed(given, tables)
    if given["target"] is not None:
        holder, column = _find_target(given["target"], tables, given["event"])
        listed[holder] = replace(listed[holder], target=column)

    def owner(name: str) -> Owner:
        return describing.read_owner(name, tables[name], listed[name], by[1] if name == by[0] else None, given)

    owners, keys = list(side_by_side(owner, tables).values()), linking.keys_of(given["match_key"], tables[by[0]])
    return describing.describe(Group({"n_jobs": -1}), owners, by, given, keys, describing.in_process)


def _read_all(given: Mapping[str, Any], texts: Sequence[Any]) -> dict[str, rows.Table]:
    """With the fields of `match`. Each of `texts` names more columns that are no numbers."""
    files = name_files(given["files"])
    matches = linking.matches(given, list(files))
    linking.require_same_roles({name: list(own.columns) for name, own in matches.items()})
    fields = {name: list(own.columns.values()) for name, own in matches.items() if own.columns}
    texts, drop = [given["categorical"], given["keep_blank"], *texts, fields], given["missing"] == "drop"
    tables = read_files(
        files, given["id"], given["by_position"], texts, given["dialect"], drop, has_fields=bool(fields)
    )
    return tables | side_by_side(lambda name: people.with_fields(tables[name], matches[name]), fields)


def _listed(given: Mapping[str, Any], tables: Mapping[str, rows.Table]) -> dict[str, Roles]:
    lists = [find_columns(flag_of(name), given[name], tables) for name in ("exclude", "categorical", "keep_blank")]
    return {name: Roles(lists[0][name], lists[1][name], lists[2][name]) for name in tables}


def _find_target(target: Any, tables: Mapping[str, rows.Table], event: str | None) -> tuple[str, str]:
    """A time that is part of the id is in every file, and the label holder's is then the one with the event."""
    named = for_each("--target", target, list(tables))
    tables = {
        name: own.with_id_parts(as_list(named[name])) if event and own.names.find(str(event)) else own
        for name, own in tables.items()
    }
    found = [(name, column) for name, own in find_columns("--target", target, tables).items() for column in own]
    if not found:
        raise ValueError("--target must name the column to predict")
    if len(found) > 1:
        holders = checks.listing(name for name, _ in found)
        raise ValueError(
            f"--target must name one column, but is in the files {holders}. Choose one with --target FILE=COLUMN, "
            "and leave out any copy with --exclude FILE=COLUMN"
        )
    return found[0]


def _typed(whole: rows.Table, table: rows.Table, text: list[str]) -> tuple[list[pl.Series], list[str]]:
    """The columns on the rows of `table`, which are some of `whole`, and all that is wrong with them."""
    kept = set(text)
    found, problems = columns.interpret(whole, {name: "text" if name in kept else "any" for name in whole.names.names})
    typed = []
    for name, column in found.items():
        if isinstance(column, columns.Numbers):
            problems += columns.flaws(table, name, column, values := column.of(table), ", or name it in text=")
            typed.append(pl.Series(name, values, nan_to_null=True))
        else:
            typed.append(pl.Series(name, [*column.distinct, None], pl.String).gather(table.pick(column.codes)))
    return typed, [*whole.problems, *problems]
