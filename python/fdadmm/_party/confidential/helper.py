"""The helper, which has no data and deals correlated random numbers."""

from collections.abc import Callable
from pathlib import Path

from fdadmm import _core
from fdadmm._party.config import HELPER, Config
from fdadmm._party.joining import joining
from fdadmm._party.log import Log


def serve(config: Config, key: Path, listen: str | None, tell: Callable[[str], None], log: Log | None) -> int:
    """Serve one fit, and return the number of its logistic steps."""
    if config.helper is None:
        raise ValueError("only a confidential fit has a helper: set confidential = true, and add [helper]")
    with joining(config, HELPER, key, listen, config.fit_terms(False), tell, log) as session:
        session.doing("dealing")
        return _core.deal(session.node, list(config.members).index(config.label_holder))
