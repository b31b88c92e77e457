"""What the commands of `fdadmm party` share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Event
from typing import Annotated, Any

import typer
from typer import Argument, Option

from fdadmm._cli import options

Network = Annotated[Path, Argument(metavar="NETWORK.toml", hidden=True)]
Name = Annotated[str, Option("--name", metavar="NAME", help="This party's name in that file.")]
Key = Annotated[Path, Option(metavar="FILE", help="This party's private key.")]
Data = Annotated[Path, Option(metavar="FILE", help="This party's rows: CSV, TSV, Parquet, Feather or xlsx.")]
Listen = Annotated[str | None, Option(metavar="HOST:PORT", help="Listen here, and not on the advertised address.")]
Log = Annotated[Path | None, Option(metavar="FILE", help="Append who connected, and what was sent to whom.")]
Jobs = Annotated[int, Option(metavar="N", help="Threads that match ids; -1 is all.")]


def for_reading(given: dict[str, Any]) -> dict[str, Any]:
    """From a command's arguments, the keywords that say how to read the file."""
    name, each = given["name"], options.Files({given["name"]: given["data"]})
    return {
        **{option: each.every(given[option])[name] for option in ("exclude", "categorical", "keep_blank")},
        "id": each.nearest(given["id"])[name] or None,
        "match": [f"{role}:{column}" for role, column in each.matching(given)["match"].get(name, {}).items()],
        "match_key": given["match_key"] or [],
        "country": each.one("--country", given["country"]).get(name),
        "event_value": given["event_value"] or None,
        "missing": given["missing"] and given["missing"].value,
        "dialect": each.dialects(given)[name],
    }


@contextmanager
def calling_off(command: str, given: dict[str, Any]) -> Iterator[Event]:
    """If the command fails before the event is set, and so before it joins the run, the others are told."""
    is_ready = Event()
    try:
        yield is_ready
    except typer.Exit as ending:
        if ending.exit_code == 1 and not is_ready.is_set():
            from fdadmm._party.joining import call_off

            call_off(given["network"], given["name"], given["key"], given["listen"], command)
        raise
