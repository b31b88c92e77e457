"""Saved rounds, and the agreement on the one to resume from."""

import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from fdadmm._core import PartyError
from fdadmm._engine.results import Status, bare_outcome
from fdadmm._engine.solver import Solver
from fdadmm._files.storage import note, replacing, require_writable
from fdadmm._party.keys import fingerprint
from fdadmm._party.session import Session, ids_fingerprint
from fdadmm._problem.blocks import for_core
from fdadmm._problem.checks import Floats, listing
from fdadmm._workflow.group import Design
from fdadmm._workflow.stored import Envelope, Record

if TYPE_CHECKING:
    from fdadmm._core import _Outcome, _Snapshot

VERSION = 2
_Positive = Annotated[float, Field(gt=0)]


class Header(Record):
    format: Literal["fdadmm checkpoint"] = "fdadmm checkpoint"
    version: int = VERSION
    model: dict[str, str]
    #: The SHA-256 of this party's matched ids, encoded columns and target.
    data: str
    #: The same at all parties, from a fit's first round through all its resumptions.
    run: Annotated[int, Field(ge=0, lt=2**53)]
    round: Annotated[int, Field(ge=1, lt=2**53)]
    bytes: int
    #: No round of this run was saved before, so another party may have none.
    first: bool
    #: The tolerance that has been reached, if any.
    reached: float | None
    intercept: float
    #: Only ADMM has them. Version 1 knows no other solver.
    steps: tuple[_Positive, _Positive] | None


@dataclass(frozen=True)
class Saved:
    header: Header
    coefficients: Floats
    state: Floats

    @property
    def snapshot(self) -> "_Snapshot":
        return self.coefficients, self.header.steps, self.state

    @property
    def solver(self) -> Solver:
        return "admm" if self.header.steps else "newton"

    def outcome(self, status: Status) -> "_Outcome":
        """That of a fit which ends here."""
        return bare_outcome(self.coefficients, self.header.intercept, status, self.header.round, self.header.bytes)


def data_fingerprint(design: Design, holds_labels: bool) -> str:
    """What a checkpoint is bound to, beside the model. How it is made is part of the format."""
    matrix, labels = for_core(design.blocks.matrices[0]), map(str, design.blocks.layout.features[0] or ())
    if isinstance(matrix, tuple):
        arrays = [*(part.astype(np.int64) for part in matrix[1:3]), matrix[3]]
    else:
        arrays = [matrix.ravel(order="F")]
    first = design.responses[0]
    targets = [own.target for own in design.responses if holds_labels]
    more = (own.time, own.entry, own.strata) if (own := first.follow_up) else ()
    targets += [vector for vector in (first.weights, first.offset, *more) if vector is not None]
    return fingerprint(ids_fingerprint(design.ids).encode(), "\0".join(labels).encode(), *arrays, *targets)


def load(path: Path) -> Saved | None:
    """Return None for a damaged file."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            if sum(entry.file_size for entry in archive.zip.infolist()) > path.stat().st_size:
                raise ValueError("it is compressed")
            text = archive["header"].tobytes()
            if (version := Envelope.model_validate_json(text).version) <= VERSION:
                vectors = [
                    archive[name].astype(np.float64, casting="equiv").ravel() for name in ("coefficients", "state")
                ]
                if not all(np.isfinite(vector).all() for vector in vectors):
                    raise ValueError("it is not finite")
                return Saved(Header.model_validate_json(text), *vectors)
    except (ValueError, TypeError, KeyError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error):
        note(f"the checkpoint {path} is damaged and was passed over")
        return None
    raise ValueError(f"{path} has version {version}, which a newer fdadmm wrote: upgrade fdadmm")


def require_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--checkpoint must name a folder, and {folder} is none")
    folder.mkdir(parents=True, exist_ok=True)
    require_writable(folder / ".checkpoint")


class Checkpoints:
    """Those of one party and one score.

    All parties save the same rounds, and none starts a round before it has saved the last. So all have one of the two
    newest checkpoints of any party, and older ones can go.
    """

    def __init__(self, session: Session, folder: Path, score: int, data: str) -> None:
        self._session, self._folder, self._data = session, folder, data
        self._prefix = f"{session.name}.score-{score}.round-"
        self._model = session.config.model_terms()
        self.resumed = self._agree({round: saved for round, path in self._files().items() if (saved := load(path))})
        self._run = self.resumed.header.run if self.resumed else session.draw()
        self._last = self.resumed.header.round if self.resumed else 0
        #: The rounds and the bytes before this start.
        self.before = (self._last, self.resumed.header.bytes if self.resumed else 0)
        self._keep({self._last})

    def _files(self) -> dict[int, Path]:
        pattern = re.compile(re.escape(self._prefix) + r"([0-9]+)\.npz")
        return {int(found[1]): path for path in self._folder.iterdir() if (found := pattern.fullmatch(path.name))}

    def _keep(self, rounds: set[int]) -> None:
        unfinished = self._folder.glob(f".{self._prefix}*.tmp")
        for path in (*unfinished, *(path for round, path in self._files().items() if round not in rounds)):
            path.unlink(missing_ok=True)

    def _agree(self, own: dict[int, Saved]) -> Saved | None:
        session, afresh = self._session, "or give all parties empty checkpoint folders to start afresh"
        headers = [saved.header for saved in own.values()]
        changes = {name for each in headers for name, _ in set(each.model.items()) ^ set(self._model.items())}
        changes |= {"solver" for saved in own.values() if session.config.options.solver not in ("auto", saved.solver)}
        if session.those(bool(changes)):
            which = f" ({', '.join(sorted(changes))})" if changes else ""
            raise PartyError(f"the model has changed since the checkpoint was saved{which}: change it back, {afresh}")
        if changed := session.those(any(each.data != self._data for each in headers)):
            raise PartyError(
                f"the matched data of {listing(changed)} have changed since the checkpoint: restore them, {afresh}"
            )
        marks = {
            (saved.header.round, saved.header.run): saved for round, saved in own.items() if round == saved.header.round
        }
        offered = session.announce([*sorted(marks, reverse=True), (0, 0), (0, 0)][:2]).reshape(2, 2)
        for round, run in offered.astype(np.int64).tolist():
            if not session.those((round, run) not in marks):
                return marks[round, run]
        if session.those(not all(each.first for each in headers)):
            lacking = session.those(not marks)
            why = f"{listing(lacking)} has none" if lacking else "they are of different runs, or damaged"
            raise PartyError(f"no checkpoint is at all parties, as {why}: name the folders of the last run, {afresh}")
        return None

    def save(self, round: int, snapshot: "_Snapshot", intercept: float, sent: int, converged: bool) -> None:
        coefficients, steps, state = snapshot
        header = Header(
            model=self._model,
            data=self._data,
            run=self._run,
            round=self.before[0] + round,
            bytes=self.before[1] + sent,
            first=not self._last,
            reached=self._session.config.options.tol if converged else None,
            intercept=intercept,
            steps=steps,
        )
        text = np.frombuffer(header.model_dump_json().encode(), np.uint8)
        with replacing(self._folder / f"{self._prefix}{header.round}.npz", 0o600) as stream:
            np.savez(stream, header=text, coefficients=coefficients, state=state)
        self._keep({self._last, header.round})
        self._last = header.round
