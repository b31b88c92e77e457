"""The paper's iteration as printed, one fault at a time. Each agent has one column, so every step is exact."""

import cvxpy as cp
import fdadmm
import numpy as np
from problems import gaussian

A, B = gaussian(30, 4, noise=1.0)
N, RHO, RIDGE, LINKS = 4, 2.0, 8.0, fdadmm.Graph(4, "ring").adjacency()
S = 2 * RHO * 2


def iterate(local_step, rounds=1500):
    """`local_step(column, offset, beta)` minimizes r(-θ) + |β|²/2s + loss(-offset - column·θ - β). Returns θ."""
    mu, v = np.zeros((2, N, len(B)))
    for _ in range(rounds):
        c = v - RHO * (2 * mu + LINKS @ mu)
        theta, beta = zip(*(local_step(A[:, i], c[i] + B / N, S * mu[i]) for i in range(N)), strict=True)
        mu = np.array(beta) / S
        v = v + RHO * (2 * mu - LINKS @ mu)
    return np.array(theta)


def squared(a, offset, _):
    weight = 1 / (S + 1 / (2 * N))
    theta = -weight * (a @ offset) / (RIDGE + weight * (a @ a))
    return theta, -S * weight * (offset + a * theta)


def absolute_jointly(weight):
    """For the loss weight·|u|, by bisection on θ with β eliminated."""

    def exactly(a, offset, _):
        low, high = -50.0, 50.0
        for _ in range(45):
            theta = (low + high) / 2
            beta = np.clip(-offset - a * theta, -S * weight, S * weight)
            low, high = (low, theta) if S * RIDGE * theta > a @ beta else (theta, high)
        return theta, beta

    return exactly


def absolute_by_theta_and_beta(a, offset, beta):
    for _ in range(2):
        knots = -(offset + beta) / a
        below = np.r_[0, np.cumsum(np.abs(a)[np.argsort(knots)])]
        theta = np.median(np.r_[knots, (below[-1] - 2 * below) / RIDGE])
        beta = np.clip(-offset - a * theta, -S, S)
    return theta, beta


def excess(x, loss):
    variable = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(loss(A @ variable - B) + RIDGE * cp.sum_squares(variable) / 2))
    least = problem.solve(cp.CLARABEL)
    variable.value = x
    return problem.objective.value / least - 1


def ours(loss):
    plain = {"rho": RHO, "bcd_iter": 2, "accelerate": False, "tol": 0, "max_iter": 1500}
    return fdadmm.solve(np.split(A, N, axis=1), B, loss, fdadmm.penalties.L2(RIDGE), graph="ring", **plain).x


def test_the_solution_is_minus_theta():
    theta = iterate(squared)
    assert excess(theta, cp.sum_squares) > 1
    assert max(excess(-theta, cp.sum_squares), excess(ours("sum_squares"), cp.sum_squares)) < 1e-6


def test_the_loss_enters_as_its_perspective():
    assert excess(-iterate(absolute_jointly(N), 800), cp.norm1) > 1e-2
    assert excess(-iterate(absolute_jointly(1), 800), cp.norm1) < 1e-3


def test_descent_over_theta_and_beta_stalls():
    assert excess(-iterate(absolute_by_theta_and_beta), cp.norm1) > 1e-3
    assert excess(ours("absolute_error"), cp.norm1) < 1e-4
