"""Convex linear models on columns split among agents that talk only to their neighbours."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from fdadmm._core import PartyError, __version__
from fdadmm._estimators import pickles as _pickles

if TYPE_CHECKING:
    from fdadmm import baselines, datasets, losses, penalties
    from fdadmm._engine.results import History, Result, Round
    from fdadmm._engine.solve import solve
    from fdadmm._estimators.classifier import FeaturePartitionedClassifier
    from fdadmm._estimators.cox import FeaturePartitionedCox, FeaturePartitionedCoxCV
    from fdadmm._estimators.cv import FeaturePartitionedClassifierCV, FeaturePartitionedRegressorCV
    from fdadmm._estimators.regressor import FeaturePartitionedRegressor
    from fdadmm._estimators.transformer import BlockTransformer
    from fdadmm._party.helper import Helper
    from fdadmm._party.party import Party
    from fdadmm._party.serving.scorer import Scorer
    from fdadmm._party.threads import together
    from fdadmm._problem.graph import Graph
    from fdadmm._problem.named_blocks import NamedBlocks

__all__ = [
    "BlockTransformer",
    "FeaturePartitionedClassifier",
    "FeaturePartitionedClassifierCV",
    "FeaturePartitionedCox",
    "FeaturePartitionedCoxCV",
    "FeaturePartitionedRegressor",
    "FeaturePartitionedRegressorCV",
    "Graph",
    "Helper",
    "History",
    "NamedBlocks",
    "Party",
    "PartyError",
    "Result",
    "Round",
    "Scorer",
    "__version__",
    "baselines",
    "datasets",
    "losses",
    "penalties",
    "solve",
    "together",
]

_MODULES = ("baselines", "dask", "datasets", "losses", "penalties", "plot", "tables")
#: What the modules of the extras import.
_NEEDS = {"dask": "distributed", "plot": "matplotlib"}
_HOMES = {
    "BlockTransformer": "_estimators.transformer",
    "FeaturePartitionedClassifier": "_estimators.classifier",
    "FeaturePartitionedClassifierCV": "_estimators.cv",
    "FeaturePartitionedCox": "_estimators.cox",
    "FeaturePartitionedCoxCV": "_estimators.cox",
    "FeaturePartitionedRegressor": "_estimators.regressor",
    "FeaturePartitionedRegressorCV": "_estimators.cv",
    "Graph": "_problem.graph",
    "Helper": "_party.helper",
    "History": "_engine.results",
    "NamedBlocks": "_problem.named_blocks",
    "Party": "_party.party",
    "Result": "_engine.results",
    "Round": "_engine.results",
    "Scorer": "_party.serving.scorer",
    "solve": "_engine.solve",
    "together": "_party.threads",
}

_pickles.forward_moved_modules()


def __getattr__(name: str) -> Any:
    """Import each name when it is first asked for, so that the command starts without scikit-learn."""
    if name in _MODULES:
        return import_module(f"fdadmm.{name}")
    if name in _HOMES:
        return globals().setdefault(name, getattr(import_module(f"fdadmm.{_HOMES[name]}"), name))
    raise AttributeError(f"module 'fdadmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    """A module whose extra is not installed is left out, since `help` imports all that is listed."""
    modules = (name for name in _MODULES if name not in _NEEDS or find_spec(_NEEDS[name]))
    return sorted({*(name for name in globals() if name.startswith("_")), *__all__, *modules})
