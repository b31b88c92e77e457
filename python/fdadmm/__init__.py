"""Convex linear models on columns split among agents that talk only to their neighbours."""

from fdadmm import losses, penalties
from fdadmm._classifier import FeaturePartitionedClassifier
from fdadmm._core import __version__
from fdadmm._cv import FeaturePartitionedClassifierCV, FeaturePartitionedRegressorCV
from fdadmm._graph import Graph
from fdadmm._regressor import FeaturePartitionedRegressor
from fdadmm._results import History, Result, Round
from fdadmm._solve import solve

__all__ = [
    "FeaturePartitionedClassifier",
    "FeaturePartitionedClassifierCV",
    "FeaturePartitionedRegressor",
    "FeaturePartitionedRegressorCV",
    "Graph",
    "History",
    "Result",
    "Round",
    "__version__",
    "losses",
    "penalties",
    "solve",
]
