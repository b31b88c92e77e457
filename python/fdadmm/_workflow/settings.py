"""The model that is to be fitted, whether keywords or `network.toml` state it."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fdadmm import losses, penalties
from fdadmm._engine.options import TOL
from fdadmm._problem import checks
from fdadmm._problem.partition import Layout
from fdadmm._stats.inference import require_free
from fdadmm._stats.variance import Variance
from fdadmm._workflow import recipes
from fdadmm._workflow.stored import Task

if TYPE_CHECKING:
    from fdadmm._core import _Spec

FOLDS = 5
#: The estimators' defaults.
_USUAL: dict[str, dict[str, Any]] = {
    "classification": {"loss": "log_loss", "penalty": "l2", "alpha": 1e-3},
    "regression": {"loss": "squared_error", "penalty": "elasticnet", "alpha": 1.0},
    "survival": {"loss": "cox", "penalty": "l2", "alpha": 1e-3},
}


def task_of(task: Task | None, loss: str | None) -> Task | None:
    """The one that is given, or else that the loss implies. Cox's loss is a regression too."""
    parsed = None if loss is None else recipes.parse_loss(loss)
    if isinstance(parsed, losses._Cox) and task != "classification":
        return "survival"
    return task or ("classification" if parsed and parsed._of_classes else None)


@dataclass(frozen=True)
class Settings:
    task: Task
    loss: str
    #: By agent.
    penalty: dict[str, str]
    alpha: float | Literal["cv"]
    l1_ratio: float
    #: Under Cox's loss it only centres the columns.
    fit_intercept: bool
    class_weight: Any
    folds: int
    test_size: float | None
    inference: bool
    #: Its `cluster` also keeps those whole in folds and in the held-out rows.
    variance: Variance
    #: Which of task, loss and alpha the user has left open.
    defaulted: frozenset[str]
    has_test_column: bool = False
    has_own_model: bool = False

    @classmethod
    def read(cls, task: Task, penalty: Mapping[str, str | None], given: Mapping[str, Any]) -> "Settings":
        """In `given`, None is the default."""
        own = _USUAL[task] | {name: value for name, value in given.items() if value is not None}
        alpha, robust = own["alpha"], checks.flag("--robust", own["robust"])
        if isinstance(alpha, str) and alpha != "cv":
            raise ValueError(f"--alpha must be a number or cv; got {alpha!r}")
        if "folds" in own and alpha != "cv":
            raise ValueError("--folds needs --alpha cv")
        settings = cls(
            task=task,
            loss=own["loss"],
            penalty={agent: text or _USUAL[task]["penalty"] for agent, text in penalty.items()},
            alpha="cv" if isinstance(alpha, str) else checks.number("alpha", alpha),
            l1_ratio=checks.number("l1_ratio", own["l1_ratio"], 0, 1),
            fit_intercept=checks.flag("fit_intercept", own["fit_intercept"]) or task == "survival",
            class_weight=own.get("class_weight"),
            folds=checks.count("--folds", own.get("folds", FOLDS), 2),
            test_size=checks.number("--test-size", own["test_size"], 0, 1, strict=True) if "test_size" in own else None,
            inference=checks.flag("--inference", own["inference"]) or robust,
            variance=Variance(robust, checks.flag("--sampling-weights", own["sampling_weights"]), own["cluster"]),
            defaulted=frozenset(name for name in ("task", "loss", "alpha") if given.get(name) is None),
        )
        settings._check()
        return settings

    @classmethod
    def of_no_model(cls, has_events: bool) -> "Settings":
        """Those of a description."""
        switches = dict.fromkeys(("robust", "inference", "sampling_weights", "cluster"), False)
        return cls.read(
            "survival" if has_events else "regression", {}, switches | {"l1_ratio": 0, "fit_intercept": True}
        )

    def _check(self) -> None:
        loss, parsed = self.parsed_loss(), list(map(self.parsed_penalty, self.penalty))
        if loss._of_classes and not self.classifying:
            raise ValueError(f"the loss {loss._name!r} is for classification, but the task is {self.task}")
        if isinstance(loss, losses._Cox) != (self.task == "survival"):
            raise ValueError(f"the loss {loss._name!r} does not go with the task {self.task}: leave --task out")
        if self.class_weight is not None and not self.classifying:
            raise ValueError(f"--class-weight is for classification, but the task is {self.task}")
        if self.inference:
            terms = [_terms_of_any_width(penalty, self.alpha) for penalty in parsed]
            require_free(loss, terms, "--penalty none")
            if self.class_weight is not None:
                raise ValueError("standard errors would mislead under class weights, which are no counts of rows")

    @property
    def classifying(self) -> bool:
        return self.task == "classification"

    @property
    def splits(self) -> bool:
        """Whether there are folds, or rows to hold out."""
        return self.holds_out or self.alpha == "cv"

    @property
    def holds_out(self) -> bool:
        return bool(self.test_size) or self.has_test_column

    def given_columns(self, roles: Container[str]) -> "Settings":
        """Check them against the label holder's columns that have a role."""
        if self.variance.sampling_weights and "weight" not in roles:
            raise ValueError("--sampling-weights describes the weights, and there are none: give --weight")
        if self.test_size and "test_column" in roles:
            raise ValueError("--test-column and --test-size both say which rows are held out: keep one")
        return replace(self, has_test_column="test_column" in roles)

    def with_dispersion(self, dispersion: float | None) -> "Settings":
        return self if dispersion is None else replace(self, loss=f"negative_binomial({dispersion!r})")

    @property
    def training_parts(self) -> int:
        return self.folds if self.alpha == "cv" else 1

    @property
    def tol(self) -> float:
        """A stored model is judged by its predictions, which settle later than the objective does."""
        return TOL if self.parsed_loss()._kinked else 1e-9 if self.inference else 1e-7

    def parsed_loss(self) -> losses.Loss:
        return recipes.parse_loss(self.loss)

    def parsed_penalty(self, agent: str) -> penalties.Penalty:
        return recipes.parse_penalty(self.penalty[agent], self.l1_ratio)

    def is_free(self, agent: str) -> bool:
        """Whether neither a penalty nor a bound acts on that agent's columns."""
        terms = _terms_of_any_width(self.parsed_penalty(agent), self.alpha)
        return not any(kind == "box" or np.any(given["weight"]) for kind, given in terms)

    def weighted_terms(self) -> set[str]:
        """The kinds of terms that alpha acts on, at any agent."""
        each = (_terms_of_any_width(self.parsed_penalty(agent), 1.0) for agent in self.penalty)
        return {kind for terms in each for kind, given in terms if np.any(given.get("weight", 0))}

    def stages(self, layout: Layout, alphas: Sequence[float]) -> "list[list[list[_Spec]]]":
        """For each alpha, each agent's terms. One that has no features has no penalty."""
        pairs = zip(layout.agents, layout.features, strict=True)
        own = [None if names == () else self.parsed_penalty(str(agent)) for agent, names in pairs]
        return list(map(penalties._resolve(own, layout, self.l1_ratio), alphas))


def _terms_of_any_width(penalty: penalties.Penalty, alpha: float | str) -> "list[_Spec]":
    """Before the columns are known. A penalty with a weight for each column counts as a ridge."""
    try:
        terms = penalties._resolve([penalty], Layout.side_by_side({0: 1}), 0.5)
    except ValueError:
        return [("l2", {"weight": 1.0})]
    return terms(1.0 if isinstance(alpha, str) else alpha)[0]
