"""The label holder's part of a model, which gives way to a newer one in the same file."""

import os
import threading
from collections.abc import Callable
from pathlib import Path

from fdadmm._core import PartyError
from fdadmm._files.storage import note
from fdadmm._party.serving.client import Client


class Following:
    """Each client has one part and the tables of its fit, so a query that keeps to one client mixes no models."""

    def __init__(self, connect: Callable[[], Client], path: Path | None) -> None:
        """`connect` reads the part anew."""
        self._connect, self._path, self._lock = connect, path, threading.Lock()
        self._stamp = self._stamp_now()
        self.client = connect()
        self._next: Client | None = None

    def _stamp_now(self) -> object:
        try:
            found = self._path and os.stat(self._path)
        except OSError:
            return None
        return found and (found.st_ino, found.st_mtime_ns, found.st_size)

    def current(self, waits: bool = False) -> Client:
        """One caller at a time tries a newer part. Unless it `waits`, another goes on with the older one meanwhile."""
        if (self._next or self._stamp_now() not in (None, self._stamp)) and self._lock.acquire(waits):
            try:
                self._advance()
            finally:
                self._lock.release()
        return self.client

    def _advance(self) -> None:
        if (stamp := self._stamp_now()) not in (None, self._stamp):
            try:
                self._next = self._connect()
            except (ValueError, OSError) as error:
                self._next = None
                note(f"the scorer keeps its old model, as the new one is faulty: {error}")
            self._stamp = stamp
        try:
            if self._next and self._next.is_served():
                self.client, self._next = self._next, None
        except PartyError:
            pass  # some server still lacks that fit

    def close(self) -> None:
        for client in filter(None, (self.client, self._next)):
            client.close()
