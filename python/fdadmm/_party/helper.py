"""The public face of the helper."""

from functools import partial
from pathlib import Path

from fdadmm._files.storage import AnyPath
from fdadmm._party.addresses import require_address
from fdadmm._party.config import Config
from fdadmm._party.log import Log, tell
from fdadmm._party.modes.helper import require_helper, serve, serve_several
from fdadmm._problem import checks


class Helper:
    """The helper of the sealed and the confidential mode. It has no data, and must collude with no party.

    Parameters
    ----------
    network : path
        The ``network.toml`` that it shares with the parties.
    key : path
        Its private key, from ``Party.keygen("helper", folder)``.
    listen, verbose, log
        As for a :class:`Party`.
    """

    def __init__(
        self, network: AnyPath, key: AnyPath, *, listen: str | None = None, verbose: int = 1, log: AnyPath | None = None
    ) -> None:
        self._config = require_helper(Config.read(network))
        self._where = Path(key), listen and require_address(listen), partial(tell, verbose)
        self._log = None if log is None else Log(Path(log))

    def __repr__(self) -> str:
        return f"<Helper of {checks.listing(self._config.members)}>"

    def run(self, fits: int = 1) -> int:
        """Serve that many fits or descriptions, one after another, and return how many were finished.

        A single one that fails raises :class:`PartyError`. With several, the helper waits without a time limit, accepts
        any ``[model]``, and counts one that fails too.
        """
        return self._run(fits)[0]

    def _run(self, fits: int) -> tuple[int, int]:
        """With the number of their steps."""
        where = self._config, *self._where, self._log
        return (1, serve(*where)) if checks.count("fits", fits) == 1 else serve_several(*where, fits)
