"""The estimators inside scikit-learn's model selection."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from fdadmm import (
    FeaturePartitionedClassifierCV,
    FeaturePartitionedRegressor,
    FeaturePartitionedRegressorCV,
    NamedBlocks,
    solve,
)
from harness import treating_warnings
from numpy.testing import assert_allclose
from problems import gaussian
from scipy import sparse
from sklearn.metrics import log_loss
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    StratifiedKFold,
    cross_val_predict,
    cross_val_score,
    cross_validate,
    train_test_split,
)

X, y = gaussian(90, 8)
FORMS = {
    "array": X[:, :2],
    "pandas": pd.DataFrame(X[:, 2:4], columns=["c", "d"]),
    "polars": pl.DataFrame(X[:, 4:6]),
    "sparse": sparse.coo_matrix(X[:, 6:7]),
    "vector": X[:, 7].tolist(),
}


def test_named_blocks_are_split_by_rows():
    blocks, model = NamedBlocks(FORMS), FeaturePartitionedRegressor(alpha=0.1, tol=1e-10)
    assert blocks.shape == X.shape
    assert_allclose(cross_val_score(model, blocks, pd.Series(y)), cross_val_score(model, X, y), atol=1e-8)
    assert_allclose(cross_val_predict(model, blocks, y), cross_val_predict(model, X, y), atol=1e-7)
    train, test, y_train, _ = train_test_split(blocks, y, random_state=0)
    search = GridSearchCV(model, {"alpha": [0.01, 1]}).fit(train, y_train)
    assert list(search.best_estimator_.coef_blocks_) == list(FORMS) and len(search.predict(test)) == len(test) == 23
    chosen = [FeaturePartitionedRegressorCV(alphas=5, scoring="r2").fit(each, y).alpha_ for each in (blocks, X)]
    assert chosen[0] == pytest.approx(chosen[1])
    assert list(solve(blocks, y).x_blocks) == list(FORMS)


def test_named_blocks_must_belong_together():
    with pytest.raises(ValueError, match="different lengths"):
        NamedBlocks({"a": X, "b": X[1:]})
    with pytest.raises(ValueError, match="different pandas indexes"):
        NamedBlocks({"a": FORMS["pandas"], "b": FORMS["pandas"][::-1]})
    with pytest.raises(TypeError, match=r"\.blocks\[name\]"):
        NamedBlocks(FORMS)["array"]


@pytest.mark.filterwarnings("ignore:The least populated", "ignore:Only one class", "ignore:No positive samples")
@pytest.mark.parametrize("scoring", ["neg_log_loss", "accuracy", "roc_auc_ovr", None])
def test_a_class_smaller_than_the_folds(scoring):
    labels = np.repeat([0, 1, 2], [45, 42, 3])
    data = X + labels[:, None]
    model = FeaturePartitionedClassifierCV(alphas=[1.0, 0.1], scoring=scoring, tol=1e-9).fit(data, labels)
    assert model.score(data, labels) > 0.8
    if scoring == "neg_log_loss":
        for at, (train, test) in enumerate(StratifiedKFold().split(data, labels)):
            fold = FeaturePartitionedClassifierCV(alphas=[0.1], cv=2, tol=1e-9).fit(data[train], labels[train])
            expected = log_loss(labels[test], fold.predict_proba(data[test]), labels=[0, 1, 2])
            assert model.scores_[1, at] == pytest.approx(-expected)


@pytest.mark.parametrize("inner", [GroupKFold(3), KFold(3)], ids=["grouped", "plain"])
def test_groups_are_routed(inner):
    groups, model = np.arange(90) % 12, FeaturePartitionedRegressorCV(cv=inner, alphas=5)
    with sklearn.config_context(enable_metadata_routing=True), treating_warnings("error"):
        found = cross_validate(model, X, y, cv=GroupKFold(3), params={"groups": groups})["test_score"]
    for score, (train, test) in zip(found, GroupKFold(3).split(X, y, groups), strict=True):
        own = {"groups": groups[train]} if isinstance(inner, GroupKFold) else {}
        assert score == pytest.approx(model.fit(X[train], y[train], **own).score(X[test], y[test]))


def test_an_integer_that_is_a_label_and_another_position():
    model = FeaturePartitionedRegressor(partition={"p": [3], "q": [2, 1, 0]})
    with pytest.warns(UserWarning, match="also the labels of other columns"):
        model.fit(pd.DataFrame(X[:, :4], columns=[3, 2, 1, 0]), y)
    with treating_warnings("error"):
        model.fit(pd.DataFrame(X[:, :4]), y)
