"""One party's side of the workflow in the sealed mode."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from fdadmm._core import PartyError
from fdadmm._engine.progress import progress_bar
from fdadmm._engine.results import Path
from fdadmm._estimators.inference import Errors
from fdadmm._files.rows import Table
from fdadmm._files.storage import note, require_none
from fdadmm._party.confidential import guards
from fdadmm._party.group import PartyGroup
from fdadmm._party.sealed import grid, presence, rounding
from fdadmm._party.sealed.circuit import Circuit
from fdadmm._party.sealed.losses import OFFERED
from fdadmm._party.sealed.program import Inputs, Program
from fdadmm._party.sealed.rows import ColumnError
from fdadmm._party.sealed.task import MOST_COLUMNS, Task
from fdadmm._party.session import Session
from fdadmm._problem.checks import Floats, Indices, listing
from fdadmm._workflow.dataset import Dataset, Features
from fdadmm._workflow.group import Design, Solution
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Feature, Number

_MOST_STEPS = 200
#: The seconds between two lines about the progress.
_QUIET = 10.0
_STALLED = (
    "The fit did not converge: after {steps} steps, it needs more digits or a wider range than the sealed mode has. "
    "The usual causes are columns that nearly cancel, such as a copy of one in other units or with fewer digits; "
    "classes or events that some columns separate; and extreme values in a column, the target or a bound. Leave the "
    "copy out, cap the values, or strengthen the penalty."
)


def _padded(values: Floats) -> Floats:
    """In the workflow, a party without features has one column of zeros."""
    return values if len(values) else np.zeros(1)


class SealedGroup(PartyGroup):
    hides_labels = is_sealed = True

    def __init__(self, session: Session, threads: int, bar: bool) -> None:
        super().__init__(session, threads)
        self._bar, self.split_key = bar, session.secret
        self._limits = session.config.guards
        #: The rows of the last fit, and what its task has in common with the later ones.
        self._trained: Design | None = None
        self._last: dict[str, Any] = {}

    def align(self, tables: Mapping[str, Table], whole: Sequence[Table]) -> dict[str, Table]:
        config = self.session.config
        self._program = Program(Circuit.start(self.session.node, list(config.members).index(config.label_holder)))
        return super().align(tables, whole)

    def finish(self) -> None:
        self._program.tell_helper(None)

    def guard(self, data: Dataset, train: Indices | None, folds: Indices, is_final: bool = True) -> Features:
        name, sets, asked = self.session.name, guards.fitted_rows(train), self.session.config.guards
        self._limits = limits = guards.strictest(self.gather(asked))
        if limits.round_answer > asked.round_answer:
            note(f"another party asks for round_answer = {limits.round_answer:g}, which holds for all")
        self.doing("checking that no column could give rows away")
        learned, rows = data.learn(train)[name], len(data.ids if train is None else train)

        def rounded(facing: guards.Facing) -> guards.Facing:
            step = limits.round_answer
            if OFFERED[type(data.settings.parsed_loss())].is_kinked:
                step *= rounding.fineness(step, rows, facing.total)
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
        found = iter(self._run("thin columns", data.design({owner.name: own}, train), data.settings, [0.0], present))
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

    def guard_split(self, data: Dataset, folds: Indices) -> None:
        if self.holds_labels and grid.has_thin_risk_sets(data.settings, data.truth, folds):
            note("each fold has too few rows at risk of its events to choose alpha: use fewer folds, or give an alpha")

    def _task(self, action: Any, design: Design, settings: Settings, alphas: Sequence[float]) -> Task:
        config, width = self.session.config, len(design.blocks.layout.features[0] or ())
        if action in ("thin columns", "flat columns", "fit"):
            widths = [int(each[0]) for each in self.gather(width)]
            # The guards come before the reference levels are left out.
            if sum(widths) > MOST_COLUMNS * (1 + (action == "thin columns")):
                raise PartyError(
                    f"the sealed mode takes up to {MOST_COLUMNS:,} columns, and there are {sum(widths):,}: leave some "
                    "out with --exclude, or merge categories with --pool-rare"
                )
            self._trained, self._last = design, {"widths": widths, "alphas": len(alphas)}
            self._last["is_penalized"] = len(alphas) > 1 or alphas[0] > 0
            flags = self.announce([own is not None for own in (design.responses[0].weights, design.truth.offset)])
            self._last |= {"is_weighted": bool(flags[0]), "has_offset": bool(flags[1])}
        return Task(
            action=action,
            rows=len(design.ids),
            is_training=design is self._trained,
            loss=settings.loss,
            penalties=[settings.penalty[name] for name in config.members],
            l1_ratio=settings.l1_ratio,
            centred=settings.fit_intercept,
            has_level=settings.fit_intercept and settings.task != "survival",
            classifying=settings.classifying,
            problems=len(design.responses),
            is_reweighted=settings.class_weight is not None,
            robust=settings.robust,
            tol=config.options.tol / (100 if settings.parsed_loss()._kinked else 1),
            most_steps=min(config.options.max_iter, _MOST_STEPS),
            round_answer=self._limits.round_answer,
            min_count=self._limits.min_count,
            **self._last,
        )

    def _run(
        self,
        action: str,
        design: Design,
        settings: Settings,
        alphas: Sequence[float] = (),
        by_row: Floats | None = None,
    ) -> Any:
        task, labels = self._task(action, design, settings, alphas), design.blocks.layout.features[0] or ()
        block = design.blocks.matrices[0][:, : len(labels)]
        block = block.toarray(order="F") if sparse.issparse(block) else block
        if action == "thin columns":
            block = np.array([guards.standing_out(column) for column in block.T], np.float64).reshape(block.T.shape).T
        given = Inputs(block)
        if self.holds_labels:
            given = replace(given, responses=design.responses, truth=design.truth, alphas=list(alphas), by_row=by_row)
        self._program.tell_helper(task)
        try:
            return self._program.run(task, given)
        except ColumnError as error:
            raise ValueError(f"the column {labels[error.args[0]]!r} {error.args[1]}") from None

    def _reporter(self, show: Callable[..., None] | None) -> Callable[[], None]:
        steps, said = 0, time.monotonic()

        def report() -> None:
            nonlocal steps, said
            steps += 1
            if show:
                show(steps)
            elif time.monotonic() - said > _QUIET:
                said = time.monotonic()
                self.session.tell(f"Step {steps} is done")

        return report

    def flat_columns(self, design: Design, settings: Settings, contrast: Floats) -> list[list[bool]]:
        self.doing("looking for columns without an estimate")
        return [self._run("flat columns", design, settings, [0.0], contrast)]

    def alphas(self, design: Design, settings: Settings) -> Floats:
        """They follow the target's scale, so the other parties get only their number."""
        self._grid = grid.alphas(settings, design.responses[0]) if self.holds_labels else np.full(grid.COUNT, np.nan)
        return self._grid

    def train(self, design: Design, settings: Settings, alphas: Any) -> Path:
        self.doing("fitting")
        self.session.tell(f"Fitting {len(design.ids):,} rows{f' at {len(alphas)} alphas' * (len(alphas) > 1)}, sealed")
        with progress_bar(self._bar, unit="steps") as show:
            self._program.progress = self._reporter(show)
            path: Path = self._run("fit", design, settings, alphas)
        outcomes = [outcome for own in path for outcome in own]
        for outcome in outcomes:
            outcome["coef"] = list(map(_padded, outcome["coef"]))
        if len(alphas) == 1:
            outcomes[0]["history"] = {"bytes": self.session.total(self._program.circuit.core.take_bytes())}
            if settings.alpha == "cv" and alphas[0] == self._grid[-1]:
                note("the smallest alpha of the grid was the best: pass --standardize, or try a smaller one")
        if short := next((own for own in outcomes if own["status"] != "converged"), None):
            if short["status"] == "stalled" or short["n_iter"] == _MOST_STEPS:
                warnings.warn(_STALLED.format(steps=short["n_iter"]), ConvergenceWarning, stacklevel=2)
            elif short["status"] == "max_iter":
                message = f"The fit did not converge in max_iter={short['n_iter']} steps. Raise max_iter or tol."
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            else:
                self._warn(path, self.session.config.options, design.problems(settings, [1.0])[0], design.blocks)
        return path

    def losses(self, design: Design, settings: Settings, path: Path) -> Floats:
        found: Floats = self._run("losses", design, settings)
        return found if self.holds_labels else np.zeros(len(found))

    def measures(self, design: Design, settings: Settings, model: Solution) -> dict[str, float]:
        found: dict[str, float] = self._run("measures", design, settings)
        return found if self.holds_labels else {}

    def errors(self, design: Design, settings: Settings, model: Solution) -> Errors:
        found: Errors = self._run("errors", design, settings)
        labels = design.blocks.layout.features[0] or ()
        own = [label for label, error in zip(labels, found.coefficients, strict=True) if error == np.inf]
        if (others := self.others(bool(own))) or own:
            self.doing("")
            named = [f"this party's {listing(own, 20)}"] * bool(own) + [f"columns of {listing(others)}"] * bool(others)
            raise ValueError(
                "there are no standard errors for columns that depend on each other, or nearly so, or are constant: "
                f"{', and '.join(named)}. Leave one of each such group out"
            )
        return replace(found, coefficients=_padded(found.coefficients))

    def baseline(self, design: Design, settings: Settings, coefficients: Floats) -> None:
        """Its steps would tell the label holder single rows' risks."""

    def collect_scores(self, scores: Floats) -> Floats:
        raise AssertionError("a sealed fit never sums the rows' scores")
