"""What a command prints."""

import json
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

_SHOWN_COEFFICIENTS = 12


def say(text: str, *, err: bool = False) -> None:
    """Print text that may come from a file or a peer, without its control characters."""
    stream = sys.stderr if err else sys.stdout
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)
    typer.echo(text.encode(stream.encoding or "utf-8", "backslashreplace").decode(stream.encoding or "utf-8"), err=err)


def wants_bar(progress: bool | None) -> bool:
    return sys.stderr.isatty() if progress is None else progress


@contextmanager
def reporting(as_json: bool, template: str | None = None) -> Iterator[dict[str, Any]]:
    """Print the summary that the command fills in, or else its error, and any warnings as they come."""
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
                typer.echo(json.dumps({"error": message, "warnings": notes}))
            raise typer.Exit(1) from None
    if as_json:
        typer.echo(json.dumps(summary | {"warnings": notes}, indent=1))
    else:
        say(template.format_map(summary) if template else "\n".join(_describe(summary)))


def _describe(summary: dict[str, Any]) -> Iterator[str]:
    for name, rows in summary["rows_read"].items():
        yield f"{name}: {rows:,} rows"
    yield f"{summary['rows_matched']:,} rows matched\n"
    if "coefficients" in summary:
        terms = ", ".join(dict.fromkeys(summary["penalty"].values()))
        yield f"{summary['task'].capitalize()}: loss {summary['loss']}, penalty {terms}, alpha {summary['alpha']:g}"
        if summary["classes"]:
            yield f"Classes: {', '.join(summary['classes'])}"
        outcome = "Converged" if summary["converged"] else "NOT converged"
        yield f"{outcome} after {summary['rounds']:,} rounds and {summary['bytes']:,} bytes\n"
        for agent, own in summary["coefficients"].items():
            largest = set(sorted(own, key=lambda label: -max(map(abs, _listed(own[label]))))[:_SHOWN_COEFFICIENTS])
            yield agent + (f" (the {len(largest)} largest of {len(own):,})" if len(own) > len(largest) else "")
            yield from (_line(f"  {label}", values) for label, values in own.items() if label in largest)
        if any(_listed(summary["intercept"])):
            yield _line("intercept", summary["intercept"])
        yield ""
    yield f"Wrote {summary['out']}" if summary["out"] else "The label holder has the predictions"


def _listed(values: Any) -> list[float]:
    return values if isinstance(values, list) else [values]


def _line(label: str, values: Any) -> str:
    return f"{label:<28}" + "".join(f" {value + 0.0:12.6g}" for value in _listed(values))
