"""An estimate of a sealed fit's bytes, from the operations' own and the usual numbers of steps."""

from fdadmm import losses
from fdadmm._party.sealed import grid
from fdadmm._workflow.settings import Settings

#: For the work on one row in one step: the numbers that are masked, and the bytes that the helper deals.
_BY_ROW = {"log_loss": (16, 2400), "squared_hinge": (16, 600), "cox": (60, 4000), "tweedie": (44, 1800)}
_BY_ROW |= {"poisson": (22, 900), "gamma": (22, 900)}
_KINKED = (65, 5300)


def estimate(settings: Settings, rows: int, columns: int, parties: int, problems: int) -> float:
    """Over all links. `columns` are those of all parties."""
    loss, mask = settings.parsed_loss(), 16 * (parties - 1) * (parties if parties <= 3 else 2)
    has_kinks = loss._kinked or isinstance(loss, losses.Huber)
    is_sparse = settings.weighted_terms() - {"l2"} or any(
        "box" in own or "non_neg" in own for own in settings.penalty.values()
    )
    steps = 15 if has_kinks or is_sparse else 1 if loss._power == 0 else 4
    table, step = 16 * rows * columns * (parties - 1), 50.0 * columns**2 * (2 * mask + 24)
    if loss._power != 0:
        masked, dealt = _KINKED if has_kinks else _BY_ROW[loss._name]
        cell = mask + 16 + (8 * mask + 128 * parties) * (settings.task == "survival")
        table, step = 2 * table, step + rows * (masked * mask + dealt + columns * cell)
    folds = settings.folds * (settings.alpha == "cv")
    return (1 + folds) * table + problems * step * (steps + (loss._power == 0) + folds * grid.COUNT * 0.6 * steps)
