"""Odd data gets the right answer, and bad data an error that names the cause."""

import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from fdadmm import FeaturePartitionedRegressor, Graph, penalties
from problems import excess, gaussian, objective, optimum
from scipy import sparse

X, y = gaussian(60, 8)
X = np.round(4 * X) * (np.abs(X) > 0.5)
NAMES = list("abcdefgh")
FRAME = pd.DataFrame(X, columns=NAMES)
BEST = optimum(X, y, 0.1, 0.5)


def fit(data=X, target=y, sample_weight=None, **options):
    return FeaturePartitionedRegressor(**{"alpha": 0.1, "tol": 1e-10} | options).fit(data, target, sample_weight)


def unaligned():
    array = np.zeros(X.nbytes + 1, np.uint8)[1:].view(np.float64).reshape(X.shape)
    array[:] = X
    return array


def long_indices():
    matrix = sparse.csr_matrix(X)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def repeated_entries():
    half = sparse.csc_matrix(X / 2)
    return sparse.csc_matrix((half.data.repeat(2), half.indices.repeat(2), 2 * half.indptr), shape=X.shape)


FORMS = {
    "fortran": np.asfortranarray(X),
    "float32": X.astype(np.float32),
    "integer": X.astype(int),
    "big-endian": X.astype(">f8"),
    "read-only": np.frombuffer(X.tobytes()).reshape(X.shape),
    "strided": X.repeat(2, 0).repeat(3, 1)[::2, ::3],
    "reversed": X[::-1, ::-1].copy()[::-1, ::-1],
    "unaligned": unaligned(),
    "lists": X.tolist(),
    "csr": sparse.csr_array(X),
    "dok": sparse.dok_array(X),
    "64-bit indices": long_indices(),
    "repeated entries": repeated_entries(),
    "pandas": FRAME,
    "polars": pl.DataFrame(X, schema=NAMES),
    "dict": {"p": FRAME[NAMES[:3]], "q": sparse.coo_array(X[:, 3:6]), "r": X[:, 6], "s": pl.Series("h", X[:, 7])},
}


@pytest.mark.parametrize("precompute", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_x(form, precompute):
    model = fit(FORMS[form], precompute=precompute)
    np.testing.assert_allclose(model.coef_, BEST[0], atol=1e-8)
    np.testing.assert_allclose(model.predict(FORMS[form]), X @ BEST[0] + BEST[1], atol=1e-7)


def test_memory_mapped(tmp_path):
    np.save(tmp_path / "X.npy", X)
    np.testing.assert_allclose(fit(np.load(tmp_path / "X.npy", mmap_mode="r")).coef_, BEST[0], atol=1e-8)


@pytest.mark.parametrize("order", "CF")
def test_dense_input_is_not_copied(order):
    big, target = gaussian(5000, 100)
    big = np.asarray(big, order=order)
    tracemalloc.start()
    fit(big, target)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < big.nbytes / 10


def test_sparse_input_too_large_to_be_dense():
    rng, size = np.random.default_rng(0), 200_000
    matrix = sparse.diags_array(rng.uniform(1, 2, size)).tocsr()
    target = np.where(np.arange(size) < 20, 50.0, 0.0)
    model = fit(matrix, target, penalty="l1", alpha=1 / size, fit_intercept=False, tol=1e-7)
    diagonal = matrix.diagonal()
    np.testing.assert_allclose(model.coef_, np.maximum(diagonal * target - 1, 0) / diagonal**2, atol=1e-4)


@pytest.mark.parametrize(
    "partition",
    [
        1,
        3,
        8,
        [[7, 0], slice(1, 5), [5, -2]],
        {"x": ["h", "a"], "y": slice("b", "f"), "z": "g"},
        [np.arange(8) < 3, range(3, 8)],
    ],
)
def test_forms_of_partition(partition):
    model = fit(FRAME, partition=partition)
    np.testing.assert_allclose(model.coef_, BEST[0], atol=1e-8)
    if isinstance(partition, dict):
        np.testing.assert_array_equal(model.coef_blocks_["x"], model.coef_[[7, 0]])
        blocks = {"z": FRAME[["g"]], "x": FRAME[["h", "a"]], "y": FRAME.loc[:, "b":"f"]}
        np.testing.assert_allclose(model.predict(blocks), model.predict(FRAME))


LINE = nx.path_graph(4)


@pytest.mark.parametrize(
    "graph",
    [
        list(LINE.edges),
        np.array(LINE.edges),
        nx.to_numpy_array(LINE),
        nx.to_scipy_sparse_array(LINE),
        LINE,
        Graph(4, "line"),
    ],
)
def test_forms_of_graph(graph):
    np.testing.assert_array_equal(fit(graph=graph).coef_, fit(graph="line").coef_)


ODD = {
    "constant and zero columns": (np.c_[X[:, :4], np.full(60, 0.1), np.zeros(60), X[:, 4:]], y),
    "duplicated columns": (np.c_[X[:, 0], X, X[:, :3]], y),
    "huge means": (X + 1e9, y),
    "scales": (X * np.logspace(-6, 6, 8), y),
    "two rows": (X[:2], y[:2]),
}


@pytest.mark.parametrize("precompute", [False, True])
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("case", ODD)
def test_odd_data(case, l1_ratio, convert, precompute):
    data, target = ODD[case]
    model = FeaturePartitionedRegressor(alpha=0.1, l1_ratio=l1_ratio, precompute=precompute).fit(convert(data), target)
    assert excess(model, data, target) < 1e-6


@pytest.mark.parametrize("case", ["duplicated columns", "scales", "constant and zero columns"])
def test_no_penalty(case):
    data, target = ODD[case]
    assert excess(FeaturePartitionedRegressor(alpha=0).fit(data, target), data, target) < 1e-6


def test_constant_target():
    model = fit(target=np.full(60, 0.7))
    assert (model.coef_ == 0).all()
    assert model.intercept_ == pytest.approx(0.7)


@pytest.mark.parametrize("precompute", [False, True])
def test_weights_repeat_and_drop_rows(precompute):
    weights = np.arange(60) % 4
    expected = optimum(X.repeat(weights, 0), y.repeat(weights), 0.1, 0.5)
    model = fit(sample_weight=weights, precompute=precompute)
    np.testing.assert_allclose(model.coef_, expected[0], atol=1e-8)
    assert objective(X, y, model.coef_, model.intercept_, 0.1, 0.5, weights) == pytest.approx(
        objective(X, y, *expected, 0.1, 0.5, weights)
    )


def spoiled(value):
    data = X.copy()
    data[11, 5] = value
    return data


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": spoiled(np.nan)}, "column 5 of agent 2 .* NaN, first in row 11"),
        ({"data": sparse.csr_array(spoiled(np.inf)), "precompute": False}, "column 5 of agent 2 .* infinity"),
        ({"data": {"lab": pd.DataFrame(spoiled(np.nan), columns=NAMES)}}, "column 'f' of agent 'lab'"),
        ({"data": spoiled(1e200)}, "column 5 .* too large"),
        ({"data": FRAME.assign(c="word")}, "not numbers: 'c'"),
        ({"target": np.where(y > 1, np.nan, y)}, "y contains NaN"),
        ({"target": y[1:]}, "inconsistent"),
        ({"sample_weight": -np.ones(60)}, "sample_weight is negative"),
        ({"graph": [(0, 1), (2, 3)]}, r"not connected.*\[0, 1\], \[2, 3\]"),
        ({"graph": [(0, 9)]}, "unknown agent 9"),
        ({"graph": np.triu(np.ones((4, 4)))}, "symmetric"),
        ({"graph": nx.path_graph(5)}, "5 agents"),
        ({"graph": "mesh"}, "unknown graph 'mesh'"),
        ({"partition": [range(5), range(4, 8)]}, "column 4 is given to the agents 0, 1"),
        ({"partition": [range(3), range(5, 8)]}, "missing the columns 3, 4"),
        ({"data": FRAME, "partition": [NAMES, ["z"]]}, "unknown column 'z'"),
        ({"partition": 9}, "more agents"),
        ({"data": {"p": X[:, :4], "q": X[1:, 4:]}}, "'p' has 60, agent 'q' has 59"),
        ({"data": {"p": FRAME[["a"]], "q": FRAME[["b"]][::-1]}}, "different pandas indexes"),
        ({"label_holder": "bank"}, "label_holder names the unknown agent 'bank'"),
        ({"penalty": ["l1", "l2"]}, "2 entries, but there are 4 agents"),
        ({"penalty": penalties.L1([1, 2, 3])}, "L1's weight has shape"),
        ({"penalty": penalties.L1(-1)}, "L1's weight must be"),
        ({"penalty": "l3"}, "unknown penalty 'l3'"),
        ({"loss": "squared"}, "unknown loss 'squared'"),
        *[
            ({name: value}, f"{name} must be")
            for name, values in {
                "alpha": [-1, np.nan, "1"],
                "l1_ratio": [2],
                "rho": [0, "fast"],
                "bcd_iter": [0, 1.5],
                "tol": [-1],
                "max_iter": [0],
                "n_jobs": [0],
                "fit_intercept": ["yes"],
                "callback": [3],
            }.items()
            for value in values
        ],
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**arguments)


def test_predict_refuses_other_blocks():
    model = fit({"p": FRAME[NAMES[:4]], "q": FRAME[NAMES[4:]]})
    with pytest.raises(ValueError, match="agent 'q' has the columns"):
        model.predict({"p": FRAME[NAMES[:4]], "q": FRAME[NAMES[:3:-1]]})
    with pytest.raises(ValueError, match="column 'f' of agent 'q' contains NaN"):
        model.predict(pd.DataFrame(spoiled(np.nan), columns=NAMES))
