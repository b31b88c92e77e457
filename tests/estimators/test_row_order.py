"""Rows are paired by position, so pandas indexes that pair them otherwise get a warning."""

import numpy as np
import pandas as pd
import pytest
from fdadmm import (
    FeaturePartitionedClassifier,
    FeaturePartitionedCox,
    FeaturePartitionedCoxCV,
    FeaturePartitionedRegressor,
    FeaturePartitionedRegressorCV,
)
from numpy.testing import assert_array_equal

pytestmark = pytest.mark.filterwarnings("error")
rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(40, 2)), [f"row {at}" for at in range(40)], ["a", "b"])
y = pd.Series(np.arange(40) % 2, X.index)
OUTCOMES = pd.DataFrame({"event": y, "time": 3 + rng.random(40)})
GROUPS = pd.Series(np.arange(40) // 4, X.index)


def warning(first, second):
    return pytest.warns(UserWarning, match=f"{first} and {second} have the same labels .* different orders")


@pytest.mark.parametrize(
    ("model", "target", "more"),
    [
        (FeaturePartitionedRegressor(), y, []),
        (FeaturePartitionedClassifier(), y, []),
        (FeaturePartitionedRegressorCV(alphas=2), y, []),
        (FeaturePartitionedCox(), OUTCOMES, ["strata", "entry"]),
        (FeaturePartitionedCoxCV(alphas=2), dict(OUTCOMES), ["strata", "entry"]),
    ],
)
def test_each_argument_is_checked_in_fit_and_score(model, target, more):
    is_dict = isinstance(target, dict)
    reversed_target = {name: own[::-1] for name, own in target.items()} if is_dict else target[::-1]
    plain = {name: own.to_numpy() for name, own in target.items()} if is_dict else target
    plain = target.to_records(index=False) if target is OUTCOMES else plain
    for method in (model.fit, model.score):
        with warning("X", "the target"):
            method(X, reversed_target)
        for name in ("sample_weight", "offset", *more):
            with warning("X", name):
                method(X, plain, **{name: 1 + y[::-1]})
        method(X, target, **dict.fromkeys(("sample_weight", "offset", *more), 1 + 0 * y))
        model.fit(X, target)


@pytest.mark.parametrize("data", [X, {"a": X[["a"]], "b": X[["b"]]}], ids=["frame", "blocks"])
def test_groups_are_checked(data):
    with warning("X", "groups"):
        FeaturePartitionedRegressorCV(alphas=2).fit(data, y, groups=GROUPS[::-1])
    with warning("X", "groups"):
        FeaturePartitionedCoxCV(alphas=2).fit(data, OUTCOMES, groups=GROUPS[::-1])


def test_vectors_are_compared_with_each_other_and_in_every_method():
    model = FeaturePartitionedRegressor(penalty=None)
    with warning("the target", "sample_weight"):
        model.fit(X.to_numpy(), y, 1 + y[::-1])
    with warning("X", "offset"):
        model.fit(X, y).predict(X, y[::-1])
    with warning("X", "the target"):
        model.inference(X, y.set_axis(X.index[::-1]))


@pytest.mark.parametrize("index", [range(40), pd.MultiIndex.from_product([range(20), ["a", "b"]]), ["row 0"] * 40])
def test_other_labels_say_nothing_about_the_order(index):
    model = FeaturePartitionedRegressor(alpha=0.01)
    assert_array_equal(model.fit(X, y.set_axis(index)).coef_, model.fit(X, y).coef_)
