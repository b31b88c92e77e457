"""Reading, aligning and fitting one file for each owner: what ``fdadmm fit`` and ``fdadmm predict`` do.

Files may be CSV, TSV, Parquet or xlsx. A pandas or Polars frame may stand in for a file.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import polars as pl

from fdadmm._estimators.classifier import FeaturePartitionedClassifier
from fdadmm._estimators.regressor import FeaturePartitionedRegressor
from fdadmm._files import matching, rows
from fdadmm._files.headers import Dialect
from fdadmm._files.storage import DataWarning
from fdadmm._problem import checks
from fdadmm._workflow import fitting, recipes
from fdadmm._workflow.agents import as_list, find_columns, for_each, name_files, side_by_side
from fdadmm._workflow.group import Group
from fdadmm._workflow.model import Model
from fdadmm._workflow.owner import Owner, require_policy
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Missing, Task

__all__ = ["Aligned", "DataWarning", "Dialect", "Model", "align", "fit", "read"]

_Columns: TypeAlias = str | Iterable[str] | Mapping[str, Iterable[str]]
_Dialects: TypeAlias = Dialect | Mapping[str, Dialect] | None


@dataclass(frozen=True)
class Aligned:
    """The rows whose id is in every table, in the order of the first.

    Attributes
    ----------
    ids : Polars series of str
    blocks : dict of Polars frames
        Each agent's columns without the id: the form of ``X`` that the estimators take.
    rows_read : dict of int
        The rows that each table had.
    """

    ids: pl.Series
    blocks: dict[str, pl.DataFrame]
    rows_read: dict[str, int]


def read(file: Any, id: str, *, text: Iterable[str] = (), dialect: Dialect | None = None) -> pl.DataFrame:
    """Read one table: the id column as text, then each other column as numbers or text, with null where it is empty.

    Columns named in `text` stay text.
    """
    found = rows.read(file, id, text=as_list(text), dialect=dialect)
    return pl.DataFrame([found.ids, *_typed(found, find_columns("text", text, {"": found})[""])])


def align(files: Any, id: str | Mapping[str, str], *, text: _Columns = (), dialect: _Dialects = None) -> Aligned:
    """Read one table for each agent, and match their rows by id. The parameters are those of :func:`fit`."""
    tables = _read_all(files, id, [text], dialect, False)
    kept, aligned = find_columns("text", text, tables), matching.align(list(tables.values()))
    blocks = {name: pl.DataFrame(_typed(own, kept[name])) for name, own in zip(tables, aligned, strict=True)}
    return Aligned(aligned[0].ids, blocks, {name: len(own) for name, own in tables.items()})


def fit(
    files: Any,
    id: str | Mapping[str, str],
    target: str | Mapping[str, str],
    *,
    task: Literal["regression", "classification"] | None = None,
    loss: str | None = None,
    penalty: str | Mapping[str, str] | None = None,
    alpha: float | None = None,
    l1_ratio: float = 0.5,
    standardize: bool = False,
    missing: Missing = "error",
    exclude: _Columns = (),
    categorical: _Columns = (),
    dialect: _Dialects = None,
    **options: Any,
) -> Model:
    """Fit a model to the rows whose id is in all files. The agent whose file has the target is the label holder.

    Parameters
    ----------
    files : list of paths, or dict of paths or frames by agent name
        In a list, a file's name without its extension names the agent.
    id, target : str
        Columns' names, in any letter case. These, ``penalty``, ``exclude``, ``categorical`` and ``dialect`` may also be
        dicts by agent name.
    task : "regression", "classification" or None, default=None
        None is classification if the target is text or the loss is a classifier's.
    loss, penalty : str or None, default=None
        A name, perhaps with parameters: ``"quantile(0.9)"``, ``"l1(0.5) + non_negative"``. None is the estimator's.
    alpha, l1_ratio : float
        As in the estimators.
    standardize : bool, default=False
        Give the numeric columns mean 0 and variance 1.
    missing : "error", "drop" or "impute", default="error"
        Imputing uses the mean, or the most frequent category.
    exclude, categorical : list of str
        Columns to leave out, and columns to encode as categories whatever they look like.
    dialect : Dialect or None, default=None
    **options
        Further parameters of the estimator, such as ``graph``, ``tol`` or ``n_jobs``.

    Returns
    -------
    Model
    """
    require_policy(missing)
    if task not in (None, *get_args(Task)):
        raise ValueError(f"--task must be 'regression' or 'classification'; got {task!r}")
    task = task or ("classification" if loss and recipes.parse_loss(loss)._of_margins else None)
    tables = _read_all(files, id, [categorical, () if task == "regression" else target], dialect, missing == "drop")
    holder, column = _find_target(target, tables)
    task = task or ("regression" if tables[holder].holds_numbers(column) else "classification")
    usual = recipes.defaults(task)
    loss = loss or usual["loss"]
    kind = FeaturePartitionedClassifier if task == "classification" else FeaturePartitionedRegressor
    given = {"label_holder": holder, "tol": recipes.default_tol(recipes.parse_loss(loss)), "random_state": 0}
    parameters = kind(**given | options).get_params(deep=False)
    if parameters["partition"] is not None:
        raise ValueError("each file is an agent, which is a partition already: leave partition at None")
    settings = Settings(
        task=task,
        loss=loss,
        penalty=for_each("--penalty", penalty, list(tables), usual["penalty"]),
        alpha=checks.number("alpha", usual["alpha"] if alpha is None else alpha),
        l1_ratio=checks.number("l1_ratio", l1_ratio, 0, 1),
        fit_intercept=checks.flag("fit_intercept", parameters["fit_intercept"]),
        class_weight=parameters.get("class_weight"),
    )
    unused, forced = find_columns("--exclude", exclude, tables), find_columns("--categorical", categorical, tables)
    owners = [
        Owner.choose(name, own, unused[name], forced[name], column * (name == holder)) for name, own in tables.items()
    ]
    return fitting.fit(Group(parameters), owners, settings, missing, standardize)


def _read_all(files: Any, id: Any, texts: list[Any], dialect: _Dialects, drop: bool) -> dict[str, rows.Table]:
    named = name_files(files)
    ids, dialects = for_each("--id", id, list(named), ""), for_each("dialect", dialect, list(named))
    if lacking := [name for name, column in ids.items() if not column]:
        raise ValueError(f"--id names no column for {checks.listing(lacking)}")
    spread = [for_each("an option", given, list(named)) for given in texts]
    text = {name: [column for each in spread for column in as_list(each[name])] for name in named}
    return side_by_side(
        lambda name: rows.read(named[name], ids[name], name=name, text=text[name], dialect=dialects[name], drop=drop),
        named,
    )


def _find_target(target: Any, tables: Mapping[str, rows.Table]) -> tuple[str, str]:
    found = [(name, column) for name, own in find_columns("--target", target, tables).items() for column in own]
    if len(found) != 1:
        holders = checks.listing(name for name, _ in found)
        raise ValueError(
            f"--target must name one column, but is in the files {holders}. Choose one with --target FILE=COLUMN, "
            "and leave out any copy with --exclude FILE=COLUMN"
        )
    return found[0]


def _typed(found: rows.Table, text: list[str]) -> list[pl.Series]:
    def convert(name: str) -> pl.Series:
        return (
            found.numbers(name, ", or name it in text=")
            if name not in text and found.holds_numbers(name)
            else found.texts(name)
        )

    return [convert(name).alias(name) for name in found.names.names]
