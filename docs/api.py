"""Writes guide/api.md from the signatures and docstrings of all public names."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import fdadmm

PAGE = Path(__file__).parent / "guide" / "api.md"
OPENING = """# API

Every public name, with its docstring as `help` shows it. The estimators also have scikit-learn's usual methods, such as
`get_params`. For the command line, run `fdadmm --help`. `make api` writes this page.
"""


def signature(name: str, thing: Any) -> str:
    """Without annotations, whose text differs between Python's versions."""
    try:
        parameters = [own for own in inspect.signature(thing).parameters.values() if own.name not in ("self", "cls")]
    except ValueError:
        return name
    return f"{name}{inspect.Signature([own.replace(annotation=own.empty) for own in parameters])}"


def prose(thing: Any) -> str:
    """NumPy's style as Markdown: each section becomes a list, and an example a block."""
    text = re.sub(r":\w+:`~?([^`]+)`", r"`\1`", inspect.getdoc(thing) or "").replace("``", "`")
    opening, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", text, flags=re.MULTILINE)
    parts = [opening.strip()]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body.strip()}\n```")
            continue
        items = []
        for head, details in re.findall(r"^(\S.*)\n?((?:[ \t]+.*\n?)*)", body, re.MULTILINE):
            names, _, kind = head.partition(" : ")
            label = names if title == "Returns" else f"`{names}`"
            items.append(f"- {label}{f' ({kind})' * bool(kind)}{': ' * bool(details)}{' '.join(details.split())}")
        parts.append(f"{title}:\n\n" + "\n".join(items))
    return "\n\n".join(parts)


def members(kind: type, shown: dict[Any, str], owner: str) -> Iterator[str]:
    """The methods and properties that fdadmm itself documents. One that several classes share is shown once."""
    shared = []
    for name, member in inspect.getmembers(kind):
        function = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
        is_own = inspect.isfunction(function) and function.__module__.startswith("fdadmm")
        if name.startswith("_") or not (is_own and function.__doc__):
            continue
        if shown.setdefault(function, owner) != owner:
            shared.append(f"`{name}` as in `{shown[function]}`")
        else:
            yield f"#### `{name if isinstance(member, property) else signature(name, member)}`\n\n{prose(member)}"
    if shared:
        yield f"It also has {', '.join(shared)}."


def entries(module: ModuleType, shown: dict[Any, str]) -> Iterator[str]:
    yield f"## {module.__name__}\n\n{prose(module)}"
    for name in module.__all__:
        if callable(thing := getattr(module, name)):
            whole = f"{module.__name__}.{name}"
            yield f"### {whole}\n\n`{signature(name, thing)}`\n\n{prose(thing)}"
            yield from members(thing, shown, whole) if inspect.isclass(thing) else ()


def page() -> str:
    found = (getattr(fdadmm, name) for name in dir(fdadmm) if not name.startswith("_"))
    shown: dict[Any, str] = {}
    modules = [fdadmm, *filter(inspect.ismodule, found)]
    return "\n".join([OPENING, *(f"{entry}\n" for module in modules for entry in entries(module, shown))])


if __name__ == "__main__":
    PAGE.write_text(page())
