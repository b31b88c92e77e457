"""The public face of a party."""

import sys
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import polars as pl

from fdadmm._files import rows
from fdadmm._files.headers import Dialect
from fdadmm._files.storage import AnyPath
from fdadmm._party import keys
from fdadmm._party.checkpoint import require_folder
from fdadmm._party.config import Config, require_address
from fdadmm._party.plain import PlainGroup
from fdadmm._party.session import Session, joining
from fdadmm._problem import checks
from fdadmm._workflow import fitting
from fdadmm._workflow.agents import as_list, find_columns
from fdadmm._workflow.features import score
from fdadmm._workflow.model import Model
from fdadmm._workflow.owner import Owner, require_policy
from fdadmm._workflow.predicting import predictable, predictions, require_probabilities
from fdadmm._workflow.stored import Missing, Stored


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
        The threads that match ids. -1 is all.
    verbose : int, default=1
        1 says on stderr whom the party is waiting for, and 2 adds a progress bar.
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
    ) -> None:
        self._config = Config.read(network)
        if name not in self._config.members:
            raise ValueError(f"{network} has no party {name!r}; it has {checks.listing(self._config.members)}")
        self._name, self._key, self._listen = name, Path(key), listen and require_address(listen)
        self._threads, self._verbose = checks.threads(n_jobs), verbose

    def __repr__(self) -> str:
        return f"<Party {self._name!r} among {checks.listing(self._config.members)}>"

    @staticmethod
    def keygen(name: str, folder: AnyPath) -> tuple[Path, Path]:
        """Write the private ``NAME.key`` and the public ``NAME.crt`` into a folder, and return their paths."""
        return keys.generate(name, folder)

    def fit(
        self,
        data: Any,
        id: Any,
        target: Any = None,
        *,
        checkpoint: AnyPath | None = None,
        standardize: bool = False,
        missing: Missing = "error",
        exclude: str | Iterable[str] = (),
        categorical: str | Iterable[str] = (),
        dialect: Dialect | None = None,
    ) -> Model:
        """Fit the model of ``network.toml`` to the rows whose id all parties have.

        Parameters
        ----------
        data : path, pandas or Polars frame, or 2-D array
            An array's columns are named x0, x1, ...
        id : str or array-like
            A column's name, or one id for each row.
        target : str, array-like or None, default=None
            The same for the target, at the label holder alone.
        checkpoint : path or None, default=None
            A folder to save rounds in and to resume from. Either all parties give one, or none.
        standardize, missing, exclude, categorical, dialect
            As in :func:`fdadmm.tables.fit`, for this party's columns.

        Returns
        -------
        fdadmm.tables.Model
            This party's coefficients, and at the label holder the intercept.
        """
        config, name, folder = self._config, self._name, None if checkpoint is None else Path(checkpoint)
        classifying, categorical = config.settings.classifying, as_list(categorical)
        terms = config.model_terms() | config.solving_terms() | {"--checkpoint": "given" if folder else "not given"}
        with self._joining("fit", terms) as session:
            require_policy(missing)
            if (target is not None) != session.holds_labels:
                raise ValueError(f"the label holder, {config.label_holder}, gives --target, and no other party does")
            if folder:
                require_folder(folder)
            added = {} if target is None or isinstance(target, str) else {"target": target}
            wanted = ["target"] if added else as_list(target)
            own = self._read(data, id, added, [*categorical, *wanted * classifying], dialect, missing)
            unused, forced, found = (
                find_columns(option, given, {name: own})[name]
                for option, given in (("--exclude", exclude), ("--categorical", categorical), ("--target", wanted))
            )
            owner = Owner.choose(name, own, unused, forced, found[0] if found else "")
            group = PlainGroup(session, self._threads, folder, self._verbose > 1)
            return fitting.fit(group, [owner], config.settings, missing, standardize)

    def predict(
        self,
        model: Model | AnyPath,
        data: Any,
        id: Any,
        *,
        missing: Missing | None = None,
        probabilities: bool = False,
        dialect: Dialect | None = None,
    ) -> pl.DataFrame | None:
        """Predict the rows whose id all parties have.

        Parameters
        ----------
        model : Model or path
            This party's part, from :meth:`fit`.
        data, id
            As in :meth:`fit`.
        missing, probabilities, dialect
            As in :meth:`fdadmm.tables.Model.predict`.

        Returns
        -------
        Polars frame or None
            At the label holder the id column and ``prediction``, in the order of its rows. Elsewhere None.
        """
        return self._predict(model, data, id, missing, probabilities, dialect)[0]

    def _predict(
        self, model: Model | AnyPath, data: Any, id: Any, missing: str | None, probabilities: bool, dialect: Any
    ) -> tuple[pl.DataFrame | None, int, int]:
        """Also return the rows that were read and matched."""
        record = (model if isinstance(model, Model) else Model.load(model))._stored
        with self._joining("predict", {"the fit that the model part is from": str(record.joint_fit)[:64]}) as session:
            share, count = self._require_own(record).agents[0], len(record.intercept)
            require_policy(missing := missing or record.missing)
            if probabilities:
                require_probabilities(record)
            text = [feature.column for feature in share.features if feature.kind == "category"]
            own = self._read(data, id, {}, text, dialect, missing)
            shared = session.align(predictable(own, share, missing), self._threads)
            session.activity = "scoring its rows"
            scores = session.collect(score(shared, share.features, count, missing == "impute"))
            session.total(0)  # no party reports success before the label holder has the sum
        if not session.holds_labels:
            return None, len(own), len(shared)
        assert shared.picked is not None
        order = shared.picked.arg_sort()
        return predictions(record, shared.take(order), scores[order.to_numpy()], probabilities), len(own), len(shared)

    def _require_own(self, record: Stored) -> Stored:
        config, owner = self._config, record.agents[0].name
        if record.joint_fit is None:
            raise ValueError("this is a whole model and no party's part: use fdadmm predict")
        if owner != self._name:
            raise ValueError(f"this part of the model belongs to {owner}, not to {self._name}")
        if set(record.penalty) != set(config.members):
            raise ValueError(f"the model needs exactly the parties that fitted it: {checks.listing(record.penalty)}")
        if (record.target is not None) != (self._name == config.label_holder):
            raise ValueError(f"the model was fitted with another label holder than {config.label_holder}")
        return record

    def _read(
        self, data: Any, id: Any, added: dict[str, Any], text: list[str], dialect: Dialect | None, missing: str
    ) -> rows.Table:
        column, added = (id, added) if isinstance(id, str) else ("id", added | {"id": id})
        return rows.read(data, column, name=self._name, text=text, dialect=dialect, added=added, drop=missing == "drop")

    def _joining(self, command: str, terms: Mapping[str, str]) -> AbstractContextManager[Session]:
        return joining(self._config, self._name, self._key, self._listen, {"the command": command, **terms}, self._tell)

    def _tell(self, news: str) -> None:
        if self._verbose:
            print("".join(letter if letter.isprintable() else "?" for letter in news), file=sys.stderr, flush=True)
