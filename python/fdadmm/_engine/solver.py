"""Which solver runs."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np

from fdadmm import _core
from fdadmm._problem.checks import listing

if TYPE_CHECKING:
    from fdadmm._core import _Spec

Solver: TypeAlias = Literal["admm", "newton"]
SolverChoice: TypeAlias = Literal["auto", "admm", "newton"]

SQUARED_LOSSES = ("squared_error", "sum_squares")
WHOLE_LOSSES = ("root_mean_square", "max_error", "equality")


def read_solver(solver: Any, rho: float | None, bcd_iter: int | None, accelerate: bool) -> SolverChoice:
    """Check the parameter. Settings that only ADMM has turn "auto" into "admm"."""
    if not (isinstance(solver, str) and solver in get_args(SolverChoice)):
        raise ValueError(f"solver must be one of {listing(get_args(SolverChoice))}; got {solver!r}")
    given = [name for name, value in (("rho", rho), ("bcd_iter", bcd_iter), ("accelerate", not accelerate)) if value]
    if given and solver == "newton":
        raise ValueError(f'{given[0]} is a setting of ADMM: leave it at its default, or use solver="admm"')
    choice: SolverChoice = "admm" if given else solver  # type: ignore[assignment]
    return choice


def couples(terms: Sequence["_Spec"]) -> bool:
    return any(kind not in ("l1", "l2", "box") for kind, _ in terms)


def _ignores_rotations(terms: Sequence["_Spec"], width: int) -> bool:
    return all(
        np.ptp(given["weight"]) == 0 if kind == "l2" else [len(own) for _, own in given.get("groups", ())] == [width]
        for kind, given in terms
    )


def newton_obstacle(loss: "_Spec", rows: int, blocks: Iterable[tuple[Any, int, Sequence["_Spec"]]]) -> str | None:
    """Why Newton's method does not apply, given each agent's name, number of columns and penalty."""
    name, given = loss
    if name in WHOLE_LOSSES or not given.get("separable", True):
        return f"{f'the loss {name!r}' if name in WHOLE_LOSSES else 'this loss'} is not a sum over the rows"
    for agent, width, terms in blocks:
        classes, limit = given.get("classes", 1), _core.NEWTON_MOST_COLUMNS
        if couples(terms) and classes * (min(width, rows) if _ignores_rotations(terms, width) else width) > limit:
            size = f"{width:,} columns" + f" for each of {classes} classes" * (classes > 1)
            return f"agent {agent!r} has {size}, and the limit under a penalty that couples them is {limit:,}"
        if any(kind == "values" for kind, _ in terms):
            return f"the penalty of agent {agent!r} couples its coefficients and has no prox"
    return None


def choose_solver(choice: SolverChoice, loss: "_Spec", obstacle: str | None) -> Solver:
    if loss[0] == "multinomial" and (obstacle or choice == "admm"):
        why = f"which does not apply, because {obstacle}" if obstacle else "and none of ADMM's settings"
        raise ValueError(f"the multinomial loss needs Newton's method, {why}. log_loss fits one class against the rest")
    if obstacle and choice == "newton":
        raise ValueError(f'solver="newton" does not apply, because {obstacle}: use "admm" or "auto"')
    return "admm" if obstacle or choice == "admm" else "newton"
