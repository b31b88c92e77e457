"""One party's side of the workflow, with the solvers' own messages."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fdadmm._core import PartyError
from fdadmm._engine import links
from fdadmm._engine.convergence import warn_unless_converged
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.progress import progress_bar
from fdadmm._engine.results import unpacked
from fdadmm._engine.solver import choose_solver, newton_obstacle
from fdadmm._files.matching import odd_ones_out
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._party.checkpoint import Checkpoints, data_fingerprint
from fdadmm._party.session import Session
from fdadmm._problem.checks import Floats, listing
from fdadmm._workflow.group import Design, Group
from fdadmm._workflow.settings import Settings

if TYPE_CHECKING:
    from fdadmm._core import _Outcome


class PlainGroup(Group):
    is_remote = True

    def __init__(self, session: Session, threads: int, checkpoints: Path | None, bar: bool) -> None:
        self.session, self._threads, self._folder, self._bar = session, threads, checkpoints, bar
        self.index, self.holds_labels = list(session.config.members).index(session.name), session.holds_labels

    def doing(self, activity: str) -> None:
        self.session.doing(activity)

    def align(self, tables: Mapping[str, Table], whole: Sequence[Table]) -> dict[str, Table]:
        session, own = self.session, tables[self.session.name]
        session.meet()
        self.doing("matching ids")
        if (positional := session.those(own.id_columns is None)) and len(positional) < len(session.config.members):
            raise PartyError(f"only {listing(positional)} match rows --by-position: all parties must, or none")
        if own.id_columns is None and (differing := session.those(self.announce(len(whole[0]))[0] != len(whole[0]))):
            self.doing("")
            raise ValueError(
                f"--by-position needs the same number of rows at each party, but that of {listing(differing)} differs "
                f"from the label holder's. {own.source} has {len(whole[0]):,}"
            )
        shared = session.align(own, self._threads)
        for oddity in odd_ones_out(own, shared) if len(shared) < len(own) else ():
            note(f"{own.source}: {oddity}")
        if len(session.those(2 * len(shared) < len(own))) == len(session.config.members):
            note(f"only {len(shared):,} ids are at all parties, fewer than half of any party's")
        return {session.name: shared}

    def others(self, holds: bool) -> list[str]:
        return [name for name in self.session.those(holds) if name != self.session.name]

    def gather(self, values: ArrayLike) -> list[Floats]:
        return self.session.gather(np.ravel(values))

    def announce(self, values: ArrayLike) -> Floats:
        return self.session.announce(values)

    def collect(self, values: Floats) -> Floats:
        return self.session.collect(values)

    def collect_scores(self, scores: Floats) -> Floats:
        return self.session.collect_masked(scores)

    def joint_mark(self) -> str:
        return f"{self.session.draw():013x}"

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
        warn_unless_converged([outcome for own in path for outcome in own], options)
        return path

    def _agree_on_solver(self, design: Design, problem: Problem) -> Options:
        session, options = self.session, self.session.config.options
        self.doing("")  # all parties find a refusal out by themselves
        obstacle = newton_obstacle(problem.loss, [(session.name, design.blocks.layout.width, problem.stages[0][0])])
        if options.solver != "admm" and (hindered := session.those(obstacle is not None)):
            obstacle = obstacle or f"{listing(hindered)} has too many columns"
        options = replace(options, solver=choose_solver(options.solver, problem.loss, obstacle))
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
                return [unpacked(saved.outcome("max_iter"), problem.scores)]
            options = replace(options, solver=saved.solver, max_iter=options.max_iter - rounds)
        with progress_bar(self._bar) as progress:
            hooks = {"origin": saved and saved.snapshot, "save": checkpoints and checkpoints.save, "progress": progress}
            outcomes = links.run(self.session.node, design.blocks, 0, problem, options, **hooks)
        outcomes[0]["n_iter"] += rounds
        outcomes[0]["history"] = {"bytes": np.r_[sent, outcomes[0]["history"]["bytes"]]}
        return outcomes
