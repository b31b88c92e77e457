"""The rounds of one party, for each score in turn."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fdadmm import _core, _engine, penalties
from fdadmm._blocks import for_core
from fdadmm._checks import Floats, listing
from fdadmm._classifier import one_against_rest
from fdadmm._files.features import MOST_CATEGORIES
from fdadmm._files.table import Table
from fdadmm._partition import Layout
from fdadmm._party.checkpoint import Checkpoints
from fdadmm._party.config import fingerprint
from fdadmm._party.session import Session, ids_fingerprint
from fdadmm._solver import Solver, choose_solver, newton_obstacle


@dataclass(frozen=True)
class Score:
    """This party's part of one linear predictor."""

    coefficients: Floats
    intercept: float
    rounds: int
    bytes: int
    converged: bool


def _data_fingerprint(rows: Table, labels: list[str], matrix: Any, targets: list[Floats]) -> str:
    arrays = matrix[1:] if isinstance(matrix, tuple) else [matrix.ravel(order="F")]
    return fingerprint(ids_fingerprint(rows).encode(), "\0".join(labels).encode(), *arrays, *targets)


def _agree_on_solver(session: Session, obstacle: str | None) -> Solver:
    choice = session.config.options.solver
    if choice != "admm" and (hindered := session.those(obstacle is not None)):
        obstacle = obstacle or f"{listing(hindered)} has too many columns"
    return choose_solver(choice, obstacle)


def train(
    session: Session, block: Any, labels: list[str], y: Any, rows: Table, folder: Path | None, bar: bool
) -> list[Score]:
    """`labels` name the block's columns, `rows` has its ids, and only the label holder has `y`."""
    config, name = session.config, session.name
    layout = Layout.side_by_side({name: block.shape[1]})
    (terms,) = penalties._resolve([config.parsed_penalty(name) if labels else None], layout, config.l1_ratio)(
        config.alpha
    )
    loss, targets = config.parsed_loss(), list[Floats]()
    if y is not None:
        classifying = config.task == "classification"
        targets = (
            [each for each, _ in one_against_rest(y, None, None, len(y))[1]] if classifying else [np.array(y, float)]
        )
        loss._check(targets[0])
    count = session.announce(len(targets))[0]
    if count not in range(1, MOST_CATEGORIES + 1):
        raise _core.PartyError(f"{config.label_holder} asks for {count} scores")
    session.activity = ""  # all parties find a refusal out by themselves
    spec = loss._name, loss._parameters()
    solver = _agree_on_solver(session, newton_obstacle(spec, [(name, block.shape[1], terms)]))
    session.activity = "fitting"
    matrix = for_core(block)
    data = _data_fingerprint(rows, labels, matrix, targets) if folder else ""
    scores, outcomes = [], []
    for at in range(int(count)):
        checkpoints = Checkpoints(session, folder, at, data) if folder else None
        rounds, sent = checkpoints.before if checkpoints else (0, 0)
        if saved := checkpoints and checkpoints.resumed:
            session.tell(f"Resuming from round {rounds:,}" + f" of class {at + 1}" * bool(count > 1))
            if saved.header.reached is not None and saved.header.reached <= config.options.tol:
                scores.append(Score(saved.coefficients, saved.header.intercept, rounds, sent, True))
                continue
        left = max(1, config.options.max_iter - rounds)
        options = replace(config.options, solver=saved.solver if saved else solver, max_iter=left)
        with _engine.progress_bar(bar) as progress:
            try:
                outcome = session.node.fit(
                    matrix,
                    targets[at] if targets else None,
                    spec,
                    terms,
                    weights=None,
                    average=True,
                    intercept=config.fit_intercept,
                    origin=saved.snapshot if saved else None,
                    progress=progress,
                    save=checkpoints.save if checkpoints else None,
                    label_holder=options.label_holder,
                    settings=options.settings(),
                )
            except _core.NonFiniteError as error:
                raise ValueError(f"the column {labels[error.args[1]]!r} holds values too large to square") from None
        outcome["n_iter"] += rounds
        sent += int(outcome["history"]["bytes"].sum())
        outcomes.append(outcome)
        converged = outcome["status"] == "converged"
        scores.append(Score(outcome["coef"][0], outcome["intercept"], outcome["n_iter"], sent, converged))
    _engine.warn_unless_converged(outcomes, config.options)
    return scores
