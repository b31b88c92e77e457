"""One party's side of the workflow in the confidential mode.

Only the label holder learns the moments, and so only it fits. The others compute what it asks for, and are then given
their coefficients.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar, get_args

import numpy as np
from scipy import sparse

from fdadmm import _core, losses
from fdadmm._engine.options import Options
from fdadmm._engine.results import Path, Status, bare_outcome, solutions
from fdadmm._estimators.grid import alpha_grid
from fdadmm._estimators.limit import Limit
from fdadmm._estimators.start import Start
from fdadmm._files.rows import Table
from fdadmm._files.storage import note, require_none
from fdadmm._party.modes import effort, guards
from fdadmm._party.modes.descent import Descent, OutOfRange, for_stand_in, pull
from fdadmm._party.modes.group import PartyGroup
from fdadmm._party.modes.moments import Cancelling, Moments
from fdadmm._party.session import Session
from fdadmm._problem.checks import Floats, Indices, listing
from fdadmm._problem.partition import Layout
from fdadmm._stats import wald
from fdadmm._stats.inference import Errors
from fdadmm._workflow.dataset import Dataset, Features
from fdadmm._workflow.group import EPS, GRID, Design, Group, Inferred, Solution
from fdadmm._workflow.linking import Linked
from fdadmm._workflow.measures import empty_log_loss
from fdadmm._workflow.settings import Settings

if TYPE_CHECKING:
    from fdadmm._core import _Outcome

_Result = TypeVar("_Result")
_STATUSES: tuple[Status, ...] = get_args(Status)
#: What the label holder sends before a party's coefficients.
_DONE, _VALUE, _GRADIENT, _CANCELLING = 0.0, 1.0, 2.0, 3.0
#: The memory that the logistic loss needs for each row, beside the columns.
_WORDS_PER_ROW = 30


class _OnStandIn(Group):
    """The ordinary agents, at the label holder."""

    def __init__(self, options: Options) -> None:
        self._given = options

    def _options(self, design: Design, problem: Any) -> Options:
        return for_stand_in(self._given, design.blocks, problem)

    def _warn(self, path: Path, options: Options, problem: Any = None, blocks: Any = None) -> None:
        """All parties do that together."""


class ConfidentialGroup(PartyGroup):
    """No other party learns any row's class."""

    def __init__(self, session: Session, threads: int, bar: bool) -> None:
        super().__init__(session, threads, bar)
        config = session.config
        self._options_given, self._local = config.options, _OnStandIn(config.options)
        self._is_logistic = isinstance(config.settings.parsed_loss(), losses.LogLoss)
        self._holder = list(config.members).index(config.label_holder)
        #: The rows whose columns were exchanged first and last, and at the label holder their moments.
        self._first: tuple[Design, Any] | None = None
        self._last: tuple[Design, Any] | None = None
        self._guards = config.guards
        self._widths: list[int] = []
        #: At the label holder, the last path with all parties' coefficients.
        self._whole: Path = []

    def link(self, tables: Mapping[str, Table], whole: Sequence[Table], holder: str, keys: Sequence[str]) -> Linked:
        self._member, self._counted = self.session.member(), 0
        self._shares = _core.Confidential(self.session.node, self._member)
        return super().link(tables, whole, holder, keys)

    def finish(self) -> None:
        self._shares.finish()

    def guard(self, data: Dataset, train: Indices | None, folds: Indices, is_final: bool = True) -> Features:
        sets, name = guards.parts(folds, data.settings.alpha == "cv"), self.session.name
        self._guards = guards.strictest(self.gather(self.session.config.guards))
        self.doing("checking that no column could give rows away")
        learned = data.learn(train)[name]
        own, facing = guards.among(self, data, learned, train, sets, self._guards)
        if shortage := guards.too_few_rows(data, sets, facing.total, self._guards.min_count):
            raise _core.PartyError(shortage)
        self._require_unexposed(data, {name: own}, sets, facing)
        if is_final:
            guards.note_dropped(data.samples[name].table.source, learned, own)
        return {name: own}

    def draw_folds(self, data: Dataset) -> Indices:
        """The folds are balanced by class, so the guards run before they are drawn, and before they are sent."""
        self.guard(data, None, np.empty(0, np.intp), is_final=False)
        folds = data.draw_folds(self.session.secret) if self.holds_labels else np.zeros(len(data.ids), np.intp)
        if rare := data.rare_classes(folds):
            names = listing(rare.values())
            raise ValueError(f"--alpha cv needs two training rows of each class, and there is only one of {names}")
        self._require_unexposed(data, {}, guards.parts(folds, data.settings.alpha == "cv"), guards.Facing())
        return folds

    def relearn(self, data: Dataset, features: Features, rows: Indices) -> Features:
        """A gap has the same value in every fold, so that no difference of their sums isolates its row."""
        return {name: data.samples[name].rescale(own, data.standardize, rows) for name, own in features.items()}

    def _require_unexposed(self, data: Dataset, features: Features, sets: guards.Sets, facing: guards.Facing) -> None:
        self.doing("checking that no column could give rows away")
        require_none(list(guards.exposed_columns(data, features, sets, facing, self._guards)))
        self.session.meet()

    def _moments(self, design: Design, purpose: str = "Fitting") -> Any:
        """Exchange the masked columns, unless that was the last thing done, or the first."""
        if self._first and self._first[0] is design:
            if self._is_logistic:
                self._shares.recall()
            self._last = self._first
        if self._last and self._last[0] is design:
            return self._last[1]
        self._last = None
        self.doing("exchanging masked columns")
        if not self._widths:
            self._widths = [int(width[0]) for width in self.gather(len(design.blocks.layout.features[0] or ()))]
        self.session.tell(f"{purpose} {len(design.ids):,} rows, confidentially")
        block, count = design.blocks.matrices[0][:, : self._widths[self.index]], len(design.responses)
        own = [block.toarray() if sparse.issparse(block) else block]
        own += [response.target[:, None] for response in design.responses if self.holds_labels]
        widths = [width + count * (at == self._holder) for at, width in enumerate(self._widths)]
        if self._is_logistic:
            effort.require_memory(
                self.session, 8 * len(design.ids) * (sum(widths) + widths[self.index] + _WORDS_PER_ROW)
            )
        try:
            found = self._shares.moments(own, len(design.ids), widths, count, self._is_logistic)
        except _core.NonFiniteError as error:
            labels = design.blocks.layout.features[0] or ()
            what = f"the column {labels[error.args[1]]!r}" if error.args[1] < len(labels) else "the target"
            raise ValueError(
                f"{what} holds values too large or too small to square, which the ring cannot hold: rescale it"
            ) from None
        names = list(self.session.config.members)
        self._last = design, found and Moments.arrange(len(design.ids), names, widths, self._holder, count, found)
        self._first = self._first or self._last
        self.doing("fitting")
        return self._last[1]

    def _scatter(self, layout: Layout | None, vector: Floats | None, head: Sequence[float] = ()) -> Floats:
        """Give each party the label holder's `head`, and its own part of the vector. The others give any head."""
        parts = [] if layout is None or vector is None else layout.split(vector)
        sent = [[*head, *own[:width].tolist()] for own, width in zip(parts, self._widths, strict=False)]
        return self._shares.scatter(sent, len(head) + self._widths[self.index])

    def _series(self, moments: Moments, point: Floats, with_gradient: bool) -> Any:
        own = self._scatter(moments.layout, point[1:], [_GRADIENT if with_gradient else _VALUE])
        if (found := self._shares.logistic(own[1:], point[0], with_gradient)) is None or not with_gradient:
            return found
        gradient = np.zeros(len(point))
        pairs = zip(moments.layout.columns, self._widths, strict=True)
        gradient[np.concatenate([[0], *(1 + at[:width] for at, width in pairs)])] = found[1]
        return found[0], gradient

    def _led(self, moments: Any, lead: Callable[[], _Result]) -> _Result | None:
        """The label holder leads, while the others evaluate the logistic loss whenever it asks."""
        if self.holds_labels:
            try:
                result = lead()
            except Cancelling as found:
                self._refuse(self._scatter(moments.layout, 1.0 * found.columns, [_CANCELLING])[1:], found.owners)
            self._scatter(moments.layout, np.zeros(moments.layout.width), [_DONE])
            return result
        while (asked := self._scatter(None, None, [_DONE]))[0] != _DONE:
            if asked[0] == _CANCELLING:
                self._refuse(asked[1:], {})
            self._shares.logistic(asked[1:], 0.0, bool(asked[0] == _GRADIENT))
        return None

    def _refuse(self, involved: Floats, owners: Mapping[Any, list[int]]) -> NoReturn:
        """Each party names its own columns that cancel. The label holder knows the others' by their numbers."""
        assert self._last
        self.session.meet()
        self.doing("")
        own = list(compress(self._last[0].blocks.layout.features[0] or (), involved))
        named = [f"this party's {listing(own)}"] * bool(own) + [
            f"{name}'s column number {listing(places)}, which its own output names"
            for name, places in owners.items()
            if name != self.session.name
        ]
        named += ["perhaps some of other parties"] * (bool(own) and not self.holds_labels)
        raise ValueError(
            "the fit needs more digits than the confidential mode holds, as some columns nearly cancel: "
            f"{'; '.join(named) or 'those of other parties'}. Leave one of them out with --exclude, have one party "
            "hold their difference in its place, or strengthen the penalty"
        ) from None

    def alphas(self, design: Design, settings: Settings) -> Floats:
        """The grid's top is a covariance with the target, so the other parties get only its length."""
        moments = self._moments(design)

        def grid() -> Floats:
            starts = self._local.starts(moments.stand_in(), settings)
            logistic = partial(self._logistic_start, moments, settings) if self._is_logistic else None
            return alpha_grid(starts, GRID[settings.task], EPS, logistic)

        alphas = self._led(moments, grid)
        return np.full(GRID[settings.task], np.nan) if alphas is None else alphas

    def _logistic_start(
        self, moments: Moments, settings: Settings, target: int, limits: Sequence[Limit], alpha: float
    ) -> Start:
        """The moments give the gradient at the empty model, but any other needs steps."""
        descent, layout = self._descent(moments, target, settings), moments.layout
        if not all(limit.is_empty(alpha) for limit in limits):
            # No row's slope is above 1, so no entry of the gradient is above its column's root mean square.
            steepest = layout.split(np.hypot(moments.means, moments.deviations)[: layout.width])
            descent.run([limit.terms(alpha, 2 * own.sum()) for limit, own in zip(limits, steepest, strict=True)])
        spread = float(moments.deviations[layout.width + target])
        return Start(layout.split(descent.x[None]), layout.split(descent.gradient[None]), spread)

    def _descent(self, moments: Moments, target: int, settings: Settings) -> Descent:
        series = partial(self._series, moments, with_gradient=True)
        return Descent(moments, target, settings.fit_intercept, self._options_given, series)

    def train(self, design: Design, settings: Settings, alphas: Any) -> Path:
        """Along a path of several alphas, the other parties get no coefficients."""
        moments, fit = self._moments(design), self._descend if self._is_logistic else self._least_squares
        self._whole = self._led(moments, lambda: fit(moments, settings, alphas)) or []
        ends = [[_STATUSES.index(each["status"]), each["n_iter"]] for own in self._whole for each in own]
        shape = len(design.responses), len(alphas), 2
        told = self.announce(ends or np.zeros(shape)).astype(int).reshape(shape)
        sent, path = np.sum(self.gather(self._member.bytes - self._counted)), list[Any]()
        self._counted = self._member.bytes
        for at, news in enumerate(told):
            x, whole = np.zeros(design.blocks.layout.width), self._whole[at][0] if self._whole else None
            if len(alphas) == 1:
                own = self._scatter(moments and moments.layout, whole and np.concatenate(whole["coef"]))
                x[: len(own)] = own
            level = whole["intercept"] if whole else 0.0
            path.append(
                [
                    bare_outcome(x, level, _STATUSES[code % len(_STATUSES)], int(steps), sent * (at == 0))
                    for code, steps in news
                ]
            )
        self._warn(path, self._options_given)
        return path

    def _least_squares(self, moments: Moments, settings: Settings, alphas: Any) -> Path:
        stand_in = moments.stand_in()
        path = self._local.train(stand_in, settings, alphas)
        for at, (outcomes, response) in enumerate(zip(path, stand_in.responses, strict=True)):
            (x,), (level,) = solutions(moments.layout, outcomes[-1:])
            mean_square = np.mean((stand_in.blocks.product(x) + level - response.target) ** 2)
            moments.require_precision(x, at, mean_square, settings.stages(moments.layout, alphas[-1:])[0])
            for outcome in outcomes:
                outcome["n_iter"] = int(at == 0)  # one exchange serves all
        return path

    def _descend(self, moments: Moments, settings: Settings, alphas: Any) -> Path:
        path: Path = []
        for target in range(len(moments.means) - moments.layout.width):
            descent = self._descent(moments, target, settings)
            outcomes: list[_Outcome] = []
            try:
                for terms in settings.stages(moments.layout, alphas):
                    status, steps = descent.run(terms)
                    outcomes.append(bare_outcome(descent.x, descent.intercept, status, steps, 0))
            except OutOfRange:
                if not outcomes:
                    raise
                note(f"alphas from {alphas[len(outcomes)]:.3g} down leave the series' range, and were passed over")
            unreached = bare_outcome(np.full(moments.layout.width, np.nan), np.nan, "converged", 0, 0)
            path.append(outcomes + [unreached] * (len(alphas) - len(outcomes)))
        return path

    def losses(self, design: Design, settings: Settings, path: Path) -> Floats:
        moments = self._moments(design, "Measuring on")
        if not self._is_logistic:
            return self._local.losses(moments.stand_in(), settings, self._whole) if moments else np.zeros(len(path[0]))
        found = self._led(moments, lambda: [self._log_losses(moments, at, own) for at, own in enumerate(self._whole)])
        return np.zeros(len(path[0])) if found is None else np.asarray(np.sum(found, axis=0))

    def _log_losses(self, moments: Moments, target: int, outcomes: "Sequence[_Outcome]") -> list[float]:
        """Infinite where the scores are out of range."""
        width, values = moments.layout.width, []
        for x, intercept in zip(*solutions(moments.layout, outcomes), strict=True):
            point = np.r_[intercept + moments.means[:width] @ x, moments.deviations[:width] * x]
            found = self._series(moments, point, False) if np.isfinite(point).all() else None
            values.append(found[0] - pull(moments, target) @ point if found else np.inf)
        return values

    def measures(self, design: Design, settings: Settings, model: Solution) -> dict[str, float]:
        """Those that are sums over the rows. AUC and accuracy would need each row's score."""
        if not settings.classifying:
            moments = self._moments(design, "Measuring on")
            return self._local.measures(moments.stand_in(), settings, self._solution(moments)) if moments else {}
        (loss,) = self.losses(design, settings, [[bare_outcome(model[0][0], 0, "converged", 0, 0)]])
        if not np.isfinite(loss):
            note("the held-out rows have scores beyond the series' range, so their loss is not known")
        name = (
            "loss_summed_over_classes"
            if len(design.responses) > 1
            else "log_loss"
            if self._is_logistic
            else "mean_loss"
        )
        empty = {"empty_log_loss": empty_log_loss(design.truth)} if name == "log_loss" else {}
        return {name: float(loss)} | empty if self.holds_labels and np.isfinite(loss) else {}

    def _solution(self, moments: Moments) -> Solution:
        return solutions(moments.layout, [own[0] for own in self._whole])

    def infer(self, design: Design, settings: Settings, model: Solution, estimated: bool = False) -> Inferred:
        """Each party tells the label holder which of its columns are one term, and gets its errors and its tests."""
        moments, width, (terms,) = self._moments(design), self._widths[self.index], design.terms
        self.doing("computing the standard errors, for which no columns may depend on each other")
        numbers, first = np.zeros(sum(self._widths)), sum(self._widths[: self.index])
        numbers[first : first + width] = wald.numbered(terms, width)
        parts = np.split(self.collect(numbers), np.cumsum(self._widths)[:-1])
        whole, sent = None, list[list[float]]()
        if moments:
            each = [{str(at): np.flatnonzero(own == at).tolist() for at in set(own)} for own in parts]
            whole = self._local.infer(replace(moments.stand_in(), terms=each), settings, self._solution(moments))
            spreads = moments.layout.split(whole.errors.coefficients)
            for own, errors, tests in zip(parts, spreads, whole.errors.tests, strict=True):
                found = {test.feature: -1.0 if test.statistic is None else test.statistic for test in tests}
                statistics = [*(found[str(at)] for at in own), found.get(None, -1.0)]
                sent.append([whole.errors.freedom or 0.0, *errors[: len(own)], *statistics])
        (freedom,), errors, told = np.split(self._shares.scatter(sent, 2 * width + 2), [1, 1 + width])
        tests = wald.listed(terms, np.where(told < 0, np.nan, told).tolist())
        level = whole.errors.intercept if whole else 0.0
        mine = Errors(errors if width else np.zeros(1), level, float(freedom), [tests])
        return Inferred(mine, whole.criteria if whole else None)

    def collect_scores(self, scores: Floats) -> Floats:
        raise AssertionError("a confidential fit never sums the rows' scores")
