"""One party's side of the workflow in the sealed mode."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from fdadmm import _core, losses
from fdadmm._engine.results import Path, bare_outcome
from fdadmm._files.rows import Table
from fdadmm._files.storage import note, require_none
from fdadmm._party.modes import effort, grid, guards, presence
from fdadmm._party.modes.group import PartyGroup
from fdadmm._party.modes.task import MOST_STEPS, Inputs, Task
from fdadmm._party.session import Session
from fdadmm._problem.checks import Floats, Indices, listing
from fdadmm._problem.response import FollowUp
from fdadmm._stats.inference import Errors
from fdadmm._workflow import measures
from fdadmm._workflow.dataset import Dataset, Features
from fdadmm._workflow.group import Design, Solved
from fdadmm._workflow.linking import Linked
from fdadmm._workflow.recipes import parse_loss
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Feature, Number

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


def _block(design: Design) -> Floats:
    block = design.blocks.matrices[0][:, : len(_labels(design))]
    return np.asarray(block.toarray(order="F") if sparse.issparse(block) else block)


class SealedGroup(PartyGroup):
    """Nobody learns more than its part of the answer: no weight, no count and no split by the labels."""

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

    def guard(self, data: Dataset, train: Indices | None, folds: Indices) -> Features:
        name, sets, asked = self.session.name, guards.fitted_rows(train), self.session.config.guards
        self._limits = limits = guards.strictest(self.gather(asked))
        if limits.round_answer > asked.round_answer:
            note(f"another party asks for round_answer = {limits.round_answer:g}, which holds for all")
        self.doing("checking that no column could give rows away")
        learned, rows = data.learn(train)[name], len(data.ids if train is None else train)

        def rounded(facing: guards.Facing) -> guards.Facing:
            step = _core.Sealed.step(data.settings.parsed_loss()._named(), limits.round_answer, rows, facing.total)
            return replace(facing, step=step, numbers=1 + data.settings.robust)

        own, facing = guards.among(self, data, learned, train, sets, limits, rounded)
        problems = guards.problems(data, own, sets, facing, limits)
        if self.holds_labels and not problems:
            problems += dict.fromkeys(presence.problems(data, train, guards.width_of(own), facing, limits))
        require_none(problems)
        own = self._without_thin(data, own, train) if limits.min_count > 1 else own
        guards.note_dropped(data.samples[name].table.source, learned, own)
        self.session.meet()
        return {name: own}

    def _without_thin(self, data: Dataset, own: list[Feature], train: Indices | None) -> list[Feature]:
        """Only the label holder knows which rows are present, so the guard on `min_count` runs under shares too."""
        present, (owner,) = presence.presence(data, train) if self.holds_labels else None, data.owners
        if not self.announce(present is not None)[0]:
            return own
        design = data.design({owner.name: own}, train)
        flags = np.array([guards.standing_out(column) for column in _block(design).T], np.float64)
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

    def _task(self, action: str, design: Design, settings: Settings, rows: Sequence[int], **more: Any) -> Task:
        options, most = self.session.config.options, _core.Sealed.MOST_COLUMNS
        flags = [self.holds_labels and own is not None for own in (design.responses[0].weights, design.truth.offset)]
        widths, weighted, shifted = np.array(self.gather([len(_labels(design)), *flags]), int).T.tolist()
        # The guards come before the reference levels are left out.
        if sum(widths) > most * (1 + (action == "thin columns")):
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
            **{"is_penalized": True} | more,
        )

    def _data(self, design: Design) -> "_Data":
        def given(*vectors: Floats | None) -> list[Floats]:
            return [np.empty(0) if own is None else own for own in vectors]

        study = design.truth.follow_up or FollowUp(np.empty(0))
        each = [
            given(own.target, own.weights, own.offset, study.time, study.entry, study.strata)
            for own in design.responses
        ]
        return _block(design), each * self.holds_labels, given(design.truth.weights)[0]

    def _run(self, task: Task, design: Design, given: Inputs, purpose: str = "") -> Any:
        if purpose:
            sent, memory = task.cost()
            self.session.tell(
                f"{purpose}, sealed. That takes about {effort.size(sent)} over all links, and {effort.size(memory)} of "
                "memory in each process"
            )
            effort.require_memory(self.session, memory)
        self._member.brief(task.model_dump_json().encode())
        try:
            with effort.reporting(self.session, self._member, self._bar and bool(purpose)):
                return task.run(self._member, given)
        except _core.ColumnError as error:
            raise ValueError(f"the column {_labels(design)[error.args[0]]!r} {error.args[1]}") from None

    def _check(self, action: str, design: Design, settings: Settings, block: Floats, by_row: Floats | None) -> Any:
        given = Inputs([(block, [], np.empty(0))], by_row=np.zeros(len(block)) if by_row is None else by_row)
        return self._run(self._task(action, design, settings, [len(block)]), design, given)

    def flat_columns(self, design: Design, settings: Settings, contrast: Floats) -> list[list[bool]]:
        self.doing("looking for columns without an estimate")
        return [self._check("flat columns", design, settings, _block(design), contrast)]

    def search(self, data: Dataset, features: Features, design: Design, folds: Indices) -> tuple[Floats, Floats, bool]:
        """The alphas follow the target's scale, so the other parties get only their number."""
        settings, (name,), own = data.settings, features, folds[folds >= 0]
        self._grid = grid.alphas(settings, design.responses[0]) if self.holds_labels else np.full(grid.COUNT, np.nan)
        numbers, counts = np.unique(own, return_counts=True)

        def rescaling(fold: int) -> list[float]:
            others = data.samples[name].rescale(
                features[name], data.standardize, np.flatnonzero((folds >= 0) & (folds != fold))
            )
            pairs = ((old, new) for old, new in zip(features[name], others, strict=True) for _ in old.labels)
            return [getattr(old, "scale", 1.0) / getattr(new, "scale", 1.0) for old, new in pairs]

        if len(numbers) < 2:
            self.doing("")
            raise ValueError("all training rows are in one fold, as they are of one stratum: give --alpha a number")
        task = self._task("search", design, settings, counts.tolist(), alphas=grid.COUNT)
        given = Inputs(
            [self._data(design)],
            np.nan_to_num(self._grid, nan=1.0).tolist(),
            np.searchsorted(numbers, own),
            list(map(rescaling, numbers)),
        )
        found, ends = self._run(task, design, given, f"Choosing among {grid.COUNT} alphas on {len(own):,} rows")
        self._warn_of([[bare_outcome(np.zeros(1), 0.0, status, steps, 0) for status, steps in ends]], design, settings)
        means = np.nan_to_num(found, nan=np.inf, posinf=np.inf) if self.holds_labels else np.zeros(grid.COUNT)
        return self._grid, means, all(status == "converged" for status, _ in ends)

    def solve(self, designs: Sequence[Design], settings: Settings, alpha: float) -> Solved:
        self.doing("fitting")
        design, rows = designs[0], [len(own.ids) for own in designs]
        task = self._task("fit", design, settings, rows, is_penalized=alpha > 0)
        given = Inputs(list(map(self._data, designs)), [alpha])
        models, errors, sums = self._run(task, design, given, f"Fitting {rows[0]:,} rows")
        outcomes = [bare_outcome(_padded(x), level, status, steps, 0) for status, steps, x, level in models]
        outcomes[0]["history"] = {"bytes": np.sum(self.gather(self._member.bytes), axis=0)}
        if settings.alpha == "cv" and alpha == self._grid[-1]:
            note("the smallest alpha of the grid was the best: pass --standardize, or try a smaller one")
        self._warn_of([outcomes], design, settings)
        self.require_usable(outcomes, settings)
        scores = [self._measures(own, settings, found) for own, found in zip(designs, sums, strict=True)]
        return Solved(outcomes, errors and self._errors(design, task, *errors), scores)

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

    def _measures(self, design: Design, settings: Settings, sums: Mapping[str, float]) -> dict[str, float]:
        """As in the plain mode, without the concordance, and with the AUC on held-out rows alone."""
        loss, truth = settings.parsed_loss(), design.truth
        if not (self.holds_labels and truth.total):
            return {}
        with np.errstate(all="ignore"):
            if settings.classifying:
                found = {**sums, "empty_log_loss": measures.empty_log_loss(truth) if "log_loss" in sums else np.nan}
                found = {name: found.get(name, np.nan) for name in ("auc", "log_loss", "empty_log_loss", "accuracy")}
            else:
                square = sums.get("mean_square", sums["mean_loss"] * (1 if isinstance(loss, losses.SumSquares) else 2))
                found = measures.of_sums(loss, truth, sums["mean_loss"], max(square, 0.0))
        return {name: self._reported(value) for name, value in found.items() if np.isfinite(value)}

    def _reported(self, value: float) -> float:
        return float(f"{value:.{_DIGITS}g}" if self._limits.round_answer else value)

    def _errors(self, design: Design, task: Task, spreads: Sequence[float], of_intercept: float) -> Errors:
        own = [label for label, error in zip(_labels(design), spreads, strict=True) if error == np.inf]
        if (others := self.others(bool(own))) or own:
            self.doing("")
            named = [f"this party's {listing(own, 20)}"] * bool(own) + [f"columns of {listing(others)}"] * bool(others)
            raise ValueError(
                "there are no standard errors for columns that depend on each other, or nearly so, or are constant: "
                f"{', and '.join(named)}. Leave one of each such group out"
            )
        is_student = (
            parse_loss(task.loss)._power == 0 and not task.is_robust and (self.holds_labels or not task.is_weighted)
        )
        freedom = design.responses[0].total - sum(task.widths) - task.has_intercept
        spreads = list(map(self._reported, spreads))
        return Errors(_padded(spreads), self._reported(of_intercept), float(freedom) if is_student else None)

    def baseline(self, design: Design, settings: Settings, coefficients: Floats) -> None:
        """Its steps would tell the label holder single rows' risks."""

    def collect_scores(self, scores: Floats) -> Floats:
        raise AssertionError("a sealed fit never sums the rows' scores")
