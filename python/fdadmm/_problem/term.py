"""What losses and penalties have in common."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from fdadmm._problem.custom.probing import UserFunction

_Self = TypeVar("_Self", bound="Function")


class Function:
    """Has `get_params` and `set_params` as an estimator does, and is equal to another with the same parameters.

    It is no `BaseEstimator`, as scikit-learn would then print it by its fields, whatever its `repr`.
    """

    def _defaults(self) -> dict[str, Any]:
        given = list(inspect.signature(type(self).__init__).parameters.values())[1:]
        named = [own for own in given if own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)]
        return {own.name: own.default for own in sorted(named, key=lambda own: own.name)}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters by name, and with `deep` those of their own parameters too."""
        found = {name: getattr(self, name) for name in self._defaults()}
        for name, value in list(found.items()) if deep else ():
            if hasattr(value, "get_params") and not isinstance(value, type):
                found |= {f"{name}__{inner}": own for inner, own in value.get_params().items()}
        return found

    def set_params(self: _Self, **params: Any) -> _Self:
        """Change parameters by the names of `get_params`."""
        for key in sorted(params, key=len):
            name, _, inner = key.partition("__")
            if name not in self._defaults():
                raise ValueError(
                    f"Invalid parameter {name!r} for {self!r}. Valid parameters are: {list(self._defaults())}."
                )
            if inner:
                getattr(self, name).set_params(**{inner: params[key]})
            else:
                setattr(self, name, params[key])
        return self

    def __repr__(self) -> str:
        shown = {name: repr(value) for name, value in self.get_params(deep=False).items()}
        changed = (f"{name}={shown[name]}" for name, usual in self._defaults().items() if shown[name] != repr(usual))
        return f"{type(self).__name__}({', '.join(changed)})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Function) or type(other) is not type(self):
            return NotImplemented
        pairs = zip(self.get_params(deep=False).values(), other.get_params(deep=False).values(), strict=True)
        return all(np.array_equal(a, b) if np.ndarray in (type(a), type(b)) else a == b for a, b in pairs)

    def __hash__(self) -> int:
        return hash(type(self))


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
