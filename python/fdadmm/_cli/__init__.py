"""The `fdadmm` command. Each command imports what it needs when it runs, so that help and usage errors are quick."""

from typing import Annotated

import typer

from fdadmm import __version__
from fdadmm._cli import describe, party
from fdadmm._cli.demo import demo
from fdadmm._cli.example import example
from fdadmm._cli.files import FIT_EPILOG, PREDICT_EPILOG, fit, predict
from fdadmm._cli.options import Command

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(demo)
app.command()(example)
app.command(cls=Command, epilog=FIT_EPILOG)(fit)
app.command(cls=Command, epilog=PREDICT_EPILOG)(predict)
app.command("describe", cls=Command)(describe.on_files)
app.add_typer(party.app, name="party")


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"fdadmm {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Fit convex linear models to data whose columns are split among agents.

    \b
    Examples:
      fdadmm demo
      fdadmm example
      fdadmm fit bank.csv shop.csv --id customer --target spend --out model.json
      fdadmm predict model.json new-bank.csv new-shop.csv --id customer --out predictions.csv
      fdadmm party demo
    """


def main() -> None:
    app(prog_name="fdadmm")
