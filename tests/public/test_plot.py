import fdadmm
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from owners import SAMPLES
from sklearn.calibration import calibration_curve
from sklearn.datasets import load_iris

matplotlib.use("agg")
OWNERS = {"clinic": [0, 9, 2], "lab $1 $2": [1, 3, 4, 5], "registry": [6, 7, 8]}


@pytest.fixture(scope="module")
def model(diabetes):
    yield fdadmm.FeaturePartitionedRegressorCV(alphas=8, cv=2, partition=OWNERS, graph="line").fit(*diabetes)
    plt.close("all")


def test_each_picture_shows_the_fit(model):
    figure, axes = plt.subplots(4)
    for draw, ax in zip(("convergence", "network", "coefficients", "path"), axes, strict=True):
        assert getattr(fdadmm.plot, draw)(model, ax=ax) is ax
    figure.canvas.draw()
    order = np.concatenate(list(OWNERS.values()))
    np.testing.assert_array_equal(axes[0].lines[1].get_ydata(), model.history_.dual_residual)
    assert [text.get_text().replace("\\", "") for text in axes[1].texts] == list(OWNERS) and len(axes[1].lines) == 2
    np.testing.assert_allclose([bar.get_height() for bar in axes[2].patches], model.coef_[order])
    np.testing.assert_array_equal([line.get_ydata() for line in axes[3].lines[:10]], model.coef_path_.T[order])


def test_classes_and_results(model):
    classifier = fdadmm.FeaturePartitionedClassifier().fit(*load_iris(return_X_y=True))
    bars = fdadmm.plot.coefficients(classifier, label=2).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], classifier.coef_[2])
    with pytest.raises(ValueError, match="label="):
        fdadmm.plot.coefficients(classifier)
    result = fdadmm.solve(*fdadmm.datasets.make_partitioned_regression(3, 20, random_state=0)[:2])
    assert len(fdadmm.plot.coefficients(result).patches) == 6
    assert len(fdadmm.plot.convergence(result).lines[0].get_xdata()) == result.n_iter


def test_calibration_is_scikit_learns(diabetes):
    X, y = diabetes[0], np.where(diabetes[1] > 150, "high", "low")
    model = fdadmm.FeaturePartitionedClassifier().fit(X, y)
    observed, predicted = calibration_curve(y == "low", model.predict_proba(X)[:, 1], n_bins=10, strategy="quantile")
    for given in ((model, X, y), (y, model.predict_proba(X)[:, 1])):
        np.testing.assert_allclose(fdadmm.plot.calibration(*given).lines[0].get_data(), [predicted, observed])
    with pytest.raises(ValueError, match="two classes"):
        fdadmm.plot.calibration(diabetes[1], model.predict_proba(X))


def test_models_of_files_and_of_a_party_are_drawn():
    for name in ("model-4.json", "part-4-hidden.json"):
        model = fdadmm.tables.Model.load(SAMPLES / name)
        expected = [x for own in model.coefficients.values() for x in own.values()]
        assert [bar.get_height() for bar in fdadmm.plot.coefficients(model).patches] == expected


def test_only_a_cox_model_has_hazard_ratios_and_residuals(diabetes):
    for intercept in (True, False):
        model = fdadmm.FeaturePartitionedRegressor(penalty=None, fit_intercept=intercept, tol=1e-9).fit(*diabetes)
        with pytest.raises(ValueError, match="holds no hazard ratios"):
            fdadmm.plot.hazard_ratios(model.inference(*diabetes))
    X, y = diabetes[0][:, :3], {"time": diabetes[1], "event": np.ones(442)}
    residuals = fdadmm.FeaturePartitionedCox(None).fit(X, y).hazard_residuals(X, y)
    ax = fdadmm.plot.hazard_residuals(residuals, "x2")
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), residuals.filter(feature="x2")["time", "residual"])
    with pytest.raises(ValueError, match="give feature= one of"):
        fdadmm.plot.hazard_residuals(residuals)
