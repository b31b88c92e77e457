"""What a sealed description costs beside a logistic fit, and what an own model adds to that fit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from fdadmm import Party
from fdadmm._party.modes.sealed import SealedGroup
from harness import write_table
from studies import made_up

from confidential import LOGISTIC, Cost, data, fit, together


def describe(party: Party, own: dict[str, Any], groups: int) -> dict[str, Any]:
    """The second party has the groups."""

    def finish(group: SealedGroup) -> None:
        found["bytes"] = np.sum(group.gather(group._member.bytes))
        unwatched(group)

    found: dict[str, Any] = {}
    unwatched, SealedGroup.finish = SealedGroup.finish, finish  # type: ignore[method-assign, assignment]
    given = {"by": np.random.default_rng(0).integers(groups, size=len(own["ids"]))} if party._name == "p1" else {}
    if "event" in own:
        at = np.quantile(own["y"][own["event"] == 1], [0.2, 0.4, 0.6, 0.8])
        given |= {"target": own["y"], "event": own["event"], "at": at}
    assert not party.describe(own["X"], own["ids"], **given)["value"].has_nulls()
    return found


def least(*given: Any, **more: Any) -> Cost:
    return min((together(*given, secret="sealed", **more) for _ in range(2)), key=lambda cost: cost.cpu)


def ratios(own: Cost, usual: Cost) -> list[str]:
    return [f"{own.cpu / usual.cpu:.2f}", f"{own.summary['bytes'] / usual.summary['bytes']:.2f}"]


def costs(rows: int, parties: int, common: int) -> Iterator[list[Any]]:
    (X, _, labels), study = data(rows, 20), made_up(rows, 20, 10)
    run = partial(least, parties=parties, common=common)
    setting = [f"{rows:,}", parties, "hidden" if common else "open"]
    usual, times = run(X, labels, LOGISTIC), {"y": study.time, "event": 1 * study.event}
    for groups, has_curves in ((2, False), (2, True), (5, True)):
        own = run(X, times if has_curves else labels, LOGISTIC, work=partial(describe, groups=groups))
        yield [f"a table of {groups} groups" + ", with curves" * has_curves, *setting, *ratios(own, usual)]
    split = LOGISTIC | {"test_size": 0.2}
    own = run(X, labels, split, work=partial(fit, own_model=True))
    yield ["a fit with `--own-model`", *setting, *ratios(own, run(X, labels, split))]


if __name__ == "__main__":
    found = [*costs(100_000, 2, 0), *costs(10_000, 3, 0), *costs(20_000, 2, 10_000)]
    write_table("sealed-protocol.md", "questions", ["run", "rows", "parties", "intersection", "time", "bytes"], found)
