"""The `fdadmm` command."""

from typing import Annotated

import typer

from fdadmm import __version__
from fdadmm._cli import party
from fdadmm._cli.demo import demo
from fdadmm._cli.files import fit, predict

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(demo)
app.command()(fit)
app.command()(predict)
app.add_typer(party.app, name="party")


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"fdadmm {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Fit convex linear models to data whose columns are split among agents."""


def main() -> None:
    app(prog_name="fdadmm")
