"""The public face of a party."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fdadmm._files.headers import Dialect
from fdadmm._files.storage import AnyPath, note, require_writable
from fdadmm._files.writing import write_table
from fdadmm._party import keys, reading
from fdadmm._party.addresses import require_address
from fdadmm._party.checkpoint import require_folder
from fdadmm._party.config import ANY_MODEL, COMMAND, Config
from fdadmm._party.joining import Serving, call_off, joining
from fdadmm._party.log import Log, tell
from fdadmm._party.modes import description
from fdadmm._party.modes.confidential import ConfidentialGroup
from fdadmm._party.modes.group import PartyGroup
from fdadmm._party.modes.hidden import HiddenGroup
from fdadmm._party.modes.plain import PlainGroup
from fdadmm._party.modes.sealed import SealedGroup
from fdadmm._party.remedies import naming_keys
from fdadmm._party.serving.client import Client, Unreachable
from fdadmm._party.serving.following import Following
from fdadmm._party.serving.scorer import Scorer
from fdadmm._party.session import Session
from fdadmm._problem import checks
from fdadmm._workflow import describing, explaining, fallback, fitting, linking, predicting, stored
from fdadmm._workflow.model import Model
from fdadmm._workflow.stored import Missing, Stored


def _record_of(model: Model | AnyPath) -> Stored:
    return (model if isinstance(model, Model) else Model.load(model))._stored


class Party:
    """One organisation's side of a joint fit or prediction. Each party makes the same call, in a process of its own.

    A call waits for the other parties, and raises :class:`PartyError` if one of them fails or stays silent.

    Parameters
    ----------
    network : path
        The ``network.toml`` that all parties share.
    name : str
        This party's name in that file.
    key : path
        Its private key, from :meth:`keygen`.
    listen : str or None, default=None
        ``"HOST:PORT"``, if the party listens on another address than the one the others dial.
    n_jobs : int or None, default=-1
        The threads that match ids. -1 is all that the process may use.
    verbose : int, default=1
        1 says on stderr whom the party is waiting for, and 2 adds a progress bar.
    log : path or None, default=None
        A file to append to: who connected, and what kind of data went to whom, in how many bytes.
    """

    def __init__(
        self,
        network: AnyPath,
        name: str,
        key: AnyPath,
        *,
        listen: str | None = None,
        n_jobs: int | None = -1,
        verbose: int = 1,
        log: AnyPath | None = None,
    ) -> None:
        self._config = Config.read(network)
        self._config.require_member(name, network)
        self._name, self._key, self._listen = name, Path(key), listen and require_address(listen)
        self._threads, self._verbose = checks.threads(n_jobs), verbose
        self._log = None if log is None else Log(Path(log))

    def __repr__(self) -> str:
        return f"<Party {self._name!r} among {checks.listing(self._config.members)}>"

    @staticmethod
    def keygen(name: str, folder: AnyPath) -> tuple[Path, Path]:
        """Write the private ``NAME.key`` and the public ``NAME.crt`` into a folder, and return their paths."""
        return keys.generate(name, folder)

    def fit(
        self,
        data: Any,
        id: Any = None,
        target: Any = None,
        *,
        by_position: bool = False,
        match: Any = None,
        match_key: str | Iterable[str] = (),
        country: Any = None,
        repeated_ids: bool = False,
        pairs: AnyPath | None = None,
        weight: Any = None,
        offset: Any = None,
        exposure: Any = None,
        event: Any = None,
        event_value: Any = None,
        entry: Any = None,
        strata: Any = None,
        cluster: Any = None,
        sampling_weights: bool = False,
        test_column: Any = None,
        own_model: bool = False,
        out: AnyPath | None = None,
        checkpoint: AnyPath | None = None,
        standardize: bool = False,
        missing: Missing = "error",
        exclude: str | Iterable[str] = (),
        categorical: str | Iterable[str] = (),
        keep_blank: str | Iterable[str] = (),
        pool_rare: int | None = None,
        drop_rare_columns: bool = False,
        reference: Mapping[str, Any] | None = None,
        dialect: Dialect | None = None,
    ) -> Model:
        """Fit the model of ``network.toml`` to the rows whose id all parties have.

        Parameters
        ----------
        data : path, pandas or Polars frame, or 2-D array
            An array's columns are named x0, x1, ...
        id : str or array-like
            A column's name, a list of names, or one id for each row.
        target : str, array-like or None, default=None
            The same for the target, at the label holder alone.
        weight, offset, exposure : str, array-like or None, default=None
            Likewise. An exposure is an offset of its logarithm. An array becomes a column of that name.
        event, entry, strata : str, array-like or None, default=None
            Likewise, for the loss ``"cox"``, whose target is the time.
        cluster, test_column : str, array-like or None, default=None
            Likewise: see :func:`fdadmm.tables.fit`. Clusters need ``cluster = true`` under ``[model]``.
        own_model : bool, default=False
            At the label holder, as in :func:`fdadmm.tables.fit`. The confidential mode does not offer it.
        sampling_weights : bool, default=False
            It only confirms ``sampling_weights = true`` under ``[model]``.
        out : path or None, default=None
            Where to save this party's part. No party's call returns until every part with an ``out`` is on disk.
        checkpoint : path or None, default=None
            A folder to save rounds in and to resume from. Either all parties give one, or none.
        pool_rare : int or None, default=None
            Categories of fewer training rows become one. With a helper, None is the count that the guards need.
        drop_rare_columns : bool, default=False
            Leave out the number columns that a guard of the sealed or the confidential mode would stop.
        match, match_key, country, repeated_ids, pairs
            As in :func:`fdadmm.tables.fit`. The keys are by default the file's ``match_keys``, and ``pairs`` gets this
            party's ids alone.
        by_position, event_value, standardize, missing, exclude, categorical, keep_blank, reference, dialect
            As in :func:`fdadmm.tables.fit`, for this party's columns.

        Returns
        -------
        fdadmm.tables.Model
            This party's coefficients, and at the label holder the intercept.
        """
        given = dict(locals())
        config, name, folder = self._config, self._name, None if checkpoint is None else Path(checkpoint)
        terms = config.fit_terms(bool(folder and not reading.unoffered(config, given)))
        with naming_keys(), self._joining("fit", terms) as session:
            reading.require_options(config, name, given)
            for path in filter(None, (out, pairs)):
                require_writable(Path(path))
            if folder:
                require_folder(folder)
            owner = reading.read_owner(config, name, given)
            group = self._group(session, folder)
            fixed = linking.keys_of(match_key or config.match_keys, owner.table)
            settings = replace(config.settings, has_own_model=own_model)
            model = fitting.fit(group, [owner], settings, standardize, fixed, pairs)
            group.finish()
            # No part replaces an older one until all are written, and no party is done until all are in place.
            session.doing("saving its part of the model")
            if out is None:
                session.meet()
            else:
                stored.save(model._stored, out, session.meet)
            session.meet()
        return model

    def describe(
        self,
        data: Any,
        id: Any = None,
        target: Any = None,
        *,
        by: Any = None,
        event: Any = None,
        event_value: Any = None,
        entry: Any = None,
        at: float | Iterable[float] | None = None,
        out: AnyPath | None = None,
        by_position: bool = False,
        match: Any = None,
        match_key: str | Iterable[str] = (),
        country: Any = None,
        missing: Missing | None = None,
        exclude: str | Iterable[str] = (),
        categorical: str | Iterable[str] = (),
        keep_blank: str | Iterable[str] = (),
        dialect: Dialect | None = None,
    ) -> pl.DataFrame:
        """Tabulate this party's columns by one party's groups. It needs the sealed mode, and its helper.

        Parameters
        ----------
        by : str, array-like or None, default=None
            The column of the groups, at exactly one party.
        target, event, event_value, entry, at
            At the label holder, for each group's survival curve.
        out : path or None, default=None
            Where to write the table too.
        data, id, by_position, match, match_key, country, missing, exclude, categorical, keep_blank, dialect
            As in :meth:`fit`, and ``missing`` as in :func:`fdadmm.tables.describe`.

        Returns
        -------
        Polars frame
            As from :func:`fdadmm.tables.describe`, with about three digits. A value that is suppressed is null.
        """
        given = dict(locals())
        return self._describe(given, lambda found: write_table(found.frame, out) if out else None).frame

    def _describe(
        self, given: Mapping[str, Any], keep: Callable[[describing.Description], object]
    ) -> describing.Description:
        """It takes the arguments of `describe`."""
        config = self._config
        with self._calling_off("describe"):
            reading.require_description(config, self._name, given)
            if given["out"] is not None:
                require_writable(Path(given["out"]))
        with self._joining("describe", {ANY_MODEL: "yes"}) as session:
            owner, by = reading.read_described(self._name, given)
            if len(naming := session.those(bool(by))) != 1:
                session.doing("")  # all parties find this out by themselves
                session.member().brief(b"")
                found = f"{checks.listing(naming)} all name one" if naming else "no party names it"
                raise ValueError(f"exactly one party gives --by, the column of the groups, and {found}")
            group, keys = self._sealed(session), linking.keys_of(given["match_key"] or config.match_keys, owner.table)
            table = describing.describe(group, [owner], by, given, keys, partial(description.figures, group))
            group.finish()
            session.doing("writing its table")
            keep(table)
            session.meet()
        return table

    def _sealed(self, session: Session) -> SealedGroup:
        return (HiddenGroup if self._config.is_hidden else SealedGroup)(session, self._threads, self._verbose > 1)

    def _group(self, session: Session, checkpoints: Path | None) -> PartyGroup:
        if self._config.is_sealed:
            return self._sealed(session)
        if self._config.helper:
            return ConfidentialGroup(session, self._threads, self._verbose > 1)
        return PlainGroup(session, self._threads, checkpoints, self._verbose > 1)

    def predict(
        self,
        model: Model | AnyPath,
        data: Any,
        id: Any = None,
        *,
        by_position: bool = False,
        match: Any = None,
        country: Any = None,
        repeated_ids: bool = False,
        missing: Missing | None = None,
        probabilities: bool = False,
        unpredicted: bool = False,
        flags: bool = False,
        at: float | Iterable[float] | None = None,
        fallback: bool = False,
        fallback_if_down: bool = False,
        explain: bool = False,
        reveal_matches: bool = False,
        dialect: Dialect | None = None,
    ) -> pl.DataFrame | None:
        """Predict the rows whose id all parties have. The others make the same call, or they all serve.

        Parameters
        ----------
        model : Model or path
            This party's part, from :meth:`fit`.
        data, id
            As in :meth:`fit`.
        reveal_matches : bool, default=False
            Let a part from a hidden intersection predict, although that shows who is at all parties.
        fallback_if_down : bool, default=False
            As ``fallback``, and also for all rows while a server cannot be reached. The others must serve.
        explain : bool, default=False
            As in :meth:`fdadmm.tables.Model.predict`, as far as every party's ``network.toml`` allows.
        by_position, match, country, repeated_ids, missing, probabilities, unpredicted, flags, at, fallback, dialect
            As in :meth:`fdadmm.tables.Model.predict`.

        Returns
        -------
        Polars frame or None
            At the label holder the id column and ``prediction``, in the order of its rows. Elsewhere None.
        """
        return self._predict(locals()).table(unpredicted, flags)

    def _predict(
        self, given: Mapping[str, Any], keep: Callable[[predicting.Prediction], object] = lambda _: None
    ) -> predicting.Prediction:
        """It takes the arguments of `predict`."""
        config, holds_labels = self._config, self._name == self._config.label_holder
        with self._calling_off("predict"):
            record = _record_of(given["model"])
            if holds_labels and any(given[name] for name in ("fallback", "fallback_if_down", "explain")):
                predicting.Request.read(record, given)
            if holds_labels and given["explain"]:
                config.explained({})
        if not holds_labels:
            return self._predict_together(record, given, keep)
        client = Client(config, self._key, self._threads, record)
        with closing(client):
            if not (given["fallback_if_down"] or client.is_anyone_serving()):
                with suppress(Serving):
                    return self._predict_together(record, given, keep)
            reading.require_own(config, self._name, record, given["reveal_matches"])
            self._tell(f"Asking the serving parties: {', '.join(client.names)}")
            if not given["fallback_if_down"]:
                client.prepare()
            keep(prediction := Scorer(config, Following(lambda: client, None), self._log)._predict(given))
            return prediction

    def _predict_together(
        self, record: Stored, given: Mapping[str, Any], keep: Callable[[predicting.Prediction], object]
    ) -> predicting.Prediction:
        with self._joining("predict", self._config.predict_terms(record.joint_fit)) as session:
            share = reading.require_own(self._config, self._name, record, given["reveal_matches"]).agents[0]
            request = predicting.Request.read(record, given)
            own = reading.read_new(record, given, request.missing)
            if session.holds_labels and session.finds_servers():
                raise Serving
            group = PartyGroup(session, self._threads, self._verbose > 1)
            falls_back, explains = group.announce([request.fallback, request.explain])
            request = replace(request, fallback=bool(falls_back), explain=0, step=self._config.round_scores)
            if explains:
                request = replace(request, explain=self._explained(session))
            prediction = fallback.predict(group, record, {self._name: (own, share)}, request)
            session.doing("writing the predictions")
            keep(prediction)
            session.meet()  # no party reports success before the label holder has them
        return prediction

    def _explained(self, session: Session) -> int:
        levels = [int(own[0]) for own in session.gather(np.array([self._config.explain], np.float64))]
        if not (least := min(*levels, explaining.COLUMNS)):
            session.doing("")  # all parties find this out by themselves
        named = dict(zip(self._config.members, levels, strict=True))
        return self._config.explained(named) if session.holds_labels or not least else least

    def connect(self, model: Model | AnyPath, *, reveal_matches: bool = False) -> Scorer:
        """At the label holder, return a scorer that asks the parties which run ``fdadmm party serve``.

        It waits for them up to ``timeout``, and fetches their tables. If one is still down it warns, and each query
        tries again. Parts of different fits are a :class:`PartyError`.

        Parameters
        ----------
        model : Model or path
            The label holder's part, from :meth:`fit`. If another part replaces that file, the scorer changes to it as
            soon as all servers have that fit.
        reveal_matches : bool, default=False
            As in :meth:`predict`.

        Returns
        -------
        fdadmm.Scorer
            Close it, or use it in a ``with`` block.
        """
        config, path = self._config, None if isinstance(model, Model) else Path(model).absolute()
        if self._name != config.label_holder:
            raise ValueError(f"only the label holder, {config.label_holder}, gets predictions: run fdadmm party serve")

        def client() -> Client:
            record = reading.require_own(config, self._name, _record_of(path or model), reveal_matches)
            return Client(config, self._key, self._threads, record)

        following = Following(client, path)
        try:
            following.client.prepare()
        except Unreachable as error:
            note(f"{error}. Until then, each query fails")
        except BaseException:
            following.close()
            raise
        return Scorer(config, following, self._log)

    @contextmanager
    def _calling_off(self, command: str) -> Iterator[None]:
        """An error in the block is told to the parties that wait already, and to no later one."""
        try:
            yield
        except (ValueError, OSError):
            call_off(self._config, self._name, self._key, self._listen, command)
            raise

    def _joining(self, command: str, terms: Mapping[str, str]) -> AbstractContextManager[Session]:
        terms = {COMMAND: command, **terms}
        return joining(self._config, self._name, self._key, self._listen, terms, self._tell, self._log)

    def _tell(self, news: str) -> None:
        tell(self._verbose, news)
