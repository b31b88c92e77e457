"""Penalties on one agent's coefficients ``x``. They add with ``+``, and scale with ``*``.

A parameter with one entry per column may follow the agent's own block or, in a penalty that all agents share, all the
columns of ``X``.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fdadmm._checks import Floats, Indices, Roster, listing, number
from fdadmm._function import Function
from fdadmm._partition import Layout

if TYPE_CHECKING:
    from fdadmm._core import _Spec

__all__ = ["L1", "L2", "ElasticNet", "Penalty"]


@dataclass(frozen=True)
class _Place:
    """The block that a penalty is applied to."""

    agent: Hashable
    columns: Indices
    #: Set if the penalty is shared, so that its parameters may speak of all columns.
    layout: Layout | None

    def per_column(self, name: str, given: ArrayLike) -> Floats:
        try:
            values = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a number or one number per column; got {given!r}") from None
        if values.shape in ((), self.columns.shape):
            return np.full(len(self.columns), values)
        if self.layout and values.shape == (self.layout.width,):
            return values[self.columns]
        overall = f", and X has {self.layout.width}" if self.layout else ""
        raise ValueError(
            f"{name} has shape {values.shape}, but agent {self.agent!r} has {len(self.columns)} columns{overall}"
        )

    def weights(self, name: str, given: ArrayLike) -> Floats:
        values = self.per_column(name, given)
        if not (np.isfinite(values).all() and (values >= 0).all()):
            raise ValueError(f"{name} must be finite and not negative; got {given!r}")
        return values


class Penalty(Function):
    """The base of all penalties."""

    def _terms(self, place: _Place) -> "list[_Spec]":
        """The core's terms. Any that is not a constraint has a "weight"."""
        raise NotImplementedError

    def __add__(self, other: Any) -> "Penalty":
        return _Sum(self, _single(other, 0.5))

    def __radd__(self, other: Any) -> "Penalty":
        return self if isinstance(other, int) and other == 0 else _Sum(_single(other, 0.5), self)

    def __mul__(self, factor: float) -> "Penalty":
        return _Scaled(factor, self)

    __rmul__ = __mul__


class _Sum(Penalty):
    def __init__(self, left: Penalty, right: Penalty) -> None:
        self.left = left
        self.right = right

    def _terms(self, place: _Place) -> "list[_Spec]":
        return self.left._terms(place) + self.right._terms(place)

    def __repr__(self) -> str:
        return f"{self.left!r} + {self.right!r}"


class _Scaled(Penalty):
    def __init__(self, factor: float, penalty: Penalty) -> None:
        self.factor = factor
        self.penalty = penalty

    def _terms(self, place: _Place) -> "list[_Spec]":
        return _scale(self.penalty._terms(place), number("a penalty's factor", self.factor))

    def __repr__(self) -> str:
        return f"{self.factor!r} * ({self.penalty!r})"


class L1(Penalty):
    """``sum(weight * abs(x))``, by name ``"l1"``.

    Parameters
    ----------
    weight : float or array-like, default=1
        A number or one per column. It may be 0.
    """

    def __init__(self, weight: ArrayLike = 1) -> None:
        self.weight = weight

    def _terms(self, place: _Place) -> "list[_Spec]":
        return [("l1", {"weight": place.weights("L1's weight", self.weight)})]


class L2(Penalty):
    """``sum(weight * x**2) / 2``, by name ``"l2"``.

    Parameters
    ----------
    weight : float or array-like, default=1
        A number or one per column. It may be 0.
    """

    def __init__(self, weight: ArrayLike = 1) -> None:
        self.weight = weight

    def _terms(self, place: _Place) -> "list[_Spec]":
        return [("l2", {"weight": place.weights("L2's weight", self.weight)})]


class ElasticNet(Penalty):
    """``L1(l1) + L2(l2)``. By name, ``"elasticnet"`` has ``l1 = l1_ratio`` and ``l2 = 1 - l1_ratio``.

    Parameters
    ----------
    l1, l2 : float or array-like, default=0.5
    """

    def __init__(self, l1: ArrayLike = 0.5, l2: ArrayLike = 0.5) -> None:
        self.l1 = l1
        self.l2 = l2

    def _terms(self, place: _Place) -> "list[_Spec]":
        return [(name, {"weight": place.weights(f"ElasticNet's {name}", getattr(self, name))}) for name in ("l1", "l2")]


_BY_NAME: dict[str, Callable[[], Penalty]] = {"none": lambda: L2(0), "l1": L1, "l2": L2, "elasticnet": ElasticNet}


def _single(penalty: Any, l1_ratio: float) -> Penalty:
    penalty = "none" if penalty is None else penalty
    if isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, str) and penalty in _BY_NAME:
        return ElasticNet(l1_ratio, 1 - l1_ratio) if penalty == "elasticnet" else _BY_NAME[penalty]()
    raise ValueError(f"unknown penalty {penalty!r}; choose from {listing(_BY_NAME, 20)}")


def _scale(terms: "list[_Spec]", factor: float) -> "list[_Spec]":
    return [
        (name, given | {"weight": factor * given["weight"]} if "weight" in given else given) for name, given in terms
    ]


def _resolve(penalty: Any, layout: Layout, l1_ratio: float) -> "Callable[[float], list[list[_Spec]]]":
    """Return the function that gives each agent's terms for a value of alpha."""
    agents, shared = layout.agents, not isinstance(penalty, Mapping | list | tuple)
    if isinstance(penalty, Mapping):
        roster = Roster(agents)
        by_position = {roster.find(agent, "penalty"): given for agent, given in penalty.items()}
        if missing := [agent for at, agent in enumerate(agents) if at not in by_position]:
            raise ValueError(f"penalty has no entry for the agents {listing(missing)}; give None for no penalty")
        penalty = [by_position[at] for at in range(len(agents))]
    each = [penalty] * len(agents) if shared else penalty
    if len(each) != len(agents):
        raise ValueError(f"penalty has {len(each)} entries, but there are {len(agents)} agents")
    terms = [
        _single(given, l1_ratio)._terms(_Place(agent, columns, layout if shared else None))
        for given, agent, columns in zip(each, agents, layout.columns, strict=True)
    ]
    return lambda alpha: [_scale(own, alpha) for own in terms]
