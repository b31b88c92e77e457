"""Losses. Below, ``e`` is the prediction minus the target."""

from typing import TYPE_CHECKING, Any, ClassVar

from fdadmm._checks import listing
from fdadmm._function import Function

if TYPE_CHECKING:
    from fdadmm._core import _Spec

__all__ = ["Loss", "SquaredError", "SumSquares"]


class Loss(Function):
    """The base of all losses."""

    _name: ClassVar[str]

    def _spec(self) -> "_Spec":
        return self._name, {}


class SquaredError(Loss):
    """``e**2 / 2``, by name ``"squared_error"``."""

    _name = "squared_error"


class SumSquares(Loss):
    """``e**2``, by name ``"sum_squares"``."""

    _name = "sum_squares"


_BY_NAME = {kind._name: kind for kind in Loss.__subclasses__()}


def _resolve(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, str) and loss in _BY_NAME:
        return _BY_NAME[loss]()
    raise ValueError(f"unknown loss {loss!r}; choose from {listing(_BY_NAME, 20)}")
