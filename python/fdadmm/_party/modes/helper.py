"""The helper, which has no data and deals correlated random numbers."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from fdadmm import _core
from fdadmm._party.config import ANY_MODEL, COMMAND, HELPER, Config
from fdadmm._party.joining import joining
from fdadmm._party.log import Log
from fdadmm._party.modes import effort
from fdadmm._party.modes.task import BRIEFS, Joining
from fdadmm._party.threads import CALLED_OFF

#: The seconds that a helper of several fits waits for the next: about four months.
_UNATTENDED = 1e7


def require_helper(config: Config) -> Config:
    if config.helper is None:
        raise ValueError("only a confidential fit has a helper: set confidential, and add [helper]")
    return config


def serve(
    config: Config, key: Path, listen: str | None, tell: Callable[[str], None], log: Log | None, is_open: bool = False
) -> int:
    """Serve one fit or description, and return the number of its steps. If it `is_open`, any model will do."""
    require_helper(config)
    terms = {COMMAND: "fit", ANY_MODEL: "yes"} if is_open else config.fit_terms(False)
    with joining(config, HELPER, key, listen, terms, tell, log) as session:
        session.doing("dealing")
        member = session.member()
        if not config.is_sealed:
            return _core.Confidential(session.node, member).help()
        join = None
        while text := member.brief(b"").strip():
            if isinstance(task := BRIEFS.validate_json(text), Joining):
                join = task.run(member)
                continue
            if task.action in ("search", "fit", "describe"):
                effort.require_memory(session, task.memory())
            with effort.reporting(session, member, False):
                task.run(member, join)
        return member.steps


def serve_several(
    config: Config, key: Path, listen: str | None, tell: Callable[[str], None], log: Log | None, fits: int
) -> tuple[int, int]:
    """Return the fits that were finished, and their steps. One that fails counts too, as it may have opened sums."""
    finished, steps = 0, 0
    for number in range(1, fits + 1):
        try:
            steps += serve(replace(config, start_timeout=_UNATTENDED), key, listen, tell, log, is_open=True)
            finished += 1
            tell(f"Fit {number} of {fits} is served")
        except (_core.PartyError, MemoryError) as error:
            if (off := CALLED_OFF.get()) and off.is_set():
                raise
            tell(f"Fit {number} of {fits} has failed: {error}")
    return finished, steps
