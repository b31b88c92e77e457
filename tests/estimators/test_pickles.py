"""Estimators that earlier releases pickled. Each sample holds them with the data and their predictions, by name."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from owners import SAMPLES
from problems import gaussian
from sklearn.base import clone

KINDS = ["regressor", "classifier", "regressor CV", "classifier CV", "Dask regressor", "Dask classifier"]


def scores(model, X):
    return getattr(model, "decision_function", model.predict)(X)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sample", sorted(SAMPLES.glob("estimators-*.pickle")), ids=lambda path: path.stem)
def test_they_print_clone_predict_and_refit(sample, kind):
    model, unfitted, X, y, expected = pickle.loads(sample.read_bytes())[kind]
    assert_allclose(scores(model, X), expected, rtol=1e-12)
    assert repr(model) == repr(clone(model)) == repr(unfitted) and "graph='line'" in repr(model)
    assert model._repr_html_() and model.solver == "auto" and model.solver_ in ("admm", "newton")
    assert len(model.history_.rho) == model.n_iter_ and model.graph_.edges == [("a", "b")]
    assert_allclose(scores(pickle.loads(pickle.dumps(model)), X), expected, rtol=1e-12)
    assert_allclose(scores(model.fit(X, y), X), expected, atol=1e-4)


def test_a_regressor_of_format_1_starts_warm():
    model = pickle.loads((SAMPLES / "regressor-1.pickle").read_bytes())
    X, y = gaussian(20, 4)
    assert_allclose(model.predict({"a": X[:, :2], "b": X[:, 2:]}), X @ model.coef_ + model.intercept_)
    stored = model.coef_blocks_["b"]
    assert_allclose(model.set_params(warm_start=True).fit(X, y).coef_[2:], stored, atol=1e-4)


def test_results_and_models_of_the_first_release_open():
    stored = pickle.loads((SAMPLES / "estimators-1.pickle").read_bytes())
    assert np.array_equal(stored["result"].history.x[-1], stored["result"].x)
    model, table, expected = stored["model"]
    assert_allclose(model.predict({"a": pl.DataFrame(table)}, "id")["prediction"], expected)
    assert model.summary()["converged"]


@pytest.mark.parametrize("version", [1, 2])
def test_older_regressors_get_what_elastic_net_has(version):
    stored = pickle.loads((SAMPLES / f"estimators-{version}.pickle").read_bytes())
    model, search = stored["regressor"][0], stored["regressor CV"][0]
    assert model.get_params()["positive"] is False and not hasattr(model, "dual_gap_")
    assert_allclose(model.sparse_coef_.toarray()[0], model.coef_)
    assert hasattr(search, "mse_path_") == (search.loss == "squared_error" and search.scoring is None)
