"""How a party joins a run, and how it leaves: done, failed or interrupted."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fdadmm import _core
from fdadmm._engine import links
from fdadmm._party import keys
from fdadmm._party.config import ANY_MODEL, ANY_VALUE, COMMAND, Config
from fdadmm._party.log import Log
from fdadmm._party.ports import contacts, listening
from fdadmm._party.session import Session
from fdadmm._party.threads import CALLED_OFF

_QUIET = 0.3
_REMINDER = 30.0
#: The seconds for which a party that has stopped at its start waits for the others, to tell them.
_LINGERING = 5.0
#: The same within `together`, whose caller waits for the error.
_GLANCE = 0.5
_SEE = "its own output names the cause"


class Terminated(SystemExit):
    """SIGTERM, raised so that the others are told before the process ends."""


class Serving(Exception):
    """The others serve, and so will not join."""


@contextmanager
def _catching_sigterm() -> Iterator[None]:
    """Unless the program has a handler of its own, or this is not its main thread."""

    def terminate(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        raise Terminated(128 + signal.SIGTERM)

    is_free = (
        threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    )
    if is_free:
        signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        if is_free:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def joining(
    config: Config,
    name: str,
    key: Path,
    listen: str | None,
    terms: Mapping[str, str],
    tell: Callable[[str], None],
    log: Log | None,
) -> Iterator[Session]:
    """Listen and dial in the background. An error in the block ends the run at all parties."""
    (hosts, graph), agreed = config.hosts(terms[COMMAND]), config.network_terms() | dict(terms)
    agreed |= {} if name in config.members else {COMMAND: ANY_VALUE}
    timeouts, off = (config.timeout, config.start_timeout), CALLED_OFF.get()
    more, secret = (bool(log and log.is_transcript), len(hosts) > len(config.members)), keys.derive_secret(key)
    with ExitStack() as starting:
        listener, address = starting.enter_context(
            listening(hosts[name], name, key, listen, terms[COMMAND] != "predict")
        )
        node = links.connect(listener, list(hosts).index(name), contacts(hosts), graph, agreed, *timeouts, *more)
        port = starting.pop_all()
    session = Session(node, config, name, secret, terms[COMMAND], tell, log)
    done, ending = threading.Event(), "finished"
    watcher = threading.Thread(target=_watch, args=(session, done, off), daemon=True)
    try:
        with _catching_sigterm():
            if log:
                log.write(f"{name} starts to {terms[COMMAND]}, and listens on {address}")
            tell(f"{name} listens on {address}. Waiting for {', '.join(map(str, graph.neighbours(name)))}")
            watcher.start()
            yield session
        done.set()
    except (KeyboardInterrupt, Terminated) as signalled:
        ending = "was interrupted" if isinstance(signalled, KeyboardInterrupt) else "was terminated (SIGTERM)"
        node.stop(f"{name} {ending}")
        raise
    except Serving:
        ending = "turns to the parties that serve"
        node.close(at_once=True)
        raise
    except _core.PartyError as error:
        ending = f"failed: {error}"
        node.stop(str(error))
        if "did not join" in ending:
            raise _core.PartyError(f"{error}. To wait longer, raise start_timeout in network.toml") from None
        raise
    except BaseException as error:
        ending, session.cause = "stopped with an error", str(error)
        if session.activity:
            node.stop(f"{name} {ending} while {session.activity}; {_SEE}")
        raise
    finally:
        try:
            node.close(at_once=bool(off and node.fault()) and not _are_all_here(node, _GLANCE))
        finally:
            port.close()
            done.set()
            session.flush()
            if log:
                log.write(f"{name} {ending}")


def _are_all_here(node: _core.Node, patience: float, is_serving_enough: bool = False) -> bool:
    deadline = time.monotonic() + patience
    while any(not (is_serving_enough and _core.SERVING in why) for why in node.absent().values()):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def call_off(network: Path | Config, name: str, key: Path, listen: str | None, command: str) -> None:
    """Join only to say that this party has stopped. It cannot if network.toml, its key or its port is at fault."""
    with suppress(ValueError, OSError, KeyError):
        config = network if isinstance(network, Config) else Config.read(network)
        with joining(config, name, key, listen, {COMMAND: command, ANY_MODEL: "yes"}, lambda _: None, None) as session:
            patience = _GLANCE if CALLED_OFF.get() else min(config.timeout, _LINGERING)
            _are_all_here(session.node, patience, command == "predict")
            session.node.stop(f"{name} stopped with an error while checking its options and outputs; {_SEE}")
            session.node.close(at_once=not _are_all_here(session.node, _GLANCE))


def _watch(session: Session, done: threading.Event, off: threading.Event | None) -> None:
    """Say who is absent, whenever that changes and now and then. End the run if it is called `off`."""
    node, tell, last, said, since = session.node, session.tell, "", "", time.monotonic()
    while not done.wait(_QUIET):
        if off and off.is_set():
            node.stop(f"{session.name} was stopped, as another call of its process has failed")
        session.flush()
        absent = ", ".join(f"{name} ({why})" if why else name for name, why in node.absent().items())
        fault = node.fault()
        news = absent and (
            f"Waiting to tell {absent} that the run is over: {session.cause or fault}"
            if fault
            else f"Waiting for {absent}"
        )
        if news == last and (news != said or time.monotonic() - since > _REMINDER):
            if news or (said and not fault):
                tell(news or "All neighbours are connected")
            said, since = news, time.monotonic()
        last = news
