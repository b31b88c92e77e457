"""BlockTransformer, against a ColumnTransformer on the joined frame."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from fdadmm import BlockTransformer, FeaturePartitionedRegressor, FeaturePartitionedRegressorCV, NamedBlocks
from fdadmm._estimators import transformer
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import CountVectorizer, HashingVectorizer, TfidfTransformer, TfidfVectorizer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, SplineTransformer, StandardScaler, TargetEncoder

rng = np.random.default_rng(0)
FRAME = pd.DataFrame({"dose": rng.normal(size=90), "ward": rng.choice(list("abc"), 90), "age": rng.normal(size=90)})
FRAME.index += 100
y = np.sin(2 * FRAME.dose) + (FRAME.ward == "b") + FRAME.age
FRAME.loc[::10, "dose"] = np.nan
BLOCKS = {"lab": FRAME[["dose"]], "clinic": FRAME["ward"], "registry": FRAME[["age"]]}
NAMES = [*(f"dose_sp_{at}" for at in range(7)), "ward_a", "ward_b", "ward_c", "age"]


def steps():
    return {"lab": make_pipeline(SimpleImputer(), SplineTransformer()), "clinic": OneHotEncoder()}


def pipeline():
    return make_pipeline(BlockTransformer(steps()), FeaturePartitionedRegressor(alpha=0.01, tol=1e-10))


@pytest.mark.parametrize("wrap", [dict, NamedBlocks])
@pytest.mark.parametrize("library", ["pandas", "polars", "large"])
def test_the_model_keeps_its_partition_and_names(library, wrap, monkeypatch):
    monkeypatch.setattr(transformer, "_MOST_DENSE", 0 if library == "large" else 10**7)
    X = wrap({agent: pl.from_pandas(own) for agent, own in BLOCKS.items()} if library == "polars" else BLOCKS)
    model = pickle.loads(pickle.dumps(pipeline().fit(X, y)))
    joined = make_column_transformer((steps()["lab"], ["dose"]), (OneHotEncoder(), ["ward"]), remainder="passthrough")
    peer = make_pipeline(joined, ElasticNet(alpha=0.01, tol=1e-13, max_iter=100_000)).fit(FRAME, y)
    assert_allclose(model.predict(X), peer.predict(FRAME), atol=1e-7)
    assert {agent: len(x) for agent, x in model[-1].coef_blocks_.items()} == {"lab": 7, "clinic": 3, "registry": 1}
    assert list(model[-1].feature_names_in_) == list(model[:-1].get_feature_names_out()) == NAMES
    found = model[0].transform(X)
    assert isinstance(found, wrap)
    blocks = found.blocks if wrap is NamedBlocks else found
    assert type(blocks["clinic"]).__module__.startswith("scipy" if library == "large" else library)
    assert library == "polars" or blocks["lab"].index.equals(FRAME.index)
    rows = FeaturePartitionedRegressorCV(alphas=2, cv=2).fit(NamedBlocks(blocks)[:50], y.iloc[:50])
    assert list(rows.feature_names_in_) == NAMES


def test_a_search_reaches_each_agents_parameters():
    X = NamedBlocks(BLOCKS | {"lab": FRAME[["dose"]].fillna(0)})
    model = pipeline().set_params(blocktransformer__lab=SplineTransformer(), featurepartitionedregressor__alpha=1e-4)
    search = GridSearchCV(model, {"blocktransformer__lab__n_knots": [2, 6]}, cv=3).fit(X, y)
    assert search.best_params_ == {"blocktransformer__lab__n_knots": 6}
    assert model[0].transformers["lab"].n_knots == 5 and not hasattr(model[0].transformers["lab"], "bsplines_")
    assert "SplineTransformer" in repr(model) and model._repr_html_()
    with pytest.raises(ValueError, match="Invalid parameter 'shop'"):
        model.set_params(blocktransformer__shop__n_knots=3)


def test_arrays_words_and_transformers_without_names():
    X = {0: np.arange(12.0).reshape(6, 2), 1: np.ones((6, 1)), 2: sparse.eye(6, format="csr"), 3: np.arange(6.0)}
    own = BlockTransformer({0: FunctionTransformer(np.sqrt), 1: "drop", 2: "passthrough", 3: StandardScaler()})
    found = clone(own).set_params(**{"3__with_std": False}).fit(X).transform(dict(reversed(X.items())))
    assert list(found) == [0, 2, 3] and found[2] is X[2]
    assert_allclose(np.c_[found[0], found[3]], np.c_[np.sqrt(X[0]), X[3] - 2.5])
    assert len(own.fit(X).get_feature_names_out()) == 9


@pytest.mark.parametrize("form", [pd.Series, pd.DataFrame, pl.Series, np.array, list])
@pytest.mark.parametrize(
    "vectorizer",
    [
        CountVectorizer(),
        HashingVectorizer(n_features=8),
        make_pipeline("passthrough", CountVectorizer(), TfidfTransformer()),
        make_union(TfidfVectorizer(), CountVectorizer(analyzer="char")),
    ],
    ids=["counts", "hashes", "pipeline", "union"],
)
def test_a_vectorizer_gets_its_blocks_texts(form, vectorizer):
    texts = [
        f"{'dry' if age > 0 else 'wet'} cough in ward_{ward}" for age, ward in zip(FRAME.age, FRAME.ward, strict=True)
    ]
    X, target = NamedBlocks({"notes": form(texts), "registry": FRAME.age.to_numpy()}), y.to_numpy()
    model = pipeline().set_params(blocktransformer__transformers={"notes": vectorizer}).fit(X[:60], target[:60])
    joined = np.c_[clone(vectorizer).fit(texts[:60]).transform(texts).toarray(), FRAME.age]
    peer = ElasticNet(alpha=0.01, tol=1e-13, max_iter=100_000).fit(joined[:60], target[:60])
    assert_allclose(model.predict(X[60:]), peer.predict(joined[60:]), atol=1e-6)


def test_the_words_name_the_columns():
    own = BlockTransformer({"notes": CountVectorizer()})
    found = own.fit_transform({"notes": pd.Series(["dry cough", "cough"], [7, 3], name="text")})["notes"]
    assert found.to_dict("index") == {7: {"cough": 1, "dry": 1}, 3: {"cough": 1, "dry": 0}}


def test_frames_on_request():
    X, own = {"a": np.array([["x"], ["y"]])}, BlockTransformer({"a": OneHotEncoder(sparse_output=False)})
    assert clone(make_pipeline(own).set_output(transform="polars")).fit_transform(X)["a"].columns == ["x0_x", "x0_y"]
    with sklearn.config_context(transform_output="pandas"):
        assert list(BlockTransformer(own.transformers).fit_transform(X)["a"]) == ["x0_x", "x0_y"]


def test_a_transformer_gets_the_target_and_its_own_fit_transform():
    encoder, ward = TargetEncoder(cv=3), FRAME[["ward"]]
    own = BlockTransformer({"clinic": encoder})
    crossed = own.fit_transform(BLOCKS, y)["clinic"]
    assert_allclose(own.transform(BLOCKS)["clinic"], encoder.fit(ward, y).transform(ward))
    assert not np.allclose(crossed, encoder.transform(ward))


@pytest.mark.parametrize(
    ("transformers", "X", "message"),
    [
        ({"shop": StandardScaler()}, BLOCKS, "unknown agents 'shop'"),
        ({"lab": StandardScaler}, BLOCKS, "agent 'lab' needs a transformer"),
        ({"lab": "scale"}, BLOCKS, "agent 'lab' needs a transformer"),
        ([StandardScaler()], BLOCKS, "must be a dict"),
        ({}, FRAME, "needs a dict of blocks"),
        ({"clinic": StandardScaler()}, BLOCKS, "agent 'clinic' failed"),
        ({"lab": CountVectorizer()}, {"lab": FRAME}, "takes one column, and the block has 3"),
        ({"lab": CountVectorizer()}, {"lab": ["dry cough", None]}, "missing value in row 1"),
        ({"lab": CountVectorizer()}, {"lab": pd.Series(["dry cough", None], dtype="string")}, "missing value in row 1"),
        ({"lab": FunctionTransformer(pd.DataFrame.dropna)}, BLOCKS, "made 81 rows out of 90"),
        ({}, BLOCKS | {"lab": FRAME[["dose"]][::-1]}, "different pandas indexes"),
        (dict.fromkeys(BLOCKS, "drop"), BLOCKS, "every block is dropped"),
    ],
)
def test_mistakes_are_named(transformers, X, message):
    with pytest.raises(ValueError, match=message):
        BlockTransformer(transformers).fit(X)


def test_new_blocks_must_be_like_the_fits():
    with pytest.raises(NotFittedError):
        BlockTransformer({}).transform(BLOCKS)
    own = BlockTransformer(steps()).fit(BLOCKS)
    with pytest.raises(ValueError, match="but the fit had"):
        own.transform({"lab": BLOCKS["lab"]})
    with pytest.raises(ValueError, match="agent 'registry' has 3 columns"):
        own.transform(BLOCKS | {"registry": FRAME})


@pytest.mark.filterwarnings("ignore:No features were selected")
def test_an_agent_without_columns_is_left_out():
    model = pipeline().set_params(blocktransformer__lab=make_pipeline(SimpleImputer(), SelectKBest(f_regression, k=0)))
    assert list(model.fit(BLOCKS, y)[-1].coef_blocks_) == ["clinic", "registry"] and model.score(BLOCKS, y) > 0.5
