"""Life as a scikit-learn estimator."""

import multiprocessing
import signal
import subprocess
import sys

import numpy as np
import pytest
from fdadmm import FeaturePartitionedClassifier, FeaturePartitionedRegressor
from problems import excess, gaussian
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks


@parametrize_with_checks(
    [
        FeaturePartitionedRegressor(),
        FeaturePartitionedClassifier(),
        FeaturePartitionedClassifier(solver="admm"),
        FeaturePartitionedClassifier("multinomial"),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_grid_search_over_a_pipeline(diabetes):
    def scores(model):
        pipeline = make_pipeline(StandardScaler(), model)
        search = GridSearchCV(pipeline, {f"{pipeline.steps[1][0]}__alpha": [0.01, 1, 10]}, n_jobs=2)
        return search.fit(*diabetes).cv_results_["mean_test_score"]

    np.testing.assert_allclose(scores(FeaturePartitionedRegressor()), scores(ElasticNet(tol=1e-10)), atol=1e-4)


@pytest.mark.parametrize("shape", [(20_000, 40), (300, 3000)])
@pytest.mark.parametrize("precompute", [False, True])
def test_threads_do_not_change_the_result(shape, precompute):
    X, y = gaussian(*shape)
    one, three = (FeaturePartitionedRegressor(n_jobs=n, precompute=precompute).fit(X, y) for n in (1, 3))
    np.testing.assert_array_equal(one.coef_, three.coef_)


def threaded_fit():
    return FeaturePartitionedRegressor(n_jobs=2, precompute=False).fit(*gaussian(20_000, 20)).coef_


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_fits_after_its_parent():
    expected = threaded_fit()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(threaded_fit).get(60), expected)


@pytest.mark.parametrize("rows", [200, 20_000], ids=["on the calling thread", "on a thread of its own"])
def test_ctrl_c_stops_an_endless_fit(solver, rows):
    script = f"""
import numpy as np, fdadmm, threading
X = np.random.default_rng(0).standard_normal(({rows}, 20))
threading.Timer(0.5, print, ["running"], dict(flush=True)).start()
fdadmm.FeaturePartitionedRegressor(tol=0, max_iter=10**12, precompute=False, solver="{solver}").fit(X, X[:, 0])
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=30)[1]
        finally:
            child.kill()


@pytest.mark.parametrize("precompute", [False, True])
def test_a_warm_start_saves_rounds(diabetes, precompute):
    model = FeaturePartitionedRegressor(alpha=0.1, warm_start=True, graph="line", precompute=precompute).fit(*diabetes)
    cold = model.n_iter_
    assert model.fit(*diabetes).n_iter_ < cold / 2
    assert excess(model.set_params(alpha=0.2).fit(*diabetes), *diabetes) < 1e-6


def test_a_callback_sees_each_round_and_can_stop_the_fit(diabetes, solver):
    seen = []
    model = FeaturePartitionedRegressor(solver=solver, callback=lambda now: seen.append(now) or now.n_iter == 3).fit(
        *diabetes
    )
    assert [now.n_iter for now in seen] == [1, 2, 3]
    np.testing.assert_array_equal(seen[-1].coef, model.coef_)
    assert not model.converged_
    with pytest.raises(ZeroDivisionError):
        FeaturePartitionedRegressor(callback=lambda now: 1 / 0).fit(*diabetes)


def test_verbose_shows_the_rounds(diabetes, capsys):
    model = FeaturePartitionedRegressor(verbose=1).fit(*diabetes)
    assert f"{model.n_iter_} rounds" in capsys.readouterr().err


def test_the_demo():
    output = subprocess.run([sys.executable, "-m", "fdadmm", "demo"], capture_output=True, text=True, check=True).stdout
    assert "bytes sent" in output
    assert float(output.split()[-1]) < 1e-3
