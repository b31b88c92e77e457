"""What the sealed mode refuses, before any data is read."""

from fdadmm import losses
from fdadmm._party.sealed.losses import OFFERED
from fdadmm._party.sealed.task import MOST_PARTIES
from fdadmm._workflow.settings import Settings


def require_offered(settings: Settings, parties: int, asks_for_admm: bool) -> None:
    loss = settings.parsed_loss()
    instead = "log_loss, which fits each class against the rest" if isinstance(loss, losses.Multinomial) else ""
    obstacles = {
        f"the loss {settings.loss!r}: use {instead or 'squared_error, huber or a quantile'}": type(loss) not in OFFERED,
        "the penalty max_norm: use group_lasso, or bounds": any(
            "max_norm" in own.lower() for own in settings.penalty.values()
        ),
        "robust standard errors for Cox's loss: use inference = true": settings.robust and settings.task == "survival",
        "ADMM: leave solver, rho, bcd_iter and accelerate out": asks_for_admm,
        f"more than {MOST_PARTIES} parties: merge some, or use confidential = true": parties > MOST_PARTIES,
    }
    if refused := [what for what, holds in obstacles.items() if holds]:
        raise ValueError(f"the sealed mode does not offer {'; nor '.join(refused)}")
