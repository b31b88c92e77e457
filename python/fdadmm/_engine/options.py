"""What to solve, and how."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fdadmm import _core, penalties
from fdadmm._engine.automatic import Columns, Task, strictness
from fdadmm._engine.results import Round
from fdadmm._engine.solver import Solver, SolverChoice, choose_solver, newton_obstacle, read_solver
from fdadmm._problem import checks
from fdadmm._problem.blocks import Blocks, is_sparse
from fdadmm._problem.checks import Flags, Floats, is_auto
from fdadmm._problem.graph import Graph
from fdadmm._problem.partition import Layout
from fdadmm._problem.response import Response

if TYPE_CHECKING:
    from fdadmm._core import _Settings, _Spec

TOL = 1e-5
MAX_ITER = 50_000
#: Only the user's own tolerance goes below this, where ADMM is after the coefficients' last digits.
_STRICTEST = 1e-8


@dataclass(frozen=True)
class Options:
    """The checked parameters that say how to solve. `None` is automatic."""

    graph: Graph
    label_holder: int | None
    rho: float | None
    bcd_iter: int | None
    accelerate: bool
    tol: float
    max_iter: int
    precompute: bool | None
    threads: int
    verbose: bool
    callback: Callable[[Round], object] | None
    solver: SolverChoice
    #: ADMM's tolerance as a share of `tol`.
    strictness: float = 1.0
    #: The rounds after which each solver may hand over to the other. One that is left out never does.
    forecasts: Mapping[str, int] = field(default_factory=dict)
    has_handed_over: bool = False
    is_automatic: bool = False

    @classmethod
    def read(cls, layout: Layout, given: Mapping[str, Any]) -> "Options":
        def optional(name: str, check: Callable[[str, Any], Any]) -> Any:
            try:
                return None if is_auto(given[name]) else check(name, given[name])
            except ValueError as error:
                raise ValueError(str(error).replace("must be", 'must be "auto" or', 1)) from None

        holder, callback, verbose = given["label_holder"], given["callback"], given["verbose"]
        if not (callback is None or callable(callback)):
            raise ValueError(f"callback must be None or a function of one argument; got {callback!r}")
        rho = optional("rho", lambda name, value: checks.number(name, value, strict=True))
        bcd_iter, accelerate = optional("bcd_iter", checks.count), checks.flag("accelerate", given["accelerate"])
        return cls(
            graph=Graph(layout.agents, given["graph"], random_state=given["random_state"]),
            label_holder=None if holder is None else checks.Roster(layout.agents).find(holder, "label_holder"),
            rho=rho,
            bcd_iter=bcd_iter,
            accelerate=accelerate,
            tol=checks.number("tol", given["tol"]),
            max_iter=checks.count("max_iter", given["max_iter"]),
            precompute=optional("precompute", checks.flag) if "precompute" in given else None,
            threads=checks.threads(given["n_jobs"]),
            verbose=bool(verbose if isinstance(verbose, bool) else checks.count("verbose", verbose, 0)),
            callback=callback,
            solver=read_solver(given["solver"], rho, bcd_iter, accelerate),
        )

    def changed(self, **changes: Any) -> "Options":
        """This does what `dataclasses.replace` does, which takes long enough to show in a small fit."""
        other = object.__new__(Options)
        vars(other).update(vars(self), **changes)
        return other

    def settled(self, blocks: Blocks, problem: "Problem", *, in_process: bool = True) -> "Options":
        """The same options, with the solver that starts."""
        layout, terms, widths = blocks.layout, problem.stages[0], list(map(len, blocks.layout.columns))
        obstacle = newton_obstacle(problem.loss, blocks.rows, zip(layout.agents, widths, terms, strict=True))
        columns, has_sparse = Columns.of(zip(widths, terms, strict=True)), any(map(is_sparse, blocks.matrices))
        task = Task(problem.loss, blocks.rows, columns, has_sparse, len(problem.stages) > 1, in_process)
        own = self.chosen(problem, obstacle, task.first(), task.forecasts())
        if problem.is_cox and self.label_holder is None:
            # Its prox is dear, so one agent takes it although all could.
            return own.changed(label_holder=_core.spanning_tree(len(self.graph), self.graph._links, None)[0])
        return own

    def chosen(
        self, problem: "Problem", obstacle: str | None, first: Solver, forecasts: Mapping[str, int]
    ) -> "Options":
        """The same, given what stands in the way of Newton's method and what "auto" would do if nothing does."""
        solver = choose_solver(self.solver, problem.loss, obstacle)
        if self.solver != "auto" or problem.scores > 1:
            return self.changed(solver=solver, is_automatic=problem.scores > 1)
        own = self.changed(solver=solver, is_automatic=True, strictness=strictness(problem.loss, obstacle is not None))
        return own if obstacle else own.changed(solver=first, forecasts=forecasts)

    @property
    def goal(self) -> float:
        """The tolerance that the solver is given."""
        return max(self.strictness * self.tol, min(self.tol, _STRICTEST)) if self.solver == "admm" else self.tol

    def settings(self) -> "_Settings":
        """What every agent needs to know, beside the graph and the label holder."""
        assert self.solver != "auto"
        return {
            "newton": self.solver == "newton",
            "rho": self.rho,
            "bcd_iter": self.bcd_iter,
            "accelerate": self.accelerate,
            "tol": self.goal,
            "max_iter": self.max_iter,
            "forecast": self.forecasts.get(self.solver),
            "is_wary": self.has_handed_over,
        }


@dataclass(frozen=True)
class Problem:
    """What to solve, apart from the blocks."""

    target: Floats
    weights: Floats | None
    loss: "_Spec"
    #: One fit after another, each starting where the last ended: stage, agent, terms that add.
    stages: Sequence[Sequence[Sequence["_Spec"]]]
    average: bool
    intercept: bool
    #: The factors by which the stages differ.
    alphas: Sequence[float] = ()
    offset: Floats | None = None
    #: What the user's weights have been divided by.
    weight_unit: float = 1.0

    @classmethod
    def of(
        cls, response: Response, pose: "Callable[[Response], _Spec]", stages: Any, intercept: bool, alphas: Any
    ) -> "Problem":
        """An estimator averages the loss that `pose` gives, so the scale of the weights does not change its fit."""
        own, unit = response.in_ordinary_units()
        target = (loss := pose(own))[1].get("target", own.target)
        return cls(target, own.weights, loss, stages, True, intercept, alphas, own.offset, unit)

    def among(self, compared: Flags | None) -> "Problem":
        """Take the weight off the rows that share no risk set, so that their values cannot disturb the agents.

        The mean is then taken over less weight, and the penalties grow by as much.
        """
        if compared is None:
            return self
        weights = compared.astype(np.float64) if self.weights is None else compared * self.weights
        if not (left := float(weights.sum())):
            return self
        factor = (len(weights) if self.weights is None else float(self.weights.sum())) / left
        stages = [[penalties._scale(terms, factor) for terms in stage] for stage in self.stages]
        offset = None if self.offset is None else np.where(compared, self.offset, 0.0)
        return replace(self, weights=weights, stages=stages, offset=offset)

    def unlabelled(self) -> "Problem":
        """What an agent without the labels gets."""
        loss = ("cox", {}) if self.is_cox else self.loss
        return replace(self, target=np.empty(0), offset=None, loss=loss)

    @property
    def is_cox(self) -> bool:
        return self.loss[0] == "cox"

    @property
    def estimates_dispersion(self) -> bool:
        return bool(self.loss[1].get("is_estimated"))

    @property
    def scores(self) -> int:
        return int(self.loss[1].get("classes", 1))
