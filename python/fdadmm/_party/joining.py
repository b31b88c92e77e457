"""How a party joins a run, and how it leaves: done, failed or interrupted."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from fdadmm import _core
from fdadmm._engine import links
from fdadmm._party import keys
from fdadmm._party.addresses import on_this_host
from fdadmm._party.config import ANY_MODEL, COMMAND, Config, Member
from fdadmm._party.log import Log
from fdadmm._party.session import Session

_QUIET = 0.3
_REMINDER = 30.0
#: The seconds for which a party that has stopped at its start waits for the others, to tell them.
_LINGERING = 5.0


def contacts(hosts: Mapping[str, Member]) -> list[links.Contact]:
    return [(party, on_this_host(each.address), each.certificate) for party, each in hosts.items()]


def listen_as(member: Member, name: str, key: Path, listen: str | None) -> tuple[_core.Listener, str]:
    pem = keys.read_key(key)
    address = on_this_host(listen or member.listen)
    try:
        return _core.Listener(address, pem, member.certificate), listen or member.listen
    except ValueError as error:
        raise ValueError(f"{key} is not the key of {name}: {error}") from None
    except OSError as error:
        raise OSError(f"{error}. Free the port, or name another address with --listen") from None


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
    (listener, address), timeouts = listen_as(hosts[name], name, key, listen), (config.timeout, config.start_timeout)
    more, secret = (bool(log and log.is_transcript), len(hosts) > len(config.members)), keys.derive_secret(key)
    node = links.connect(listener, list(hosts).index(name), contacts(hosts), graph, agreed, *timeouts, *more)
    session = Session(node, config, name, secret, terms[COMMAND], tell, log)
    done, ending = threading.Event(), "finished"
    watcher = threading.Thread(target=_watch, args=(session, done), daemon=True)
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
    except BaseException:
        ending = "stopped with an error"
        if session.activity:
            node.stop(f"{name} {ending} while {session.activity}; its own output names the cause")
        raise
    finally:
        try:
            node.close()
        finally:
            done.set()
            session.flush()
            if log:
                log.write(f"{name} {ending}")


def call_off(network: Path, name: str, key: Path, listen: str | None, command: str) -> None:
    """Join only to say that this party has stopped. It cannot if network.toml, its key or its port is at fault."""
    with suppress(ValueError, OSError, KeyError):
        config, terms = Config.read(network), {COMMAND: command, ANY_MODEL: "yes"}
        with joining(config, name, key, listen, terms, lambda _: None, None) as session:
            deadline = time.monotonic() + min(config.timeout, _LINGERING)
            while (
                any(_core.SERVING not in why for why in session.node.absent().values()) and time.monotonic() < deadline
            ):
                time.sleep(0.02)
            session.doing("checking its options and outputs")
            raise ValueError


def _watch(session: Session, done: threading.Event) -> None:
    """Say who is absent, whenever that changes and now and then."""
    node, tell, last, said, since = session.node, session.tell, "", "", time.monotonic()
    while not done.wait(_QUIET):
        session.flush()
        absent = ", ".join(f"{name} ({why})" if why else name for name, why in node.absent().items())
        fault = node.fault()
        news = absent and (
            f"Waiting to tell {absent} that the run is over: {fault}" if fault else f"Waiting for {absent}"
        )
        if news == last and (news != said or time.monotonic() - since > _REMINDER):
            if news or (said and not fault):
                tell(news or "All neighbours are connected")
            said, since = news, time.monotonic()
        last = news
