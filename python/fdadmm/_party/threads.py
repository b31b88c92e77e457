"""Several members of a run in one process."""

import queue
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from fdadmm._core import PartyError

#: Within `together`, it is set once one of the calls has failed.
CALLED_OFF: ContextVar[threading.Event | None] = ContextVar("called off", default=None)
#: The seconds that the other calls then have to end.
_PATIENCE = 10.0


def together(*calls: Callable[[], Any]) -> list[Any]:
    """Run the calls of several parties, and of the helper, side by side in threads, and return their results.

    If one fails, or on Ctrl-C, the others stop waiting and free their ports. The error that is raised is the cause, and
    not what the others heard of it.

    Parameters
    ----------
    *calls : functions without arguments
        Such as ``helper.run``, or ``lambda: bank.fit(...)``.
    """
    if not all(map(callable, calls)):
        raise TypeError("together takes functions that it can call, such as lambda: bank.fit(...), and no results")
    off, ended = threading.Event(), queue.SimpleQueue[BaseException | None]()
    results, errors = [None] * len(calls), list[BaseException]()

    def work(at: int) -> None:
        CALLED_OFF.set(off)
        try:
            results[at] = calls[at]()
            ended.put(None)
        except BaseException as error:
            errors.append(error)
            ended.put(error)

    threads = [threading.Thread(target=work, args=(at,), daemon=True) for at in range(len(calls))]
    try:
        for thread in threads:
            thread.start()
        if all(ended.get() is None for _ in calls):
            return results
    finally:
        off.set()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(_PATIENCE)
    raise min(errors, key=lambda error: isinstance(error, PartyError))
