"""The guards under a hidden intersection. An owner asks about its columns, and learns only which of them fail."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fdadmm._files.storage import note, require_none
from fdadmm._party.config import Guards
from fdadmm._party.modes import guards, presence
from fdadmm._problem.checks import Flags, Floats, listing
from fdadmm._workflow import categories
from fdadmm._workflow.dataset import Dataset
from fdadmm._workflow.sample import Sample
from fdadmm._workflow.stored import Category, Feature, Number

_LOWER = "match more rows, or have all parties lower min_count"
_TELLS = "so the answer would give those away"


@dataclass(frozen=True)
class Flag:
    """Some rows of the file, of which enough must be matched."""

    column: str
    rows: Flags
    least: int
    #: A category, or the problem if it is about the target.
    name: str = ""


#: For flags that are counted and for others, whose presence and clusters alone are checked: whether each fails.
Verdicts = Callable[[Sequence[Flag], Sequence[Flag]], list[bool]]


@dataclass(frozen=True)
class Sieve:
    """One party's file, and the public facts that set its limits."""

    data: Dataset
    #: In the training set.
    people: int
    facing: guards.Facing
    limits: Guards

    @property
    def _sample(self) -> Sample:
        return self.data.samples[self.data.owners[0].name]

    def _first(self, passes: Callable[[int], bool]) -> int:
        """The least number of matched people that passes, to a few percent."""
        count = self.limits.min_count
        while 2 * count <= self.people and not passes(count):
            count += 1 + count // 50
        return count

    def _needed(self, like: guards.Column) -> int:
        def passes(count: int) -> bool:
            return not guards.exposed([replace(like, count=count)], self.people, "", self.facing, self.limits)

        return self._first(passes)

    @cached_property
    def _least(self) -> int:
        return self._needed(guards.Column("", 0, ""))

    def block(self, flags: Sequence[Flag]) -> Floats:
        """A person's rows count once."""
        found, persons = np.zeros((len(self.data.ids), len(flags)), order="F"), self.data.persons
        for column, flag in zip(found.T, flags, strict=True):
            rows = np.flatnonzero(flag.rows)
            column[rows if persons is None else rows[np.unique(persons[rows], return_index=True)[1]]] = 1
        return found

    def _sides(self, feature: Number) -> list[Flags]:
        return guards.sides(self._sample.scaled(feature, None))

    def _of_target(self, present: Floats | None) -> list[Flag]:
        (owner,), truth, target = self.data.owners, self.data.truth, guards.Column("", 0, "", is_target=True)
        if not owner.target:
            return []
        where, found = f"the target {owner.target.name!r}", []
        kinds = [(f"of the class {name!r}", code) for code, name in enumerate(self.data.classes or ())]
        for kind, code in [("with an event", 1)] if truth.follow_up else kinds:
            least = self._needed(replace(target, is_ordered=bool(truth.follow_up)))
            problem = f"{where} has fewer than {least:,} matched people {kind}"
            problem += ", or has them in too few clusters" * (truth.clusters is not None)
            remedy = "leave its rows out of the file, merge it with another, " * (not truth.follow_up)
            found.append(Flag("", truth.target == code, least, f"{problem}, {_TELLS}: {remedy}{_LOWER}"))
        if truth.clusters is not None:
            problem = f"the matched rows are in fewer than {self.limits.min_count} clusters, as min_count asks for"
            found.append(Flag("", np.ones(len(truth.target), bool), 1, f"{problem}: {_LOWER}"))
        if present is not None:
            own = self._first(lambda count: not presence.are_too_few(count, self.facing, self.limits))
            problem = "given the weights, offsets or risk sets, too few of the matched people have a part in the fit"
            found.append(Flag("", present >= 0.5, own, f"{problem}: {_LOWER}"))
        return found

    def sifted(
        self, features: Sequence[Feature], present: Floats | None, checks_numbers: bool, fail: Verdicts
    ) -> list[Feature]:
        """Pool the categories that fail, and leave out such numbers of two values. It asks twice.

        All parties know whether there is a presence or clusters, and the label holder has them.
        """
        sample, least = self._sample, max(self._least, self.data.owners[0].roles.pool_rare or 0)
        counted, others, failed = self._of_target(present), [], set()
        levels = {own.column: own for own in features if isinstance(own, Category)}
        for own in levels.values():
            codes = sample.codes(own, None)
            for code, name in enumerate(own.categories):
                if np.count_nonzero(rows := codes == code) < least:
                    failed.add((own.column, name))
                else:
                    counted.append(Flag(own.column, rows, least, name))
        for number in (own for own in features if isinstance(own, Number)):
            if not (sides := self._sides(number)) and checks_numbers:
                others.append(Flag(number.column, guards.standing_out(sample.scaled(number, None)), 0))
            counted += [Flag(number.column, rows, self._least) for rows in sides if len(sides) == 2]
        found = [flag for flag, fails in zip([*counted, *others], fail(counted, others), strict=True) if fails]
        require_none([flag.name for flag in found if not flag.column])
        failed |= {(flag.column, flag.name) for flag in found}

        rare = {name: [each for each in own.categories if (name, each) in failed] for name, own in levels.items()}
        pools = [
            Flag(name, np.isin(sample.codes(own, None), list(map(own.categories.index, rare[name]))), least)
            for name, own in levels.items()
            if 1 < len(rare[name]) < len(own.categories)
        ]
        enough = {flag.column for flag, fails in zip(pools, fail(pools, []), strict=True) if not fails}

        def mended(own: Feature) -> Feature | None:
            if isinstance(own, Number) or not rare[own.column]:
                return None if isinstance(own, Number) and (own.column, "") in failed else own
            counts = dict(zip(own.categories, sample.category_counts(own, None).tolist(), strict=True))
            kept = sorted((name for name in counts if name not in rare[own.column]), key=counts.__getitem__)
            if len(kept) + (own.column in enough) < 2:
                return None
            return categories.merged(own, rare[own.column], None if own.column in enough else kept[-1], least)

        return self._noted(features, list(filter(None, map(mended, features))))

    def _noted(self, features: Sequence[Feature], kept: list[Feature]) -> list[Feature]:
        if gone := sorted({own.column for own in features} - {own.column for own in kept}):
            note(
                f"{self._sample.table.source}: left out, as too few of the matched rows or clusters differ from the "
                f"others, or one row stands out too far: {listing(gone, 30)}. To keep such a column, cap its extreme "
                f"values, {_LOWER}"
            )
        return kept

    def vectors(self, has_presence: bool) -> dict[str, Floats]:
        """At the label holder, what stands for the target: by name, and standardized."""
        (owner,), data, found = self.data.owners, self.data, {}
        assert owner.target
        if data.settings.task == "regression":
            found[f"the target {owner.target.name!r}"] = data.truth.target
        for at, slopes in enumerate(presence.pulls(data) if has_presence else ()):
            found["the rows' pull on the fit" + f" of the class {(data.classes or [''])[at]!r}" * (at > 0)] = slopes
        return {name: (own - own.mean()) / (own.std() or 1.0) for name, own in found.items()}

    def least(self, features: Sequence[Feature], vectors: Mapping[str, Floats]) -> list[float]:
        """On how many matched rows each column and vector must vary. What was counted already needs none."""
        own = [isinstance(each, Number) and not self._sides(each) for each in features for _ in each.labels]
        of_target = self._needed(guards.Column("", 0, "", is_target=True))
        return [*(self._least * each for each in own), *(of_target * bool(each.any()) for each in vectors.values())]

    def without(
        self, features: Sequence[Feature], vectors: Mapping[str, Floats], fails: Sequence[bool]
    ) -> list[Feature]:
        verdicts = iter(fails)
        kept = [own for own in features if not sum(next(verdicts) for _ in own.labels)]
        flaw = (
            "varies on too few of the matched rows, or one of them stands out so far that the answer would give it away"
        )
        require_none([f"{name} {flaw}: cap its extreme values, {_LOWER}" for name in vectors if next(verdicts)])
        return self._noted(features, kept)
