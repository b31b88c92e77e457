"""One party's side of the workflow: the steps that all modes have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fdadmm._core import PartyError
from fdadmm._engine.options import Problem
from fdadmm._files.matching import odd_ones_out
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._party.remedies import with_keys
from fdadmm._party.session import Session
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats, listing
from fdadmm._workflow.group import Design, Group
from fdadmm._workflow.settings import Settings

if TYPE_CHECKING:
    from fdadmm._core import _Outcome


@dataclass(frozen=True)
class _Posed(Design):
    """A design that brings its problem along, and so needs no alphas."""

    problem: Problem

    def problems(self, settings: Settings, alphas: Any) -> list[Problem]:
        return [self.problem]


class PartyGroup(Group):
    is_remote = True

    def __init__(self, session: Session, threads: int) -> None:
        self.session, self._threads = session, threads
        self.index, self.holds_labels = list(session.config.members).index(session.name), session.holds_labels

    def finish(self) -> None:
        """Let the helper go, if there is one."""

    def doing(self, activity: str) -> None:
        """With none, all parties are about to stop for the same reason. A helper left waiting would blame one first."""
        if not activity:
            self.finish()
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
        shared = session.align(own, self._threads, len(whole[0]) - len(own))
        for oddity in odd_ones_out(own, shared) if len(shared) < len(own) else ():
            note(f"{own.source}: {oddity}")
        if len(session.those(2 * len(shared) < len(own))) == len(session.config.members):
            note(f"only {len(shared):,} ids are at all parties, fewer than half of any party's")
        return {session.name: shared}

    def _fit_start(self, design: Design, settings: Settings, blocks: Blocks, problem: Problem) -> "_Outcome":
        ((outcome,),) = self.train(_Posed(blocks, design.ids, design.responses, design.truth, problem), settings, ())
        return outcome

    def others(self, holds: bool) -> list[str]:
        return [name for name in self.session.those(holds) if name != self.session.name]

    def gather(self, values: ArrayLike) -> list[Floats]:
        return self.session.gather(np.ravel(values))

    def announce(self, values: ArrayLike) -> Floats:
        return self.session.announce(values)

    def collect(self, values: Floats) -> Floats:
        return self.session.collect(values)

    def collect_scores(self, scores: Floats) -> Floats:
        return self.session.collect_masked(scores, 0, None)

    def collect_predicted(self, parts: Floats, counts: int) -> Floats:
        return self.session.collect_masked(parts, counts, self.session.config.round_scores)

    def advise(self, message: str) -> None:
        note(with_keys(message))

    def joint_mark(self) -> str:
        return f"{self.session.draw():013x}"
