"""One party's side of a description on the sealed engine. `src/sealed/description/` has the program."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from fdadmm._core import PartyError
from fdadmm._files.storage import note, require_none
from fdadmm._party.config import Guards
from fdadmm._party.modes import guards
from fdadmm._party.modes.sealed import SealedGroup
from fdadmm._party.modes.task import Inputs, Outline
from fdadmm._problem.checks import Floats, listing
from fdadmm._stats.curves import with_interval
from fdadmm._workflow.describing import Figures, Study, Variable

#: The count, the mean and the deviation give the counts of that many values away.
_FEW_VALUES = 3
#: With this share of its rows at its usual value, a number must rest on enough others in each group.
_USUAL = 0.25
#: No standardized value is larger, so that its square fits.
_LARGEST = 2048
#: A mean's grid gets no finer beyond this many rows: see `grid` in the core.
_MOST_ROWS = 900
#: If more of a file matches, the count has told nearly who does.
_MOST_MATCHED = 0.8


@dataclass(frozen=True)
class _Posed:
    """A variable as the core takes it."""

    cells: Sequence[Floats]
    #: A number's standardized values, with zeros for its gaps, and their centre and scale.
    values: Floats | None = None
    unit: tuple[float, float] = (0.0, 1.0)
    #: Each cell's level, or for a number of few values its value.
    levels: Sequence[float] = ()

    @classmethod
    def of(cls, variable: Variable) -> "_Posed":
        """The rarest cells come first, so that one of them is suppressed beside any that is too small."""
        values = variable.values
        known = values[~np.isnan(values)]
        if variable.levels or (len(np.unique(known[:100])) <= _FEW_VALUES and len(np.unique(known)) <= _FEW_VALUES):
            levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
            order = np.argsort(counts, kind="stable")
            return cls([codes == at for at in order], levels=levels[order].tolist())
        is_known, centre = ~np.isnan(values), float(known.mean())
        scale, rests = max(float(known.std()), float(np.abs(known - centre).max()) / _LARGEST), is_known.copy()
        if is_lumped := (standing := guards.standing_out(known)).mean() <= 1 - _USUAL:
            rests[is_known] = standing
        cells = [~is_known, rests] if len(known) < len(values) else [rests] * bool(is_lumped)
        return cls(cells, np.nan_to_num((values - centre) / scale), (centre, scale))

    @property
    def columns(self) -> list[Floats]:
        return [*self.cells, *(() if self.values is None else (self.values, self.values**2))]


def _figures_of(variables: Sequence[tuple[int, bool]]) -> int:
    """How many numbers an owner gets for each group, beyond its size."""
    return sum(2 + (cells > 1) if is_number else cells - 1 for cells, is_number in variables)


def _limit(count: int, rows: int, limits: Guards) -> float:
    """The figures from which an owner could work out which of the rows so many are."""
    facing = guards.Facing(step=limits.round_answer * np.sqrt(min(count, rows - count) / min(rows, _MOST_ROWS)))
    return guards.most_faced(guards.Column("", count, "", is_target=True), rows, facing, limits)


def _least_size(figures: int, rows: int, limits: Guards) -> int:
    size = limits.min_count
    while 2 * size <= rows and figures >= _limit(size, rows, limits):
        size += 1 + size // 50
    return size if size > 1 else 0


def _three_digits(values: Floats, scales: Floats, limits: Guards) -> Floats:
    """Rounded at the third digit of the scales, if the answer is."""
    if not limits.round_answer:
        return values
    with np.errstate(divide="ignore", invalid="ignore"):
        places = np.nan_to_num(2 - np.floor(np.log10(scales)), posinf=12).astype(int)
    return np.reshape(list(map(round, values.ravel().tolist(), places.ravel().tolist())), values.shape)


def _of_values(levels: Sequence[float], counts: Floats, limits: Guards) -> Floats:
    """The count, the mean and the deviation, from the counts of a number's values."""
    is_known = ~np.isnan(levels)
    values, counts = np.array(levels)[is_known, None], counts[is_known]
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = (values * counts).sum(0) / (total := counts.sum(0))
        deviation = np.sqrt(((values - mean) ** 2 * counts).sum(0) / (total - 1))
    return np.array([total, _three_digits(mean, np.fmin(np.abs(mean), deviation), limits), deviation])


def figures(group: SealedGroup, study: Study) -> Figures:
    session, data, by, limits = group.session, study.data, study.by, group.agree_on_limits()
    group.split(data)
    group.doing("checking that no column could give rows away")
    source, height = data.samples[session.name].table.source, group.heights([blank := data.blank()])[0]
    rows, posed = group.matched(height), dict(enumerate(map(_Posed.of, study.variables)))
    numbers = {at: study.variables[at].feature for at, own in posed.items() if own.values is not None}
    if narrow := list(compress(numbers, group.narrow_numbers(data, [*numbers.values()]))):
        note(
            f"{source}: no figures for {listing((numbers[at].column for at in narrow), 30)}, as too few of the matched "
            "rows differ from the others, or one stands out too far: cap the extreme values"
        )
        posed = {at: own for at, own in posed.items() if at not in narrow}

    # The smallest group comes first for the same reason as the rarest cell.
    order = np.argsort(np.bincount(by.values), kind="stable") if by else np.empty(0, np.intp)
    named = session.texts(json.dumps([(at, by.levels[at]) for at in order.tolist()]) if by else "")
    owner, listed = next((at, json.loads(text)) for at, text in enumerate(named.values()) if text)
    told = group.gather([2 * len(own.cells) + (own.values is not None) for own in posed.values()])
    variables = [[(int(code) // 2, bool(code % 2)) for code in own] for own in told]
    has_events = data.settings.task == "survival"
    counts = [
        _figures_of(own) + (1 + 2 * study.times) * (has_events and at == session.root)
        for at, own in enumerate(variables)
    ]
    faced, mine = sum(counts) - counts[owner], counts[group.index] * (len(listed) if by else 1)
    size = _least_size(faced, rows, limits)
    crowded = (
        f"a group faces {faced:,} figures of other parties, from which they could work out the rows of one that has "
        f"fewer than {size:,} of the {rows:,}"
    )
    remedy = "match more rows, leave columns out with --exclude, or have all parties raise max_facing"
    problems = [guards.shortage({"the matched set": rows}, len(posed), limits.min_count)]
    if rows <= _MOST_MATCHED * len(data.ids) and mine >= _limit(rows, len(data.ids), limits):
        problems.append(f"from its {mine:,} figures, this party could work out which rows of {source} match: {remedy}")
    require_none(list(filter(None, problems)))
    session.meet()

    group.doing("describing the groups")
    session.tell(f"Describing {rows:,} rows in {len(listed)} groups, sealed")
    outline = Outline(
        variables=variables,
        groups=len(listed),
        owner=owner,
        least_size=size,
        least_count=limits.min_count * (limits.min_count > 1),
        times=study.times if has_events else None,
    )
    columns = [column for own in posed.values() for column in own.columns]
    block, none = np.array(columns, np.float64).reshape(-1, len(data.ids)).T, np.empty(0)
    times, entries, intervals = (np.asarray(own, np.float64) for own in study.ranks or [none] * 3)
    response = [data.truth.target, none, none, times, entries, none, intervals, none]
    given = Inputs(
        [(block, [response] * bool(study.ranks), none)],
        codes=np.argsort(order)[by.values].tolist() if by else (),
        units=[own.unit for own in posed.values() if own.values is not None],
    )
    task = group.task("describe", blank, data.settings, [height], len(columns), outline=outline)
    opened = group.run(task.model_copy(update={"has_intercept": False}), blank, given)
    if size > limits.min_count and np.isnan(sizes := opened[0]).any():
        if np.isnan(sizes).all():
            group.doing("")
            raise PartyError(f"no group can be shown, as {crowded}: {remedy}")
        note(f"some groups are suppressed, as {crowded}")
    return _read(opened, study, posed, listed, limits)._replace(rows=rows)


def _read(
    opened: "tuple[list[float], list[float], list[list[float]], list[list[float]]]",
    study: Study,
    posed: dict[int, _Posed],
    listed: Sequence[tuple[int, str]],
    limits: Guards,
) -> Figures:
    """`listed` has the groups in the order of the core, each with its place in the table."""
    order = np.argsort([at for at, _ in listed])

    def by_group(values: Sequence[float]) -> Floats:
        return np.reshape(values, (-1, len(order)))[:, order]

    cells, moments, variables = iter(by_group(opened[1])), zip(*map(by_group, opened[2]), strict=True), []
    for at, variable in enumerate(study.variables):
        if (own := posed.get(at)) is None:
            found = np.full((3, len(order)), np.nan)
        elif own.values is not None:
            found = np.array(next(moments))
            found[1] = [float(f"{mean:.15g}") for mean in found[1]]
        else:
            found = np.array([next(cells) for _ in own.levels])
            found = found[np.argsort(own.levels)] if variable.levels else _of_values(own.levels, found, limits)
        if not variable.levels:
            found[2] = _three_digits(found[2], found[2], limits)
            if own and np.isnan(found[0]).any() and np.isnan(variable.values).any():
                note(
                    f"the figures of {variable.feature.column!r} are suppressed in some groups. If its few gaps are "
                    "the cause, --missing drop or --missing impute helps"
                )
        variables.append(found)
    figures = Figures([listed[at][1] for at in order], 0, by_group(opened[0])[0], variables, None, None)
    if study.ranks is None:
        return figures
    events, hazards, variances = map(by_group, opened[3])
    curves = with_interval(hazards, variances)
    return figures._replace(events=events[0], curves=_three_digits(curves, np.fmin(curves, 1 - curves), limits))
