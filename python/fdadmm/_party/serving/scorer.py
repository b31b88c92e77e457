"""The label holder's predictions from parties that serve."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from fdadmm import _core
from fdadmm._files import people
from fdadmm._files.headers import Dialect
from fdadmm._files.rows import Table, Totals
from fdadmm._files.storage import note
from fdadmm._party import reading
from fdadmm._party.config import Config
from fdadmm._party.log import Log
from fdadmm._party.serving import terms
from fdadmm._party.serving.client import Client, Unreachable
from fdadmm._party.serving.following import Following
from fdadmm._problem.checks import Floats
from fdadmm._workflow import explaining, fallback, predicting
from fdadmm._workflow.explaining import Reasons
from fdadmm._workflow.group import Group
from fdadmm._workflow.linking import Linked
from fdadmm._workflow.stored import Missing


class _Servers(Group):
    """The other parties of one prediction."""

    is_remote = True

    def __init__(self, client: Client, role: str, step: float | None) -> None:
        super().__init__()
        self._client, self._role, self._step = client, role, step

    def link(self, tables: Mapping[str, Table], whole: Sequence[Table], holder: str, keys: Sequence[str]) -> Linked:
        """No server has an empty value, which stands for a gap."""
        own = tables[holder]
        asked = people.as_ids(own).fill_null("") if self._role else own.ids
        self._ids, found = own.ids, self._client.look_up(asked.to_list(), self._role)
        self._has, rows = found.has, np.flatnonzero(found.has.all(axis=0))
        self._sums, self._slots = np.hsplit(found.sums[rows], [2 * self._client.width])
        self._columns = found.tables.columns
        return Linked({holder: own if len(rows) == len(own) else own.take(rows)})

    def absences(self) -> dict[str, str]:
        rows, names = np.flatnonzero(~self._has.all(axis=0)), np.array(self._client.names)
        if not len(rows):
            return {}
        return {
            id: f"not at {', '.join(names[~self._has[:, at]])}"
            for id, at in zip(self._ids.gather(rows), rows, strict=True)
        }

    def collect_predicted(self, parts: Floats, counts: int) -> Floats:
        total = self._client.coding.total(self._sums.ravel(), terms.packed(parts).ravel())
        return terms.unpacked(total.reshape(-1, self._client.width))

    def collect_reasons(self, own: dict[str, Reasons], level: int) -> dict[str, Reasons]:
        rows, width = len(self._slots), level * len(self._columns) * (self._client.width - 1)
        if self._slots.shape[1] < 2 * width:
            raise _core.PartyError("a server has just been restarted, and now explains less")
        sums = _core.Coding(width, 0, self._step, b"").total(
            self._slots[:, : 2 * width].ravel(), np.zeros(rows * width)
        )
        return explaining.from_slots(sums.reshape(rows, width), self._columns, level, self._step)


class Scorer:
    """Predictions from the parties that run ``fdadmm party serve``. It comes from :meth:`Party.connect`.

    Several threads may use it at once. It dials again, and fetches new tables, whenever a server restarts or reloads.
    Each answer is from the parts of one fit.
    """

    def __init__(self, config: Config, following: Following, log: Log | None) -> None:
        self._config, self._following, self._log, self._is_closed = config, following, log, False

    @property
    def _client(self) -> Client:
        return self._following.client

    def __repr__(self) -> str:
        return f"<Scorer of {self._config.label_holder!r}, served by {', '.join(self._client.names)}>"

    def __enter__(self) -> "Scorer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Hang up, and free the servers' tables. Leaving a ``with`` block does so too."""
        self._is_closed = True
        self._following.close()

    def predict(
        self,
        data: Any,
        id: Any = None,
        *,
        match: Any = None,
        country: str | None = None,
        repeated_ids: bool = False,
        missing: Missing | None = None,
        probabilities: bool = False,
        unpredicted: bool = False,
        flags: bool = False,
        at: float | Iterable[float] | None = None,
        fallback: bool = False,
        fallback_if_down: bool = False,
        explain: bool = False,
        dialect: Dialect | None = None,
    ) -> pl.DataFrame:
        """Predict the rows whose id all parties have. Raises :class:`PartyError` if a server is down or refuses.

        Parameters
        ----------
        data, id, missing, probabilities, unpredicted, flags, at, fallback, fallback_if_down, explain, dialect
            As in :meth:`Party.predict`. With ``unpredicted``, the reason names the parties that lack an id.
        match, country, repeated_ids
            Likewise. ``match`` has the one role by which the servers are asked, unless the model has its column.

        Returns
        -------
        Polars frame
            The ids as text and ``prediction``, in the order of the rows. It is empty if no id is at all parties.
        """
        frame = self._predict(locals() | {"by_position": False}).table(unpredicted, flags)
        assert frame is not None
        return frame

    def _predict(self, given: Mapping[str, Any]) -> predicting.Prediction:
        if self._is_closed:
            raise ValueError("this scorer is closed: call Party.connect again")
        client = self._following.current()
        try:
            try:
                return self._ask(client, given)
            except _core.PartyError:
                older, client = client, self._following.current(waits=True)
                if client is older:
                    raise
                return self._ask(client, given)  # the servers have moved on to the newer model
        except Unreachable as error:
            if not given["fallback_if_down"]:
                raise
            note(f"{error}. Until then, the own model scores every row")
        record, request = client.record, predicting.Request.read(client.record, given)
        request = replace(request, explain=request.explain and self._config.explain)
        own = {
            record.agents[0].name: (reading.read_new(record, given, request.missing, _totals(given)), record.agents[0])
        }
        return fallback.completed(fallback.unmatched(own), record, own, request)

    def _ask(self, client: Client, given: Mapping[str, Any]) -> predicting.Prediction:
        config, record = self._config, client.record
        request = replace(predicting.Request.read(record, given), step=config.round_scores)
        if request.explain:
            request = replace(request, explain=config.explained(client.tables().levels if config.explain else {}))
        # Where only an id can be meant, a faulty table is refused before any server is asked.
        role = client.tables().role if given["match"] or record.agents[0].match else ""
        own, servers = (
            reading.read_served(record, given, request.missing, role, _totals(given)),
            _Servers(client, role, request.step),
        )
        found = fallback.predict(servers, record, {config.label_holder: (own, record.agents[0])}, request)
        if self._log:
            self._log.write(
                f"asked {', '.join(client.names)} about {len(own)} ids, of which {found.rows_matched} matched"
            )
        return found


def _totals(given: Mapping[str, Any]) -> Totals:
    return "evident" if isinstance(given["data"], str | os.PathLike) else "none"
