"""The one call into the core's in-process fit, with its options, its progress bar and its warnings."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from sklearn.exceptions import ConvergenceWarning

from fdadmm import _checks, _core
from fdadmm._blocks import Blocks, for_core
from fdadmm._checks import Floats, is_auto
from fdadmm._graph import Graph
from fdadmm._partition import Layout
from fdadmm._results import Round
from fdadmm._solver import SQUARED_LOSSES, SolverChoice, choose_solver, newton_obstacle, read_solver

if TYPE_CHECKING:
    from fdadmm._core import _Outcome, _Settings, _Spec

TOL = 1e-5
MAX_ITER = 50_000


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

    @classmethod
    def read(cls, layout: Layout, given: dict[str, Any]) -> "Options":
        def optional(name: str, check: Callable[[str, Any], Any]) -> Any:
            try:
                return None if is_auto(given[name]) else check(name, given[name])
            except ValueError as error:
                raise ValueError(str(error).replace("must be", 'must be "auto" or', 1)) from None

        holder, callback, verbose = given["label_holder"], given["callback"], given["verbose"]
        if not (callback is None or callable(callback)):
            raise ValueError(f"callback must be None or a function of one argument; got {callback!r}")
        rho = optional("rho", lambda name, value: _checks.number(name, value, strict=True))
        bcd_iter, accelerate = optional("bcd_iter", _checks.count), _checks.flag("accelerate", given["accelerate"])
        return cls(
            graph=Graph(layout.agents, given["graph"], random_state=given["random_state"]),
            label_holder=None if holder is None else _checks.Roster(layout.agents).find(holder, "label_holder"),
            rho=rho,
            bcd_iter=bcd_iter,
            accelerate=accelerate,
            tol=_checks.number("tol", given["tol"]),
            max_iter=_checks.count("max_iter", given["max_iter"]),
            precompute=optional("precompute", _checks.flag),
            threads=_checks.threads(given["n_jobs"]),
            verbose=bool(verbose if isinstance(verbose, bool) else _checks.count("verbose", verbose, 0)),
            callback=callback,
            solver=read_solver(given["solver"], rho, bcd_iter, accelerate),
        )

    def settled(self, layout: Layout, problem: "Problem", *, in_process: bool = True) -> "Options":
        """The same options, with the solver that will run."""
        if in_process and self.solver == "auto" and problem.loss[0] in SQUARED_LOSSES:
            return replace(self, solver="admm")
        blocks = zip(layout.agents, map(len, layout.columns), problem.stages[0], strict=True)
        return replace(self, solver=choose_solver(self.solver, newton_obstacle(problem.loss, blocks)))

    def settings(self) -> "_Settings":
        """What every agent needs to know, beside the graph and the label holder."""
        assert self.solver != "auto"
        return {
            "newton": self.solver == "newton",
            "rho": self.rho,
            "bcd_iter": self.bcd_iter,
            "accelerate": self.accelerate,
            "tol": self.tol,
            "max_iter": self.max_iter,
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


def run(
    blocks: Blocks,
    problem: Problem,
    options: Options,
    *,
    record: bool = False,
    warm: Any = None,
    keep: bool = False,
    watch: Callable[[int, float], None] | None = None,
) -> "list[_Outcome]":
    """Fit each stage. With `keep`, the outcomes hold all that a `warm` start can use.

    `watch` takes the place of the progress bar.
    """

    def callback(number: int, primal: float, dual: float, rho: float, sent: float, x: Floats, intercept: float) -> bool:
        assert options.callback is not None
        return bool(options.callback(Round(number, primal, dual, rho, int(sent), blocks.layout.join(x), intercept)))

    with progress_bar(options.verbose and not watch, options.max_iter if options.tol == 0 else None) as progress:
        try:
            return _core.fit(
                [for_core(matrix) for matrix in blocks.matrices],
                problem.target,
                problem.loss,
                problem.stages,
                options.graph._links,
                alphas=problem.alphas,
                weights=problem.weights,
                average=problem.average,
                intercept=problem.intercept,
                precompute=options.precompute,
                threads=options.threads,
                record=record,
                keep_dual=keep,
                warm=warm,
                callback=callback if options.callback else None,
                progress=watch or progress,
                label_holder=options.label_holder,
                settings=options.settings(),
            )
        except _core.NonFiniteError as error:
            blocks.refuse(*error.args)


@contextmanager
def progress_bar(shown: bool, total: int | None = None, unit: str = "rounds") -> Iterator[Callable[..., None] | None]:
    if not shown:
        yield None
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="IProgress not found")  # the text bar works in Jupyter too
        from tqdm.auto import tqdm

    with tqdm(total=total, desc="fdadmm", unit=f" {unit}") as bar:

        def show(number: int, residual: float | None = None) -> None:
            bar.set_postfix_str("" if residual is None else f"residual {residual:.1e}", refresh=False)
            bar.update(number - bar.n)

        yield show


def warn_unless_converged(outcomes: "Sequence[_Outcome]", options: Options) -> None:
    """Say why the first fit that fell short did so, unless that is what the caller asked for."""
    expected = ("converged", "stopped", "max_iter") if options.tol == 0 else ("converged", "stopped")
    short = [outcome for outcome in outcomes if outcome["status"] not in expected]
    if not short:
        return
    status, rounds, residual = short[0]["status"], short[0]["n_iter"], short[0]["residual"]
    automatic = options.rho is None and options.bcd_iter is None and options.accelerate
    defaults = "" if automatic else " Leaving rho, bcd_iter and accelerate at their defaults is usually much faster."
    reasons = {
        "max_iter": f"The fit did not converge in max_iter={rounds} rounds: its residual is {residual:.1e}, with "
        f"tol={options.tol:g}. Raise max_iter or tol. A stronger penalty, a better connected graph, or giving nearly "
        f"collinear columns to the same agent all save rounds.{defaults}",
        "infeasible": "The problem is infeasible: no coefficients satisfy the constraints of the loss and the "
        "penalties together. Use a loss that tolerates errors, or relax the constraints.",
        "unbounded": "The problem is unbounded: its optimum is at infinity, and the coefficients would grow without end. "
        "The classes are separable, wholly or on some rows, or a category has only zero counts, and no penalty holds "
        "those coefficients back. Add a penalty, raise alpha above 0, or leave out the columns with the largest ones.",
        "stalled": f"The fit did not converge: after {rounds} rounds, rounding errors keep its residual at "
        f"{residual:.1e}, with tol={options.tol:g}. Raise tol, strengthen the penalty, or rescale the columns.",
        "diverged": f"The fit diverged after {rounds} rounds. Rescale the columns and the target.{defaults}",
    }
    share = f" This happened in {len(short)} of {len(outcomes)} fits." if len(outcomes) > 1 else ""
    warnings.warn(reasons[status] + share, ConvergenceWarning, stacklevel=4)
