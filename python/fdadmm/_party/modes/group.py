"""One party's side of the workflow: the steps that all modes have in common."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fdadmm._core import PartyError
from fdadmm._engine.options import Problem
from fdadmm._estimators.regressor import FeaturePartitionedRegressor
from fdadmm._files.matching import NoMatch, odd_ones_out
from fdadmm._files.people import suggestion
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._party.remedies import with_keys
from fdadmm._party.session import Session
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats, listing
from fdadmm._workflow import explaining, linking
from fdadmm._workflow.explaining import Reasons
from fdadmm._workflow.group import Design, Group
from fdadmm._workflow.linking import Linked
from fdadmm._workflow.settings import Settings

if TYPE_CHECKING:
    from fdadmm._core import _Outcome

#: It takes the place of the roles, none of which can be spelled like it.
_BY_POSITION = "#"


@dataclass(frozen=True)
class _Posed(Design):
    """A design that brings its problem along, and so needs no alphas."""

    problem: Problem

    def problems(self, settings: Settings, alphas: Any) -> list[Problem]:
        return [self.problem]


class PartyGroup(Group):
    is_remote = True

    def __init__(self, session: Session, threads: int, bar: bool) -> None:
        self.session, self._threads, self._bar = session, threads, bar
        self.index, self.holds_labels = list(session.config.members).index(session.name), session.holds_labels

    def finish(self) -> None:
        """Let the helper go, if there is one."""

    def alone(self, holder: str) -> Group | None:
        options = self.session.config.options
        own = FeaturePartitionedRegressor(tol=options.tol, max_iter=options.max_iter, random_state=0)
        return Group(own.get_params()) if self.holds_labels else None

    def doing(self, activity: str) -> None:
        """With none, all parties are about to stop for the same reason. A helper left waiting would blame one first."""
        if not activity:
            self.finish()
        self.session.doing(activity)

    def link(self, tables: Mapping[str, Table], whole: Sequence[Table], holder: str, keys: Sequence[str]) -> Linked:
        session, own = self.session, tables[holder]
        self._agree(own, whole[0], keys)
        if not own.fields:
            return Linked({holder: self._by_ids(own, len(whole[0]) - len(own))})
        own = own.take(np.argsort(session.sort_keys(own.ids, len(own)))) if self.holds_labels else own
        plan, alike = linking.planned(self, [fields := linking.in_core(own, self._threads)], keys)
        how = f"by {len(plan.keys)} keys ({session.alignment})"
        session.tell(f"All parties are here. Matching {len(own):,} rows {how}")
        rows, found = session.link(fields, plan, self._bar)
        if not len(rows):
            self.doing("")
            raise NoMatch(linking.NO_MATCH)
        # A prediction may be about one person, for whom the report would tell which keys agree.
        if session.command != "predict":
            by_key, ties, false_pairs = found or ([], 0, 0.0)
            told = self.announce([len(by_key), ties, false_pairs, *by_key, *[0] * (len(plan.keys) - len(by_key))])
            found = told[3 : 3 + int(told[0])].astype(int).tolist(), int(told[1]), told[2]
        return Linked({holder: own.take(rows)}, found and linking.reported(plan, alike, found))

    def _agree(self, own: Table, whole: Table, keys: Sequence[str]) -> None:
        """Stop unless all parties match their rows in the same way."""
        session = self.session
        session.meet()
        roles = sorted(own.fields.by_role) if own.fields else [] if own.id_columns else [_BY_POSITION]
        ways = {
            name: text.partition("\n") for name, text in session.texts(f"{' '.join(roles)}\n{', '.join(keys)}").items()
        }
        if len(set(ways.values())) > 1:
            self.doing("")  # all parties find a difference out by themselves
        if 0 < len(positional := [name for name, way in ways.items() if way[0] == _BY_POSITION]) < len(ways):
            raise PartyError(f"only {listing(positional)} match rows --by-position: all parties must, or none")
        linking.require_same_roles({name: way[0].split() for name, way in ways.items()})
        if len({way[2] for way in ways.values()}) > 1:
            shown = "; ".join(f"{name} has {way[2] or 'none'}" for name, way in ways.items())
            raise ValueError(f"all parties must have the same match_keys, but {shown}")
        self.doing("matching ids")
        if positional and (differing := session.those(self.announce(len(whole))[0] != len(whole))):
            self.doing("")
            raise ValueError(
                f"--by-position needs the same number of rows at each party, but that of {listing(differing)} differs "
                f"from the label holder's. {own.source} has {len(whole):,}"
            )

    def _by_ids(self, own: Table, dropped: int) -> Table:
        session, shared = self.session, self.session.align(own, self._threads, dropped)
        if hint := suggestion(own, len(shared)):
            note(hint)
        for oddity in odd_ones_out(own, shared) if len(shared) < len(own) else ():
            note(f"{own.source}: {oddity}")
        if len(session.those(2 * len(shared) < len(own))) == len(session.config.members):
            note(f"only {len(shared):,} ids are at all parties, fewer than half of any party's")
        return shared

    def total(self, values: Floats) -> Floats:
        return self.session.total(values)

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

    def collect_reasons(self, own: dict[str, Reasons], level: int) -> dict[str, Reasons]:
        session, config, mine = self.session, self.session.config, own[self.session.name]
        others = [name for name in config.members if name != config.label_holder]
        sums = session.collect_masked(
            mine.slots(session.name, others, level, config.round_scores), 0, config.round_scores
        )
        named = session.texts_to_holder(json.dumps(mine.columns)) if level == explaining.COLUMNS else {}
        if not self.holds_labels:
            return {}
        columns = {name: json.loads(named.get(name, "[]")) for name in others}
        return explaining.from_slots(sums, columns, level, config.round_scores)

    def advise(self, message: str) -> None:
        note(with_keys(message))

    def joint_mark(self) -> str:
        return f"{self.session.draw():013x}"
