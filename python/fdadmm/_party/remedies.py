"""The workflow's messages name flags, and between parties those of the model are keys of `network.toml`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

_FLAG = re.compile(
    r"--(task|loss|penalty|alpha|folds|test-size|class-weight|inference|robust|sampling-weights|cluster(?= with))"
    r"(?: (classification|poisson|negative_binomial|cox|none|cv)\b)?"
)
_SWITCHES = ("inference", "robust", "sampling-weights", "cluster")


def with_keys(message: str) -> str:
    keys = dict.fromkeys(
        flag.replace("-", "_") + f' = "{value}"' * bool(value) + " = true" * (flag in _SWITCHES)
        for flag, value in _FLAG.findall(message)
    )
    return f"{message} (between parties: {' or '.join(keys)} under [model] in network.toml)" if keys else message


@contextmanager
def naming_keys() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if _FLAG.search(str(error)):
            error.args = (with_keys(str(error)),)
        raise
