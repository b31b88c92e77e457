"""The rivals, each against its known limit."""

import fdadmm
import numpy as np
import pytest
from fdadmm import baselines, penalties
from fdadmm.datasets import make_partitioned_regression, misalignment
from scipy import linalg, sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, QuantileRegressor

BLOCKS, B, TRUTH = make_partitioned_regression(5, 40, [2, 3, 1, 2, 2], random_state=0)
A = np.hstack(BLOCKS)
GENERAL = [baselines.broadcast_admm, lambda *given, **more: baselines.dc_admm(*given, graph="ring", **more)]


def ridge(eta):
    return np.linalg.solve(A.T @ A + eta * np.eye(10), A.T @ B)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("method", GENERAL)
def test_lasso(method, kind):
    result = method([kind(block) for block in BLOCKS], B, "sum_squares", penalties.L1(20), record=True)
    expected = Lasso(alpha=20 / 80, fit_intercept=False, tol=1e-14).fit(A, B).coef_
    assert isinstance(result, fdadmm.Result) and result.converged and result.history.x.shape == (result.n_iter, 10)
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    assert result.objective == pytest.approx(((A @ expected - B) ** 2).sum() + 20 * np.abs(expected).sum())


@pytest.mark.parametrize("method", GENERAL)
def test_median(method):
    result = method(BLOCKS, B, "absolute_error", "l1", tol=0, max_iter=3000)
    expected = QuantileRegressor(alpha=1 / 80, fit_intercept=False).fit(A, B).coef_
    assert result.objective == pytest.approx(np.abs(A @ expected - B).sum() + np.abs(expected).sum(), rel=1e-3)


@pytest.mark.parametrize("eta", [1e-3, 5.0])
def test_d_ridge(eta):
    result = baselines.d_ridge(BLOCKS, B, eta, graph="line")
    assert result.converged
    np.testing.assert_allclose(result.x, ridge(eta), atol=1e-6)


def test_diffusion_reaches_its_fixed_point_whose_bias_shrinks_with_the_step():
    weights = np.kron((fdadmm.Graph(5, "ring").adjacency() + np.eye(5)) / 3, np.eye(40))
    hessian = linalg.block_diag(*(block @ block.T + np.eye(40) for block in BLOCKS))
    biases = []
    for step in (1e-2, 2e-3):
        dual = np.linalg.solve(np.eye(200) - weights + step * weights @ hessian, step * np.tile(B / 5, 5))
        result = baselines.diffusion_ridge(BLOCKS, B, 5.0, graph="ring", step=step)
        np.testing.assert_allclose(result.x, linalg.block_diag(*BLOCKS).T @ dual, atol=1e-6)
        biases.append(np.linalg.norm(result.x - ridge(5.0)))
    assert biases[1] < biases[0] / 3


def test_falling_short_is_said():
    with pytest.warns(ConvergenceWarning, match="diverged"):
        assert not baselines.diffusion_ridge(BLOCKS, B, step=10).converged
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not baselines.dc_admm(BLOCKS, B, max_iter=3).converged


def test_the_generator_and_the_metric():
    blocks, b, truth = make_partitioned_regression(4, 20_000, 3, random_state=1)
    assert np.var(b - np.hstack(blocks) @ truth) == pytest.approx(0.1, rel=0.05)
    np.testing.assert_allclose(misalignment([0 * truth, truth, 3 * truth], truth), [1, 0, 4])
