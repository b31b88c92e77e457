"""Wald's joint tests: that all coefficients of a term, or of an agent, are zero."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse, special

from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats, listing
from fdadmm._problem.partition import Layout
from fdadmm._stats.bases import Basis

if TYPE_CHECKING:
    import polars as pl

#: By name, the positions of a term's columns among those of its agent.
Terms = Mapping[str, Sequence[int]]
#: Correlations with an eigenvalue below this are singular.
_SINGULAR = 1e-11
#: What stands between a column and its level in the names of scikit-learn, pandas, Polars, patsy and model files.
_SEPARATOR = re.compile(r"(?<=[^=_\[])[=_\[]")


class Test(NamedTuple):
    #: None stands for all columns.
    feature: str | None
    df: int
    #: It has the χ² distribution. There is none if the covariance is singular.
    statistic: float | None


def statistic(values: Floats, covariance: Floats) -> float | None:
    if not (variances := np.diag(covariance)).min() > 0:
        return None
    scales = np.sqrt(variances)
    sizes, vectors = np.linalg.eigh(covariance / scales / scales[:, None])
    return float(np.sum((values / scales @ vectors) ** 2 / sizes)) if sizes[0] > _SINGULAR else None


def tests(coefficients: Floats, basis: Basis, covariance: Floats, terms: Terms) -> list[Test]:
    """One agent's, from the covariance in its basis."""
    if not len(coefficients):
        return []
    turns = {name: (coefficients[list(own)], basis.turn[list(own)]) for name, own in terms.items()}
    found = [Test(name, len(x), statistic(x, turn @ covariance @ turn.T)) for name, (x, turn) in turns.items()]
    turned = np.linalg.solve(basis.scales[:, None] * basis.turn, basis.scales * coefficients)
    return [*found, Test(None, len(coefficients), statistic(np.asarray(turned, np.float64), covariance))]


def numbered(terms: Terms, width: int) -> list[int]:
    """For each of an agent's columns, the first one of its term."""
    found = np.arange(width)
    for own in terms.values():
        found[list(own)] = own[0]
    return list(map(int, found))


def listed(terms: Terms, statistics: Sequence[float]) -> list[Test]:
    """From the statistic of each column's term and then that of all, with NaN for none."""
    own = [float(value) if np.isfinite(value) else None for value in statistics]
    found = [Test(name, len(columns), own[columns[0]]) for name, columns in terms.items()]
    return [*found, Test(None, len(own) - 1, own[-1])] if len(own) > 1 else []


def within(found: Iterable[Test], clusters: int | None) -> list[Test]:
    """The clusters' parts of the gradient sum to zero, so a test needs more clusters than it has coefficients."""
    return [own._replace(statistic=None) if own.df >= (clusters or np.inf) else own for own in found]


def table(found: Iterable[tuple[str | None, Test]], freedom: float | None = None) -> "pl.DataFrame":
    """Each test comes with its agent. With the `freedom` of the residuals, they are F tests."""
    import polars as pl

    schema: Any = {"agent": pl.String, "feature": pl.String, "df": pl.Int64, "statistic": pl.Float64}
    frame = pl.DataFrame([(agent, *own) for agent, own in found], schema, orient="row")
    df, values = frame["df"].to_numpy(), frame["statistic"].to_numpy()
    values = values / df if freedom else values
    tails = special.fdtrc(df, freedom, values) if freedom else special.chdtrc(df, values)
    figures = pl.Series("statistic", values), pl.Series("p_value", tails)
    return frame.with_columns(*figures, test=pl.lit("F" if freedom else "chi2")).fill_nan(None)


def names_of(layout: Layout) -> list[list[str]]:
    """Each agent's columns, as the tables call them."""
    pairs = zip(layout.columns, layout.features, strict=True)
    return [list(map(str, names)) if names else [f"x{column}" for column in own] for own, names in pairs]


def found_in(blocks: Blocks) -> list[Terms]:
    """An estimator's columns of categories: zeros and ones that exclude each other, whose names begin alike."""
    return list(map(_encoded, blocks.matrices, names_of(blocks.layout)))


def _encoded(matrix: Any, names: Sequence[str]) -> Terms:
    candidates: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        for cut in _SEPARATOR.finditer(name):
            candidates.setdefault(name[: cut.end()], []).append(at)
    terms, taken = {}, set[int]()
    # The longest beginning that some columns share names them best, but a level's own name may have separators too.
    for prefix, own in sorted(candidates.items(), key=lambda pair: (-len(pair[1]), -len(pair[0]))):
        if (len(own) > 1 or prefix.endswith("=")) and taken.isdisjoint(own):
            block = matrix[:, own]
            if np.isin(block.data if sparse.issparse(block) else block, (0, 1)).all() and block.sum(axis=1).max() <= 1:
                terms[prefix[:-1]], taken = own, taken | set(own)
    return dict(sorted(terms.items(), key=lambda pair: pair[1]))


def read_terms(given: Any, layout: Layout) -> list[Terms]:
    """By its name, each term has columns' names or positions in X."""
    if not isinstance(given, Mapping):
        raise ValueError(f"terms must be a dict with a list of columns for each name; got {given!r}")
    places: dict[Any, list[tuple[int, int]]] = {}
    for agent, (positions, names) in enumerate(zip(layout.columns, names_of(layout), strict=True)):
        for at, keys in enumerate(zip(positions.tolist(), names, strict=True)):
            for key in keys:
                places.setdefault(key, []).append((agent, at))
    found = [dict[str, Sequence[int]]() for _ in layout.agents]
    for name, columns in given.items():
        columns = [columns] if isinstance(columns, str) or not np.iterable(columns) else list(columns)
        if unknown := [column for column in columns if len(places.get(column, ())) != 1]:
            raise ValueError(f"the term {name!r} has columns that X lacks, or has twice: {listing(unknown)}")
        own = sorted({places[column][0] for column in columns})
        if len({agent for agent, _ in own}) != 1:
            raise ValueError(f"the term {name!r} needs some columns, which must all be one agent's")
        found[own[0][0]][str(name)] = [at for _, at in own]
    return list(found)
