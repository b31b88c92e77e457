"""Who talks to whom."""

from collections.abc import Hashable, Iterable, Sequence
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_random_state

from fdadmm import _core
from fdadmm._problem.checks import Roster, count, listing

TOPOLOGIES = ("complete", "ring", "line", "star", "random")


class Graph:
    """A connected, undirected graph of agents.

    Parameters
    ----------
    agents : int or sequence
        The number of agents, or their names.
    edges : str, list of pairs, adjacency matrix or NetworkX graph, default="complete"
        A topology's name (``"complete"``, ``"ring"``, ``"line"``, ``"star"``, ``"random"``), or the links themselves.
        A star's centre is the first agent. Weights, directions and self-loops are ignored.
    random_state : int, RandomState or None, default=None
        Draws the ``"random"`` topology, which has mean degree 3.

    Attributes
    ----------
    agents : tuple
        The agents' names.
    edges : list of pairs
        The linked agents, by name.

    Examples
    --------
    >>> Graph(["bank", "shop", "clinic"], "line").neighbours("shop")
    ['bank', 'clinic']
    """

    def __init__(self, agents: int | Iterable[Hashable], edges: Any = "complete", *, random_state: Any = None) -> None:
        names = tuple(agents) if isinstance(agents, Iterable) else tuple(range(count("agents", agents)))
        if not names or len(set(names)) < len(names):
            raise ValueError(f"a graph needs agents with different names; got [{listing(names)}]")
        self.agents = names
        self._links = sorted({(a, b) if a < b else (b, a) for a, b in _links(names, edges, random_state) if a != b})
        parts = _core.components(len(names), self._links)
        if len(parts) > 1:
            shown = ", ".join(f"[{listing(names[at] for at in part)}]" for part in parts[:8])
            raise ValueError(f"the graph is not connected; it falls into {len(parts)} parts: {shown}")

    def _with_links(self, links: Iterable[tuple[int, int]]) -> "Graph":
        """The same agents, with these pairs of positions, which must connect them."""
        graph = copy(self)
        graph._links = sorted((min(link), max(link)) for link in links)
        return graph

    @property
    def edges(self) -> list[tuple[Hashable, Hashable]]:
        return [(self.agents[a], self.agents[b]) for a, b in self._links]

    def neighbours(self, agent: Hashable) -> list[Hashable]:
        """Return the names of the agents that `agent` talks to."""
        at = Roster(self.agents).find(agent, "neighbours()")
        return [self.agents[a + b - at] for a, b in self._links if at in (a, b)]

    def adjacency(self) -> NDArray[np.float64]:
        """Return the symmetric matrix with a 1 for each link."""
        matrix = np.zeros((len(self), len(self)))
        for a, b in self._links:
            matrix[a, b] = matrix[b, a] = 1
        return matrix

    def __len__(self) -> int:
        return len(self.agents)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and (self.agents, self._links) == (other.agents, other._links)

    def __hash__(self) -> int:
        return hash((self.agents, tuple(self._links)))

    def __repr__(self) -> str:
        return f"Graph([{listing(self.agents)}], [{listing(self.edges)}])"


def _links(names: Sequence[Hashable], given: Any, random_state: Any) -> list[tuple[int, int]]:
    size = len(names)
    if isinstance(given, str):
        if given not in TOPOLOGIES:
            raise ValueError(f"unknown graph {given!r}; choose from {listing(TOPOLOGIES)}, or give the edges")
        seed = check_random_state(random_state).randint(2**31 - 1) if given == "random" else 0
        return _core.topology(given, size, int(seed))
    roster = Roster(names)
    if isinstance(given, Graph) or (hasattr(given, "nodes") and hasattr(given, "edges")):
        nodes, edges = (given.agents, given.edges) if isinstance(given, Graph) else (given.nodes, given.edges())
        if len(nodes) != size:
            raise ValueError(f"the graph has {len(nodes)} agents, but the data are split among {size}")
        for node in nodes:
            roster.find(node, "the graph")
        given = edges
    elif (matrix := _as_adjacency(given, names)) is not None:
        return [(int(a), int(b)) for a, b in zip(*np.nonzero(matrix), strict=True)]
    pairs: list[Any] = list(given) if isinstance(given, Iterable) else [None]
    if not all(
        isinstance(pair, Sequence | np.ndarray) and not isinstance(pair, str) and len(pair) == 2 for pair in pairs
    ):
        raise ValueError(
            f"graph must be a topology's name, a list of pairs of agents, a {size} x {size} adjacency matrix "
            f"or a graph object; got {given!r}"
        )
    return [(roster.find(a, "the graph"), roster.find(b, "the graph")) for a, b in pairs]


def _as_adjacency(given: Any, names: Sequence[Hashable]) -> NDArray[np.float64] | None:
    if hasattr(given, "loc") and set(given.index) == set(getattr(given, "columns", ())) == set(names):
        given = given.loc[list(names), list(names)]
    try:
        matrix = np.asarray(given.toarray() if sparse.issparse(given) else given)
    except ValueError:
        return None
    if matrix.shape != (len(names), len(names)) or matrix.dtype.kind not in "biuf":
        return None
    if not (np.isfinite(matrix).all() and (matrix >= 0).all()):
        raise ValueError("the graph's adjacency matrix must hold finite numbers that are not negative")
    if not np.array_equal(matrix != 0, matrix.T != 0):
        if len(names) == 2:  # two pairs of agents
            return None
        raise ValueError("the graph's adjacency matrix must be symmetric: agents talk both ways")
    return matrix.astype(float)
