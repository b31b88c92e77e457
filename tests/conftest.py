import itertools
from collections import defaultdict

import numpy as np
import pytest
from fdadmm._party.log import Log
from parties import Venture
from sklearn.datasets import load_diabetes


@pytest.fixture(scope="session")
def diabetes():
    return load_diabetes(return_X_y=True, scaled=False)


@pytest.fixture(params=["admm", "newton"])
def solver(request):
    return request.param


@pytest.fixture
def venture(tmp_path):
    with Venture(tmp_path) as venture:
        yield venture


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Transcripts(defaultdict):
    """By party: the sender, the topic and the bytes of each message that it has read. `sent` has the unread too.

    `events` has in order what it was shown, as a name and values, and the receiver, topic and size of what it sent.
    """

    def __init__(self):
        super().__init__(list)
        self.sent, self.events, self._unfinished = defaultdict(list), defaultdict(list), {}

    def add(self, own, entries):
        for _, other, event, topic, _, data in entries:
            if event == "Shown":
                self.events[own].append((other, np.frombuffer(data, "<f8")))
            if event == "Sent" and topic not in ("Points", "Tags", "Matches"):
                self.events[own].append((other, topic, len(data)))
            if event in ("Received", "Sent"):
                if (message := self._unfinished.pop((own, other, event), None)) is None:
                    messages, sender = (self[own], other) if event == "Received" else (self.sent[other], own)
                    messages.append((sender, topic, message := bytearray()))
                message.extend(data)
                if len(data) == 1 << 16:
                    self._unfinished[own, other, event] = message


@pytest.fixture
def transcripts(monkeypatch):
    """Those of the parties that keep a log."""
    found = Transcripts()
    monkeypatch.setattr(Log, "is_transcript", True)
    monkeypatch.setattr(Log, "record", lambda log, entries, activity: found.add(log._path.stem, entries))
    return found


@pytest.fixture
def record(tmp_path, transcripts):
    """Runs a fit, and returns the messages to each process, whether it has read them or not."""
    runs = itertools.count()

    def record(data, model, confidential, network=None, **roles):
        transcripts.sent.clear()
        transcripts.events.clear()
        (folder := tmp_path / str(next(runs))).mkdir()
        with Venture(folder) as venture:
            venture.set_up(data, model, **{"confidential": confidential} | (network or {}) if confidential else {})
            parts = venture.in_threads(
                lambda name: venture.fit(name, log=True, **roles if name == "p0" else {}), helper=confidential
            )
        assert not [own for own in (*parts, venture.helper_error) if isinstance(own, Exception)]
        assert all(part.summary()["converged"] for part in parts)
        return dict(transcripts.sent)

    return record
