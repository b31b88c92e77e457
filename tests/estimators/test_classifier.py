import numpy as np
import pytest
from fdadmm import FeaturePartitionedClassifier
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier

X, CODES = load_iris(return_X_y=True)
NAMES = np.array(["setosa", "versicolor", "virginica"])[CODES]


def logistic(rows, **options):
    return LogisticRegression(C=1 / (0.01 * rows), solver="newton-cholesky", tol=1e-12, **options)


def test_one_against_the_rest_with_string_labels():
    model = FeaturePartitionedClassifier(alpha=0.01, tol=1e-9).fit(X, NAMES)
    peer = OneVsRestClassifier(logistic(150)).fit(X, NAMES)
    np.testing.assert_allclose(model.decision_function(X), peer.decision_function(X), atol=1e-5)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-6)
    np.testing.assert_array_equal(model.predict(X), peer.predict(X))
    assert model.coef_blocks_[0].shape == (3, 1)


@pytest.mark.parametrize(("class_weight", "total"), [("balanced", 70), ({"virginica": 3}, 110)])
def test_class_weight(class_weight, total):
    model = FeaturePartitionedClassifier(alpha=0.01, tol=1e-9, class_weight=class_weight).fit(X[50:120], NAMES[50:120])
    peer = logistic(total, class_weight=class_weight).fit(X[50:120], NAMES[50:120])
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-6)


def test_only_the_log_loss_has_probabilities():
    assert not hasattr(FeaturePartitionedClassifier("hinge"), "predict_proba")


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (NAMES[:1].repeat(150), {}, "only one class"),
        (X[:, 0], {}, "continuous"),
        (np.where(CODES == 2, None, NAMES), {}, "missing label, first in row 100"),
        (NAMES, {"class_weight": {"rose": 2}}, "unknown classes 'rose'"),
    ],
)
def test_bad_labels(labels, options, message):
    with pytest.raises(ValueError, match=message):
        FeaturePartitionedClassifier(**options).fit(X, labels)
