"""Convex linear models on columns split among agents that talk only to their neighbours."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fdadmm import baselines, datasets, losses, penalties
from fdadmm._classifier import FeaturePartitionedClassifier
from fdadmm._core import PartyError, __version__
from fdadmm._cv import FeaturePartitionedClassifierCV, FeaturePartitionedRegressorCV
from fdadmm._graph import Graph
from fdadmm._regressor import FeaturePartitionedRegressor
from fdadmm._results import History, Result, Round
from fdadmm._solve import solve

if TYPE_CHECKING:
    from fdadmm._party import Party

__all__ = [
    "FeaturePartitionedClassifier",
    "FeaturePartitionedClassifierCV",
    "FeaturePartitionedRegressor",
    "FeaturePartitionedRegressorCV",
    "Graph",
    "History",
    "Party",
    "PartyError",
    "Result",
    "Round",
    "__version__",
    "baselines",
    "datasets",
    "losses",
    "penalties",
    "solve",
]


def __getattr__(name: str) -> Any:
    """Import what needs an extra, or takes long to import, when it is first asked for."""
    if name in ("dask", "plot", "tables"):
        return import_module(f"fdadmm.{name}")
    if name == "Party":
        return import_module("fdadmm._party").Party
    raise AttributeError(f"module 'fdadmm' has no attribute {name!r}")
