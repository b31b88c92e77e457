"""What a server and the label holder must have in common.

A question's head names what it `asks` for: a "greeting" about a "fit", a page of the "table", "answers" to blinded ids,
or their "pads", against the "ticket" that came with those answers. An answer's head has an "error", or the `STATE` if
the server cannot answer yet or has new keys, or else what was asked.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from fdadmm import _core
from fdadmm._engine.links import with_version
from fdadmm._party.config import Config
from fdadmm._problem.checks import Floats
from fdadmm._workflow.stored import Stored

STATE, STARTING, RENEWED = "state", "starting", "renewed"
#: The bytes of a tag or a number, and of a blinded id.
WORD, POINT = 16, 32
#: The most ids in one question, and the most bytes in a page.
IDS_AT_ONCE, PAGE = 2048, 1 << 21
#: A row's two counts travel as one number.
_RADIX = 2.0**24


def agreed(config: Config, record: Stored) -> dict[str, str]:
    return with_version(config.network_terms() | config.predict_terms(record.joint_fit))


def differences(own: Mapping[str, str], theirs: Mapping[str, str], other: str) -> Iterator[str]:
    for name in sorted(own.keys() | theirs.keys()):
        if own.get(name) != theirs.get(name):
            yield f"{name} is {own.get(name, 'not set')} here, but {theirs.get(name, 'not set')} at {other}"


def servers(config: Config) -> list[str]:
    return [name for name in config.members if name != config.label_holder]


def coding(config: Config, record: Stored, secret: bytes, level: int = 0) -> _core.Coding:
    """That of `packed` numbers, and then of the slots of an explanation of that level."""
    more = level * len(servers(config)) * len(record.intercept)
    return _core.Coding(len(record.intercept), 1, config.round_scores, secret, more)


def packed(parts: Floats) -> Floats:
    """From each row's scores and its two counts."""
    return np.ascontiguousarray(np.c_[parts[:, :-2], parts[:, -2] + _RADIX * parts[:, -1]])


def unpacked(numbers: Floats) -> Floats:
    return np.asarray(np.c_[numbers[:, :-1], numbers[:, -1] % _RADIX, numbers[:, -1] // _RADIX])
