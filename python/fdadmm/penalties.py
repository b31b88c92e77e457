"""Penalties on one agent's coefficients ``x``. They add with ``+``, and scale with ``*``.

A parameter with one entry per column may follow the agent's own block or, in a penalty that all agents share, all the
columns of ``X``.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fdadmm._problem.checks import Floats, Indices, Roster, is_integer, listing, number
from fdadmm._problem.custom.specs import penalty_spec
from fdadmm._problem.partition import Layout
from fdadmm._problem.term import Function, Own

if TYPE_CHECKING:
    from fdadmm._core import _Spec

__all__ = [
    "L1",
    "L2",
    "Box",
    "Custom",
    "ElasticNet",
    "GroupLasso",
    "MaxNorm",
    "NonNegative",
    "Penalty",
    "TotalVariation",
]


@dataclass(frozen=True)
class _Place:
    """The block that a penalty is applied to."""

    agent: Hashable
    columns: Indices
    #: Set if the penalty is shared, so that its parameters may speak of all columns.
    layout: Layout | None
    #: Users' functions that have been studied, by identity and block size.
    studied: "dict[tuple[int, int], tuple[Penalty, _Spec]]"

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
        if isinstance(given, (int, float)) and 0 <= given < np.inf:
            return np.array(given, np.float64).repeat(len(self.columns))
        values = self.per_column(name, given)
        if not (np.isfinite(values).all() and (values >= 0).all()):
            raise ValueError(f"{name} must be finite and not negative; got {given!r}")
        return values

    def groups(self, given: Any) -> list[list[int]]:
        """Each group's positions in this block. A group of another agent is empty."""
        size = len(self.columns)
        if given is None:
            return [list(range(size))]
        if not np.iterable(given) or isinstance(given, str) or not (given := list(given)):
            raise ValueError(f"groups must be lists of column positions, or one label per column; got {given!r}")
        if all(np.ndim(label) == 0 for label in given):
            labels = np.unique(list(given), return_inverse=True)[1]
            self.per_column("groups", labels)
            given = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
        positions = [j for group in given for j in group]
        overall = self.layout if self.layout and max(positions) >= min(map(len, self.layout.columns)) else None
        if wrong := [j for j in positions if not (is_integer(j) and 0 <= j < (overall.width if overall else size))]:
            raise ValueError(f"groups name the unknown columns {listing(wrong)} at agent {self.agent!r}")
        own = {int(j): at for at, j in enumerate(self.columns if overall else range(size))}
        for group in given:
            if len({j in own for j in group}) > 1:
                raise ValueError(f"the group [{listing(group)}] spans several agents; each must lie within one")
        return [sorted({own[j] for j in group if j in own}) for group in given]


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
        inner = f"({self.penalty!r})" if isinstance(self.penalty, _Sum) else repr(self.penalty)
        return f"{self.factor!r} * {inner}"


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


class GroupLasso(Penalty):
    """``weight * sum(norm(x[g]) for g in groups)``, by name ``"group_lasso"``.

    Parameters
    ----------
    weight : float or array-like, default=1
        A number, or one per group.
    groups : list of lists of int, array of labels, or None, default=None
        Each group's column positions, or each column's group label. Groups may overlap, and a column in none is not
        penalized. With None the agent's block is one group, which selects whole agents. Positions count within the
        block, unless the penalty is shared and some position is too large for a block: they then count all columns.
    """

    def __init__(self, weight: ArrayLike = 1, groups: Any = None) -> None:
        self.weight = weight
        self.groups = groups

    def _terms(self, place: _Place) -> "list[_Spec]":
        groups = place.groups(self.groups)
        weights = np.asarray(self.weight)
        if weights.shape not in ((), (len(groups),)):
            raise ValueError(f"GroupLasso's weight has shape {weights.shape}, but there are {len(groups)} groups")
        # The core takes groups that do not overlap, so overlapping ones go into further terms.
        layers: list[tuple[set[int], list[tuple[float, list[int]]]]] = []
        for weight, group in zip(np.broadcast_to(weights, len(groups)).tolist(), groups, strict=True):
            layer = next((layer for layer in layers if layer[0].isdisjoint(group)), None)
            if layer is None:
                layers.append(layer := (set(), []))
            layer[0].update(group)
            layer[1].append((number("GroupLasso's weight", weight), group))
        return [("groups", {"weight": 1.0, "groups": members}) for _, members in layers]


class TotalVariation(Penalty):
    """``weight * sum(abs(diff(x)))`` within an agent's block, by name ``"total_variation"``.

    Parameters
    ----------
    weight : float, default=1
    """

    def __init__(self, weight: float = 1) -> None:
        self.weight = weight

    def _terms(self, place: _Place) -> "list[_Spec]":
        return [("total_variation", {"weight": number("TotalVariation's weight", self.weight)})]


class MaxNorm(Penalty):
    """``weight * max(abs(x))``, by name ``"max_norm"``.

    Parameters
    ----------
    weight : float, default=1
    """

    def __init__(self, weight: float = 1) -> None:
        self.weight = weight

    def _terms(self, place: _Place) -> "list[_Spec]":
        return [("max_norm", {"weight": number("MaxNorm's weight", self.weight)})]


class Box(Penalty):
    """The constraint ``lower <= x <= upper``, which is met exactly, whatever ``alpha`` is.

    Parameters
    ----------
    lower, upper : float, array-like or None, default=None
        A number or one per column. None or infinity is no bound.
    """

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self.lower = lower
        self.upper = upper

    def _terms(self, place: _Place) -> "list[_Spec]":
        lower = place.per_column("Box's lower", -np.inf if self.lower is None else self.lower)
        upper = place.per_column("Box's upper", np.inf if self.upper is None else self.upper)
        if not (lower <= upper).all():
            raise ValueError(f"Box's lower must not be above its upper, nor either NaN; got {self!r}")
        return [("box", {"lower": lower, "upper": upper})]


class NonNegative(Penalty):
    """The constraint ``x >= 0``, by name ``"non_negative"``. It is met exactly, whatever ``alpha`` is."""

    def _terms(self, place: _Place) -> "list[_Spec]":
        return Box(0)._terms(place)


class Custom(Own, Penalty):
    """A convex penalty of your own, on one agent's coefficients.

    A bare callable, or an object with ``__call__`` and ``prox``, is wrapped in this for you.

    Parameters
    ----------
    value : callable
        Returns one value per entry, or the total. A sum over entries may return infinity outside its domain.
    prox : callable, default=None
        ``prox(v, step)`` returns the ``z`` that minimizes ``step * total(z) + sum((z - v)**2) / 2``. A penalty that is
        not a sum over entries needs it if it is infinite anywhere, or if the block has more than 32 columns.
    subgradient : callable, default=None
        Returns a subgradient. It spares finite differences, and raises that limit to 128 columns.
    """

    def _terms(self, place: _Place) -> "list[_Spec]":
        key = id(self), len(place.columns)
        if key not in place.studied:
            place.studied[key] = self, penalty_spec(self._on("penalty", len(place.columns)))
        return [place.studied[key][1]]


_BY_NAME: dict[str, Callable[[], Penalty]] = {
    "none": lambda: L2(0),
    "l1": L1,
    "l2": L2,
    "elasticnet": ElasticNet,
    "group_lasso": GroupLasso,
    "total_variation": TotalVariation,
    "max_norm": MaxNorm,
    "non_negative": NonNegative,
}


def _single(penalty: Any, l1_ratio: float) -> Penalty:
    penalty = "none" if penalty is None else penalty
    if isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, str) and penalty in _BY_NAME:
        return ElasticNet(l1_ratio, 1 - l1_ratio) if penalty == "elasticnet" else _BY_NAME[penalty]()
    if callable(penalty):
        return Custom._wrap("penalty", penalty)
    raise ValueError(
        f"unknown penalty {penalty!r}; choose from {listing(_BY_NAME, 20)}, or give an object or a function"
    )


def _scale(terms: "Sequence[_Spec]", factor: float) -> "list[_Spec]":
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
    each = [_single(penalty, l1_ratio)] * len(agents) if shared else penalty
    if len(each) != len(agents):
        raise ValueError(f"penalty has {len(each)} entries, but there are {len(agents)} agents")
    studied: dict[tuple[int, int], tuple[Penalty, _Spec]] = {}
    terms = [
        _single(given, l1_ratio)._terms(_Place(agent, columns, layout if shared else None, studied))
        for given, agent, columns in zip(each, agents, layout.columns, strict=True)
    ]
    return lambda alpha: [_scale(own, alpha) for own in terms]
