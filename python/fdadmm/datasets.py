"""The paper's made-up data, and its measure of error."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fdadmm._problem import checks
from fdadmm._problem.checks import Floats

__all__ = ["make_partitioned_regression", "misalignment"]


def make_partitioned_regression(
    n_agents: int = 10,
    n_samples: int = 500,
    n_features_per_agent: int | Iterable[int] = 2,
    *,
    noise_variance: float = 0.1,
    random_state: Any = None,
) -> tuple[list[Floats], Floats, Floats]:
    """Draw standard Gaussian columns and coefficients, and their response with Gaussian noise.

    Parameters
    ----------
    n_agents : int, default=10
        The paper's N.
    n_samples : int, default=500
        The paper's M.
    n_features_per_agent : int or one int for each agent, default=2
        The paper's P_i.
    noise_variance : float, default=0.1
    random_state : int, Generator, RandomState or None, default=None

    Returns
    -------
    blocks : list of ndarray
    b : ndarray of shape (n_samples,)
    coef : ndarray
        The true coefficients, side by side.

    Examples
    --------
    >>> blocks, b, coef = make_partitioned_regression(3, 50, 2, random_state=0)
    >>> len(blocks), blocks[0].shape, coef.shape
    (3, (50, 2), (6,))
    """
    agents, rows = checks.count("n_agents", n_agents), checks.count("n_samples", n_samples)
    given = n_features_per_agent if isinstance(n_features_per_agent, Iterable) else [n_features_per_agent] * agents
    widths = [checks.count("n_features_per_agent", width) for width in given]
    if len(widths) != agents:
        raise ValueError(f"n_features_per_agent has {len(widths)} entries, but n_agents is {agents}")
    spread = checks.number("noise_variance", noise_variance) ** 0.5
    rng = random_state if isinstance(random_state, np.random.RandomState) else np.random.default_rng(random_state)
    blocks, coef = [rng.standard_normal((rows, width)) for width in widths], rng.standard_normal(sum(widths))
    return blocks, np.hstack(blocks) @ coef + spread * rng.standard_normal(rows), coef


def misalignment(x: ArrayLike, truth: ArrayLike) -> Any:
    """Return ``|x - truth|^2 / |truth|^2``: a number for a vector, and one for each row of ``history.x``.

    Examples
    --------
    >>> float(misalignment([3.0, 3.0], [3.0, 4.0]))
    0.04
    """
    estimate, wanted = np.asarray(x, dtype=np.float64), np.asarray(truth, dtype=np.float64)
    if wanted.ndim != 1 or estimate.shape[-1:] != wanted.shape:
        raise ValueError(f"x has shape {estimate.shape} and truth {wanted.shape}; history.x needs record=True")
    if not wanted.any():
        raise ValueError("the misalignment is relative to truth, which is all zeros")
    return ((estimate - wanted) ** 2).sum(axis=-1) / (wanted @ wanted)
