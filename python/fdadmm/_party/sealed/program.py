"""The program that the parties and the helper all run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fdadmm import _core
from fdadmm._engine.results import bare_outcome
from fdadmm._party.sealed import answer, judging
from fdadmm._party.sealed.circuit import Circuit
from fdadmm._party.sealed.losses import OFFERED
from fdadmm._party.sealed.losses.base import Loss, Scale
from fdadmm._party.sealed.newton import Newton, Solution, is_sound
from fdadmm._party.sealed.penalty import Form, Penalty
from fdadmm._party.sealed.rows import Rows, Standard
from fdadmm._party.sealed.task import Task
from fdadmm._problem.checks import Floats
from fdadmm._problem.response import Response
from fdadmm._workflow.recipes import parse_loss

#: The fits of a cross-validation need no smaller tolerance.
_TOL_ON_FOLDS = 1e-6


@dataclass(frozen=True)
class Inputs:
    """What one process brings to a task. The label holder alone has more than columns."""

    block: Floats
    responses: Sequence[Response] = ()
    truth: Response | None = None
    alphas: Sequence[float] = ()
    #: One for each row: a contrast, or its presence.
    by_row: Floats | None = None


def loss_of(rows: Rows, response: Response, scale: Scale | None) -> Loss:
    loss = parse_loss(rows.task.loss)
    return OFFERED[type(loss)](rows, loss, response, scale)


@dataclass
class Program:
    circuit: Circuit
    progress: Callable[[], None] = lambda: None
    steps: int = 0
    #: For each problem of the last fit, its loss and its solution at each alpha.
    _fits: list[tuple[Loss, list[Solution]]] = field(default_factory=list)

    def tell_helper(self, task: Task | None) -> None:
        """None is the end."""
        self.circuit.core.brief(task.model_dump_json().encode() if task else b"")

    def help(self) -> int:
        """The helper's whole work. It returns the number of steps."""
        while text := self.circuit.core.brief(b"").strip():
            task = Task.model_validate_json(text)
            self.run(task, Inputs(np.empty((task.rows, 0))))
        return self.steps

    def run(self, task: Task, given: Inputs) -> Any:
        blank = Response(np.ones(task.rows))
        responses = given.responses or [blank] * task.problems
        by_row = np.zeros(task.rows) if given.by_row is None else given.by_row
        if task.action == "thin columns":
            ones = np.ones(given.block.shape[1])
            return answer.thin_columns(
                Rows(self.circuit, task, given.block, Standard(0 * ones, ones, ones == 0)), by_row
            )
        if task.action == "flat columns":
            rows = Rows(self.circuit, task, given.block, Standard.of(given.block, task.centred))
            return answer.flat_columns(rows, by_row)
        if task.action == "fit":
            self._fits = []
            standard = Standard.of(given.block, task.centred)
            # Sharp kinks leave few digits for columns that nearly cancel.
            if OFFERED[type(parse_loss(task.loss))].is_kinked and given.block.size and task.is_free(self.circuit.index):
                standard = standard.whitened(given.block)
            rows = Rows(self.circuit, task, given.block, standard)
            return [self._fit(loss_of(rows, own, None), given.alphas or [1.0] * task.alphas) for own in responses]
        if not self._fits:
            raise _core.PartyError("the label holder asks about a fit that was not made")
        if task.action == "errors":
            return answer.standard_errors(self._fits[0][0], self._fits[0][1][0])
        own = [loss for loss, _ in self._fits]
        if not task.is_training:
            rows = Rows(self.circuit, task, given.block, own[0].rows.standard)
            own = [loss_of(rows, response, loss.scale) for response, loss in zip(responses, own, strict=True)]
        paths = [[each.penalty.standardized(each.y) for each in path] for _, path in self._fits]
        models = [list(zip(own, points, strict=True)) for points in zip(*paths, strict=True)]
        if task.action == "losses":
            return np.array([judging.mean_loss(model) for model in models])
        return judging.measures(models[0], given.truth or blank)

    def _fit(self, loss: Loss, alphas: Sequence[float]) -> Any:
        """Only a single alpha's coefficients are opened."""
        rows, task, form, path = loss.rows, loss.rows.task, Form(loss.rows), list[Solution]()
        tol = task.tol if len(alphas) == 1 else max(task.tol, _TOL_ON_FOLDS)
        for alpha in alphas:
            penalty, start = Penalty(rows, form, loss.scale, alpha), None
            if path and path[-1].status == "converged":
                start = path[-1].y * (path[-1].penalty.log_kappa - penalty.log_kappa).exp()[0]
            found = Newton(loss, form, penalty, tol, self.progress).run(start, task.most_steps)
            path.append(found if len(alphas) == 1 else replace(found, inverse=None))
        self._fits.append((loss, path))
        self.steps += sum(each.steps for each in path)
        x, level = np.zeros(len(rows.standard.scales)), 0.0
        if len(path) == 1:
            if path[0].status == "converged" and not is_sound(loss, path[0]):
                path[0] = replace(path[0], status="stalled")
            loss.settled = path[0].value if loss.fades else None
            x, level = answer.coefficients(loss, form, path[0])
        return [bare_outcome(x, level, each.status, each.steps, 0) for each in path]
