"""The agents of one fit, as the workflow sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl

from fdadmm._engine import process
from fdadmm._engine.convergence import warn_unless_converged
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.results import Path, solutions
from fdadmm._estimators.baseline import Baseline
from fdadmm._estimators.grid import alpha_grid
from fdadmm._estimators.start import Starts, fit_in_process
from fdadmm._files.matching import NoMatch, align, require_comparable
from fdadmm._files.people import suggestion
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Flags, Floats, Indices, listing, threads
from fdadmm._problem.response import Response
from fdadmm._stats import folds, inference, wald
from fdadmm._stats.hazards import Hazards
from fdadmm._stats.likelihood import Criteria
from fdadmm._workflow import estimable, lift, linking
from fdadmm._workflow.explaining import Reasons
from fdadmm._workflow.linking import Linked
from fdadmm._workflow.measures import measures
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Lift, Matching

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
    #: Each agent's columns of categories.
    terms: Sequence[wald.Terms] = field(default=(), kw_only=True)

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


class Inferred(NamedTuple):
    """The standard errors, and what else the label holder can tell in its mode."""

    errors: inference.Errors
    criteria: Criteria | None = None
    hazards: Hazards | None = None


@dataclass(frozen=True)
class Solved:
    """One outcome for each problem, the standard errors if they were asked for, and the measures on each design."""

    outcomes: "list[_Outcome]"
    inferred: Inferred | None
    scores: list[dict[str, float]]
    lift: Lift | None = None


class Tally(NamedTuple):
    """What a model stores about the matched rows."""

    rows: int
    rows_held_out: int
    people: int | None
    matching: Matching | None
    is_hidden: bool = False


class Group(Exchange):
    """All agents in one process. Results that are about the target are known to the label holder alone."""

    #: Whether nobody learns which rows match.
    is_hidden = False

    def __init__(self, parameters: Mapping[str, Any] | None = None) -> None:
        """A fit needs an estimator's parameters."""
        self._parameters = dict(parameters or {})

    def alone(self, holder: str) -> "Group | None":
        """The group that fits the label holder's columns alone, unless this process has no part in that."""
        return Group(self._parameters | {"graph": "complete", "label_holder": holder, "callback": None})

    def link(self, tables: Mapping[str, Table], whole: Sequence[Table], holder: str, keys: Sequence[str]) -> Linked:
        """Keep the rows that all agents have, in one order. `whole` are the tables before rows were dropped."""
        linking.require_same_roles({own.source: list(own.fields.by_role if own.fields else ()) for own in whole})
        if not tables[holder].fields:
            return Linked(self._align(tables, whole))
        if len(tables) == 1:
            return Linked(dict(tables))
        names, count = sorted(tables, key=lambda name: name != holder), threads(self._parameters.get("n_jobs") or -1)
        first, *others = fields = [linking.in_core(tables[name], count) for name in names]
        plan, alike = linking.planned(self, fields, keys)
        rows, found = first.match_with(others, plan)
        if not len(rows[0]):
            raise NoMatch(linking.NO_MATCH)
        matched = {name: tables[name].take(rows[names.index(name)]) for name in tables}
        return Linked(matched, linking.reported(plan, alike, found))

    def spread(self, persons: Indices | None, count: int) -> Indices | None:
        """For a fit, the label holder's `Linked.persons`, of whom there are that many."""
        return persons

    def total(self, values: Floats) -> Floats:
        """The sum over all processes."""
        return values

    def _align(self, tables: Mapping[str, Table], whole: Sequence[Table]) -> dict[str, Table]:
        require_comparable(whole)
        try:
            aligned = align(list(tables.values()))
        except ValueError:
            pairs = zip(tables.values(), whole, strict=True)
            if not (pruned := [own.source for own, before in pairs if len(own) < len(before)]):
                raise
            raise NoMatch(
                f"{len(align(whole)[0]):,} ids are in all files, but each of their rows was dropped for a missing "
                f"value in {' or '.join(pruned)}: use --missing impute, or fill the values in"
            ) from None
        if self._parameters and 2 * len(aligned[0]) < min(map(len, tables.values())):
            note(f"only {len(aligned[0]):,} ids are in all files, fewer than half of any file's")
        if hint := suggestion(min(tables.values(), key=len), len(aligned[0])):
            note(hint)
        return dict(zip(tables, aligned, strict=True))

    def absences(self) -> Mapping[str, str]:
        """By id, why it has not matched, where that is known of other processes' rows."""
        return {}

    def split(self, data: "Dataset") -> Indices:
        """Each row's fold, as the label holder draws it. It is empty if there are no folds and no rows to hold out."""
        settings = data.settings
        if not settings.splits:
            return np.empty(0, np.intp)
        own = self.announce(self.draw_folds(data)).astype(np.intp)
        # Whole strata or clusters may leave a fold empty.
        units = np.unique(own) if settings.task == "survival" or settings.variance.cluster else own
        if (settings.holds_out and (own >= 0).all()) or np.count_nonzero(units >= 0) < settings.training_parts:
            raise self._too_few_to_split(len(own), settings)
        return own

    def _too_few_to_split(self, rows: int, settings: Settings) -> ValueError:
        self.doing("")
        what = "the clusters of the " * settings.variance.cluster + f"{rows:,} matched rows"
        return ValueError(f"{what} are too few for this --test-size or --folds: change those, or match more")

    def tally(self, linked: Linked, rows: int, held_out: int) -> Tally:
        """Given the numbers of rows that the workflow has seen."""
        return Tally(rows, held_out, None if linked.persons is None else int(linked.persons[-1]) + 1, linked.report)

    def draw_folds(self, data: "Dataset") -> Indices:
        """At the label holder, each row's fold. A class that lies in one fold gets a number after the last fold's."""
        folds = data.draw_folds() if self.holds_labels else np.zeros(len(data.ids), np.intp)
        if not (rare := data.rare_classes(folds)):
            return folds
        self.advise(
            f"too few rows to hold any out of the classes {listing(rare.values())}: every fold trains on them, and "
            "none scores them"
        )
        counted = (folds >= 0) & (True if data.truth.weights is None else data.truth.weights > 0)
        return np.where(counted & np.isin(data.truth.target, list(rare)), data.settings.training_parts, folds)

    def shared_weights(self, weights: Floats) -> Floats | None:
        """The label holder's weights, as far as the others may know them."""
        return self.announce(weights)

    def compared_rows(self, data: "Dataset", train: Indices | None) -> Flags | None:
        """See `Response`. The rows left out are those whose slope is always 0, which the agents hear anyway."""
        idle, rows = np.zeros(len(data.ids)), slice(None) if train is None else train
        if self.holds_labels:
            _, given = data.settings.parsed_loss()._posed(data.truth if train is None else data.truth.take(train))
            idle[rows] = 0 if (members := given["sets"].members()) is None else ~members
        return np.asarray(idle == 0) if (idle := self.announce(idle)).any() else None

    def guard(self, data: "Dataset", train: Indices | None, folds: Indices) -> "Features":
        """Learn the features from the training rows, and refuse what would reveal too much before any data is used."""
        return data.learn(train)

    def without_narrow(self, data: "Dataset", features: "Features", design: Design) -> "Features":
        """The guards that need the columns in their final form."""
        return features

    def drops_reference(self, is_free: bool, is_named: bool) -> bool:
        """Whether a reference level is left out of the fit. Without a penalty, the others can be restated after it."""
        return is_named and not is_free

    def _contrast(self, design: Design) -> Floats:
        return estimable.contrast(design.truth) if self.holds_labels else np.zeros(len(design.ids))

    def flat_columns(self, design: Design, settings: Settings) -> list[list[bool]]:
        """For each agent in this process, which columns have a product of zero with the label holder's contrast."""
        contrast = self.announce(self._contrast(design))
        return [estimable.are_flat(block, contrast) for block in design.blocks.matrices]

    def search(
        self, data: "Dataset", features: "Features", design: Design, parts: Indices
    ) -> tuple[Floats, Floats, bool]:
        """The alphas, each one's mean loss on the held-out folds, and whether all fits have converged."""
        settings, found, statuses = data.settings, [], set()
        alphas = self.alphas(design, settings)
        for fold in range(settings.folds):
            train, test = np.flatnonzero((parts >= 0) & (parts != fold)), np.flatnonzero(parts == fold)
            if all(data.responses[0].take(rows).total for rows in (train, test)):
                own = self.relearn(data, features, train)
                path = self.train(data.design(own, train), settings, alphas)
                rows, trained = folds.scored_rows(settings.parsed_loss(), train, test)
                found.append(-self.losses(replace(data.design(own, rows), trained=trained), settings, path))
                statuses |= {outcome["status"] for outcomes in path for outcome in outcomes}
        means = -folds.mean_scores(np.transpose(found)) if found else np.full(len(alphas), np.inf)
        return alphas, means, statuses == {"converged"}

    def relearn(self, data: "Dataset", features: "Features", rows: Indices) -> "Features":
        return data.relearn(features, rows)

    def solve(self, designs: Sequence[Design], settings: Settings, alpha: float, rival: Floats | None) -> Solved:
        """Fit the first design, and measure the model on each. `rival` has the own model's scores on the last."""
        outcomes = [own[0] for own in self.train(designs[0], settings, [alpha])]
        self.require_usable(outcomes, settings)
        model = solutions(designs[0].blocks.layout, outcomes)
        estimated, settings = "dispersion" in outcomes[0], settings.with_dispersion(outcomes[0].get("dispersion"))
        self.doing("computing the standard errors" if settings.inference else "measuring the fit")
        inferred = self.infer(designs[0], settings, model, estimated) if settings.inference else None
        self.doing("measuring the fit")
        found = Solved(outcomes, inferred, [self.measures(own, settings, model) for own in designs])
        if not (settings.has_own_model and designs[1:]):
            return found
        held, joint = designs[1], self.collect_scores(designs[1].scores(model[0]) + model[1])
        compared = None if rival is None else lift.compared(settings, rival, joint, held.truth, list(held.responses))
        return replace(found, lift=compared)

    def require_usable(self, outcomes: "Sequence[_Outcome]", settings: Settings) -> None:
        if not all(np.isfinite(x).all() for outcome in outcomes for x in outcome["coef"]):
            raise ValueError("the fit diverged: rescale the columns, as --standardize does, and the target")
        if settings.inference and any(outcome["status"] != "converged" for outcome in outcomes):
            self.doing("")
            raise ValueError("standard errors need a fit that has converged, and the warning says why this one has not")

    def count_nonzero(self, design: Design, coefficients: Floats) -> Floats | None:
        """At the label holder, how many columns of all agents have a coefficient, and how many there are."""
        width = sum(len(labels or ()) for labels in design.blocks.layout.features)
        counts = self.collect(np.array([np.count_nonzero(coefficients.any(axis=0)), width], np.float64))
        return counts if self.holds_labels else None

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

    def infer(self, design: Design, settings: Settings, model: Solution, estimated: bool = False) -> Inferred:
        """`estimated` is whether the loss's dispersion was."""
        (problem,), own, loss = design.problems(settings, [0.0]), (model[0][0], model[1][0]), settings.parsed_loss()
        found = inference.Analysis(design.blocks, problem, loss, own, settings.variance, design.truth.clusters, self)
        has_hazards = problem.is_cox and not (self.is_remote or settings.variance.sampling_weights)
        hazards = Hazards(found, design.truth) if has_hazards else None
        return Inferred(found.errors(design.terms), found.criteria(estimated), hazards)

    def counts(self, design: Design, settings: Settings) -> tuple[int | None, int | None]:
        """At the label holder, the events and the clusters among the rows that have weight."""
        truth, has_events = design.truth, self.holds_labels and settings.task != "regression"
        counted = slice(None) if truth.weights is None else truth.weights > 0
        clusters = None if truth.clusters is None else len(np.unique(truth.clusters[counted]))
        return int(truth.target[counted].sum()) if has_events else None, clusters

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

    def collect_reasons(self, own: dict[str, Reasons], level: int) -> dict[str, Reasons]:
        """Those of the other processes' agents, at the label holder."""
        return {}

    def anywhere(self, holds: bool) -> bool:
        return bool(np.any(self.gather(holds)))

    def advise(self, message: str) -> None:
        note(message)

    def joint_mark(self) -> str | None:
        """What the parts of one model have in common, if it has parts."""
        return None
