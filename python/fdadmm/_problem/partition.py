"""Which agent holds which columns."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdadmm._problem.checks import Floats, Indices, count, is_integer, listing


@dataclass(frozen=True)
class Layout:
    """The agents' names, and the positions of their columns in `coef_`."""

    agents: tuple[Hashable, ...]
    columns: tuple[Indices, ...]
    #: For each agent its columns' names, if it had any.
    features: tuple[tuple[Hashable, ...] | None, ...]

    @classmethod
    def side_by_side(cls, widths: Mapping[Hashable, int], features: Iterable[Any] | None = None) -> "Layout":
        ends = np.cumsum(list(widths.values()))
        columns = tuple(np.arange(end - width, end) for end, width in zip(ends, widths.values(), strict=True))
        return cls(tuple(widths), columns, tuple(features or [None] * len(widths)))

    @property
    def width(self) -> int:
        return sum(map(len, self.columns))

    def split(self, coefficients: Floats) -> list[Floats]:
        """Cut the last axis into the agents' parts."""
        return [coefficients.take(columns, axis=-1) for columns in self.columns]

    def join(self, side_by_side: Floats) -> Floats:
        """Bring the last axis from the agents' order into the columns'."""
        joined = np.empty_like(side_by_side)
        joined[..., np.concatenate(self.columns)] = side_by_side
        return joined

    def describe(self, agent: int, column: int) -> str:
        names, overall = self.features[agent], self.columns[agent][column]
        label = f"column {names[column]!r}" if names else f"column {overall}"
        within = f" (its own column {column})" if not names and overall != column else ""
        return f"{label} of agent {self.agents[agent]!r}{within}"


def read_partition(partition: Any, width: int, features: Sequence[Hashable] | None) -> Layout:
    if partition is None or is_integer(partition):
        agents = min(4, width) if partition is None else count("partition", partition)
        if agents > width:
            raise ValueError(f"partition={agents} asks for more agents than there are columns (n_features = {width})")
        starts = [agent * (width // agents) + min(agent, width % agents) for agent in range(agents + 1)]
        chosen: dict[Hashable, Indices] = {at: np.arange(starts[at], starts[at + 1]) for at in range(agents)}
    elif isinstance(partition, Iterable) and not isinstance(partition, str):
        given = partition.items() if isinstance(partition, Mapping) else enumerate(partition)
        positions: dict[Hashable, list[int]] = {}
        for at, name in enumerate(features or ()):
            positions.setdefault(name, []).append(at)
        chosen = {agent: _select(agent, selection, width, positions) for agent, selection in given}
        _require_cover(chosen, features or range(width))
    else:
        raise ValueError(f"partition must be None, a number of agents, or a list or dict of columns; got {partition!r}")
    names = tuple(tuple(features[j] for j in columns) if features else None for columns in chosen.values())
    return Layout(tuple(chosen), tuple(chosen.values()), names)


def _select(agent: Hashable, selection: Any, width: int, positions: Mapping[Hashable, list[int]]) -> Indices:
    mistakable: list[int] = []

    def find(column: Any) -> int:
        if is_integer(column) and -width <= column < width:
            if (labelled := positions.get(column, [])) and labelled != [int(column) % width]:
                mistakable.append(column)
            return int(column) % width
        found = positions.get(column, []) if isinstance(column, Hashable) else []
        if len(found) > 1:
            raise ValueError(f"the partition names the column {column!r}, but X has {len(found)} of that name")
        if not found:
            known = f"X has the columns {listing(positions)}" if positions else f"X has {width} columns without names"
            raise ValueError(f"the partition gives agent {agent!r} the unknown column {listing([column])}; {known}")
        return found[0]

    if isinstance(selection, slice):
        # As in pandas, a slice that ends at a name includes it.
        start = find(selection.start) if isinstance(selection.start, str) else selection.start
        stop = find(selection.stop) + 1 if isinstance(selection.stop, str) else selection.stop
        columns = np.arange(width)[start : stop : selection.step]
    else:
        items = list(selection) if isinstance(selection, Iterable) and not isinstance(selection, str) else [selection]
        if len(items) == width and all(isinstance(item, bool | np.bool_) for item in items):
            columns = np.flatnonzero(items)
        else:
            columns = np.array([find(item) for item in items], dtype=np.intp)
    if not len(columns):
        raise ValueError(f"the partition gives agent {agent!r} no columns")
    if mistakable:
        warnings.warn(
            f"the partition gives agent {agent!r} the columns at the positions {listing(mistakable)}, but these are "
            "also the labels of other columns of X. To choose by label, make the labels text: X.rename(columns=str)",
            UserWarning,
            stacklevel=2,
        )
    return columns


def _require_cover(chosen: Mapping[Hashable, Indices], labels: Sequence[Hashable]) -> None:
    owners = np.bincount(np.concatenate([np.empty(0, np.intp), *chosen.values()]), minlength=len(labels))
    if (owners > 1).any():
        first = int(np.argmax(owners > 1))
        agents = [agent for agent, columns in chosen.items() for _ in range(np.count_nonzero(columns == first))]
        raise ValueError(f"the partition overlaps: column {labels[first]!r} is given to the agents {listing(agents)}")
    if (owners == 0).any():
        missing = listing(labels[j] for j in np.flatnonzero(owners == 0).tolist())
        raise ValueError(f"the partition is missing the columns {missing}: give each column to one agent")
