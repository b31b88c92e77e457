"""Losses. Below, ``e`` is the prediction minus the target, and ``m`` the prediction times a label of -1 or 1.

Wherever a loss is asked for, you may give its name, one of these objects, or a convex function of your own: see
:class:`Custom`.
"""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from fdadmm import _core
from fdadmm._problem.checks import Floats, listing, number
from fdadmm._problem.custom import pointwise
from fdadmm._problem.custom.specs import loss_spec
from fdadmm._problem.response import Response
from fdadmm._problem.term import Function, Own

if TYPE_CHECKING:
    from fdadmm._core import _Spec

__all__ = [
    "AbsoluteError",
    "Custom",
    "EpsilonInsensitive",
    "Equality",
    "Gamma",
    "Hinge",
    "Huber",
    "LogLoss",
    "Loss",
    "MaxError",
    "Multinomial",
    "NegativeBinomial",
    "Pointwise",
    "Poisson",
    "Quantile",
    "RootMeanSquare",
    "SquaredError",
    "SquaredHinge",
    "SumSquares",
    "Tweedie",
]


class Loss(Function):
    """The base of all losses."""

    _name: ClassVar[str]
    #: Its predictor is the logarithm of a mean, or of a class's odds.
    _log_link: ClassVar[bool] = False
    _has_probabilities: ClassVar[bool] = False
    #: It is a user's function, whose kinks are not known.
    _is_own: ClassVar[bool] = False

    @property
    def _facts(self) -> tuple[bool, bool, bool]:
        """The core states them. They are the same at all parameters, so those of the class's defaults serve."""
        return _facts_of(self._name)

    @property
    def _kinked(self) -> bool:
        return self._facts[0]

    @property
    def _summed(self) -> bool:
        """Whether it is a sum over the rows, which the estimators turn into a mean."""
        return self._facts[1]

    @property
    def _of_margins(self) -> bool:
        return self._facts[2]

    @property
    def _power(self) -> float | None:
        """If it is half a Tweedie deviance: the power of the mean that the variance goes with."""
        return None

    @property
    def _is_deviance(self) -> bool:
        """Whether it is half a deviance under the log link."""
        return bool(self._power)

    @property
    def _estimates_dispersion(self) -> bool:
        return False

    @property
    def _of_classes(self) -> bool:
        return self._of_margins or self._has_probabilities

    def _parameters(self) -> dict[str, float]:
        return {}

    def _canonical(self) -> "Loss":
        """The loss that is fitted, which at some parameters is one of another class."""
        return self

    def _check(self, target: Floats) -> None:
        if self._of_margins and not (np.abs(target) == 1).all():
            raise ValueError(f"the loss {self._name!r} needs labels of -1 and 1: use FeaturePartitionedClassifier")

    def _named(self, scores: int = 1) -> "_Spec":
        return self._name, self._parameters() | ({"classes": scores} if scores > 1 else {})

    def _posed(self, response: Response) -> "_Spec":
        """For a response that has been checked, or that lacks the labels."""
        return self._named(response.scores)

    def _spec(self, response: Response, classifying: bool = False) -> "_Spec":
        if self._of_classes and not (classifying or self._of_margins):
            raise ValueError(f"the loss {self._name!r} needs classes: use FeaturePartitionedClassifier")
        self._check(response.target)
        return self._posed(response)

    def _total(self, linear: Floats, response: Response, classifying: bool = False) -> float:
        """`linear` has the offset in it."""
        return _core.loss_value(self._posed(response), np.ascontiguousarray(linear), response.target, response.weights)

    def _mean(self, linear: Floats) -> Floats:
        """Turn the linear predictor into the prediction."""
        return np.exp(linear) if self._log_link else linear


class SquaredError(Loss):
    """``e**2 / 2``, by name ``"squared_error"``."""

    _name, _power = "squared_error", 0


class SumSquares(Loss):
    """``e**2``, by name ``"sum_squares"``."""

    _name, _power = "sum_squares", 0


class AbsoluteError(Loss):
    """``abs(e)``, by name ``"absolute_error"``."""

    _name = "absolute_error"


class Quantile(Loss):
    """The pinball loss ``max((1 - quantile) * e, -quantile * e)``, by name ``"quantile"``.

    Parameters
    ----------
    quantile : float, default=0.5
        Strictly between 0 and 1.
    """

    _name = "quantile"

    def __init__(self, quantile: float = 0.5) -> None:
        self.quantile = quantile

    def _parameters(self) -> dict[str, float]:
        return {"quantile": number("quantile", self.quantile, 0, 1, strict=True)}


class Huber(Loss):
    """``e**2 / 2`` up to ``delta``, and ``delta * (abs(e) - delta / 2)`` beyond; by name ``"huber"``.

    Parameters
    ----------
    delta : float, default=1.35
        In the units of the target.
    """

    _name = "huber"

    def __init__(self, delta: float = 1.35) -> None:
        self.delta = delta

    def _parameters(self) -> dict[str, float]:
        return {"delta": number("delta", self.delta, strict=True)}


class EpsilonInsensitive(Loss):
    """``max(abs(e) - epsilon, 0)``, by name ``"epsilon_insensitive"``.

    Parameters
    ----------
    epsilon : float, default=0.1
        In the units of the target.
    """

    _name = "epsilon_insensitive"

    def __init__(self, epsilon: float = 0.1) -> None:
        self.epsilon = epsilon

    def _parameters(self) -> dict[str, float]:
        return {"epsilon": number("epsilon", self.epsilon)}


class Poisson(Loss):
    """``exp(p) - y * p`` for the linear predictor ``p``, by name ``"poisson"``. ``predict`` returns ``exp(p)``."""

    _name, _log_link, _power = "poisson", True, 1

    def _check(self, target: Floats) -> None:
        _require_counts("Poisson", target)


class NegativeBinomial(Loss):
    """Half the negative binomial deviance of ``exp(p)``, by name ``"negative_binomial"``, for overdispersed counts.

    ``predict`` returns the mean ``exp(p)``, and the variance is ``mean + dispersion * mean**2``.

    Parameters
    ----------
    dispersion : float or None, default=None
        None estimates it by maximum likelihood, into the model's ``dispersion_``. 0 is :class:`Poisson`. It is
        statsmodels' ``alpha``, glum's ``theta``, and the reciprocal of ``theta`` in R's ``glm.nb``.
    """

    _name, _log_link, _is_deviance = "negative_binomial", True, True

    def __init__(self, dispersion: float | None = None) -> None:
        self.dispersion = dispersion

    @property
    def _estimates_dispersion(self) -> bool:
        return self.dispersion is None

    @property
    def _dispersion(self) -> float:
        """Until it is estimated, any will do."""
        return 1.0 if self.dispersion is None else number("dispersion", self.dispersion)

    def _canonical(self) -> Loss:
        return self if self._dispersion else Poisson()

    def _parameters(self) -> dict[str, float]:
        return {"dispersion": self._dispersion, "is_estimated": self._estimates_dispersion}

    def _check(self, target: Floats) -> None:
        _require_counts("negative binomial", target)


class Gamma(Loss):
    """Half the Gamma deviance of ``exp(p)``, by name ``"gamma"``, for y > 0. ``predict`` returns ``exp(p)``."""

    _name, _log_link, _power = "gamma", True, 2

    def _check(self, target: Floats) -> None:
        if (target <= 0).any():
            raise ValueError(
                f"the Gamma loss needs targets above 0, but y is {target.min():g} in row {np.argmin(target)}. "
                "The Tweedie loss allows zeros"
            )


class Tweedie(Loss):
    """Half the Tweedie deviance of ``exp(p)``, by name ``"tweedie"``. ``predict`` returns ``exp(p)``.

    Parameters
    ----------
    power : float, default=1.5
        From 1, which is :class:`Poisson`, to 2, which is :class:`Gamma`. As in scikit-learn, 0 is
        :class:`SquaredError`, which predicts ``p`` itself.
    """

    _name, _log_link = "tweedie", True

    def __init__(self, power: float = 1.5) -> None:
        self.power = power

    @property
    def _power(self) -> float:
        try:
            return number("power", self.power, *((0, 0) if self.power == 0 else (1, 2)))
        except ValueError:
            raise ValueError(f"power must be 0, or a number from 1 to 2; got {self.power!r}") from None

    def _canonical(self) -> Loss:
        named: dict[float, Loss] = {0: SquaredError(), 1: Poisson(), 2: Gamma()}
        return named.get(self._power, self)

    def _parameters(self) -> dict[str, float]:
        return {"power": self._power}

    def _check(self, target: Floats) -> None:
        _require_counts("Tweedie", target)


def _require_counts(name: str, target: Floats) -> None:
    if (target < 0).any():
        raise ValueError(f"the {name} loss needs counts or amounts, but y is negative in row {np.argmax(target < 0)}")
    if not target.any():
        raise ValueError(f"the {name} loss is unbounded when y is zero in every row")


class RootMeanSquare(Loss):
    """``sqrt(mean(e**2))`` of the whole vector, by name ``"root_mean_square"``: the square-root lasso's loss."""

    _name = "root_mean_square"


class MaxError(Loss):
    """``max(abs(e))`` over the rows that have weight, by name ``"max_error"``."""

    _name = "max_error"


class Equality(Loss):
    """0 where the predictions equal the target and infinite elsewhere, by name ``"equality"``: basis pursuit."""

    _name = "equality"


class LogLoss(Loss):
    """``log(1 + exp(-m))``, by name ``"log_loss"``."""

    _name, _has_probabilities = "log_loss", True


class Multinomial(Loss):
    """The cross-entropy of the softmax, by name ``"multinomial"``, with one row of ``coef_`` for each class."""

    _name, _log_link, _has_probabilities = "multinomial", True, True

    def _total(self, linear: Floats, response: Response, classifying: bool = False) -> float:
        """`linear` has all rows for one class, and then for the next."""
        target, weights = response.target, response.weights
        scores = linear.reshape(-1, len(target))
        own = np.logaddexp.reduce(scores) - scores[target.astype(np.intp), np.arange(len(target))]
        return float(own.sum() if weights is None else own @ weights)


class Hinge(Loss):
    """``max(1 - m, 0)``, by name ``"hinge"``."""

    _name = "hinge"


class SquaredHinge(Loss):
    """``max(1 - m, 0)**2``, by name ``"squared_hinge"``."""

    _name = "squared_hinge"


class _Cox(Loss):
    """The negative logarithm of the partial likelihood. Its target is the event, and it needs the rows' follow-up."""

    _name, _log_link = "cox", True

    def __init__(self, ties: str = "efron") -> None:
        self.ties = ties

    def _parameters(self) -> dict[str, float]:
        if not (isinstance(self.ties, str) and self.ties in ("efron", "breslow")):
            raise ValueError(f"ties must be 'efron' or 'breslow'; got {self.ties!r}")
        return {"efron": self.ties == "efron"}

    def _posed(self, response: Response) -> "_Spec":
        name, given = self._named()
        return name, {"sets": response.risk_sets(given["efron"])} if response.follow_up else given

    def _spec(self, response: Response, classifying: bool = False) -> "_Spec":
        if response.follow_up is None:
            raise ValueError("the loss 'cox' needs times and events: use FeaturePartitionedCox")
        return self._posed(response)

    def _mean(self, linear: Floats) -> Floats:
        return linear


_BY_NAME: dict[str, Callable[[], Loss]] = {kind._name: kind for kind in Loss.__subclasses__()}


@cache
def _facts_of(name: str) -> tuple[bool, bool, bool]:
    return _core.loss_facts(_BY_NAME[name]()._named(3 if name == Multinomial._name else 1))


class Custom(Own, Loss):
    """A convex loss of your own. It is given the vector of ``e`` in a regressor, and of ``m`` in a classifier.

    A bare callable, or an object with ``__call__`` and ``prox``, is wrapped in this for you.

    Parameters
    ----------
    value : callable
        Returns one value per entry, or their total. It may return infinity outside its domain.
    prox : callable, default=None
        ``prox(v, step)`` returns the ``z`` that minimizes ``step * total(z) + sum((z - v)**2) / 2``. Only a loss that
        is not a sum over the rows needs it.
    subgradient : callable, default=None
        Returns a subgradient, which spares finite differences in a loss that differs from row to row.
    """

    _facts, _is_own = (False, True, False), True

    def _spec(self, response: Response, classifying: bool = False) -> "_Spec":
        target = response.target if classifying or response.offset is None else response.target - response.offset
        return loss_spec(self._on("loss", len(target)), target, response.weights, classifying)

    def _total(self, linear: Floats, response: Response, classifying: bool = False) -> float:
        target, weights = response.target, response.weights
        function, at = self._on("loss", len(target)), linear * target if classifying else linear - target
        if weights is None:
            return float(function.call(at).sum())
        scale = float(np.abs(at).mean()) or 1.0
        entrywise = function.find_entrywise(scale) or function.find_uniform(scale)
        if entrywise is None:
            return float(function.call(at).sum() * weights.mean())
        return float(weights[weights > 0] @ entrywise(at)[weights > 0])


class Pointwise(Loss):
    """A convex loss of your own, of a row's target and its prediction.

    Parameters
    ----------
    function : callable
        ``function(y, prediction)`` takes two arrays and returns each row's loss, or infinity outside its domain. The
        prediction is the linear predictor with its offset, which ``predict`` returns. A classifier's y is -1 or 1.

    Examples
    --------
    >>> poisson = Pointwise(lambda y, prediction: np.exp(prediction) - y * prediction)
    """

    _facts, _is_own = (False, True, False), True

    def __init__(self, function: Callable[[Floats, Floats], Any]) -> None:
        self.function = function

    def _spec(self, response: Response, classifying: bool = False) -> "_Spec":
        return pointwise.pointwise_spec(self.function, response.target, response.weights, response.offset)

    def _total(self, linear: Floats, response: Response, classifying: bool = False) -> float:
        found, weights = pointwise.values(self.function, response.target, linear), response.weights
        return float(found.sum() if weights is None else weights[weights > 0] @ found[weights > 0])


def _resolve(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss._canonical()
    if isinstance(loss, str) and loss in _BY_NAME:
        return _BY_NAME[loss]()
    if callable(loss):
        return Custom._wrap("loss", loss)
    raise ValueError(f"unknown loss {loss!r}; choose from {listing(_BY_NAME, 20)}, or give a loss object or a function")
