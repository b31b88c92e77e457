"""One party's side of the workflow in the sealed mode."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from fdadmm import _core, losses
from fdadmm._engine.results import Path, bare_outcome
from fdadmm._files.rows import Table
from fdadmm._files.storage import note, require_none
from fdadmm._party.config import Guards
from fdadmm._party.modes import clusters, effort, grid, guards, presence
from fdadmm._party.modes.group import PartyGroup
from fdadmm._party.modes.task import FLAGS_PER_COLUMN, MOST_STEPS, ON_FLAGS, Inputs, Task
from fdadmm._party.session import Session
from fdadmm._problem.checks import Floats, Indices, listing
from fdadmm._problem.response import FollowUp
from fdadmm._stats import wald
from fdadmm._stats.inference import Errors
from fdadmm._stats.variance import require_clusters
from fdadmm._workflow import lift, measures
from fdadmm._workflow.dataset import Dataset, Features
from fdadmm._workflow.group import Design, Inferred, Solved
from fdadmm._workflow.linking import Linked
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Feature, Lift, Number

if TYPE_CHECKING:
    from fdadmm._core import _Data

#: The decimal digits that are reported of a rounded measure.
_DIGITS = 4
_STALLED = (
    "The fit did not converge: after {steps} steps, it needs more digits or a wider range than the sealed mode has. "
    "The usual causes are columns that nearly cancel, such as a copy of one in other units or with fewer digits; "
    "classes or events that some columns separate; and extreme values in a column, the target or a bound. Leave the "
    "copy out, cap the values, or strengthen the penalty."
)


def _padded(values: Sequence[float]) -> Floats:
    """In the workflow, a party without features has one column of zeros."""
    return np.array(values or [0.0])


def _labels(design: Design) -> Sequence[Any]:
    return design.blocks.layout.features[0] or ()


def block_of(design: Design) -> Floats:
    block = design.blocks.matrices[0][:, : len(_labels(design))]
    return np.asarray(block.toarray(order="F") if sparse.issparse(block) else block)


def mean_square(loss: losses.Loss, sums: Mapping[str, float]) -> float:
    return max(sums.get("mean_square", sums["mean_loss"] * (1 if isinstance(loss, losses.SumSquares) else 2)), 0.0)


class SealedGroup(PartyGroup):
    """Nobody learns more than its part of the answer: no weight, no count and no split by the labels."""

    _join: _core.Join | None = None

    def __init__(self, session: Session, threads: int, bar: bool) -> None:
        super().__init__(session, threads, bar)
        self._limits = session.config.guards

    def link(self, tables: Mapping[str, Table], whole: Sequence[Table], holder: str, keys: Sequence[str]) -> Linked:
        self._member = self.session.member()
        return super().link(tables, whole, holder, keys)

    def finish(self) -> None:
        self._member.brief(b"")

    def draw_folds(self, data: Dataset) -> Indices:
        if not self.holds_labels:
            return np.zeros(len(data.ids), np.intp)
        if grid.has_thin_risk_sets(data.settings, data.truth, folds := data.draw_folds(self.session.secret, False)):
            note("each fold has too few rows at risk of its events to choose alpha: use fewer folds, or give an alpha")
        if data.settings.variance.cluster and not self.session.config.is_hidden:
            note(
                "the other parties learn which rows share a fold or are held out, and so something about the clusters: "
                'alignment = "hidden" prevents that'
            )
        return folds

    def shared_weights(self, weights: Floats) -> None:
        """They stay with the label holder."""

    def compared_rows(self, data: Dataset, train: Indices | None) -> None:
        """They stay with the label holder."""

    def drops_reference(self, is_free: bool, is_named: bool) -> bool:
        """Restating after the fit would tell the label holder a coefficient of another party."""
        return is_free or is_named

    def count_nonzero(self, design: Design, coefficients: Floats) -> None:
        """The label holder does not learn that."""

    def agree_on_limits(self) -> Guards:
        self._limits = limits = guards.strictest(self.gather(asked := self.session.config.guards))
        if limits.round_answer > asked.round_answer:
            note(f"another party asks for round_answer = {limits.round_answer:g}, which holds for all")
        self.doing("checking that no column could give rows away")
        return limits

    def _rounded(self, facing: guards.Facing, settings: Settings, rows: int) -> guards.Facing:
        step = _core.Sealed.step(settings.parsed_loss()._named(), self._limits.round_answer, rows, facing.total)
        return replace(facing, step=step, numbers=1 + (settings.inference and settings.variance.is_sandwich))

    def guard(self, data: Dataset, train: Indices | None, folds: Indices) -> Features:
        name, sets, limits = self.session.name, guards.fitted_rows(train), self.agree_on_limits()
        learned, rows = data.learn(train)[name], len(data.ids if train is None else train)
        rounded = partial(self._rounded, settings=data.settings, rows=rows)
        own, facing = guards.among(self, data, learned, train, sets, limits, rounded)
        problems = guards.problems(data, own, sets, facing, limits)
        if self.holds_labels and not problems:
            problems += dict.fromkeys(presence.problems(data, train, facing, limits))
        require_none(problems)
        own = self._without_thin(data, own, train) if limits.min_count > 1 else own
        if data.settings.variance.cluster and limits.min_count > 1:
            own = self._without_confined(data, own, train)
        guards.note_dropped(data.samples[name].table.source, learned, own)
        self.session.meet()
        return {name: own}

    def _without_thin(self, data: Dataset, own: list[Feature], train: Indices | None) -> list[Feature]:
        """Only the label holder knows which rows are present, so the guard on `min_count` runs under shares too."""
        present, (owner,) = presence.presence(data, train) if self.holds_labels else None, data.owners
        if not self.announce(present is not None)[0]:
            return own
        design = data.design({owner.name: own}, train)
        flags = np.array([guards.standing_out(column) for column in block_of(design).T], np.float64)
        found = iter(self._check("thin columns", design, data.settings, flags.reshape(-1, len(design.ids)).T, present))
        thin = {feature.column: [label for label in feature.labels if next(found)] for feature in own}
        kept = [each for each in own if not (owner.roles.drops_rare and isinstance(each, Number) and thin[each.column])]
        if labels := [label for each in kept for label in thin[each.column]]:
            raise ValueError(
                f"{data.samples[owner.name].table.source}: few of the rows that {listing(labels, 20)} rest on have a "
                "part in the fit, given the label holder's weights, offsets or risk sets, so the answer would give "
                "those away: pool categories with --pool-rare, leave columns out with --drop-rare-columns or "
                "--exclude, or have all parties lower min_count"
            )
        return kept

    def _without_confined(self, data: Dataset, own: list[Feature], train: Indices | None) -> list[Feature]:
        """Only the label holder knows the clusters, so they are counted under shares."""
        flags, blank = clusters.flags(data, own, train), data.blank(train)
        block = np.array([flag.rows for flag in flags], np.float64).reshape(-1, len(blank.ids)).T
        found = self._check("confined columns", blank, data.settings, block, clusters.labels(blank.truth))
        return clusters.without(data, own, list(compress(flags, found)), self._limits.min_count)

    def narrow_numbers(self, data: Dataset, numbers: list[Feature]) -> list[bool]:
        """Which of this party's number columns rest on too few of the matched rows."""
        sample, rows = data.samples[self.session.name], len(data.ids)
        each = (
            guards.Column.of_numbers("", sample.scaled(own, None), "") for own in numbers if isinstance(own, Number)
        )
        return [bool(guards.exposed([own], rows, "", guards.Facing(), self._limits)) for own in each]

    def task(
        self,
        action: str,
        design: Design,
        settings: Settings,
        rows: Sequence[int],
        width: int | None = None,
        **more: Any,
    ) -> Task:
        """`width` is that of a block of flags, which takes the place of the design's."""
        options, most = self.session.config.options, _core.Sealed.MOST_COLUMNS
        flags = [self.holds_labels and own is not None for own in (design.responses[0].weights, design.truth.offset)]
        width = len(_labels(design)) if width is None else width
        widths, weighted, shifted = np.array(self.gather([width, *flags]), int).T.tolist()
        # The guards count the rows of every level, and of both values of a flag.
        if sum(widths) > most * (FLAGS_PER_COLUMN if action in ON_FLAGS else 1):
            raise _core.PartyError(
                f"the sealed mode takes up to {most:,} columns, and there are {sum(widths):,}: leave some out with "
                "--exclude, or merge categories with --pool-rare"
            )
        return Task.of(
            settings,
            action=action,
            rows=list(rows),
            widths=widths,
            problems=len(design.responses),
            is_weighted=any(weighted),
            has_offset=any(shifted),
            tol=options.tol / (100 if settings.parsed_loss()._kinked else 1),
            most_steps=min(options.max_iter, MOST_STEPS),
            round_answer=self._limits.round_answer,
            min_count=self._limits.min_count,
            least_held_out=self._limits.min_count * settings.has_test_column,
            **{"is_penalized": True} | more,
        )

    def _data(self, design: Design, rival: Floats | None = None) -> "_Data":
        def given(*vectors: Floats | None) -> list[Floats]:
            return [np.empty(0) if own is None else own for own in vectors]

        study, labels = design.truth.follow_up or FollowUp(np.empty(0)), clusters.labels(design.truth)
        rivals = [None] * len(design.responses) if rival is None else rival.T.copy()
        each = [
            given(own.target, own.weights, own.offset, study.time, study.entry, study.strata, labels, scores)
            for own, scores in zip(design.responses, rivals, strict=True)
        ]
        return block_of(design), each * self.holds_labels, given(design.truth.weights)[0]

    def run(self, task: Task, design: Design, given: Inputs, purpose: str = "") -> Any:
        if purpose:
            sent, memory = task.cost()
            self.session.tell(
                f"{purpose}, sealed. That takes about {effort.size(sent)} over all links, and {effort.size(memory)} of "
                "memory in each process"
            )
        if purpose or task.outline:
            effort.require_memory(self.session, task.memory())
        self._member.brief(task.model_dump_json().encode())
        try:
            with effort.reporting(self.session, self._member, self._bar and bool(purpose)):
                return task.run(self._member, self._join, given)
        except _core.ColumnError as error:
            raise ValueError(f"the column {_labels(design)[error.args[0]]!r} {error.args[1]}") from None

    def matched(self, positions: int) -> int:
        """About how many of that many rows of a task have a match."""
        _, rows, height = self._join.counts if self._join else (1, 1, 1)
        return round(positions * rows / height)

    def heights(self, designs: Sequence[Design]) -> list[int]:
        return [len(own.ids) for own in designs]

    def _check(self, action: str, design: Design, settings: Settings, block: Floats, by_row: Any) -> Any:
        given = Inputs([(block, [], np.empty(0))], by_row=np.zeros(len(block)) if by_row is None else by_row)
        return self.run(
            self.task(action, design, settings, self.heights([design]), width=block.shape[1]), design, given
        )

    def flat_columns(self, design: Design, settings: Settings) -> list[list[bool]]:
        self.doing("looking for columns without an estimate")
        return [self._check("flat columns", design, settings, block_of(design), self._contrast(design))]

    def _parts(self, data: Dataset, features: Features, folds: Indices) -> tuple[Indices, list[list[float]]]:
        """Each training row's fold, and for each fold the factors by which the columns' scales differ without it."""
        ((name, own),), (numbers, parts) = features.items(), np.unique(folds[folds >= 0], return_inverse=True)

        def rescaling(fold: int) -> list[float]:
            others = data.samples[name].rescale(own, data.standardize, np.flatnonzero((folds >= 0) & (folds != fold)))
            pairs = ((old, new) for old, new in zip(own, others, strict=True) for _ in old.labels)
            return [getattr(old, "scale", 1.0) / getattr(new, "scale", 1.0) for old, new in pairs]

        if len(numbers) < 2:
            self.doing("")
            raise ValueError("all training rows are in one fold, as they are of one stratum: give --alpha a number")
        return parts, list(map(rescaling, numbers))

    def search(self, data: Dataset, features: Features, design: Design, folds: Indices) -> tuple[Floats, Floats, bool]:
        """The alphas follow the target's scale, so the other parties get only their number."""
        settings, (own, rescaling) = data.settings, self._parts(data, features, folds)
        self._grid = grid.alphas(settings, design.responses[0]) if self.holds_labels else np.full(grid.COUNT, np.nan)
        task = self.task("search", design, settings, np.bincount(own).tolist(), alphas=grid.COUNT)
        given = Inputs([self._data(design)], np.nan_to_num(self._grid, nan=1.0).tolist(), own, rescaling)
        found, ends = self.run(
            task, design, given, f"Choosing among {grid.COUNT} alphas on {self.matched(len(own)):,} rows"
        )
        self._warn_of([[bare_outcome(np.zeros(1), 0.0, status, steps, 0) for status, steps in ends]], design, settings)
        means = np.nan_to_num(found, nan=np.inf, posinf=np.inf) if self.holds_labels else np.zeros(grid.COUNT)
        return self._grid, means, all(status == "converged" for status, _ in ends)

    def solve(self, designs: Sequence[Design], settings: Settings, alpha: float, rival: Floats | None) -> Solved:
        self.doing("fitting")
        design, rows = designs[0], self.heights(designs)
        task = self.task("fit", design, settings, rows, is_penalized=alpha > 0)
        data = [self._data(design), *(self._data(own, rival) for own in designs[1:])]
        given = Inputs(data, [alpha], terms=wald.numbered(design.terms[0], len(_labels(design))))
        models, errors, sums, gain = self.run(task, design, given, f"Fitting {self.matched(rows[0]):,} rows")
        outcomes = [bare_outcome(_padded(x), level, status, steps, 0) for status, steps, x, level in models]
        outcomes[0]["history"] = {"bytes": np.sum(self.gather(self._member.bytes), axis=0)}
        if settings.alpha == "cv" and alpha == self._grid[-1]:
            note("the smallest alpha of the grid was the best: pass --standardize, or try a smaller one")
        self._warn_of([outcomes], design, settings)
        self.require_usable(outcomes, settings)
        scores = [self._measures(own, settings, found) for own, found in zip(designs, sums, strict=True)]
        if settings.has_test_column and self.holds_labels and not np.isfinite([*sums[1].values()]).any():
            note("the held-out rows have no measures: fewer than min_count of them match, or a value is out of range")
        compared = self._lift(designs[-1], settings, rows[-1], gain) if gain and self.holds_labels else None
        if not errors:
            return Solved(outcomes, None, scores, compared)
        found = self._errors(design, settings, task, errors)
        # Pearson's statistic is not opened. The deviance is about as large, unless the counts are small.
        return Solved(outcomes, Inferred(replace(found, pearson=scores[0].get("mean_deviance"))), scores, compared)

    def _lift(self, design: Design, settings: Settings, positions: int, opened: Sequence[float]) -> Lift:
        """Under a hidden intersection, the design has the whole file."""
        found = lift.corrected(opened[0], opened[1], design.truth, settings, self.matched(positions) / len(design.ids))
        shown = {name: own and self._reported(own) for name, own in found or ()}
        return Lift(loss_difference=found and found.model_copy(update=shown))

    def _warn_of(self, path: Path, design: Design, settings: Settings) -> None:
        if not (short := next((own for own in path[0] if own["status"] != "converged"), None)):
            return
        if short["status"] == "stalled" or short["n_iter"] == MOST_STEPS:
            warnings.warn(_STALLED.format(steps=short["n_iter"]), ConvergenceWarning, stacklevel=2)
        elif short["status"] == "max_iter":
            message = f"The fit did not converge in max_iter={short['n_iter']} steps. Raise max_iter or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        else:
            self._warn(path, self.session.config.options, design.problems(settings, [1.0])[0], design.blocks)

    def _of_sums(self, design: Design, settings: Settings, sums: Mapping[str, float]) -> dict[str, float]:
        """As in the plain mode, without the concordance, and with the AUC on held-out rows alone."""
        loss, truth = settings.parsed_loss(), design.truth
        if not settings.classifying:
            return measures.of_sums(loss, truth, sums["mean_loss"], mean_square(loss, sums))
        found = {**sums, "empty_log_loss": measures.empty_log_loss(truth) if "log_loss" in sums else np.nan}
        return {name: found.get(name, np.nan) for name in ("auc", "log_loss", "empty_log_loss", "accuracy")}

    def _measures(self, design: Design, settings: Settings, sums: Mapping[str, float]) -> dict[str, float]:
        with np.errstate(all="ignore"):
            found = self._of_sums(design, settings, sums) if self.holds_labels and design.truth.total else {}
        return {name: self._reported(value) for name, value in found.items() if np.isfinite(value)}

    def _total(self, design: Design, task: Task) -> float | None:
        """The training rows' weight, if this party knows it."""
        return design.responses[0].total if self.holds_labels or not task.is_weighted else None

    def _reported(self, value: float) -> float:
        return float(f"{value:.{_DIGITS}g}" if self._limits.round_answer else value)

    def _errors(self, design: Design, settings: Settings, task: Task, opened: Any) -> Errors:
        spreads, of_intercept, statistics, count = opened
        own = [label for label, error in zip(_labels(design), spreads, strict=True) if error == np.inf]
        if (others := self.others(bool(own))) or own:
            self.doing("")
            named = [f"this party's {listing(own, 20)}"] * bool(own) + [f"columns of {listing(others)}"] * bool(others)
            raise ValueError(
                "there are no standard errors for columns that depend on each other, or nearly so, or are constant: "
                f"{', and '.join(named)}. Leave one of each such group out"
            )
        if count is not None and count < 2:
            self.doing("")
            require_clusters(count)
        variance, size = settings.variance, sum(task.widths) + task.has_intercept
        units = count or (self._weighted(design, task) if variance.sampling_weights else self._total(design, task))
        freedom = None if units is None else variance.freedom(settings.parsed_loss(), units, size)
        tests = wald.within(wald.listed(design.terms[0], list(map(self._reported, statistics))), count)
        return Errors(
            _padded(list(map(self._reported, spreads))), self._reported(of_intercept), freedom, [tests], count
        )

    def _weighted(self, design: Design, task: Task) -> int:
        """The training rows that have weight, as far as this party knows."""
        weights = design.truth.weights
        return round(self.matched(task.rows[0]) * (1.0 if weights is None else float(np.mean(weights > 0))))

    def baseline(self, design: Design, settings: Settings, coefficients: Floats) -> None:
        """Its steps would tell the label holder single rows' risks."""

    def collect_scores(self, scores: Floats) -> Floats:
        raise AssertionError("a sealed fit never sums the rows' scores")
