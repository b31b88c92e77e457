"""What a sealed fit will cost, whether this machine can bear that, and how far the fit has come."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from fdadmm._core import Member, free_memory
from fdadmm._engine.progress import progress_bar
from fdadmm._party.session import Session

#: The seconds between two lines about the progress, and between two updates of the bar.
_QUIET, _REFRESH = 10.0, 0.2


def size(count: float) -> str:
    """Some bytes, to two digits."""
    unit, factor = ("GB", 1e9) if count >= 1e9 else ("MB", 1e6)
    return f"{float(f'{count / factor:.2g}'):,g} {unit}"


def require_memory(session: Session, needed: float) -> None:
    """Each member needs that much, and those with the same host in their address share one machine."""
    hosts = {name: own.address.rpartition(":")[0] for name, own in session.config.hosts("fit")[0].items()}
    count, free = list(hosts.values()).count(hosts[session.name]), free_memory()
    room = min(free[0] / count, free[1])
    if needed > room:
        session.doing("finding that the fit needs more memory than it has")
        shared = f" in each of the {count} processes on this machine" * (count > 1)
        raise MemoryError(
            f"the fit needs about {size(needed)} of memory{shared}, and {size(room)} are free for this one: use fewer "
            "rows or columns, or a machine with more memory"
        )


@contextmanager
def reporting(session: Session, member: Member, has_bar: bool) -> Iterator[None]:
    """Show the steps and the bytes while the block runs, also within a long step."""
    done, first, start = threading.Event(), member.steps, time.monotonic()

    def report() -> None:
        said = start
        with progress_bar(has_bar, unit="steps") as show:
            while not done.wait(_REFRESH):
                if show:
                    show(member.steps - first)
                elif time.monotonic() - said > _QUIET:
                    said = time.monotonic()
                    session.tell(
                        f"Step {member.steps - first + 1} is under way after {said - start:.0f} seconds, and "
                        f"{size(member.bytes)} have passed here"
                    )
            if show:
                show(member.steps - first)

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        done.set()
        reporter.join()
