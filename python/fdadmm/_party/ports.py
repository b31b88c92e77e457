"""A party's port: its own, or on loan from its server."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fdadmm import _core
from fdadmm._engine import links
from fdadmm._party import keys
from fdadmm._party.addresses import on_this_host
from fdadmm._party.config import Member

#: The seconds between two renewals of a loan, and to wait for the server's answer.
_RENEWAL, _PATIENCE = 1.0, 3.0
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}


def contacts(hosts: Mapping[str, Member]) -> list[links.Contact]:
    return [(party, on_this_host(each.address), each.certificate) for party, each in hosts.items()]


@contextmanager
def listening(
    member: Member, name: str, key: Path, listen: str | None, may_borrow: bool
) -> Iterator[tuple[_core.Listener, str]]:
    """With the address. If the party's own server has the port, that passes the connections on: see src/net/loan.rs."""
    pem, address = keys.read_key(key), listen or member.listen
    with ExitStack() as stack:
        try:
            listener = _core.Listener(on_this_host(address), pem, member.certificate)
        except ValueError as error:
            raise ValueError(f"{key} is not the key of {name}: {error}") from None
        except OSError as error:
            is_held = may_borrow and isinstance(error, _core.PortInUse)
            if not (is_held and (lent := stack.enter_context(_loan(member, name, pem, address)))):
                raise OSError(f"{error}. Free the port, or name another address with --listen") from None
            listener, address = lent, f"{address}, through its server"
        yield listener, address


@contextmanager
def _loan(member: Member, name: str, pem: bytes, address: str) -> Iterator[_core.Listener | None]:
    host, _, port = on_this_host(address).rpartition(":")
    listener, done = _core.Listener("127.0.0.1:0", pem, member.certificate), threading.Event()
    caller = _core.Caller(pem, member.certificate, [(name, f"{_LOOPBACK.get(host, host)}:{port}", member.certificate)])

    def ask(**more: str) -> bool:
        return not isinstance(caller.ask([{"port": str(listener.port), **more}], b"", _PATIENCE)[0], str)

    def renew() -> None:
        while not done.wait(_RENEWAL):
            ask()

    if not ask():
        yield None
        return
    (thread := threading.Thread(target=renew, daemon=True)).start()
    try:
        yield listener
    finally:
        done.set()
        thread.join()
        ask(ends="yes")
