"""The round without acceleration, against a slow twin."""

import fdadmm
import numpy as np
import pytest
from fdadmm import Graph, penalties
from problems import gaussian

PLAIN = {"rho": 2, "bcd_iter": 2, "accelerate": False, "tol": 0, "record": True}


def slow_rounds(blocks, b, adjacency, shares, ridge, rounds, rho=2, sweeps=2):
    mu, v, z = np.zeros((3, len(blocks), len(b)))
    degrees = adjacency.sum(1)[:, None]
    for _ in range(rounds):
        c, xs = v - rho * (degrees * mu + adjacency @ mu), []
        for i, (A, w) in enumerate(zip(blocks, shares, strict=True)):
            s = 2 * rho * degrees[i]
            for _ in range(sweeps):
                x = np.linalg.solve(A.T @ A + s * ridge * np.eye(A.shape[1]), A.T @ (c[i] + w * z[i]))
                if w:
                    z[i] = ((A @ x - c[i]) / w + 2 * s / w * b) / (1 + 2 * s / w)
            mu[i] = (A @ x - c[i] - w * z[i]) / s
            xs.append(x)
        v += rho * (degrees * mu - adjacency @ mu)
        yield np.concatenate(xs)


@pytest.mark.parametrize("precompute", [False, True])
@pytest.mark.parametrize("holder", [None, 1])
@pytest.mark.parametrize("graph", ["ring", "star", "complete"])
def test_every_iterate_matches(graph, holder, precompute):
    X, b = gaussian(30, 10)
    blocks, shares = np.split(X, 5, axis=1), np.full(5, 0.2) if holder is None else np.eye(5)[holder]
    options = {"graph": graph, "label_holder": holder, "precompute": precompute, "max_iter": 40}
    result = fdadmm.solve(blocks, b, "sum_squares", penalties.L2(1.5), **options, **PLAIN)
    expected = list(slow_rounds(blocks, b, Graph(5, graph).adjacency(), shares, 1.5, 40))
    np.testing.assert_allclose(result.history.x, expected, atol=1e-11)
    assert (result.n_iter, result.converged) == (40, False)


def test_news_travels_one_link_a_round():
    X, b = gaussian(12, 12)
    changed = X.copy()
    changed[:, -2:] += 1
    first, second = (
        fdadmm.solve(np.split(A, 6, axis=1), b, penalty=penalties.L2(), graph="line", max_iter=8, **PLAIN).history.x[
            :, :2
        ]
        for A in (X, changed)
    )
    np.testing.assert_array_equal(first[:5], second[:5])
    assert (first[-1] != second[-1]).all()
