"""The model that is to be fitted, whether keywords or `network.toml` state it."""

from dataclasses import dataclass
from typing import Any

from fdadmm import losses, penalties
from fdadmm._workflow import recipes
from fdadmm._workflow.stored import Task


@dataclass(frozen=True)
class Settings:
    task: Task
    loss: str
    #: By agent.
    penalty: dict[str, str]
    alpha: float
    l1_ratio: float
    fit_intercept: bool
    class_weight: Any = None

    def __post_init__(self) -> None:
        recipes.require_suitable(self.parsed_loss(), self.task)
        for agent in self.penalty:
            self.parsed_penalty(agent)

    @property
    def classifying(self) -> bool:
        return self.task == "classification"

    def parsed_loss(self) -> losses.Loss:
        return recipes.parse_loss(self.loss)

    def parsed_penalty(self, agent: str) -> penalties.Penalty:
        return recipes.parse_penalty(self.penalty[agent], self.l1_ratio)
