"""The limit on the ids that a server answers."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable

_HOUR = 3600


class Quota:
    """It holds for any hour, counted in whole seconds."""

    def __init__(self, most: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._most, self._clock, self._lock = most, clock, threading.Lock()
        #: For each second with a query: when it stops counting, and its ids.
        self._seconds: deque[list[int]] = deque()
        self.used = 0

    def take(self, count: int, planned: int) -> str | None:
        """Count that many ids, which begin a batch of `planned`. If that does not fit, count none, and say why."""
        with self._lock:
            now = self._clock()
            while self._seconds and self._seconds[0][0] <= now:
                self.used -= self._seconds.popleft()[1]
            if (excess := self.used + max(count, planned) - self._most) > 0:
                return self._refusal(max(count, planned), excess, now)
            if not self._seconds or self._seconds[-1][0] != math.ceil(now) + _HOUR:
                self._seconds.append([math.ceil(now) + _HOUR, 0])
            self._seconds[-1][1] += count
            self.used += count
            return None

    def _refusal(self, count: int, excess: int, now: float) -> str:
        limit = f"its max_queries allows {self._most:,} ids in an hour"
        for end, own in self._seconds:
            if (excess := excess - own) <= 0:
                return (
                    f"{limit}, and it has answered {self.used:,}. Ask again in {min(math.ceil(end - now), _HOUR):,} s"
                )
        return f"{limit}, and this query has {count:,}. Ask for fewer, or have it raise that limit"
