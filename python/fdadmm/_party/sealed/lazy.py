"""`functools.cached_property` has one lock for all objects before Python 3.12, which would hang parties in threads."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

_Value = TypeVar("_Value")


class lazy(Generic[_Value]):
    def __init__(self, make: Callable[[Any], _Value]) -> None:
        self._make = make

    def __get__(self, owner: Any, _: Any = None) -> _Value:
        value = vars(owner)[self._make.__name__] = self._make(owner)
        return value

    if TYPE_CHECKING:

        def __set__(self, owner: Any, value: _Value) -> None: ...
