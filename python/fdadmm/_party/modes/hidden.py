"""One party's side of a sealed fit whose intersection is hidden.

No party knows the matched rows, so the workflow runs on each one's whole file. `src/sealed/join.rs` explains how the
rows reach the fit, and what their positions are.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fdadmm import _core
from fdadmm._files.rows import Table
from fdadmm._files.storage import require_none
from fdadmm._party.modes import clusters, guards, presence, sifting
from fdadmm._party.modes.sealed import SealedGroup, block_of, mean_square
from fdadmm._party.modes.task import ON_FLAGS, Inputs, Joining, Task
from fdadmm._problem.checks import Floats, Indices
from fdadmm._workflow import estimable, linking, measures
from fdadmm._workflow.dataset import Dataset, Features
from fdadmm._workflow.group import Design, Group, Solved, Tally
from fdadmm._workflow.linking import Linked
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Feature, Matching

_BY_ID = linking.Plan(["id"], [0.0], 1.0, True)


class HiddenGroup(SealedGroup):
    is_hidden = True
    #: The last design whose columns were opened.
    _opened: Design | None = None
    _join: _core.Join

    def link(self, tables: Mapping[str, Table], whole: Sequence[Table], holder: str, keys: Sequence[str]) -> Linked:
        """Only prepare the tokens. The join must wait for the folds."""
        self._member, self._own, self._size = self.session.member(), tables[holder], len(whole[0])
        self._agree(self._own, whole[0], keys)
        self._fields = linking.in_core(self._own, self._threads) if self._own.fields else None
        self._plan, self._alike = linking.planned(self, [self._fields], keys) if self._fields else (_BY_ID, [])
        return Linked({holder: self._own})

    def alone(self, holder: str) -> Group:
        """The label holder does not know the rows, so all take part."""
        return self

    def spread(self, persons: Indices | None, count: int) -> Indices | None:
        """They stay with the label holder."""
        return persons

    def split(self, data: Dataset) -> Indices:
        """Join the files. No party gets any row's fold."""
        session, settings, plan = self.session, data.settings, self._plan
        self.doing("matching ids")
        told = self.gather([self._size, session.config.least_rows("fit"), data.persons is not None])
        sizes, minima, repeats = np.array(told, int).T.tolist()
        if max(own for at, own in enumerate(sizes) if at != self.index) > (most := session.config.max_ids):
            raise _core.PartyError(f"a party offers more than the {most:,} ids that max_ids allows at {session.name}")
        in_place = settings.task == "survival" or (any(repeats) and settings.splits)
        in_place = in_place or settings.variance.cluster or settings.has_test_column
        terms = {"sizes": sizes, "least": max(minima), "is_in_place": in_place, "is_repeated": any(repeats)}
        self._terms = Joining(chances=plan.chances, distinct=plan.distinct, is_fixed=plan.is_fixed, **terms)
        rows, persons, counts = self._arranged(data)
        session.tell(f"All parties are here. Matching {self._size:,} rows (hidden)")
        self._member.brief(self._terms.model_dump_json().encode())
        tokens = (self._fields, plan) if self._fields else self._own.ids.to_list()
        self._join = self._terms.run(self._member, tokens, len(data.ids), rows, persons)
        self._fields, (people, matched, _) = None, self._join.counts
        if not people:
            self.doing("")
            raise ValueError(self._shortage())
        if not in_place:
            held, folds = min(round(matched * (settings.test_size or 0)), matched - 1), settings.training_parts
            counts = np.r_[(matched - held + np.arange(folds)) // folds, held]
        *own, self._held = map(int, self.announce(counts) if in_place else counts)
        self._folds = [count for count in own if count]
        if (settings.holds_out and not self._held) or len(self._folds) < min(2, settings.training_parts):
            raise self._too_few_to_split(matched, settings)
        self.doing("preparing its data")
        return np.empty(0, np.intp)

    def _arranged(self, data: Dataset) -> tuple[Indices, Indices, Indices]:
        """The file's rows and persons in a secret order, with −1 for those left out, and the sizes of the parts."""
        count, parts = len(data.ids), data.settings.training_parts
        rows, persons = np.arange(count), np.arange(count) if data.persons is None else data.persons
        rows, persons = (np.r_[own, np.full(self._size - count, -1)] for own in (rows, persons))
        folds = np.zeros(self._size, np.intp)
        if not self.holds_labels:
            return rows, persons, np.zeros(parts + 1, np.intp)
        if self._terms.is_in_place and data.settings.splits:
            folds = np.resize(self.draw_folds(data), self._size) % (parts + 1)
            if ((np.diff(persons[:count]) == 0) & (np.diff(folds[:count]) != 0)).any():
                raise ValueError(
                    'under alignment = "hidden" all rows of an id must be in one fold, or all be held out, and '
                    "--test-column or the clusters part them: give each id one value in those columns"
                )
        by_id = self._own.ids.arg_sort().to_numpy()
        keys = self.session.sort_keys(self._own.ids.gather(by_id), len(by_id) + self._size - count)
        order = np.lexsort((np.r_[keys[np.argsort(by_id)[persons[:count]]], keys[len(by_id) :]], folds))
        return rows[order], persons[order], np.bincount(folds, minlength=parts + 1)

    def _shortage(self) -> str:
        """None is not told from a few, or a party could look one person up."""
        least = self._terms.least
        found = f"fewer than the {least:,} people that min_rows asks for are" if least > 1 else "nobody is"
        check = "each role has the same kind of column" if self._own.fields else "the ids are written alike"
        return f"{found} in all files: check that {check} everywhere" + ", bring more rows, or lower it" * (least > 1)

    def tally(self, linked: Linked, rows: int, held_out: int) -> Tally:
        (people, matched, _), report, sizes = self._join.counts, None, list(self._terms.sizes)
        if self._own.fields:
            count, false_pairs = self._join.guessed(sizes.pop(self.session.root), sizes)
            keys = dict.fromkeys(self._plan.keys[:count])
            report = Matching(keys=keys, ties=self._alike[count - 1], false_pairs=int(false_pairs))
            linking.note_doubts(report, people)
        return Tally(matched, self.matched(self._held), people if self._terms.is_repeated else None, report, True)

    def guard(self, data: Dataset, train: Indices | None, folds: Indices) -> Features:
        """Pool or leave out whatever marks too few of the matched people."""
        (owner,), (people, rows, _), limits = data.owners, self._join.counts, self.agree_on_limits()
        sample, trained = data.samples[owner.name], self.matched(sum(self._folds))
        own = sample.learn(owner.rules, data.standardize, None)
        pooled = sample.pooled(own, max(limits.min_count, owner.roles.pool_rare or 0), None)
        facing = self._rounded(guards.faced(self, data, pooled), data.settings, trained)
        self._presence = presence.presence(data, None) if self.holds_labels and limits.min_count > 1 else None
        has_presence = bool(self.announce(self._presence is not None)[0])
        self._sieve = sieve = sifting.Sieve(data, trained * people // rows, facing, limits)
        if self.holds_labels:
            require_none(list(dict.fromkeys(presence.problems(data, None, facing, limits))))
        blank, further = data.blank(), {"thin columns": self._presence} if has_presence else {}
        if data.settings.variance.cluster and limits.min_count > 1:
            further["confined columns"] = clusters.labels(data.truth)

        def fail(counted: Sequence[sifting.Flag], others: Sequence[sifting.Flag]) -> list[bool]:
            least = [float(flag.least) for flag in counted]
            if not self.anywhere(bool(counted or others)):
                return []
            found = self._check("scarce columns", blank, data.settings, sieve.block(counted), least)
            found += [False] * len(others)
            block = sieve.block([*counted, *others] if further else [])
            for action, by_row in further.items():
                own = self._check(action, blank, data.settings, block, by_row)
                found = [first or second for first, second in zip(found, own, strict=True)]
            return list(found)

        own = sieve.sifted(own, self._presence, bool(further), fail)
        if shortage := guards.shortage({"the training set": sieve.people}, guards.width_of(own) + 1, limits.min_count):
            raise ValueError(shortage)
        self.session.meet()
        return {owner.name: own}

    def without_narrow(self, data: Dataset, features: Features, design: Design) -> Features:
        ((name, own),), sieve = features.items(), self._sieve
        vectors = sieve.vectors(self._presence is not None) if self.holds_labels else {}
        own = sieve.without(own, vectors, self._narrow(data, design, sieve.least(own, vectors), [*vectors.values()]))
        if not self.anywhere(bool(own)):
            self.doing("")
            raise ValueError("no column varies on enough of the matched rows: match more rows, or bring other columns")
        return {name: own}

    def narrow_numbers(self, data: Dataset, numbers: list[Feature]) -> list[bool]:
        if (self._limits.min_count, self._limits.max_row_share) == (1, 1) or not self.anywhere(bool(numbers)):
            return [False] * len(numbers)
        design = data.design({self.session.name: numbers}, None)
        return self._narrow(data, design, [float(self._limits.min_count)] * len(numbers), [])

    def _narrow(self, data: Dataset, design: Design, least: list[float], vectors: list[Floats]) -> list[bool]:
        more = {"vectors": int(self.announce(len(vectors))[0]), "max_row_share": self._limits.max_row_share}
        task = self.task("narrow columns", design, data.settings, self.heights([design]), None, **more)
        given = Inputs([(block_of(design), [], np.empty(0))], by_row=least, vectors=vectors)
        return list(self.run(task, design, given))

    def _contrast(self, design: Design) -> Floats:
        """Only each row's group, from which it is drawn under shares."""
        groups = np.full(len(design.ids), -1.0)
        if self.holds_labels:
            rows, numbers = estimable.linked(design.truth)
            groups[rows] = numbers
        return groups

    def _parts(self, data: Dataset, features: Features, folds: Indices) -> tuple[Indices, list[list[float]]]:
        """The columns keep the scales of the whole file."""
        width = guards.width_of(features[self.session.name])
        return np.repeat(range(len(self._folds)), self._folds), [[1.0] * width] * len(self._folds)

    def solve(self, designs: Sequence[Design], settings: Settings, alpha: float, rival: Floats | None) -> Solved:
        return super().solve([designs[0]] * (1 + bool(self._held)), settings, alpha, rival)

    def heights(self, designs: Sequence[Design]) -> list[int]:
        return [sum(self._folds), self._held][: len(designs)]

    def task(
        self,
        action: str,
        design: Design,
        settings: Settings,
        rows: Sequence[int],
        width: int | None = None,
        **more: Any,
    ) -> Task:
        task, terms = super().task(action, design, settings, rows, width, **more), self._terms
        own = {
            "parts": [*self._folds, *[self._held] * bool(self._held)],
            "reuses": not self.anywhere(design is not self._opened),
            "is_weighted": task.is_weighted or terms.is_in_place,
            "joined": sum(terms.sizes) // len(terms.sizes) + terms.is_in_place * self._join.counts[2],
        }
        self._opened = None if action in ON_FLAGS else design
        return task.model_copy(update=own)

    def counts(self, design: Design, settings: Settings) -> tuple[None, None]:
        """No party knows them for the matched rows."""
        return None, None

    def _total(self, design: Design, task: Task) -> float | None:
        return None if task.is_weighted else task.rows[0]

    def _of_sums(self, design: Design, settings: Settings, sums: Mapping[str, float]) -> dict[str, float]:
        """Without those that compare the model with an empty one, apart from R²."""
        loss = settings.parsed_loss()
        if settings.classifying:
            return {name: sums.get(name, np.nan) for name in ("auc", "log_loss", "accuracy")}
        if settings.task == "survival":
            return {"partial_log_loss": sums["mean_loss"]}
        if loss._is_deviance:
            return {"mean_deviance": 2 * sums["mean_loss"]}
        return measures.of_errors(loss, sums["mean_loss"], mean_square(loss, sums), sums.get("variance", np.nan))
