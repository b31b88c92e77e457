"""The losses under shares."""

from fdadmm import losses
from fdadmm._party.sealed.losses.base import Loss
from fdadmm._party.sealed.losses.cox import Cox
from fdadmm._party.sealed.losses.kinked import Hinge, Huber, OfErrors
from fdadmm._party.sealed.losses.smooth import Logistic, Squared, SquaredHinge, Tweedie

OFFERED: dict[type[losses.Loss], type[Loss]] = {
    losses.SquaredError: Squared,
    losses.SumSquares: Squared,
    losses.Huber: Huber,
    losses.AbsoluteError: OfErrors,
    losses.Quantile: OfErrors,
    losses.EpsilonInsensitive: OfErrors,
    losses.LogLoss: Logistic,
    losses.Hinge: Hinge,
    losses.SquaredHinge: SquaredHinge,
    losses.Poisson: Tweedie,
    losses.Gamma: Tweedie,
    losses.Tweedie: Tweedie,
    losses._Cox: Cox,
}
