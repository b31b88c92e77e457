import fdadmm
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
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
