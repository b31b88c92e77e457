"""The agents of one fit, as the workflow sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from fdadmm._engine import process
from fdadmm._engine.convergence import warn_unless_converged
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.results import Path
from fdadmm._estimators import folds, inference
from fdadmm._estimators.baseline import Baseline
from fdadmm._estimators.grid import alpha_grid
from fdadmm._estimators.start import Starts, fit_in_process
from fdadmm._files.matching import align, require_comparable
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats, Indices
from fdadmm._problem.response import Response
from fdadmm._workflow import estimable
from fdadmm._workflow.measures import measures
from fdadmm._workflow.settings import Settings

if TYPE_CHECKING:
    from fdadmm._core import _Outcome
    from fdadmm._workflow.dataset import Dataset, Features

#: The CV estimators' defaults: the alphas for each task, and the share of the first at which they end.
GRID, EPS = {"regression": 100, "classification": 20, "survival": 20}, 1e-3
#: A score this large makes a hazard 0 or infinite, and still fits into a masked sum.
_FARTHEST = 1e12
#: One row of this process's coefficients for each score, and its part of each intercept.
Solution = tuple[Floats, Floats]


@dataclass(frozen=True)
class Design:
    """Some rows, with the encoded columns of the agents that are in this process."""

    blocks: Blocks
    ids: pl.Series
    #: See `Dataset`.
    responses: Sequence[Response]
    truth: Response
    #: When a fold is scored, this many of the first rows are those that it was trained on.
    trained: int = field(default=0, kw_only=True)

    def problems(self, settings: Settings, alphas: Any) -> list[Problem]:
        loss, stages = settings.parsed_loss(), settings.stages(self.blocks.layout, alphas)
        return [
            Problem.of(own, loss._posed, stages, settings.fit_intercept, alphas).among(own.compared)
            for own in self.responses
        ]

    def scores(self, coefficients: Floats) -> Floats:
        """This process's part of each row's scores. For a row that no other is compared with, it is kept in bounds."""
        compared, scores = self.responses[0].compared if self.responses else None, self.blocks.product(coefficients)
        return scores if compared is None else np.where(compared, scores.T, scores.T.clip(-_FARTHEST, _FARTHEST)).T


class Group(Exchange):
    """All agents in one process. Results that are about the target are known to the label holder alone."""

    #: Whether the other agents must not learn any row's class.
    hides_labels = False
    #: Whether nobody may learn more than its part of the answer: no weight, no count and no split by the labels.
    is_sealed = False
    #: A secret of the label holder, without which a split by classes cannot be replayed.
    split_key = b""

    def __init__(self, parameters: Mapping[str, Any] | None = None) -> None:
        """A fit needs an estimator's parameters."""
        self._parameters = dict(parameters or {})

    def align(self, tables: Mapping[str, Table], whole: Sequence[Table]) -> dict[str, Table]:
        """Keep the rows that all agents have, in one order. `whole` are the tables before rows were dropped."""
        require_comparable(whole)
        try:
            aligned = align(list(tables.values()))
        except ValueError:
            pairs = zip(tables.values(), whole, strict=True)
            if not (pruned := [own.source for own, before in pairs if len(own) < len(before)]):
                raise
            raise ValueError(
                f"{len(align(whole)[0]):,} ids are in all files, but each of their rows was dropped for a missing "
                f"value in {' or '.join(pruned)}: use --missing impute, or fill the values in"
            ) from None
        if self._parameters and 2 * len(aligned[0]) < min(map(len, tables.values())):
            note(f"only {len(aligned[0]):,} ids are in all files, fewer than half of any file's")
        return dict(zip(tables, aligned, strict=True))

    def absences(self) -> Mapping[str, str]:
        """By id, why it has not matched, where that is known of other processes' rows."""
        return {}

    def guard(self, data: "Dataset", train: Indices | None, folds: Indices, is_final: bool = True) -> "Features":
        """Learn the features from the training rows, and refuse what would reveal too much before any data is used."""
        return data.learn(train)

    def guard_split(self, data: "Dataset", folds: Indices) -> None:
        """Refuse folds that would reveal too much about the target, before the label holder sends them."""

    def flat_columns(self, design: Design, settings: Settings, contrast: Floats) -> list[list[bool]]:
        """For each agent in this process, which columns have a product of zero with the label holder's `contrast`."""
        contrast = self.announce(contrast)
        return [estimable.are_flat(block, contrast) for block in design.blocks.matrices]

    def alphas(self, design: Design, settings: Settings) -> Floats:
        return alpha_grid(self.starts(design, settings), GRID[settings.task], EPS)

    def starts(self, design: Design, settings: Settings) -> Starts:
        fit = partial(self._fit_start, design, settings)
        return Starts(design.blocks, design.problems(settings, [1.0]), settings.parsed_loss(), self, fit)

    def _fit_start(self, design: Design, settings: Settings, blocks: Blocks, problem: Problem) -> "_Outcome":
        """Fit the columns that are free at the start of the grid."""
        options = self._options(design, design.problems(settings, [1.0])[0])
        return fit_in_process(options, settings.parsed_loss(), blocks, problem)

    def train(self, design: Design, settings: Settings, alphas: Any) -> Path:
        """The outcomes have this process's coefficients, and its part of the intercept."""
        problems = design.problems(settings, alphas)
        options = self._options(design, problems[0])
        path = [process.run(design.blocks, problem, options) for problem in problems]
        self._warn(path, options, problems[0], design.blocks)
        return path

    def _options(self, design: Design, problem: Problem) -> Options:
        return Options.read(design.blocks.layout, self._parameters).settled(design.blocks, problem)

    def _warn(self, path: Path, options: Options, problem: Problem | None = None, blocks: Blocks | None = None) -> None:
        warn_unless_converged([outcome for own in path for outcome in own], options, problem, blocks)

    def losses(self, design: Design, settings: Settings, path: Path) -> Floats:
        """The mean loss at each alpha."""
        return folds.mean_losses(
            design.blocks, design.responses, path, settings.parsed_loss(), settings.classifying, self, design.trained
        )

    def measures(self, design: Design, settings: Settings, model: Solution) -> dict[str, float]:
        scores = self.collect_scores(design.scores(model[0]) + model[1])
        return measures(settings.parsed_loss(), scores, design.truth, settings.classifying) if self.holds_labels else {}

    def errors(self, design: Design, settings: Settings, model: Solution) -> inference.Errors:
        (problem,), own = design.problems(settings, [0.0]), (model[0][0], model[1][0])
        return inference.standard_errors(design.blocks, problem, settings.parsed_loss(), own, settings.robust, self)

    def baseline(self, design: Design, settings: Settings, coefficients: Floats) -> Baseline | None:
        """A Cox model's."""
        linear = self.collect_scores(design.scores(coefficients[0]))
        return Baseline.of(settings.parsed_loss(), design.truth, linear) if self.holds_labels else None

    def collect_scores(self, scores: Floats) -> Floats:
        """As `collect`, for each row's part of a model's scores."""
        return self.collect(scores)

    def collect_predicted(self, parts: Floats, counts: int) -> Floats:
        """The same in a prediction, whose last columns are counts."""
        return self.collect(parts)

    def anywhere(self, holds: bool) -> bool:
        return bool(np.any(self.gather(holds)))

    def advise(self, message: str) -> None:
        note(message)

    def joint_mark(self) -> str | None:
        """What the parts of one model have in common, if it has parts."""
        return None
