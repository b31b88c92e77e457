"""The signals of a command that keeps running."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_STOPS = (signal.SIGTERM, signal.SIGINT)


class _Stopped(BaseException):
    pass


@contextmanager
def until_stopped() -> Iterator[Callable[[], bool]]:
    """SIGTERM and Ctrl-C end the block without an error. The function says if SIGHUP has come since its last call."""
    hangups: list[object] = []

    def stop(*_: object) -> None:
        for number in _STOPS:
            signal.signal(number, signal.SIG_IGN)
        raise _Stopped

    def has_hung_up() -> bool:
        count = len(hangups)
        del hangups[:count]
        return count > 0

    before = {number: signal.signal(number, stop) for number in _STOPS}
    if hasattr(signal, "SIGHUP"):
        before[signal.SIGHUP] = signal.signal(signal.SIGHUP, lambda *_: hangups.append(None))
    try:
        with suppress(_Stopped):
            yield has_hung_up
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
