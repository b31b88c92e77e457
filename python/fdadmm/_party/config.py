"""`network.toml`, which all parties share."""

import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, Field, ValidationError

from fdadmm import losses
from fdadmm._engine.options import MAX_ITER, Options
from fdadmm._engine.solver import SolverChoice, choose_solver, newton_obstacle, read_solver
from fdadmm._files.storage import AnyPath, note, require_file
from fdadmm._party import keys
from fdadmm._party.addresses import require_address
from fdadmm._party.keys import fingerprint
from fdadmm._party.modes.task import lacks
from fdadmm._party.remedies import with_keys
from fdadmm._problem.checks import listing
from fdadmm._problem.graph import Graph
from fdadmm._workflow.explaining import LEVELS
from fdadmm._workflow.settings import Settings, task_of
from fdadmm._workflow.stored import Record, Task, explain

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

VERSION = 1
MOST_PARTIES = 256
HELPER = "helper"
COMMAND = "the command"
#: Who has this term agrees with a neighbour on the terms that both have.
ANY_MODEL = "any model"
#: A term with this value agrees with any other.
ANY_VALUE = "*"
#: The guards' defaults.
MIN_ROWS, MIN_COUNT, MAX_ROW_SHARE, MAX_FACING, ROUND_ANSWER = 100, 10, 0.8, 0.8, 0.01
#: No fit has that many columns.
_NO_FACING_LIMIT = 1e9
MOST_IDS, MAX_QUERIES = 100_000_000, 10_000
#: People start the parties, in different organisations.
START_TIMEOUT = 3600.0
TRY_SEALED = 'confidential = "sealed" offers more, and opens less'
#: It rises whenever the parties' messages change their meaning.
_REVISION = {"the revision of fdadmm's protocol": "6"}
_LARGEST = 1 << 20
_LONGEST_TERM = 200


_Address = Annotated[str, AfterValidator(require_address)]
_Seconds = Annotated[float, Field(gt=0, le=1e7)]
_Count = Annotated[int, Field(ge=1, le=2**62)]


class _Model(Record):
    task: Task | None = None
    loss: str | None = None
    penalty: str | None = None
    alpha: Annotated[float, Field(ge=0)] | Literal["cv"] | None = None
    folds: Annotated[int, Field(ge=2)] | None = None
    test_size: Annotated[float, Field(gt=0, lt=1)] | None = None
    class_weight: Literal["balanced"] | dict[str, Annotated[float, Field(ge=0)]] | None = None
    inference: bool = False
    robust: bool = False
    cluster: bool = False
    sampling_weights: bool = False
    l1_ratio: Annotated[float, Field(ge=0, le=1)] = 0.5
    fit_intercept: bool = True
    tol: Annotated[float, Field(ge=0)] | None = None
    max_iter: _Count = MAX_ITER
    solver: SolverChoice = "auto"
    rho: Annotated[float, Field(gt=0)] | Literal["auto"] = "auto"
    bcd_iter: _Count | Literal["auto"] = "auto"
    accelerate: bool = True


class _Network(Record):
    graph: Literal["complete", "ring", "line", "star", "random"] | None = None
    edges: list[Annotated[list[str], Field(min_length=2, max_length=2)]] | None = None
    label_holder: str
    timeout: _Seconds = 60.0
    start_timeout: _Seconds | None = None
    alignment: Literal["private", "plain", "hidden"] = "private"
    match_keys: list[str] = Field(default_factory=list)
    max_ids: Annotated[int, Field(ge=1, le=MOST_IDS)] = MOST_IDS
    min_rows: _Count | None = None
    confidential: bool | Literal["sealed"] | None = None
    min_count: _Count = MIN_COUNT
    max_row_share: Annotated[float, Field(gt=0, le=1)] | None = None
    max_facing: Annotated[float, Field(gt=0)] | None = None
    round_answer: Annotated[float, Field(ge=0, le=1)] | None = None
    round_scores: Annotated[float, Field(gt=0)] | None = None
    max_queries: _Count = MAX_QUERIES
    explain: Literal["parties", "columns"] | None = None

    @property
    def mode(self) -> str:
        return "sealed" if self.confidential == "sealed" else "confidential" if self.confidential else "plain"


class _Host(Record):
    address: _Address
    certificate: str
    listen: _Address | None = None


class _Party(_Host):
    penalty: str | None = None


class _File(Record):
    version: Literal[1] = 1
    model: _Model = _Model()
    network: _Network
    parties: Annotated[dict[str, _Party], Field(min_length=2, max_length=MOST_PARTIES)]
    helper: _Host | None = None


@dataclass(frozen=True)
class Member:
    address: str
    listen: str
    certificate: bytes


class Guards(NamedTuple):
    """The limits of the guards. Each party has its own, and the strictest hold for all."""

    min_count: int
    #: The most of a column's sum of squares that one row may hold.
    max_row_share: float
    #: A flag on k of n rows may face fewer than this times k·ln(n/k) columns of other parties.
    max_facing: float
    #: The share of its sampling error to which a sealed fit opens a coefficient, or 0 for all digits.
    round_answer: float

    @classmethod
    def read(cls, network: _Network) -> "Guards":
        """A party that allows a column to rest on one row needs neither of the others, unless it says so."""
        share, facing = (MAX_ROW_SHARE, MAX_FACING) if network.min_count > 1 else (1.0, _NO_FACING_LIMIT)
        if network.round_answer and network.mode != "sealed":
            raise ValueError('only the sealed mode rounds its answer: set confidential = "sealed", or no round_answer')
        step = ROUND_ANSWER * (network.mode == "sealed") if network.round_answer is None else network.round_answer
        return cls(network.min_count, network.max_row_share or share, network.max_facing or facing, step)


@dataclass(frozen=True)
class Config:
    """The checked file, with its defaults filled in."""

    members: dict[str, Member]
    label_holder: str
    settings: Settings
    options: Options
    timeout: float
    start_timeout: float
    alignment: str
    max_ids: int
    min_rows: int | None
    #: Set in the sealed and the confidential mode.
    helper: Member | None
    is_sealed: bool
    guards: Guards
    round_scores: float | None
    max_queries: int
    match_keys: list[str]
    #: The most that this party lets a prediction explain, as a position among the `LEVELS`.
    explain: int

    @classmethod
    def read(cls, path: AnyPath) -> "Config":
        require_file(Path(path), _LARGEST)
        try:
            data = Path(path).read_bytes()
            table = tomllib.loads(data.decode(json.detect_encoding(data)).removeprefix("\ufeff"))
            if isinstance(version := table.get("version"), int) and version > VERSION:
                raise ValueError(f"it has version {version}, which is for a newer fdadmm: upgrade fdadmm")
            return cls._complete(_File.model_validate(table), Path(path).parent)
        except ValidationError as error:
            raise ValueError(f"{path}: {explain(error)}") from None
        except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
            raise ValueError(f"{path} is no TOML file in UTF-8: {error}") from None
        except ValueError as error:
            raise ValueError(f"{path}: {with_keys(str(error))}") from None

    @classmethod
    def _complete(cls, file: _File, folder: Path) -> "Config":
        model, network, names = file.model, file.network, [keys.require_name(name) for name in file.parties]
        if network.label_holder not in names:
            raise ValueError(f"label_holder is {network.label_holder!r}, but the parties are {listing(names)}")
        if network.alignment == "hidden" and network.mode != "sealed":
            raise ValueError(
                f'alignment = "hidden" needs confidential = "sealed", as in the {network.mode} mode the parties work '
                'on the matched rows: set that, or alignment = "private"'
            )
        if network.graph and network.edges is not None:
            raise ValueError("give either graph or edges, not both")
        penalty = {name: party.penalty or model.penalty for name, party in file.parties.items()}
        task = task_of(model.task, model.loss) or "regression"
        settings = Settings.read(task, penalty, model.model_dump(exclude={"penalty"}))
        loss = settings.parsed_loss()
        hosts: dict[str, _Host] = {
            **file.parties,
            **({HELPER: _helper_of(file, settings)} if network.confidential else {}),
        }
        if file.helper and network.confidential is None:
            raise ValueError(
                "there is a [helper], which only the sealed and the confidential mode use: set network.confidential"
            )
        members = {
            name: Member(
                party.address,
                party.listen or party.address,
                keys.read_certificate(folder / party.certificate),
            )
            for name, party in hosts.items()
        }
        for field in ("address", "certificate"):
            owners: dict[Any, str] = {}
            for name, member in members.items():
                if (first := owners.setdefault(getattr(member, field), name)) != name:
                    raise ValueError(f"the parties {first!r} and {name!r} have the same {field}")
        edges = (network.graph or "complete") if network.edges is None else network.edges
        rho, bcd_iter = None if model.rho == "auto" else model.rho, None if model.bcd_iter == "auto" else model.bcd_iter
        solver = read_solver(model.solver, rho, bcd_iter, model.accelerate)
        if network.confidential == "sealed" and (lacking := lacks(settings, len(names), solver == "admm")):
            raise ValueError(f"the sealed mode does not offer {lacking}")
        choose_solver(solver, loss._named(), newton_obstacle(loss._named(), 0, []))
        options = Options(
            graph=Graph(names, edges, random_state=0),
            label_holder=names.index(network.label_holder),
            rho=rho,
            bcd_iter=bcd_iter,
            accelerate=model.accelerate,
            tol=settings.tol if model.tol is None else model.tol,
            max_iter=model.max_iter,
            precompute=False,
            threads=1,
            verbose=False,
            callback=None,
            solver=solver,
        )
        if network.confidential and 2 * len(options.graph.edges) < len(names) * (len(names) - 1):
            raise ValueError(f"the {network.mode} mode needs the complete graph, which is the default")
        helper = members.pop(HELPER) if network.confidential else None
        return cls(
            members,
            network.label_holder,
            settings,
            options,
            network.timeout,
            network.start_timeout or max(network.timeout, START_TIMEOUT),
            network.alignment,
            network.max_ids,
            network.min_rows,
            helper,
            network.confidential == "sealed",
            Guards.read(network),
            network.round_scores,
            network.max_queries,
            network.match_keys,
            LEVELS.index(network.explain),
        )

    @property
    def is_hidden(self) -> bool:
        return self.alignment == "hidden"

    def hosts(self, command: str) -> tuple[dict[str, Member], Graph]:
        """Who takes part, and their links. A prediction needs no helper."""
        if self.helper is None or command == "predict":
            return self.members, self.options.graph
        return self.members | {HELPER: self.helper}, Graph([*self.members, HELPER])

    def least_rows(self, command: str) -> int:
        return self.min_rows or (MIN_ROWS if self.helper and command != "predict" else 0)

    def fit_terms(self, has_checkpoints: bool) -> dict[str, str]:
        given = {COMMAND: "fit", "--checkpoint": "given" if has_checkpoints else "not given"}
        return self.model_terms() | self.solving_terms() | given

    def predict_terms(self, joint_fit: str | None) -> dict[str, str]:
        return {"the fit that the model part is from": str(joint_fit)[:64], "round_scores": str(self.round_scores)}

    def explained(self, levels: Mapping[str, int]) -> int:
        """What a prediction may explain, given the other parties' levels."""
        levels = {self.label_holder: self.explain, **levels}
        least = min(levels.values())
        those = listing(name for name, level in levels.items() if level == least)
        if not least:
            raise ValueError(
                'an explanation reveals each party\'s part of the score, so --explain needs explain = "parties" or '
                f'"columns" under [network] at all parties, and it is not set at {those}'
            )
        if least < self.explain:
            note(f'the explanation names no columns, as explain is "parties" at {those}')
        return least

    def require_member(self, name: str, path: AnyPath) -> None:
        if name not in self.members:
            raise ValueError(f"{path} has no party {name!r}; it has {listing(self.members)}")

    def network_terms(self) -> dict[str, str]:
        """What parties must agree on in any run. Addresses, timeouts and limits may differ."""
        pins = {f"the certificate of {name}": fingerprint(each.certificate)[:16] for name, each in self.members.items()}
        if self.helper:
            pins["confidential"] = "sealed" if self.is_sealed else "true"
            pins["the helper's certificate"] = fingerprint(self.helper.certificate)[:16]
        return _brief({"alignment": self.alignment} | pins) | self._graph_terms() | _REVISION

    def _graph_terms(self) -> dict[str, str]:
        links = ", ".join(f"{a}–{b}" for a, b in self.options.graph.edges)
        return _brief(
            {"the list of parties": ", ".join(self.members), "the graph": links, "label_holder": self.label_holder}
        )

    def model_terms(self) -> dict[str, str]:
        """What a checkpoint is bound to. Checkpoints store these, so their spelling is part of that format."""
        own = {f"the penalty of {name}": "".join(each.split()) for name, each in self.settings.penalty.items()}
        terms = {name: getattr(self.settings, name) for name in ("task", "alpha", "l1_ratio", "fit_intercept")}
        terms |= {name: getattr(self.options, name) or "auto" for name in ("rho", "bcd_iter")}
        terms |= {"loss": "".join(self.settings.loss.split()), "accelerate": self.options.accelerate}
        later = {name: getattr(self.settings, name) for name in ("test_size", "class_weight", "inference")}
        later |= vars(self.settings.variance)
        later["folds"] = self.settings.alpha == "cv" and self.settings.folds
        terms |= {name: value for name, value in later.items() if value}
        return _brief(terms | own) | self._graph_terms()

    def solving_terms(self) -> dict[str, str]:
        return _brief({name: getattr(self.options, name) for name in ("solver", "tol", "max_iter")})


def _helper_of(file: _File, settings: Settings) -> _Host:
    """Also refuse whatever `confidential = true` cannot do under its guarantee."""
    if file.helper is None or HELPER in file.parties:
        raise ValueError(
            f"the {file.network.mode} mode needs a [helper] with an address and a certificate, and no party {HELPER!r}"
        )
    loss = settings.parsed_loss()
    if file.network.confidential == "sealed":
        return file.helper
    is_logistic, variance = isinstance(loss, losses.LogLoss), settings.variance
    obstacles = {
        f"the loss {settings.loss!r}, but only the squared one and log_loss": not is_logistic and loss._power != 0,
        "class_weight, as weights tell about single rows": settings.class_weight is not None,
        "robust standard errors, which need each row's residual": variance.robust,
        "cluster or sampling_weights, which are about single rows": variance.cluster or variance.sampling_weights,
        "standard errors for log_loss, whose curvature can rest on a few rows": settings.inference and is_logistic,
    }
    if refused := [what for what, holds in obstacles.items() if holds]:
        lacking = lacks(settings, len(file.parties), False)
        remedy = f"Nor does the sealed mode offer {lacking}" if lacking else TRY_SEALED
        raise ValueError(f"the confidential mode does not offer {'; nor '.join(refused)}. {remedy}")
    return file.helper


def _brief(terms: dict[str, Any]) -> dict[str, str]:
    def shorten(text: str) -> str:
        return text if len(text) <= _LONGEST_TERM else f"{text[:60]}... (SHA-256 {fingerprint(text.encode())[:16]})"

    return {name: shorten(str(value)) for name, value in terms.items()}
