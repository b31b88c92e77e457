"""The search for the loosest tolerance at which a solver is accurate enough."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from harness import Peer

ACCURACY = 1e-6
#: After a run of more seconds than this, the search goes down `STRIDE` rungs at once.
COSTLY = 0.05
STRIDE = 4
#: A run of more seconds than this may have reached code that was not yet compiled.
COMPILING = 1.0


@dataclass(frozen=True)
class Run:
    tol: float
    seconds: float
    objective: float


@dataclass
class Ladder:
    """A solver's runs on one problem. Each tolerance is tried at most once."""

    peer: Peer
    objective: Callable[[Any], float]
    runs: dict[int, Run] = field(default_factory=dict)

    @property
    def lowest(self) -> float:
        return min((run.objective for run in self.runs.values()), default=np.inf)

    def at(self, rung: int) -> Run:
        if rung not in self.runs:
            seconds, model = self.peer.run(tol := self.peer.tolerances[rung])
            if self.peer.compiles and (not self.runs or seconds > COMPILING):
                seconds, model = self.peer.run(tol)
            self.runs[rung] = Run(tol, seconds, self.objective(model))
        return self.runs[rung]

    def loosest(self, goal: float, patience: float) -> Run | None:
        """The loosest run that gets down to the goal. It gives up once one that does not takes `patience` seconds."""
        failed, rung, last = -1, 0, len(self.peer.tolerances) - 1
        while (run := self.at(rung)).objective > goal:
            if rung == last or run.seconds > patience:
                return None
            failed, rung = rung, min(rung + (STRIDE if run.seconds > COSTLY else 1), last)
        while rung - failed > 1:
            middle = (failed + rung) // 2
            failed, rung = (middle, rung) if self.at(middle).objective > goal else (failed, middle)
        return self.at(rung)


def format_excess(objective: float, least: float) -> str:
    excess = objective / least - 1
    return "< 1e-12" if excess < 1e-12 else f"{excess:.0e}".replace("e-0", "e-")
