"""The package's layers, and how quickly the command starts."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import fdadmm
import pytest
from fdadmm._cli import app
from fdadmm._workflow import recipes
from typer.testing import CliRunner

PACKAGE = Path(fdadmm.__file__).parent
#: From the bottom up.
LAYERS = ["_core", "_problem", "losses penalties", "_engine", "_stats", "_estimators", "_files", "_workflow", "_party"]
HEIGHT = {name: at for at, names in enumerate(LAYERS) for name in names.split()}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fdadmm"):
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)


def test_a_folder_imports_only_from_those_below_it():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        ceiling = HEIGHT.get(own, HEIGHT["_estimators"] if own == "dask" else None)
        for name in set(imported(path)) - {own} if ceiling is not None else ():
            assert HEIGHT.get(name, len(LAYERS)) <= ceiling, (path.name, name)


def test_every_public_name_is_there():
    assert set(fdadmm.__all__) <= set(dir(fdadmm))
    assert all(getattr(fdadmm, name) for name in [*fdadmm.__all__, "tables", "plot"])


@pytest.mark.parametrize("arguments", ["--help", "fit --help", "fit", "party fit x", "party keygen bank", "--version"])
def test_help_keys_and_usage_errors_import_nothing_heavy(arguments, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "fdadmm", *arguments.split()]
    imports = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert "typer" in imports and not re.search(r"\b(sklearn|scipy|numpy|polars)\b", imports)


@pytest.mark.parametrize("command", ["", "fit", "predict", "party fit", "party predict"])
def test_help_has_an_example_and_no_types(command):
    text = CliRunner().invoke(app, [*command.split(), "--help"]).output
    assert "Example" in text and not re.search(r"[{}]|list\[|<(str|path|int|float)", text)


def test_help_lists_every_loss_and_penalty():
    words = re.findall(r"\w+", CliRunner().invoke(app, ["fit", "--help"]).output)
    assert {*fdadmm.losses._BY_NAME, *recipes._PENALTIES} <= set(words)
