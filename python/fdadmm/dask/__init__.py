"""Estimators whose blocks of columns live on the workers of a Dask cluster. They need ``fdadmm[dask]``."""

try:
    import dask.array  # noqa: F401
    import distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"fdadmm.dask needs the extra fdadmm[dask]: pip install 'dask[array,distributed]' ({error})"
    ) from error

from fdadmm.dask._estimators import FeaturePartitionedClassifier, FeaturePartitionedCox, FeaturePartitionedRegressor

__all__ = ["FeaturePartitionedClassifier", "FeaturePartitionedCox", "FeaturePartitionedRegressor"]
