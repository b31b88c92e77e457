"""What a command prints."""

import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from fdadmm._cli.summary import describe
from fdadmm._files.storage import STANDARD_STREAM, escaped, require_writable

if TYPE_CHECKING:
    from fdadmm._workflow.predicting import Prediction


def say(text: str, *, err: bool = False) -> None:
    """Print text that may come from a file or a peer, with all control characters but line breaks escaped."""
    stream = sys.stderr if err else sys.stdout
    text = "\n".join(map(escaped, text.split("\n")))
    typer.echo(text.encode(stream.encoding or "utf-8", "backslashreplace").decode(stream.encoding or "utf-8"), err=err)


def wants_bar(progress: bool | None) -> bool:
    return sys.stderr.isatty() if progress is None else progress


@contextmanager
def reporting(as_json: bool, template: str | None = None, out: Path | None = None) -> Iterator[dict[str, Any]]:
    """Print the summary that the command fills in, or else its error, and any warnings as they come.

    If the command's result goes `out` to standard output, all this goes to standard error.
    """
    err = str(out) == STANDARD_STREAM
    summary: dict[str, Any] = {}
    notes: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        notes.append(str(message))
        say(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show
        try:
            yield summary
        except KeyboardInterrupt:
            say("Interrupted.", err=True)
            raise typer.Exit(130) from None
        except Exception as error:
            expected = isinstance(error, ValueError | OSError | MemoryError)
            message = (str(error) or "out of memory") if expected else f"{type(error).__name__}: {error}"
            say(f"Error: {message}", err=True)
            if as_json:
                typer.echo(json.dumps({"error": message, "warnings": notes}), err=err)
            raise typer.Exit(1) from None
    if as_json:
        typer.echo(json.dumps(summary | {"warnings": notes}, indent=1), err=err)
    else:
        say(template.format_map(summary) if template else "\n".join(map(escaped, describe(summary))), err=err)


def require_outputs(outputs: list[Path | None], inputs: list[Any]) -> None:
    paths = [path for path in outputs if path]
    for path in paths:
        require_writable(path, inputs)
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(f"two outputs are both {paths[0]}")


def write_prediction(
    prediction: "Prediction", out: Path | None, unpredicted: Path | None, flags: bool
) -> dict[str, Any]:
    """Return its summary."""
    from fdadmm._files.writing import write_table

    prediction = prediction.flagged() if flags else prediction
    for frame, path in ((prediction.frame, out), (prediction.unpredicted, unpredicted)):
        if frame is not None and path:
            write_table(frame, path)
    return prediction.summary() | {"out": None if prediction.frame is None else str(out)}
