"""A sealed fit between threads, and its objective in plain NumPy.

`python tests/support/trials.py FIRST COUNT [ALIGNMENT]` fits the stress test's problems of those seeds.
"""

import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from fdadmm import _core, penalties, tables
from fdadmm._party.modes import guards
from fdadmm._problem.partition import Layout
from fdadmm._workflow.recipes import parse_loss, parse_penalty
from parties import Venture, coefficients
from stress import ACCURACY, excess
from stress_draw import draw
from stress_problem import LOSSES, WITH_PARAMETER
from studies import Study

SEALED = {"confidential": "sealed", "alignment": "plain"}
HIDDEN = SEALED | {"alignment": "hidden"}
EXACT = {"round_answer": 0}
UNGUARDED = {"min_rows": 1, "min_count": 1} | EXACT
_LOSSES = LOSSES | {
    "sum_squares": lambda p, y, c: (p - y) ** 2,
    "gamma": lambda p, y, c: y * np.exp(-p) + p - 1 - np.log(y),
    "tweedie": lambda p, y, c: (
        np.exp((2 - c) * p) / (2 - c) + y * np.exp((1 - c) * p) / (c - 1) - y ** (2 - c) / (2 - c) / (c - 1)
    ),
}


def with_strangers(data, share=1.0, seed=0):
    """Each party gets more rows that no other has. They are drawn from its own, and mostly where a column is high."""

    def extended(name, own):
        ranks = own["y" if "y" in own else own.columns[0]].rank(pct=True)
        more = own.sample(frac=share, replace=True, weights=ranks**2, random_state=seed)
        more = more.assign(id=[f"{name}-{row}" for row in range(len(more))])
        return pd.concat([own, more]).sample(frac=1, random_state=seed).reset_index(drop=True)

    return {name: extended(name, own) for name, own in data.items()}


@dataclass
class Trial:
    X: np.ndarray
    y: np.ndarray
    model: dict
    #: The label holder's further columns, by role.
    roles: dict = field(default_factory=dict)
    parties: int | list = 2
    #: By party, in place of the model's.
    penalties: list | None = None

    @property
    def blocks(self):
        whole = np.arange(self.X.shape[1])
        return np.array_split(whole, self.parties) if isinstance(self.parties, int) else self.parties

    def set_up(self, venture, **network):
        ids = [f"{row:07}" for row in range(len(self.y))]
        own = (pd.DataFrame(self.X[:, columns]).add_prefix("x").assign(id=ids) for columns in self.blocks)
        data = {f"p{at}": frame for at, frame in enumerate(own)}
        data["p0"] = data["p0"].assign(y=self.y, **self.roles)
        venture.set_up(
            with_strangers(data) if network.get("alignment") == "hidden" else data, self.model, **SEALED | network
        )
        for name, text in zip(data, self.penalties or (), strict=False):
            venture.variant(f"[parties.{name}]", f'[parties.{name}]\npenalty = "{text}"', "network.toml")
        return venture

    def fit(self, venture, log=False, **network):
        """The parties' parts or errors."""
        roles = {"p0": {role: role for role in self.roles}}
        self.set_up(venture, **network)
        return venture.in_threads(lambda name: venture.fit(name, log=log, **roles.get(name, {})), helper=True)

    def plain(self, venture, **options):
        own = {"penalty": dict(zip(venture.data, self.penalties, strict=True))} if self.penalties else {}
        return tables.fit(venture.data, "id", "y", **self.model | own | {role: role for role in self.roles} | options)

    def objective(self, parts):
        (x, level), roles, loss = np.split(coefficients(parts), [-1]), self.roles, parse_loss(self.model["loss"])
        p, y = self.X @ x + level + roles.get("offset", 0) + np.log(roles.get("exposure", 1)), self.y
        if loss._name == "cox":
            study = Study(self.X, y, roles["event"] > 0, *map(roles.get, ("entry", "strata", "weight")))
            value = study.loss(p, loss.ties)
        else:
            y, parameter = np.where(y > 0, 1, -1) if loss._of_margins else y, [*loss._parameters().values(), 0][0]
            value = np.average(_LOSSES[loss._name](p, y, parameter), weights=roles.get("weight"))
        for text, own in zip(self.penalties or [self.model["penalty"]] * 8, self.blocks, strict=False):
            terms = penalties._resolve([parse_penalty(text, 0.5)], Layout.side_by_side({0: len(own)}), 0.5)
            value += _core.penalty_value(terms(parts[0].summary()["alpha"])[0], x[own])
        return value


def from_problem(problem):
    def penalty(own):
        groups = [(g - own[0]).tolist() for g in problem.groups if g[0] in own]
        text = f"l1({problem.l1}) + l2({problem.l2})" + f" + group_lasso({problem.group}, {groups})" * bool(groups)
        bounds = [side[own].tolist() for side in (problem.lower, problem.upper) if np.ndim(side)]
        return text + f" + box{tuple(bounds)}".replace("inf", "1e999") * bool(bounds)

    loss = problem.loss + f"({problem.parameter})" * (problem.loss in WITH_PARAMETER)
    blocks = [own for own in problem.network["partition"] if len(own)]
    if problem.seed % 10 and len(blocks) > 3:  # many parties are slow on one machine
        blocks = [*blocks[:2], np.concatenate(blocks[2:])]
    blocks = blocks if len(blocks) > 1 else [blocks[0], blocks[0][:0]]
    model = {"loss": loss, "alpha": 1.0, "fit_intercept": problem.intercept}
    roles = {} if problem.weights is None else {"weight": problem.weights}
    return Trial(problem.X, problem.y, model, roles, blocks, [penalty(own) if len(own) else "none" for own in blocks])


def verdict(problem, venture, **network):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        parts = from_problem(problem).fit(venture, **UNGUARDED | network)
    if errors := [part for part in parts if isinstance(part, Exception)]:
        own = [error for error in errors if not isinstance(error, _core.PartyError)] or errors
        return "refused" if type(own[0]) is ValueError else "raised", f"{own[0]!r:.200}"
    x, summary = coefficients(parts), parts[0].summary()
    details = f"excess {(found := excess(problem, x[:-1], x[-1])):.1e} after {summary['rounds']} steps"
    if not summary["converged"]:
        return "unbounded" if any("unbounded" in str(own.message) for own in caught) else "not converged", details
    return "false claim" if found > ACCURACY else "converged", details


if __name__ == "__main__":
    verdicts, guards.ROWS_PER_COLUMN = Counter(), 0  # so that the wide problems are fitted too
    for problem in map(draw, range(int(sys.argv[1]), int(sys.argv[1]) + int(sys.argv[2]))):
        with tempfile.TemporaryDirectory() as folder, Venture(Path(folder)) as venture:
            found, details = verdict(problem, venture, alignment=[*sys.argv, "plain"][3])
        verdicts[found] += 1
        print(f"{found}: {details}; {problem}", flush=True)
    print(dict(verdicts))
    raise SystemExit(verdicts["false claim"] + verdicts["raised"])
