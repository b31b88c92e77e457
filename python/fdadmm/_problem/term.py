"""What losses and penalties have in common."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator

from fdadmm._problem.custom.probing import UserFunction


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


_Own = TypeVar("_Own", bound="Own")


class Own(Function):
    """A user's own function."""

    def __init__(
        self,
        value: Callable[..., Any],
        prox: Callable[..., Any] | None = None,
        subgradient: Callable[..., Any] | None = None,
    ) -> None:
        self.value = value
        self.prox = prox
        self.subgradient = subgradient

    @classmethod
    def _wrap(cls: type[_Own], kind: str, given: Any) -> _Own:
        if isinstance(given, type):
            raise ValueError(f"the {kind} is the class {given.__name__}; give an instance: {given.__name__}()")
        return cls(given, getattr(given, "prox", None))

    def _on(self, kind: str, size: int) -> UserFunction:
        for name, given in self.get_params(deep=False).items():
            if not (callable(given) or (given is None and name != "value")):
                raise ValueError(f"a custom {kind}'s {name} must be a function; got {given!r}")
        return UserFunction(kind, size, self.value, self.prox, self.subgradient)
