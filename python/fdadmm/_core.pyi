import builtins
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any, ClassVar, Literal, TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray
from typing_extensions import NotRequired

__version__: str
NEWTON_MOST_COLUMNS: int
LARGEST_SCORE: int
SERVING: str  # why a run cannot reach a party that serves

_Floats: TypeAlias = NDArray[np.float64]
# An aligned 2-D array with any strides, or (rows, indptr, indices, data) of a CSC matrix without duplicates.
_Block: TypeAlias = _Floats | tuple[int, NDArray[Any], NDArray[Any], _Floats]  # both int32 or both int64
# A name and its parameters, such as ("squared_error", {}) or ("l1", {"weight": one float per column}).
_Spec: TypeAlias = tuple[str, dict[str, Any]]

class NonFiniteError(ValueError):
    """Raised with (agent, column within its block): NaN, infinity, or values whose squares overflow."""

class ColumnError(ValueError):
    """Raised with a column's number within its block, and what is wrong with it."""

class PortInUse(OSError): ...
class PartyError(ConnectionError): ...

class _Settings(TypedDict):
    newton: bool
    rho: float | None  # None is "auto"; a number is the rho of the summed loss
    bcd_iter: int | None
    accelerate: bool
    tol: float
    max_iter: int
    forecast: int | None  # the rounds after which a fit may end as "behind"
    is_wary: bool  # ADMM converges only where the penalty bounds what cancelling columns could hide

_Point: TypeAlias = tuple[list[_Floats], Any]  # each agent's coefficients, and the intercept

class _Outcome(TypedDict):
    coef: list[_Floats]  # for a loss with several scores, see _engine.results.unpacked
    intercept: Any
    status: Literal["converged", "max_iter", "stopped", "infeasible", "unbounded", "diverged", "stalled", "behind"]
    n_iter: int
    residual: float  # the last value that was compared with tol
    precomputed: bool
    history: dict[str, _Floats]  # "primal_residual", "dual_residual", "rho", "bytes": one entry a round
    x: _Floats | None  # with record: one row a round, the agents' coefficients side by side
    steps: tuple[float, float] | None  # for a warm start of ADMM
    dual: _Floats | None  # for a warm start, with keep_dual
    earlier: list[_Point]  # if the fit fell short, points that may be better than the last
    linear: NotRequired[_Floats]  # on Dask, the rows' scores, for a Cox model's baseline
    dispersion: NotRequired[float]  # if it was estimated

class Steps:
    def __init__(
        self, blocks: Sequence[_Block], target: _Floats, loss: _Spec, penalties: Sequence[Sequence[_Spec]]
    ) -> None: ...

    natural_step: float  # a typical prediction over a typical slope; for a quadratic loss, 1 / its curvature
    is_quadratic: bool
    x: _Floats  # the agents' last coefficients, side by side

    # For each of the first len(scales) agents, minimizes scale * r(x) + |A x - target|^2 / 2, and returns A x.
    def fit(self, targets: _Floats, scales: _Floats) -> _Floats: ...
    def prox(self, point: _Floats, step: float) -> _Floats: ...

# One agent's coefficients, ADMM's steps, and its vectors one after another.
_Snapshot: TypeAlias = tuple[_Floats, tuple[float, float] | None, _Floats]

class Listener:
    def __init__(self, address: str, key: bytes, certificate: bytes) -> None: ...  # a key as PEM, a certificate as DER

    port: int

    # Tests the links for at most that many seconds: each neighbour's name, its terms or the trouble, and if it called.
    def check(
        self,
        index: int,
        parties: Sequence[tuple[str, str, bytes]],
        edges: Sequence[tuple[int, int]],
        terms: Mapping[str, str],
        marker: str,
        seconds: float,
    ) -> list[tuple[str, dict[str, str] | str, bool]]: ...

# Seconds since 1970, who, the event, the topic if it is traffic, its bytes, and in a transcript the data.
_Entry: TypeAlias = tuple[float, str, str, str | None, int, bytes | None]

# The keys, the chances that strangers agree in one of the first so many, and whether all keys count.
_Plan: TypeAlias = tuple[list[str], list[float], float, bool]
# The pairs of each key that counts, the ties, and about how many pairs are false.
_Report: TypeAlias = tuple[list[int], int, float]

class Fields:
    # Each role, its different values, and each row's position among them.
    def __init__(self, given: Sequence[tuple[str, list[str], NDArray[np.int32]]], threads: int) -> None: ...
    @staticmethod
    def spelled(roles: list[str], keys: list[str]) -> list[str]: ...
    def census(self) -> list[float]: ...
    def choose(self, census: list[float]) -> list[str]: ...
    def repeats(self, keys: list[str]) -> list[float]: ...
    def match_with(self, others: list[Fields], plan: _Plan) -> tuple[list[NDArray[np.uint32]], _Report]: ...

class Node:
    def __init__(
        self,
        listener: Listener,
        index: int,
        parties: Sequence[tuple[str, str, bytes]],  # name, address, certificate as DER
        edges: Sequence[tuple[int, int]],
        *,
        terms: Mapping[str, str],  # what must be the same at all parties
        timeout: timedelta,
        start_timeout: timedelta,
        transcript: bool | None,
        has_helper: bool,  # the last of the parties, which takes part in no sum
    ) -> None: ...
    def journal(self) -> list[_Entry]: ...  # since the last call
    def absent(self) -> dict[str, str]: ...  # the neighbours without a connection, and why
    def fault(self) -> str | None: ...
    def stop(self, reason: str) -> None: ...  # ends the run at all parties; any thread may call it
    def close(self, at_once: bool = False) -> None: ...

    # The sum over all parties: at the root alone, or if it is shared at all of them.
    @property
    def index(self) -> int: ...
    def sum(self, values: _Floats, root: int, *, shared: bool) -> _Floats: ...
    def spread(self, values: _Floats, root: int) -> _Floats: ...  # the root's values
    def exchange(self, values: _Floats, most: int) -> list[list[float]]: ...  # each party's, if all are neighbours
    def masked_sum(self, values: _Floats, coding: Coding, root: int) -> _Floats | None: ...
    # The rules are whether the alignment is private, max_ids and min_rows.
    def align(self, ids: Sequence[str], root: int, rules: tuple[bool, int, int], threads: int) -> NDArray[np.bool_]: ...
    def link(
        self, fields: Fields, plan: _Plan, root: int, rules: tuple[bool, int, int], progress: Callable[[int], object]
    ) -> tuple[NDArray[np.uint32], _Report | None]: ...

    # As fit() below, for one agent. The intercept is this agent's part of it.
    def fit(
        self,
        block: _Block,
        target: _Floats,  # read only where the agent has a part of the loss
        loss: _Spec,
        stages: Sequence[Sequence[_Spec]],  # ADMM takes only one
        *,
        weights: _Floats | None,
        offset: _Floats | None,
        average: bool,
        intercept: bool,
        label_holder: int | None,
        settings: _Settings,
        # A checkpoint, or (own coefficients, whole intercept, steps) for a warm start.
        origin: _Snapshot | tuple[_Floats, float, tuple[float, float] | None] | None = None,
        callback: Callable[[int, float, float, float, float, _Floats, float], object] | None = None,
        progress: Callable[[int, float], object] | None = None,
        # Called at the same rounds at all agents with (round, snapshot, intercept, bytes so far, converged).
        save: Callable[[int, _Snapshot, float, int, bool], object] | None = None,
    ) -> list[_Outcome]: ...

class Member:
    """A party or the helper of a fit on shares. A party waits for the helper's seeds."""

    def __init__(self, node: Node, holder: int) -> None: ...
    @property
    def steps(self) -> int: ...  # of sealed fits; any thread may read it, and the bytes too
    @property
    def bytes(self) -> int: ...
    def brief(self, text: builtins.bytes) -> builtins.bytes: ...  # from the label holder to the helper

class Confidential:
    def __init__(self, node: Node, member: Member) -> None: ...

    # At the label holder, all columns' means, deviations and correlations. Its own `widths` end with the `targets`.
    def moments(
        self, blocks: Sequence[_Floats], rows: int, widths: Sequence[int], targets: int, is_kept: bool
    ) -> list[_Floats] | None: ...

    # For the standardized columns that were kept: at the label holder the mean of log(2·cosh(p/2)), and its gradient by
    # the level and all coefficients. None if the scores are out of range.
    def logistic(self, coefficients: _Floats, level: float, with_gradient: bool) -> tuple[float, _Floats] | None: ...
    def scatter(self, parts: Sequence[Sequence[float]], count: int) -> _Floats: ...  # the label holder gives the parts
    def recall(self) -> None: ...  # go back to the columns of the first exchange
    def finish(self) -> None: ...
    def help(self) -> int: ...  # the helper's whole work; the number of steps

# A block, each problem's targets, weights, offsets, times, entries and strata, and the weights of the measures.
_Data: TypeAlias = tuple[_Floats, list[list[_Floats]], _Floats]

class Join:
    """A hidden intersection: see src/python/join.rs."""

    def __init__(
        self, member: Member, terms: Mapping[str, Any], tokens: Any, count: int, rows: Any, persons: Any
    ) -> None: ...
    @property
    def counts(self) -> tuple[int, int, int]: ...  # the matched people, the matched rows, and the positions
    def guessed(self, own: int, others: Sequence[int]) -> tuple[int, float]: ...  # the keys that count; false pairs

class Sealed:
    """The public task of a sealed fit: see src/python/sealed.rs."""

    MOST_PARTIES: ClassVar[int]
    MOST_COLUMNS: ClassVar[int]

    def __init__(self, spec: Mapping[str, Any], join: Join | None) -> None: ...
    @staticmethod
    def offers(loss: _Spec) -> bool: ...
    @staticmethod
    def step(loss: _Spec, share: float, rows: int, columns: int) -> float: ...  # of the answer, in sampling errors
    def cost(self, rows: int, folds: int, alphas: int, joined: int) -> tuple[float, float]: ...  # bytes sent, and held
    def scarce_columns(self, member: Member, flags: _Data, least: Any) -> list[bool]: ...
    def thin_columns(self, member: Member, flags: _Data, presence: Any, least: int) -> list[bool]: ...
    def narrow_columns(self, member: Member, data: _Data, vectors: Any, least: Any, share: float) -> list[bool]: ...
    def confined_columns(self, member: Member, flags: _Data, clusters: Any, least: int) -> list[bool]: ...
    def flat_columns(self, member: Member, data: _Data, given: Any) -> list[bool]: ...
    def fit(
        self, member: Member, data: _Data, held_out: _Data | None, alpha: float, terms: Any
    ) -> tuple[Any, Any, Any, Any]: ...
    def describe(
        self, member: Member, data: _Data, outline: Any, codes: Any, units: Any
    ) -> tuple[Any, Any, Any, Any]: ...
    def search(self, member: Member, data: _Data, folds: Any, rescaling: Any, alphas: Any) -> tuple[Any, Any]: ...

# Numbers modulo 2¹²⁸, each as two words.
_Words: TypeAlias = NDArray[np.uint64]

class Reply:
    def send(self, head: Mapping[str, str], body: bytes) -> None: ...

class Desk:
    """A serving party's port. It takes questions from the `holder` alone, and tells any party's check its `terms`."""

    def __init__(
        self,
        listener: Listener,
        index: int,
        parties: Sequence[tuple[str, str, bytes]],
        terms: Mapping[str, str],
        holder: int,
    ) -> None: ...
    def next(self) -> tuple[dict[str, str], bytes, Reply] | None: ...  # waits; None once it is closed
    def journal(self) -> list[_Entry]: ...
    def close(self) -> None: ...

class Caller:
    def __init__(self, key: bytes, certificate: bytes, servers: Sequence[tuple[str, str, bytes]]) -> None: ...

    # One head for each server. Gives each one's head and body, or the trouble.
    def ask(
        self, heads: Sequence[Mapping[str, str]], body: bytes, seconds: float
    ) -> list[tuple[dict[str, str], bytes] | str]: ...

class Coding:
    """See src/runtime/coding.rs."""

    def __init__(self, scores: int, counts: int, step: float | None, secret: bytes, more: int = 0) -> None: ...
    def total(self, sums: _Words, own: _Floats) -> _Floats: ...

class Shelf:
    """See src/runtime/serving.rs, also for Query."""

    public_key: bytes

    def __init__(self, ids: Sequence[str], values: _Floats, coding: Coding, two_keys: bool, threads: int) -> None: ...
    def records(self, keys: bytes, first: int, most: int, width: int = ...) -> bytes: ...
    def evaluate(self, blinded: bytes, for_pads: bool) -> bytes: ...

class Query:
    blinded: bytes

    def __init__(self, ids: Sequence[str]) -> None: ...
    def add(self, tags: bytes, pads: bytes, table: bytes, sums: _Words) -> tuple[list[bool], _Words]: ...

def free_memory() -> tuple[float, float]: ...  # on the machine, and within this process's own limits
def loss_facts(loss: _Spec) -> tuple[bool, bool, bool]: ...  # whether it has kinks, is a sum, and is of margins
def generate_key(name: str) -> tuple[str, str]: ...  # a key and its certificate, as PEM
def read_certificate(pem: bytes) -> bytes: ...  # as DER
def topology(name: str, agents: int, seed: int) -> list[tuple[int, int]]: ...
def spanning_tree(
    agents: int, edges: Sequence[tuple[int, int]], root: int | None
) -> tuple[int, list[tuple[int, int]]]: ...
def components(agents: int, edges: Sequence[tuple[int, int]]) -> list[list[int]]: ...
def row_losses(loss: _Spec, predictions: _Floats, target: _Floats) -> _Floats: ...
def loss_value(loss: _Spec, predictions: _Floats, target: _Floats, weights: _Floats | None) -> float: ...
def penalty_value(terms: Sequence[_Spec], x: _Floats, scores: int = 1) -> float: ...
def concordance(loss: _Spec, scores: _Floats) -> float: ...  # NaN if no two rows can be compared

class RiskSets:
    """Who is at risk at each time of an event. It is the parameter "sets" of the loss "cox", and can be pickled."""

    def __init__(
        self,
        time: _Floats,
        event: _Floats,
        entry: _Floats | None,
        strata: _Floats | None,
        weights: _Floats | None,
        is_efron: bool,
        /,
    ) -> None: ...

    # Whether each row shares a set with another, unless all with weight do.
    def members(self) -> NDArray[np.bool_] | None: ...

class Risks:
    """Cox's loss at some scores. No result is multiplied by its row's weight."""

    # Each time's term of the loss is multiplied by the factor of its events.
    def __init__(self, loss: _Spec, scores: _Floats, factors: _Floats | None = None) -> None: ...
    def expected(self) -> _Floats: ...  # each row's expected number of events
    def curve(self, way: _Floats) -> _Floats: ...  # the Hessian times a vector
    def excesses(self, values: _Floats) -> _Floats: ...  # for an event, its value less the mean of its risk set

    # Each stratum that has events, their rising times, and the log cumulative hazards at a score of 0.
    def baseline(self) -> list[tuple[int, _Floats, _Floats]]: ...

# The upper factor of the weighted, centred columns and then the targets, and the means of each block's columns.
_Pooled: TypeAlias = tuple[_Floats, list[list[float]]]

# None if a fit with this precompute would make no factor.
def pool(
    blocks: Sequence[_Block],
    targets: _Floats,
    *,
    weights: _Floats | None,
    intercept: bool,
    precompute: bool | None,
    threads: int,
) -> _Pooled | None: ...
def fit(
    blocks: Sequence[_Block],
    target: _Floats,
    loss: _Spec,
    # One stage after another, each starting where the last ended: stage, agent, terms that add.
    penalties: Sequence[Sequence[Sequence[_Spec]]],
    edges: Sequence[tuple[int, int]],
    *,
    alphas: Sequence[float],  # if the stages differ by these factors alone
    weights: _Floats | None,
    offset: _Floats | None,
    average: bool,  # the weighted mean of the rows' losses, and not their sum
    intercept: bool,
    label_holder: int | None,
    settings: _Settings,
    precompute: bool | None,
    pooled: _Pooled | None,  # of the blocks and this target, if precompute's factor is at hand
    threads: int,
    record: bool,
    keep_dual: bool,
    # (coef, intercept, steps, dual) of an earlier outcome; a dual of another length is ignored.
    warm: tuple[Sequence[_Floats], float, tuple[float, float] | None, _Floats | None] | None,
    # Called after every round with (round, primal_residual, dual_residual, rho, bytes, coefficients side by side,
    # intercept). A true result stops the fit.
    callback: Callable[[int, float, float, float, float, _Floats, float], object] | None,
    # Called about ten times a second with (round, residual).
    progress: Callable[[int, float], object] | None,
) -> list[_Outcome]: ...
