"""The manual as a new user follows it: each page's commands, settings and examples, in order, from an empty folder."""

import inspect
import io
import json
import re
import runpy
import shlex
import signal
from collections import defaultdict
from pathlib import Path

import fdadmm
import matplotlib
import nbformat
import polars as pl
import pytest
from loopback import free_address
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*/*.md"))]
BLOCK = re.compile(r"^ *```(python|sh|toml)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
#: These install or build the package, which `make test-dist` covers.
INSTALLERS = ("make", "pip", "maturin")


def run_shell(text, venture, done, running):
    """`done` holds the demos that need not run again, since other tests have them."""
    for line in text.splitlines():
        at = len(list(venture.folder.glob("line-*.log")))
        program, *words = shlex.split(line, comments=True)
        assert program in ("fdadmm", "wait", "kill", *INSTALLERS), line
        if program == "wait":
            venture.finish(running)
            running.clear()
        elif program == "kill":
            for job in list(running.values())[: len(words)]:
                job.send_signal(signal.SIGTERM)
        elif program == "fdadmm" and words not in done:
            running[f"line-{at}"] = venture.launch(f"line-{at}", *words[: -1 if words[-1] == "&" else None])
            if words[-1] != "&":
                venture.finish({f"line-{at}": running.pop(f"line-{at}")})


def post(application, scorer):
    body, statuses = json.dumps(pl.read_csv("new-bank.csv").row(0, named=True)).encode(), []
    with scorer:
        answer = application(
            {"wsgi.input": io.BytesIO(body), "CONTENT_LENGTH": len(body)}, lambda own, _: statuses.append(own)
        )
    expected = {"probability": pl.read_csv("predictions.csv")["probability_true"][0], "model": "joint"}
    assert statuses == ["200 OK"] and json.loads(answer[0]) == expected


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_a_page_can_be_followed(page, venture, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(venture.folder)
    names, addresses, running = {"__name__": "__main__"}, defaultdict(free_address), {}
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh":
            run_shell(text, venture, [["party", "demo", "--hidden"]] * (page.name == "README.md"), running)
        else:
            assert set(re.findall(r'^(?:address|listen) = "(.*):', text, re.MULTILINE)) == {"127.0.0.1"}
            name = text.splitlines()[0].removeprefix("# ")
            Path(name).write_text(re.sub(r"127\.0\.0\.1:\d+", lambda found: addresses[found[0]], text))
        if "application" in names:
            post(names.pop("application"), names["scorer"])
    assert not running, "a command is left in the background"


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_and_make_targets_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists() and (not anchor or anchor in anchors(path)), (page.name, target, anchor)
        for name in re.findall(r"(?:`|^)make ([\w-]+)(?:`| +#| [A-Z]|$)", page.read_text(), re.MULTILINE):
            assert f"\n{name}:" in (ROOT / "Makefile").read_text(), (page.name, name)
        assert page.name == "README.md" or f"({page.relative_to(ROOT)})" in (ROOT / "README.md").read_text(), page.name


def test_the_api_page_is_that_of_the_docstrings():
    assert (ROOT / "docs/guide/api.md").read_text() == runpy.run_path(str(ROOT / "docs/api.py"))["page"](), (
        "run make api"
    )


@pytest.mark.parametrize("name", [name for name in fdadmm.__all__ if name.startswith(("Feature", "Block", "solve"))])
def test_a_docstring_names_every_parameter(name):
    public = getattr(fdadmm, name)
    assert set(inspect.signature(public).parameters) <= set(re.findall(r"\w+", public.__doc__))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks(path, monkeypatch):
    monkeypatch.setenv("FDADMM_TRIALS", "1")
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code"), "run make notebooks"
    assert path.stat().st_size < 400_000 and not re.search(r"[\s\"']/(home|tmp|usr|work|root)/", path.read_text())
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": path.parent}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)
