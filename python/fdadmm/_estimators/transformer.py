"""A transformer for each agent."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.validation import check_is_fitted

from fdadmm._problem.blocks import Labelled, column_names, is_dict, names_in, require_same_index
from fdadmm._problem.checks import listing
from fdadmm._problem.named_blocks import NamedBlocks, unwrapped

#: A frame whose output is sparse becomes a frame again if that had at most this many cells in the fit.
_MOST_DENSE = 10**7
_WORDS = ("passthrough", "drop")


class BlockTransformer(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Transforms named blocks into named blocks, each with its own scikit-learn transformer.

    A transformer sees its agent's columns, and ``y`` if that is given. A dict comes back as a dict, and
    :class:`NamedBlocks` as those. A pandas or Polars frame comes back as a frame with the new columns' names. A large
    sparse output stays sparse, and the estimators still get its names. A transformer that takes a vector, as
    ``CountVectorizer`` takes texts, gets its block's only column.

    Parameters
    ----------
    transformers : dict
        By agent name: a transformer, ``"passthrough"`` or ``"drop"``. Other agents' blocks pass through. In a search,
        the parameter ``n_knots`` of the agent ``"lab"`` is ``lab__n_knots``, and its whole transformer is ``lab``.

    Attributes
    ----------
    transformers_ : dict
        The fitted transformers, by agent name.
    n_features_in_ : int

    Examples
    --------
    >>> from sklearn.preprocessing import OneHotEncoder
    >>> X = {"clinic": np.array([["a"], ["b"], ["c"]]), "lab": np.ones((3, 2))}
    >>> BlockTransformer({"clinic": OneHotEncoder()}).fit_transform(NamedBlocks(X))
    <NamedBlocks of 3 rows: 'clinic' has 3 columns, 'lab' has 2 columns>
    """

    def __init__(self, transformers: Mapping[Any, Any]) -> None:
        self.transformers = transformers

    def _by_name(self) -> dict[str, Hashable]:
        agents = self.transformers if isinstance(self.transformers, Mapping) else ()
        return {str(agent): agent for agent in agents if str(agent) != "transformers"}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, and with `deep` each agent's transformer and its parameters too."""
        found = {"transformers": self.transformers}
        for name, agent in self._by_name().items() if deep else ():
            found[name] = own = self.transformers[agent]
            if hasattr(own, "get_params") and not isinstance(own, type):
                found |= {f"{name}__{key}": value for key, value in own.get_params().items()}
        return found

    def set_params(self, **params: Any) -> "BlockTransformer":
        """Change parameters by the names of `get_params`."""
        self.transformers = params.pop("transformers", self.transformers)
        agents = self._by_name()
        if unknown := [key for key in params if key.partition("__")[0] not in agents]:
            raise ValueError(
                f"Invalid parameter {unknown[0].partition('__')[0]!r}: transformers has {listing(agents)}. "
                'To search over the transformer of another, first give it "passthrough"'
            )
        if whole := {agents[name]: params.pop(name) for name in list(params) if name in agents}:
            self.transformers = {**self.transformers, **whole}
        super().set_params(**params)
        return self

    def set_output(self, *, transform: str | None = None) -> "BlockTransformer":
        """Make each transformed block a ``"pandas"`` or ``"polars"`` frame. With ``"default"`` it follows its input."""
        if transform not in (None, "default", "pandas", "polars"):
            raise ValueError(f'transform must be "default", "pandas" or "polars"; got {transform!r}')
        if transform:
            self._sklearn_output_config = {"transform": transform}  # the name under which clone keeps it
        return self

    def fit(self, X: Any, y: Any = None) -> "BlockTransformer":
        """Fit each agent's transformer on its block."""
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit each agent's transformer, and return the new blocks."""
        blocks = _read(X)
        require_same_index({f"agent {agent!r}": block for agent, block in blocks.items()} | {"the target": y})
        given = self._checked(blocks)
        fitted = {agent: clone(own) for agent, own in given.items() if own not in _WORDS}
        outputs = {agent: _call(own, "fit_transform", agent, blocks[agent], y) for agent, own in fitted.items()}
        # An agent of whose columns a selector keeps none is left out, as the estimators need one.
        kept = [agent for agent in blocks if given.get(agent) != "drop" and outputs.get(agent, blocks[agent]).shape[1]]
        if not kept:
            raise ValueError("every block is dropped: keep at least one")
        self._widths = {agent: block.shape[1] for agent, block in blocks.items()}
        self._names = {
            agent: _names_out(fitted[agent], names_in(blocks, agent), outputs[agent])
            if agent in fitted
            else names_in(blocks, agent)
            for agent in kept
        }
        self._widths_out = {agent: outputs.get(agent, blocks[agent]).shape[1] for agent in kept}
        self._large = {agent for agent, own in outputs.items() if np.prod(own.shape) > _MOST_DENSE}
        self.transformers_, self.n_features_in_ = fitted, sum(self._widths.values())
        return self._assembled(X, blocks, outputs)

    def transform(self, X: Any) -> Any:
        """Return the new blocks. `X` must have the agents of the fit."""
        check_is_fitted(self)
        if set(blocks := _read(X)) != set(self._widths):
            raise ValueError(f"X has the agents {listing(blocks)}, but the fit had {listing(self._widths)}")
        for agent, width in self._widths.items():
            if blocks[agent].shape[1] != width:
                raise ValueError(f"agent {agent!r} has {blocks[agent].shape[1]} columns, but had {width} in the fit")
        outputs = {agent: _call(own, "transform", agent, blocks[agent]) for agent, own in self.transformers_.items()}
        return self._assembled(X, blocks, outputs)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Return the new columns' names, block after block. A column without one is x0, x1, ... by its position.

        The names come from the fit, so `input_features` is not used.
        """
        check_is_fitted(self)
        names = [name for agent, own in self._names.items() for name in own or [None] * self._widths_out[agent]]
        return np.array([f"x{at}" if name is None else str(name) for at, name in enumerate(names)], dtype=object)

    def _checked(self, blocks: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        if not isinstance(self.transformers, Mapping):
            raise ValueError(f"transformers must be a dict by agent name; got {self.transformers!r}")
        if unknown := [agent for agent in self.transformers if agent not in blocks]:
            raise ValueError(f"transformers names the unknown agents {listing(unknown)}; X has {listing(blocks)}")
        given = {agent: "passthrough" if own is None else own for agent, own in self.transformers.items()}
        for agent, own in given.items():
            if isinstance(own, type) or (not (hasattr(own, "fit") and hasattr(own, "transform")) and own not in _WORDS):
                raise ValueError(
                    f'agent {agent!r} needs a transformer\'s instance, "passthrough" or "drop"; got {own!r}'
                )
        return given

    def _assembled(self, X: Any, blocks: Mapping[Hashable, Any], outputs: Mapping[Hashable, Any]) -> Any:
        wanted = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        found = Labelled()
        for agent, names in self._names.items():
            given = blocks[agent]
            found[agent] = own = outputs.get(agent, given)
            library = type(given).__module__.partition(".")[0] if wanted == "default" else wanted
            stays_sparse = sparse.issparse(own) and wanted == "default" and agent in self._large
            if agent in outputs and not stays_sparse and not (wanted == "default" and column_names(own)):
                found[agent] = _framed(own, library, names, getattr(given, "index", None))
            if kept := names if agent in outputs else names_in(blocks, agent):
                found.features[agent] = kept
        return NamedBlocks(found) if isinstance(X, NamedBlocks) else found


def _read(X: Any) -> Mapping[Hashable, Any]:
    if not is_dict(unwrapped(X)):
        raise ValueError(
            f"BlockTransformer needs a dict of blocks by agent name, or NamedBlocks; got {type(X).__name__}. "
            "Cut a frame with {agent: X[columns] for agent, columns in partition.items()}"
        )
    return NamedBlocks(unwrapped(X)).blocks


def _takes_vector(transformer: Any) -> bool:
    """A pipeline takes what its first step does, and a union what all of its parts do."""
    if isinstance(transformer, Pipeline):
        return _takes_vector(next((own for _, own in transformer.steps if own not in (None, *_WORDS)), None))
    if isinstance(transformer, FeatureUnion):
        return all(_takes_vector(own) for _, own in transformer.transformer_list if own != "drop")
    return isinstance(transformer, BaseEstimator) and not get_tags(transformer).input_tags.two_d_array


def _only_column(block: Any) -> Any:
    if block.shape[1] != 1:
        raise ValueError(
            f"it takes one column, and the block has {block.shape[1]}. Pick that column with a ColumnTransformer"
        )
    for row, value in enumerate(column := _safe_indexing(block, 0, axis=1)):
        if value is None or type(value).__name__ == "NAType" or (isinstance(value, float) and np.isnan(value)):
            raise ValueError(f'its column has a missing value in row {row}. Fill the gaps, for texts with ""')
    return column


def _call(transformer: Any, method: str, agent: Hashable, block: Any, *y: Any) -> Any:
    try:
        given = _only_column(block) if _takes_vector(transformer) else block
        if hasattr(transformer, method):
            output = getattr(transformer, method)(given, *y)
        else:
            output = transformer.fit(given, *y).transform(given)
    except ValueError as error:
        raise ValueError(f"the transformer of agent {agent!r} failed: {error}") from error
    output = NamedBlocks({agent: output}).blocks[agent]
    if output.shape[0] != block.shape[0]:
        raise ValueError(f"the transformer of agent {agent!r} made {output.shape[0]} rows out of {block.shape[0]}")
    return output


def _names_out(transformer: Any, names: tuple[Hashable, ...] | None, output: Any) -> tuple[Hashable, ...] | None:
    if own := column_names(output):
        return own
    try:
        found = transformer.get_feature_names_out(None if names is None else [str(name) for name in names])
    except AttributeError:
        return None  # it, or a step of it, does not name its output
    return tuple(map(str, found)) if len(found) == output.shape[1] else None


def _framed(output: Any, library: str, names: tuple[Hashable, ...] | None, index: Any) -> Any:
    """A frame of that library, if it is one that has frames."""
    if library not in ("pandas", "polars") or type(output).__module__.startswith(library):
        return output
    values = output.toarray() if sparse.issparse(output) else np.asarray(output)
    columns = [str(name) for name in names] if names else [f"x{at}" for at in range(values.shape[1])]
    if library == "polars":
        import polars as pl

        return pl.DataFrame(
            {name: own.tolist() if own.dtype == object else own for name, own in zip(columns, values.T, strict=True)}
        )
    import pandas as pd

    return pd.DataFrame(values, index if isinstance(index, pd.Index) else None, columns).infer_objects()
