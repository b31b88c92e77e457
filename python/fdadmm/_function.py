"""What losses and penalties have in common."""

import numpy as np
from sklearn.base import BaseEstimator


class Function(BaseEstimator):
    """Has scikit-learn's `get_params`, `set_params` and `repr`, and is equal to another with the same parameters."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Function) or type(other) is not type(self):
            return NotImplemented
        pairs = zip(self.get_params(deep=False).values(), other.get_params(deep=False).values(), strict=True)
        return all(np.array_equal(a, b) if np.ndarray in (type(a), type(b)) else a == b for a, b in pairs)

    def __hash__(self) -> int:
        return hash(type(self))

    def __getstate__(self) -> dict[str, object]:
        return dict(self.__dict__)  # without scikit-learn's version, on which nothing here depends
