"""The four methods that the paper compares itself with.

Each takes the problem of :func:`fdadmm.solve` and returns a :class:`fdadmm.Result`. They are for experiments: they run
in one process, without acceleration. They stop when two relative residuals are below ``tol``, and ``tol=0`` runs
exactly ``max_iter`` rounds. With ``record=True``, ``history.x`` holds the coefficients after each round.
"""

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from fdadmm import _core, penalties
from fdadmm._engine.results import Result, make_history
from fdadmm._engine.solve import Statement
from fdadmm._problem import checks
from fdadmm._problem.blocks import for_core
from fdadmm._problem.checks import Floats
from fdadmm._problem.graph import Graph

__all__ = ["broadcast_admm", "d_ridge", "dc_admm", "diffusion_ridge"]

#: After each round: the coefficients, each agent's ``A_i x_i``, and how far that is from what the loss asks for.
_Rounds: TypeAlias = Iterator[tuple[Floats, Floats, Floats]]


def broadcast_admm(
    blocks: Any,
    b: ArrayLike,
    loss: Any = "sum_squares",
    penalty: Any = None,
    *,
    rho: float | str = "auto",
    tol: float = 1e-8,
    max_iter: int = 50_000,
    record: bool = False,
) -> Result:
    """The sharing ADMM of Boyd et al., in which a coordinator averages the agents' predictions.

    Parameters
    ----------
    blocks, b, loss, penalty, tol, max_iter, record
        As in :func:`fdadmm.solve`.
    rho : float or "auto", default="auto"
        The weight of the augmented term.

    Returns
    -------
    Result
    """
    statement = Statement.read(blocks, b, loss, penalty)
    steps, agents, rows = _steps(statement), len(statement.blocks.matrices), statement.blocks.rows
    weight = _step("rho", rho, 1 / steps.natural_step)

    def rounds() -> _Rounds:
        products, scales = np.zeros((agents, rows)), np.full(agents, 1 / weight)
        gap, dual = np.zeros((2, rows))
        while True:
            products = steps.fit(products - (gap + dual) / agents, scales)
            total = products.sum(0)
            gap = total - steps.prox(total + dual, agents / weight)
            dual = dual + gap
            yield steps.x, products, gap

    return _follow(statement, rounds(), weight, 2 * agents, tol, max_iter, record)


def dc_admm(
    blocks: Any,
    b: ArrayLike,
    loss: Any = "sum_squares",
    penalty: Any = None,
    *,
    graph: Any = "complete",
    rho: float | str = "auto",
    tol: float = 1e-8,
    max_iter: int = 50_000,
    record: bool = False,
    random_state: Any = None,
) -> Result:
    """The dual consensus ADMM of Chang, Hong and Wang. The residual is a slack variable at the first agent.

    Parameters
    ----------
    blocks, b, loss, penalty, graph, tol, max_iter, record, random_state
        As in :func:`fdadmm.solve`.
    rho : float or "auto", default="auto"
        The pull between neighbours.

    Returns
    -------
    Result
    """
    statement = Statement.read(blocks, b, loss, penalty)
    steps, target, (links, degrees) = (
        _steps(statement),
        statement.problem.target,
        _links(statement, graph, random_state),
    )
    pull = _step("rho", rho, steps.natural_step / len(links) / _connectivity(links))
    scales = 2 * pull * degrees

    def with_slack(targets: Floats, slack: Floats) -> tuple[Floats, Floats]:
        """Minimize over the first agent's coefficients and the slack together."""
        if steps.is_quadratic:
            products = steps.fit(targets, scales[:, 0] + steps.natural_step * (np.arange(len(links)) == 0))
            return products, steps.prox(products[0] - targets[0] + target, scales[0, 0]) - target
        products = steps.fit(targets, scales[:, 0].copy())
        for _ in range(100):
            products[0] = steps.fit(targets[:1] + slack, scales[0])[0]
            last, slack = slack, steps.prox(products[0] - targets[0] + target, scales[0, 0]) - target
            if np.linalg.norm(slack - last) <= 1e-9 * np.linalg.norm(slack):
                break
        return products, slack

    def rounds() -> _Rounds:
        dual, heard, price = np.zeros((3, len(links), len(target)))
        slack = np.zeros(len(target))
        while True:
            targets = price - pull * (degrees * dual + heard) + target / len(links)
            products, slack = with_slack(targets, slack)
            dual = (products - targets) / scales
            dual[0] -= slack / scales[0]
            heard = links @ dual
            price += pull * (degrees * dual - heard)
            yield steps.x, products, products.sum(0) - slack - target

    return _follow(statement, rounds(), pull, int(links.sum()), tol, max_iter, record)


def d_ridge(
    blocks: Any,
    b: ArrayLike,
    eta: float = 1e-3,
    *,
    graph: Any = "complete",
    rho: float | str = "auto",
    tol: float = 1e-8,
    max_iter: int = 50_000,
    record: bool = False,
    random_state: Any = None,
) -> Result:
    """Minimize ``|A x - b|^2 + eta |x|^2`` by consensus ADMM on the dual.

    Agent i has the cost ``mu' (A_i A_i' + eta / N) mu / 2 - mu' b / N``, and its coefficients are ``A_i' mu``.

    Parameters
    ----------
    blocks, b, graph, tol, max_iter, record, random_state
        As in :func:`fdadmm.solve`.
    eta : float, default=1e-3
        The weight of the ridge penalty.
    rho : float or "auto", default="auto"
        The pull between neighbours.

    Returns
    -------
    Result
    """
    statement = _ridge(blocks, b, eta)
    steps, target, (links, degrees) = (
        _steps(statement),
        statement.problem.target,
        _links(statement, graph, random_state),
    )
    eigenvalue = (
        sum(float((matrix * matrix).sum()) for matrix in statement.blocks.matrices) / statement.blocks.layout.width
    )
    pull = _step("rho", rho, np.sqrt(eta * (eigenvalue + eta)) / len(links) / _connectivity(links))
    diagonal = eta / len(links) + 2 * pull * degrees

    def rounds() -> _Rounds:
        dual, heard, price = np.zeros((3, len(links), len(target)))
        while True:
            # By the matrix inversion lemma, the step in mu is a ridge regression on the agent's own columns.
            targets = target / len(links) - price + pull * (degrees * dual + heard)
            products = steps.fit(targets, diagonal[:, 0] / (2 * eta))
            dual = (targets - products) / diagonal
            heard = links @ dual
            price += pull * (degrees * dual - heard)
            yield steps.x, products, products.sum(0) + eta * dual.mean(0) - target

    return _follow(statement, rounds(), pull, int(links.sum()), tol, max_iter, record)


def diffusion_ridge(
    blocks: Any,
    b: ArrayLike,
    eta: float = 1e-3,
    *,
    graph: Any = "complete",
    step: float | str = "auto",
    tol: float = 1e-8,
    max_iter: int = 50_000,
    record: bool = False,
    random_state: Any = None,
) -> Result:
    """Adapt-then-combine diffusion on the costs of :func:`d_ridge`, with Metropolis weights.

    With a constant step its limit is near the ridge solution and not on it. ``converged`` speaks of that limit.

    Parameters
    ----------
    blocks, b, eta, graph, tol, max_iter, record, random_state
        As in :func:`d_ridge`.
    step : float or "auto", default="auto"
        The length of the gradient step, which ``history.rho`` holds. ``"auto"`` is one over the largest curvature.

    Returns
    -------
    Result
    """
    statement = _ridge(blocks, b, eta)
    statement.blocks.require_finite()
    matrices, target, (links, degrees) = (
        statement.blocks.matrices,
        statement.problem.target,
        _links(statement, graph, random_state),
    )
    weights = links / (1 + np.maximum(degrees, degrees.T))
    weights += np.diag(1 - weights.sum(1))
    norms = (
        sparse.linalg.norm(matrix) if sparse.issparse(matrix) else np.linalg.norm(matrix, 2) for matrix in matrices
    )
    length = _step("step", step, 1 / (max(norms) ** 2 + eta / len(links)))

    def rounds() -> _Rounds:
        dual, products = np.zeros((2, len(links), len(target)))
        while True:
            gradients = products + (eta * dual - target) / len(links)
            dual = weights @ (dual - length * gradients)
            parts = [own @ matrix for matrix, own in zip(matrices, dual, strict=True)]
            products = np.array([matrix @ x for matrix, x in zip(matrices, parts, strict=True)])
            yield np.concatenate(parts), products, gradients.sum(0)

    return _follow(statement, rounds(), length, int(links.sum()), tol, max_iter, record)


def _ridge(blocks: Any, b: ArrayLike, eta: float) -> Statement:
    return Statement.read(blocks, b, "sum_squares", penalties.L2(2 * checks.number("eta", eta, strict=True)))


def _steps(statement: Statement) -> _core.Steps:
    blocks, problem = [for_core(matrix) for matrix in statement.blocks.matrices], statement.problem
    try:
        return _core.Steps(blocks, problem.target, problem.loss, problem.stages[0])
    except _core.NonFiniteError as error:
        statement.blocks.refuse(*error.args)


def _step(name: str, given: float | str, automatic: float) -> float:
    return float(automatic) if checks.is_auto(given) else checks.number(name, given, strict=True)


def _links(statement: Statement, graph: Any, random_state: Any) -> tuple[Floats, Floats]:
    """Return the adjacency matrix, and the degrees as a column."""
    links = Graph(statement.blocks.layout.agents, graph, random_state=random_state).adjacency()
    if len(links) < 2:
        raise ValueError("this method needs at least two agents")
    return links, links.sum(1, keepdims=True)


def _connectivity(links: Floats) -> float:
    eigenvalues = np.linalg.eigvalsh(np.diag(links.sum(1)) - links)
    return float(np.sqrt(eigenvalues[1] * eigenvalues[-1]))


def _follow(
    statement: Statement, rounds: _Rounds, step: float, vectors: int, tol: float, limit: int, record: bool
) -> Result:
    """Run a method that sends `vectors` vectors a round."""
    tol, limit, record = checks.number("tol", tol), checks.count("max_iter", limit), checks.flag("record", record)
    size, rows = float(np.linalg.norm(statement.problem.target)) or 1.0, statement.blocks.rows
    trace, residuals, last, converged = [], [], np.zeros(1), False
    with np.errstate(over="ignore", invalid="ignore"):
        for x, products, gap in islice(rounds, limit):
            trace += [x] * record
            change, last = float(np.linalg.norm(products - last)) / size, products
            # A gap that is orthogonal to all columns never reaches the coefficients.
            felt = tol > 0 and change <= tol
            residuals.append((_felt(statement, gap) / size if felt else float(np.linalg.norm(gap)) / size, change))
            converged = felt and residuals[-1][0] <= tol
            if converged or not change < 1e100:
                break
    if not converged and (tol > 0 or len(residuals) < limit):
        outcome = "diverged" if len(residuals) < limit else "did not converge"
        advice = "Change the step size, or raise max_iter or tol."
        warnings.warn(f"The method {outcome} in {len(residuals)} rounds. {advice}", ConvergenceWarning, stacklevel=3)
    (primal, dual), ones = np.array(residuals).T, np.ones(len(residuals))
    columns = {"primal_residual": primal, "dual_residual": dual, "rho": step * ones, "bytes": 8 * rows * vectors * ones}
    return statement.result(x, converged, make_history(columns, np.array(trace) if record else None))


def _felt(statement: Statement, gap: Floats) -> float:
    """The length of a vector's projections on the columns."""
    norms = np.concatenate([np.sqrt((matrix * matrix).sum(0)) for matrix in statement.blocks.matrices])
    return float(np.linalg.norm(np.concatenate(statement.blocks.transposed(gap))[norms > 0] / norms[norms > 0]))
