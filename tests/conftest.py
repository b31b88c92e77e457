from collections import defaultdict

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


@pytest.fixture
def transcripts(monkeypatch):
    """By party that keeps a log: the sender, the topic and the bytes of each message that it receives."""
    received, unfinished = defaultdict(list), set()

    def record(log, entries, activity):
        own = received[log._path.stem]
        for _, sender, event, topic, _, data in entries:
            if event == "Received":
                if (log, sender) in unfinished:
                    own[max(at for at, each in enumerate(own) if each[0] == sender)][2].extend(data)
                else:
                    own.append((sender, topic, bytearray(data)))
                (unfinished.add if len(data) == 1 << 16 else unfinished.discard)((log, sender))

    monkeypatch.setattr(Log, "is_transcript", True)
    monkeypatch.setattr(Log, "record", record)
    return received
