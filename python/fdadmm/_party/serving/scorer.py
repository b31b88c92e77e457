"""The label holder's predictions from parties that serve."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from fdadmm._files import people
from fdadmm._files.headers import Dialect
from fdadmm._files.rows import Table, Totals
from fdadmm._party import reading
from fdadmm._party.config import Config
from fdadmm._party.log import Log
from fdadmm._party.serving import terms
from fdadmm._party.serving.client import Client
from fdadmm._problem.checks import Floats
from fdadmm._workflow import predicting
from fdadmm._workflow.group import Group
from fdadmm._workflow.linking import Linked
from fdadmm._workflow.stored import Missing, Stored


class _Servers(Group):
    """The other parties of one prediction."""

    is_remote = True

    def __init__(self, client: Client, role: str) -> None:
        super().__init__()
        self._client, self._role = client, role

    def link(self, tables: Mapping[str, Table], whole: Sequence[Table], holder: str, keys: Sequence[str]) -> Linked:
        """No server has an empty value, which stands for a gap."""
        own = tables[holder]
        asked = people.as_ids(own).fill_null("") if self._role else own.ids
        self._ids, found = own.ids, self._client.look_up(asked.to_list(), self._role)
        self._has, rows = found.has, np.flatnonzero(found.has.all(axis=0))
        self._sums = found.sums[rows].ravel()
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
        total = self._client.coding.total(self._sums, terms.packed(parts).ravel())
        return terms.unpacked(total.reshape(-1, self._client.width))


class Scorer:
    """Predictions from the parties that run ``fdadmm party serve``. It comes from :meth:`Party.connect`.

    Several threads may use it at once. It dials again, and fetches new tables, whenever a server restarts or reloads.
    """

    def __init__(self, config: Config, client: Client, record: Stored, log: Log | None) -> None:
        self._config, self._client, self._record, self._log = config, client, record, log
        self._is_closed = False

    def __repr__(self) -> str:
        return f"<Scorer of {self._config.label_holder!r}, served by {', '.join(self._client.names)}>"

    def __enter__(self) -> "Scorer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Hang up, and free the servers' tables. Leaving a ``with`` block does so too."""
        self._is_closed = True
        self._client.close()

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
        dialect: Dialect | None = None,
    ) -> pl.DataFrame:
        """Predict the rows whose id all parties have. Raises :class:`PartyError` if a server is down or refuses.

        Parameters
        ----------
        data, id, missing, probabilities, unpredicted, flags, at, dialect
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
        record, name = self._record, self._config.label_holder
        request = predicting.Request.read(record, given)
        # Where only an id can be meant, a faulty table is refused before any server is asked.
        role = self._client.role() if given["match"] or record.agents[0].match else ""
        totals: Totals = "evident" if isinstance(given["data"], str | os.PathLike) else "none"
        own, servers = reading.read_served(record, given, request.missing, role, totals), _Servers(self._client, role)
        found = predicting.predict(servers, record, {name: (own, record.agents[0])}, request)
        if self._log:
            self._log.write(
                f"asked {', '.join(self._client.names)} about {len(own)} ids, of which {found.rows_matched} matched"
            )
        return found
