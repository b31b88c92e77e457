"""Pickled estimators of every release: the version of their state, and the modules that older ones name."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: What version 2 lacks, the classes give as defaults.
FORMAT = 3

_MOVED = {
    f"fdadmm.{old}": f"fdadmm.{new}"
    for old, new in {
        "_classifier": "_estimators.classifier",
        "_cv": "_estimators.cv",
        "_files.model": "_workflow.model",
        "_files.stored": "_workflow.stored",
        "_graph": "_problem.graph",
        "_partition": "_problem.partition",
        "_regressor": "_estimators.regressor",
        "_results": "_engine.results",
        "_solve": "_engine.solve",
    }.items()
}


def stamped(state: dict[str, Any]) -> dict[str, Any]:
    return state | {"_format": FORMAT}


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    if state["_format"] > FORMAT:
        raise ValueError(f"this estimator was pickled in format {state['_format']} by a newer fdadmm: upgrade")
    if state["_format"] < 2:
        state = state | {"solver": "auto"} | ({"solver_": "admm"} if "n_iter_" in state else {})
        state |= {"l1_ratio_": state["l1_ratio"]} if "alpha_" in state else {}
    return {name: value for name, value in state.items() if name != "_format"}


class _Forwarder:
    """Answers the import of a module's former name with the module."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])


def forward_moved_modules() -> None:
    sys.meta_path.append(_Forwarder())
