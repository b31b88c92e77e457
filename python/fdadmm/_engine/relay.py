"""Runs the stages of a fit in legs. A solver that falls far behind its forecast hands its point to the other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fdadmm._engine.options import Options
from fdadmm._engine.solver import Solver

if TYPE_CHECKING:
    from fdadmm._core import _Outcome

#: A solver that gets the point back is given this many times its last forecast.
_GROWTH = 4
#: A problem on which a solver falls behind is a hard one, where ADMM gets at most this share of `tol`.
_STRICTNESS = 0.1


@dataclass(frozen=True)
class Leg:
    """One solver's part."""

    options: Options
    stages: slice
    #: Where the last leg ended, if there was one.
    last: "_Outcome | None"
    #: What earlier legs have spent on the first of these stages.
    rounds: int
    sent: int


def relay(count: int, options: Options, run: "Callable[[Leg], list[_Outcome]]") -> "list[_Outcome]":
    """Return the outcomes of `count` stages. A leg may end before its last stage."""
    done: list[_Outcome] = []
    begun: list[_Outcome] = []
    last = None
    while len(done) < count:
        rounds, sent = sum(own["n_iter"] for own in begun), sum(int(own["history"]["bytes"].sum()) for own in begun)
        stages = slice(len(done), len(done) + 1 if begun else count)
        *finished, last = run(Leg(options.changed(max_iter=options.max_iter - rounds), stages, last, rounds, sent))
        done += finished
        begun.append(last)
        if last["status"] == "behind":
            forecasts = {**options.forecasts, options.solver: _GROWTH * options.forecasts[options.solver]}
            other: Solver = "newton" if options.solver == "admm" else "admm"
            options = replace(options, solver=other, forecasts=forecasts, has_handed_over=True)
            options = replace(options, strictness=min(options.strictness, _STRICTNESS))
        else:
            done.append(_joined(begun))
            begun = []
    return done


def _joined(legs: "Sequence[_Outcome]") -> "_Outcome":
    *earlier, outcome = legs
    if earlier:
        outcome["n_iter"] = sum(own["n_iter"] for own in legs)
        outcome["history"] = {key: np.concatenate([own["history"][key] for own in legs]) for key in outcome["history"]}
        outcome["earlier"] = [point for own in legs for point in own["earlier"]]
        if traces := [own["x"] for own in legs if own["x"] is not None]:
            outcome["x"] = np.vstack(traces)
    return outcome
