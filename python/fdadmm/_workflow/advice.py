"""Says when the defaults mislead, and what to pass instead."""

from collections.abc import Iterator, Mapping

import numpy as np

from fdadmm._problem.checks import Floats
from fdadmm._problem.response import Response
from fdadmm._stats.inference import Errors
from fdadmm._workflow.settings import Settings

#: With the default alpha, at most this share of coefficients other than zero is nearly none.
_NEARLY_NONE = 0.25
#: The most different whole values that look like classes or counts.
_FEW_VALUES = 10
#: Beyond this ratio of the columns' spreads, a penalty falls unevenly.
_UNEVEN = 10


def on_zeros(settings: Settings, alpha: float, nonzero: float, count: float, rows: int) -> Iterator[str]:
    if alpha and (not nonzero or ("alpha" in settings.defaulted and nonzero <= _NEARLY_NONE * min(count, rows))):
        share = f"all but {nonzero:,.0f} of the" if nonzero else "all"
        remedy = (
            "no column helps on the held-out folds" if settings.alpha == "cv" else "pass --alpha cv, or a smaller one"
        )
        yield (f"{share} {count:,.0f} coefficients are zero at alpha {alpha:g}: {remedy}")


def on_target(settings: Settings, name: str, y: Floats) -> Iterator[str]:
    if (
        not {"task", "loss"} <= settings.defaulted
        or settings.task != "regression"
        or len(np.unique(y[:1000])) > _FEW_VALUES
    ):
        return
    values = np.unique(y)
    if len(values) == 2 or (2 < len(values) <= min(_FEW_VALUES, len(y) / 4) and not (values % 1).any()):
        counts = ", or --loss poisson if they are counts" * bool(len(values) > 2 and values[0] >= 0)
        yield (
            f"the target {name!r} has only {len(values)} different values, and was fitted as a regression: pass "
            f"--task classification if they are classes{counts}"
        )


def on_scales(spreads: Mapping[tuple[str, str], float], beside_others: bool) -> Iterator[str]:
    """`spreads` are the penalized numeric columns', by agent and name. Any other columns count as scaled."""
    own = {name: spread for name, spread in spreads.items() if spread > 0}
    compared = [*own.values(), *[1.0] * beside_others]
    if own and max(compared) > _UNEVEN * min(compared):
        ends = dict.fromkeys([min(own, key=own.__getitem__), max(own, key=own.__getitem__)])
        shown = " and ".join(f"{own[name]:.3g} in {name[1]!r} of {name[0]}" for name in ends)
        yield (f"the columns are not scaled (standard deviation {shown}), so the penalty is uneven: pass --standardize")


def on_errors(settings: Settings, truth: Response, repeats: bool, found: Errors | None, rows: int) -> Iterator[str]:
    """`repeats` is whether a person has several rows. Away from the label holder, `truth` has no weights."""
    variance = settings.variance
    if found is None:
        idle = {"--sampling-weights": variance.sampling_weights, "--cluster": variance.cluster and not settings.splits}
        if not (settings.has_own_model and settings.holds_out):
            yield from (f"{flag} has no effect here without --inference" for flag, holds in idle.items() if holds)
        elif not variance.cluster:  # the interval of the lift is one too
            doubts = variance.doubts(settings.parsed_loss(), truth.weights, None, None, rows)
            yield from (message.format(remedy) for message, remedy, _ in doubts if not truth.follow_up)
        return
    for message, remedy, _ in variance.doubts(
        settings.parsed_loss(), truth.weights, found.clusters, found.pearson, rows
    ):
        yield message.format(remedy)
    if repeats and not variance.cluster:
        yield (
            "an id has several rows, but the standard errors take each row as independent, and are then mostly too "
            "small: give --cluster with the id's column"
        )
