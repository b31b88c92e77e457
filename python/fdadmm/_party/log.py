"""The operator's record of a run: who connected, and what kind of data went to whom."""

import sys
import threading
import time
from datetime import datetime, timezone
from pathlib import Path

from fdadmm import _core
from fdadmm._files.storage import escaped, note, require_writable

_KINDS = {
    "Multiplier": "ADMM's multipliers, one for each row",
    "Report": "ADMM's norms and steps",
    "Sum": "sums and announcements",
    "Points": "blinded ids",
    "Tags": "tags of ids",
    "Matches": "which ids match",
    "Order": "Newton's slopes and steps",
    "Reply": "Newton's products with the columns",
    "Keys": "public keys",
    "Scores": "masked scores",
    "Seed": "a seed for masks",
    "Task": "shapes and steps",
    "Masked": "masked columns, scores and shares",
    "Dealt": "dealt random numbers",
    "Aggregate": "shares of what is opened",
    "Shuffle": "a random order, or places in one",
    "Coefficients": "the receiver's own coefficients",
}


def tell(verbose: int, news: str) -> None:
    if verbose:
        print(escaped(news), file=sys.stderr, flush=True)


class Log:
    """Appends to a file. It never holds a value of the data."""

    #: Have the node keep what it sends and receives, for `record`.
    is_transcript = False

    def __init__(self, path: Path) -> None:
        if str(path) == "-":
            raise ValueError("--log needs a file")
        require_writable(path)
        self._path, self._lock, self._is_broken = path, threading.Lock(), False
        path.touch()

    def write(self, text: str, when: float | None = None) -> None:
        stamp = datetime.fromtimestamp(when or time.time(), timezone.utc).isoformat(timespec="milliseconds")
        try:
            with self._lock, self._path.open("a", encoding="utf-8") as stream:
                stream.write(f"{stamp} {''.join(letter if letter.isprintable() else '?' for letter in text)}\n")
        except OSError as error:
            if not self._is_broken:
                note(f"the log {self._path} is incomplete: {error}")
            self._is_broken = True

    def record(self, entries: "list[_core._Entry]", activity: str) -> None:
        for when, who, event, topic, size, _ in entries:
            if topic:
                way = "sent to" if event == "Sent" else "received from"
                self.write(
                    f"{way} {who}: {size} bytes of {_KINDS.get(topic, topic)}" + f", while {activity}" * bool(activity),
                    when,
                )
            elif event != "Shown":
                self.write(f"{who} {'was refused' if event == 'Refused' else event.lower()}", when)
