"""A fit's first steps on one party's file alone, as if all its rows matched, to find what would stop the real one."""

import re
import shlex
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from fdadmm import _core
from fdadmm._files import people
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._party import reading
from fdadmm._party.config import Config
from fdadmm._party.modes import effort, grid, guards, presence
from fdadmm._party.modes.task import Task
from fdadmm._party.remedies import with_keys
from fdadmm._problem.checks import Indices, threads
from fdadmm._problem.response import Response
from fdadmm._workflow import advice, copies, estimable, linking, references
from fdadmm._workflow.dataset import Dataset
from fdadmm._workflow.group import Group
from fdadmm._workflow.owner import Owner, flag_of
from fdadmm._workflow.sample import Sample, note_pooled
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Feature, Matching, Number

#: A remedy can bring a further problem to light, but only that often.
_MOST_PASSES = 4
#: Up to this many columns are tested for dependence. One counts if the others leave at most that share of its length.
_MOST_COMPARED, _DEPENDENT = 1000, 1e-12
_FLAGS = (
    "id",
    "match",
    "match_key",
    "country",
    "target",
    "weight",
    "offset",
    "exposure",
    "event",
    "event_value",
    "entry",
    "strata",
    "cluster",
    "test_column",
    "missing",
    "exclude",
    "categorical",
    "keep_blank",
    "reference",
    "pool_rare",
)
_SWITCHES = ("by_position", "repeated_ids", "standardize", "drop_rare_columns")


@dataclass
class Rehearsal:
    #: The arguments of `Party.fit`, with the remedies that have been found.
    options: dict[str, Any]
    rows: int = 0
    #: The bytes of a sealed fit, if each party has as many columns.
    traffic: float | None = None
    #: What there is to say about the fields of `--match`.
    fields: list[str] = field(default_factory=list)
    #: What stops the fit with the arguments as they were given, and the part of it that no flag mends.
    problems: list[str] = field(default_factory=list)
    unmended: list[str] = field(default_factory=list)

    def findings(self) -> list[tuple[bool, str]]:
        """Each with whether it is in order."""
        ready = f"{self.options['data']} has {self.rows:,} rows, and nothing in it alone would stop the fit"
        cost = [
            (True, f"if each party has as many columns, the sealed fit sends about {effort.size(count)} over all links")
            for count in filter(None, [self.traffic])
        ]
        return (
            ([(False, text) for text in self.problems] or [(True, ready)])
            + [(True, text) for text in self.fields]
            + cost
        )

    def advice(self) -> str:
        if self.unmended:
            return f"Some of this needs a change to the file or to your own flags. Then check with: {self.flags()}"
        return f"Fit with: {self.flags()}"

    def flags(self) -> str:
        own = {name: self.options[name] for name in _FLAGS if self.options[name] not in (None, "error")}
        own |= {name: value for name, value in vars(self.options["dialect"]).items() if value is not None}
        words = [
            word
            for name, values in own.items()
            for value in (values if isinstance(values, list) else [values])
            for word in (flag_of(name), str(value))
        ]
        return shlex.join([*words, *(flag_of(name) for name in _SWITCHES if self.options[name])])

    def mend(self, problem: str, owner: Owner | None) -> bool:
        """Take the remedy that the problem itself names first, if a flag is one."""
        options, named = self.options, re.search(r"column (['\"])(.*?)\1(?=[ ,:])", problem)
        column = named[2] if named and owner and named[2] in owner.table.names.names else None
        if "--missing impute" in problem or "is missing. Fill it in" in problem:
            options["missing"] = "impute" if options["missing"] == "error" else options["missing"]
        elif "use --missing drop" in problem:
            options["missing"] = "drop"
        elif "change --pool-rare" in problem and options["pool_rare"] is not None:
            options["pool_rare"] = None
        elif "--drop-rare-columns" in problem:
            options["drop_rare_columns"] = True
        elif "--exclude" in problem and column and "is not a" not in problem:
            options["exclude"] = list(dict.fromkeys([*options["exclude"], column]))
        else:
            return False
        return True


def rehearse(config: Config, name: str, given: Mapping[str, Any]) -> Rehearsal:
    """Warnings are those of the last pass, in which the remedies are in force."""
    found = Rehearsal(dict(given))
    for _ in range(_MOST_PASSES):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            before, (owner, problems) = dict(found.options), _attempt(config, name, found)
        found.problems += [text for text in map(with_keys, problems) if text not in found.problems]
        found.unmended = [text for text in problems if not found.mend(text, owner)]
        if found.options == before:
            found.unmended = problems
            break
    for message in dict.fromkeys(str(each.message) for each in caught):
        note(message if found.options == given else f"with the flags of the last line: {message}")
    return found


def _attempt(config: Config, name: str, found: Rehearsal) -> tuple[Owner | None, list[str]]:
    owner = None
    try:
        reading.require_options(config, name, found.options)
        owner = reading.read_owner(config, name, found.options).complete()
        found.fields = list(_fields(owner.table, found.options["match_key"] or config.match_keys))
        sample, found.rows = Sample(owner.table, owner.features), len(owner.table)
        return owner, owner.problems(sample) or _prepare(config, owner, sample, found)
    except ValueError as error:
        return owner, [str(error)]


def _fields(table: Table, fixed: Any) -> Iterator[str]:
    """As if another file like this one had half of its people."""
    keys = linking.keys_of(fixed, table)
    if not table.fields:
        return
    for role, own in table.fields.by_role.items():
        counts = f"{len(own.values):,} different values, {own.empty:,} empty cells and {own.unreadable:,} unreadable"
        yield f"as {role}, the column {own.column!r} has {counts}"
    table = table.take(people.persons(table)[0]) if table.repeats else table
    plan, (*_, alike) = linking.planned(Group(), [linking.in_core(table, threads(-1))], keys)
    half = len(table) // 2
    false_pairs = min(half, round(plan.chances[-1 if keys else 0] * half * half))
    yield f"{alike:,} rows cannot be told from another row by these fields, and will match nobody"
    report = Matching(keys={plan.keys[0]: half}, ties=alike, false_pairs=false_pairs)
    linking.note_doubts(report, half, "if half of the rows are in a file like this one, ")


def _prepare(config: Config, owner: Owner, sample: Sample, found: Rehearsal) -> list[str]:
    """The problems of a file that can be read. Flags that the fit would only advise are set too."""
    table, options = sample.table, found.options
    settings = config.settings.given_columns(owner.roles.extras) if owner.target else config.settings
    for oddity in [*owner.oddities(sample), *copies.find([owner], {owner.name: sample}, settings.task)]:
        note(oddity)
    if len(table) < (least := config.least_rows("fit")):
        return [f"{table.source} has {len(table):,} rows, and min_rows is {least:,}: bring more, or lower it"]
    truth, classes = owner.target.values(table) if owner.target else (Response(np.zeros(len(table))), None)
    data = Dataset(settings, [owner], {owner.name: sample}, options["standardize"], truth, classes)
    folds = data.draw_folds(by_labels=not config.is_sealed) if settings.splits else np.empty(0, np.intp)
    train = np.flatnonzero(folds >= 0) if settings.holds_out else None
    if owner.target:
        data = data.with_responses(Group(), train)
    spreads = {(owner.name, column): spread for column, spread in sample.spreads().items()}
    options["standardize"] |= not settings.is_free(owner.name) and any(advice.on_scales(spreads, True))
    if config.helper:
        sets = guards.fitted_rows(train) if config.is_sealed else guards.parts(folds, settings.alpha == "cv")
        own, problems = guards.alone(data, train, sets, config.guards)
        # The real rows, folds and others' columns are not known yet, and may stop a column that passes here.
        options["drop_rare_columns"] |= any(isinstance(feature, Number) for feature in own)
    else:
        own, problems = data.learn(train)[owner.name], []
    if config.is_sealed:
        parties, count, width = len(config.members), len(classes or ()), guards.width_of(own)
        if owner.target:
            problems += presence.problems(data, train, guards.Facing(widest=width, own=width), config.guards)
        shape: dict[str, Any] = {"widths": [max(1, width)] * parties, "problems": count if count > 2 else 1}
        shape["joined"] = len(table) * config.is_hidden
        if sum(shape["widths"]) <= _core.Sealed.MOST_COLUMNS:
            found.traffic = _traffic(settings, len(table), **shape)
    note_pooled(table.source, own)
    references.choose(Group(), data, features := {owner.name: own})
    if truth.follow_up:
        own = estimable.features(Group(), data, features, data.design(features, train))[owner.name]
    return problems + (_dependent(sample, own, train, settings.fit_intercept) if settings.inference else [])


def _traffic(settings: Settings, rows: int, **shape: Any) -> float:
    """A penalty with a weight for each column counts as an elastic net, as the others' columns are not known."""
    texts = {name: "elasticnet" if "[" in text else text for name, text in settings.penalty.items()}
    task = Task.of(
        replace(settings, penalty=texts), action="fit", rows=[rows], is_penalized=settings.alpha != 0, **shape
    )
    folds = {"action": "search", "rows": [-(-rows // settings.folds)] * settings.folds, "alphas": grid.COUNT}
    return task.cost()[0] + (task.model_copy(update=folds).cost()[0] if settings.alpha == "cv" else 0)


def _dependent(sample: Sample, features: list[Feature], train: Indices | None, intercept: bool) -> list[str]:
    """The columns that those before them determine, and that therefore have no standard errors."""
    owners = [feature.column for feature in features for _ in feature.labels]
    if not 0 < len(owners) <= _MOST_COMPARED:
        return []
    block = sample.encode(features, train)
    block = block.toarray() if sparse.issparse(block) else block
    lengths, found = np.linalg.norm(block, axis=0), []
    factor = np.asarray(np.linalg.qr(block - intercept * block.mean(axis=0), mode="r"))
    basis = np.empty((0, len(factor)))
    for name, column, length in zip(owners, factor.T, lengths, strict=True):
        rest = column - basis @ column @ basis
        rest -= basis @ rest @ basis
        if (size := np.linalg.norm(rest)) > _DEPENDENT * length:
            basis = np.vstack([basis, rest / size])
        else:
            found.append(name)
    where = sample.table.source
    return [
        f"{where}, column {name!r} depends on the others, so there are no standard errors: leave it out with --exclude"
        for name in dict.fromkeys(found)
    ]
