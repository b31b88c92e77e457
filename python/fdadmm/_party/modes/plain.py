"""One party's side of the workflow, with the solvers' own messages."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fdadmm._core import PartyError
from fdadmm._engine import links
from fdadmm._engine.automatic import Columns, Task, forecasts_over_links
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.progress import progress_bar
from fdadmm._engine.results import unpacked
from fdadmm._engine.solver import newton_obstacle
from fdadmm._party.checkpoint import Checkpoints, data_fingerprint
from fdadmm._party.modes.group import PartyGroup
from fdadmm._party.session import Session
from fdadmm._problem.checks import Indices, listing
from fdadmm._workflow.group import Design
from fdadmm._workflow.settings import Settings

if TYPE_CHECKING:
    from fdadmm._core import _Outcome


class PlainGroup(PartyGroup):
    def __init__(self, session: Session, threads: int, checkpoints: Path | None, bar: bool) -> None:
        super().__init__(session, threads, bar)
        self._folder = checkpoints

    def spread(self, persons: Indices | None, count: int) -> Indices | None:
        if not self.announce(persons is not None)[0]:
            return None
        counts = self.announce(np.zeros(count) if persons is None else np.bincount(persons)).astype(np.intp)
        if counts.min() < 1 or counts.sum() > self.session.config.max_ids:
            raise PartyError(f"the label holder has {counts.sum():,} rows, which max_ids does not allow")
        return np.repeat(np.arange(len(counts)), counts)

    def train(self, design: Design, settings: Settings, alphas: Any) -> "list[list[_Outcome]]":
        """Only a single fit has checkpoints, so the choice of alpha is made anew on resuming."""
        problems, folder = design.problems(settings, alphas), self._folder if len(alphas) == 1 else None
        self.session.tell(f"Fitting {len(design.ids):,} rows" + f" at {len(alphas)} alphas" * (len(alphas) > 1))
        options = self._agree_on_solver(design, problems[0])
        data, path = data_fingerprint(design, self.holds_labels) if folder else "", []
        for at, problem in enumerate(problems):
            checkpoints = Checkpoints(self.session, folder, at, data) if folder else None
            if checkpoints and checkpoints.resumed:
                which = f" of class {at + 1}" * (len(problems) > 1)
                self.session.tell(f"Resuming from round {checkpoints.before[0]:,}{which}")
            path.append(self._run(design, problem, options, checkpoints))
        self._warn(path, options, problems[0], design.blocks)
        return path

    def _agree_on_solver(self, design: Design, problem: Problem) -> Options:
        session, options = self.session, self.session.config.options
        self.doing("")  # all parties find a refusal out by themselves
        rows, width, terms = design.blocks.rows, design.blocks.layout.width, problem.stages[0][0]
        obstacle = newton_obstacle(problem.loss, rows, [(session.name, width, terms)])
        if options.solver != "admm" and (hindered := session.those(obstacle is not None)):
            obstacle = obstacle or f"{listing(hindered)} has too many columns"
        is_admm, is_held = 0.0, 0.0
        if options.solver == "auto":
            task = Task(problem.loss, rows, Columns(*self.collect(np.array(Columns.of([(width, terms)]))).tolist()))
            is_admm, is_held = self.announce([task.first() == "admm", task.is_held])
        forecasts = forecasts_over_links(problem.loss, bool(is_held))
        options = options.chosen(problem, obstacle, "admm" if is_admm else "newton", forecasts)
        self.doing("fitting")
        return options

    def _run(
        self, design: Design, problem: Problem, options: Options, checkpoints: Checkpoints | None
    ) -> "list[_Outcome]":
        """The outcome counts the rounds and bytes before a resumption too."""
        rounds, sent = checkpoints.before if checkpoints else (0, 0)
        if saved := checkpoints.resumed if checkpoints else None:
            if saved.header.reached is not None and saved.header.reached <= options.tol:
                return [unpacked(saved.outcome("converged"), problem.scores)]
            if rounds >= options.max_iter:
                return links.finish(self.session.node, design.blocks, 0, problem, options, [saved.outcome("max_iter")])
            options = replace(options, solver=saved.solver, max_iter=options.max_iter - rounds)
        with progress_bar(self._bar) as progress:
            origin, save = saved and saved.snapshot, checkpoints.save if checkpoints else None
            outcomes = links.run(
                self.session.node, design.blocks, 0, problem, options, origin=origin, save=save, progress=progress
            )
        outcomes[0]["n_iter"] += rounds
        outcomes[0]["history"] = {"bytes": np.r_[sent, outcomes[0]["history"]["bytes"]]}
        return outcomes
