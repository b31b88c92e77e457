"""What the estimators have in common."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from fdadmm import losses, penalties
from fdadmm._engine import process
from fdadmm._engine.convergence import warn_unless_converged
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.results import make_history, solutions
from fdadmm._estimators import pickles
from fdadmm._problem import checks
from fdadmm._problem.blocks import Blocks, as_matrix, column_names, is_dict
from fdadmm._problem.checks import Floats
from fdadmm._problem.named_blocks import unwrapped
from fdadmm._problem.partition import Layout, read_partition

if TYPE_CHECKING:
    from fdadmm._core import _Outcome

#: One of the problems of a fit: its target and its rows' weights.
Target = tuple[Floats, Floats | None]

_Result = TypeVar("_Result")

SHARED_PARAMETERS = """
    l1_ratio : float, default=0.5
        The L1 share of the penalty named ``"elasticnet"``.
    partition : None, int, list or dict, default=None
        Who holds which columns: up to 4 even blocks; that many even blocks; or for each agent its columns, as indices,
        a slice or names. A dict names the agents. Leave it at None when ``X`` is a dict of blocks.
    graph : str, edge list, adjacency matrix, NetworkX graph or Graph, default="complete"
        Who talks to whom: ``"complete"``, ``"ring"``, ``"line"``, ``"star"``, ``"random"``, or the links themselves.
    label_holder : agent or None, default=None
        The one agent that has ``y``. With None, every agent has it.
    fit_intercept : bool, default=True
        Fit an intercept, which is not penalized.
    solver : "auto", "admm" or "newton", default="auto"
        ``"auto"`` is Newton's method, which needs far fewer rounds. It is ADMM for the squared loss in one process, if
        one of the next three parameters is given, and where Newton's method does not apply.
    rho : float or "auto", default="auto"
        ADMM's pull between neighbours, on the scale of the summed loss.
    bcd_iter : int or "auto", default="auto"
        ADMM's sweeps of block coordinate descent a round. ``"auto"`` takes a step that needs no inner loop.
    accelerate : bool, default=True
        Let ADMM extrapolate from past rounds.
    tol : float, default=1e-5
        The relative residual at which to stop. 0 runs exactly ``max_iter`` rounds.
    max_iter : int, default=50000
        The most rounds.
    warm_start : bool, default=False
        Start from the last fit.
    precompute : bool or "auto", default="auto"
        For a squared loss on tall data, run ADMM's rounds on a triangular factor of the pooled columns.
    n_jobs : int or None, default=None
        The number of threads: None is 1, and -1 is all. The result does not depend on it.
    verbose : int, default=0
        Show a progress bar.
    callback : callable or None, default=None
        Called with a :class:`Round` after each round. It stops the fit by returning True.
    random_state : int, RandomState or None, default=None
        Draws the ``"random"`` graph.
""".strip()

SHARED_ATTRIBUTES = """
    coef_blocks_ : dict
        Each agent's part of ``coef_``, by name. Unnamed agents are 0, 1, ...
    solver_ : "admm" or "newton"
        The solver that ran.
    n_iter_ : int
        The rounds, each of which is one exchange of vectors.
    converged_ : bool
        Whether the tolerance was reached.
    history_ : History
        The residuals, rho and bytes of each round.
    graph_ : Graph
        The graph that was used.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set if the columns had names.
""".strip()


class Estimator(BaseEstimator):
    """Reads the data and the parameters, runs the fits and keeps their outcome."""

    loss: Any
    penalty: Any
    l1_ratio: float
    partition: Any
    fit_intercept: bool
    warm_start: bool
    coef_: Floats
    intercept_: Any
    _layout: Layout
    _classifies = False
    _in_process = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__doc__:
            cls.__doc__ = cls.__doc__.replace("{parameters}", SHARED_PARAMETERS).replace(
                "{attributes}", SHARED_ATTRIBUTES
            )

    def _keep(self, parameters: dict[str, Any]) -> None:
        """Store a constructor's arguments as they are."""
        for name, value in parameters.items():
            if name not in ("self", "__class__"):
                setattr(self, name, value)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __getstate__(self) -> dict[str, Any]:
        return pickles.stamped(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(pickles.migrated(state))

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Blocks, Any]:
        """Return the blocks and `y` as a vector of any type."""
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        if np.ma.is_masked(y):
            raise ValueError("y has masked (missing) values: drop those rows")
        if is_dict(X := unwrapped(X)) and self.partition is not None:
            raise ValueError("X is a dict of blocks, which is a partition already: leave partition at None")
        blocks, y = self._read_blocks(X, y, sample_weight), np.asarray(y)
        return blocks, y if y.ndim == 1 and y.dtype.kind in "biuf" else column_or_1d(y, warn=True)

    def _read_blocks(self, X: Any, y: Any, sample_weight: Any) -> Blocks:
        if not is_dict(X):
            matrix = as_matrix(X, "X", self)
            return Blocks.cut(matrix, read_partition(self.partition, matrix.shape[1], column_names(X)))
        return Blocks.from_mapping(X, y, sample_weight)

    def _targets(self, y: Any, weights: Floats | None, rows: int) -> list[Target]:
        raise NotImplementedError

    def _set_model(self, coefficients: Floats, intercepts: Floats) -> None:
        """Keep one row of coefficients and one intercept for each target."""
        raise NotImplementedError

    def _problems(self, layout: Layout, targets: Sequence[Target], alphas: Any) -> list[Problem]:
        terms = penalties._resolve(self.penalty, layout, checks.number("l1_ratio", self.l1_ratio, 0, 1))
        stages, intercept = [terms(alpha) for alpha in alphas], checks.flag("fit_intercept", self.fit_intercept)
        loss = losses._resolve(self.loss)
        return [
            Problem(target, weights, loss._spec(target, weights, self._classifies), stages, True, intercept, alphas)
            for target, weights in targets
        ]

    def _run(self, blocks: Blocks, problems: list[Problem], options: Options, starts: list[Any]) -> "list[_Outcome]":
        pairs = zip(problems, starts, strict=True)
        return [process.run(blocks, each, options, warm=warm, keep=self.warm_start)[-1] for each, warm in pairs]

    def _fit(self, blocks: Blocks, targets: Sequence[Target], alpha: float) -> tuple[Floats, Floats]:
        """Fit each target, and return one row of coefficients and one intercept for each."""
        layout = blocks.layout
        options = Options.read(layout, vars(self))
        problems = self._problems(layout, targets, [checks.number("alpha", alpha)])
        options, loss = options.settled(layout, problems[0], in_process=self._in_process), problems[0].loss[0]
        starts = self._starts(layout, len(targets), loss)
        outcomes = self._run(blocks, problems, options, starts)
        warn_unless_converged(outcomes, options)
        self._resume = loss, options.graph, [(outcome["steps"], outcome["dual"]) for outcome in outcomes]
        self._record(layout, options, outcomes)
        return solutions(layout, outcomes)

    def _record(self, layout: Layout, options: Options, outcomes: "Sequence[_Outcome]") -> None:
        """Set the fitted attributes, apart from the model itself."""
        self._layout, self.graph_, self.n_features_in_ = layout, options.graph, layout.width
        self._name_features(layout)
        self.solver_ = options.solver
        self.n_iter_ = sum(outcome["n_iter"] for outcome in outcomes)
        self.converged_ = all(outcome["status"] == "converged" for outcome in outcomes)
        histories = [outcome["history"] for outcome in outcomes]
        self.history_ = make_history({key: np.concatenate([each[key] for each in histories]) for key in histories[0]})

    def _starts(self, layout: Layout, count: int, loss: str) -> list[Any]:
        if not (checks.flag("warm_start", self.warm_start) and hasattr(self, "coef_")):
            return [None] * count
        coefficients = np.atleast_2d(np.asarray(self.coef_, dtype=np.float64))
        if coefficients.shape != (count, layout.width):
            raise ValueError(
                f"warm_start needs the features and classes of the last fit: coef_ has shape {coefficients.shape}, "
                f"and this fit needs {(count, layout.width)}"
            )
        old_loss, old_graph, states = getattr(self, "_resume", (None, None, []))
        if old_loss != loss or old_graph is None or old_graph.agents != layout.agents:
            states = [(None, None)] * count
        intercepts = np.broadcast_to(getattr(self, "intercept_", 0.0), count)
        return [
            (layout.split(x), float(b), *state) for x, b, state in zip(coefficients, intercepts, states, strict=True)
        ]

    def _name_features(self, layout: Layout) -> None:
        names = np.full(layout.width, None, dtype=object)
        for columns, own in zip(layout.columns, layout.features, strict=True):
            if own and all(isinstance(name, str) for name in own):
                names[columns] = own
        if None not in names:
            self.feature_names_in_ = names
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    @property
    def coef_blocks_(self) -> dict[Any, Floats]:
        check_is_fitted(self)
        return dict(zip(self._layout.agents, self._layout.split(self.coef_), strict=True))

    def _predicted(self, X: Any, finish: Callable[[Floats], _Result]) -> _Result:
        """Return ``finish(X @ coef_.T + intercept_)``, where `finish` treats each row by itself."""
        check_is_fitted(self)
        if is_dict(X := unwrapped(X)):
            blocks = Blocks.from_mapping(X).matching(self._layout)
        else:
            matrix = as_matrix(X, "X", self)
            validate_data(self, X if column_names(X) else matrix, reset=False, skip_check_array=True)
            blocks = Blocks.cut(matrix, self._layout)
        blocks.require_finite()
        return finish(np.asarray(blocks.product(self.coef_) + self.intercept_))
