"""The one way from the owners' tables to a stored model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fdadmm._engine import dispersion
from fdadmm._engine.results import solutions
from fdadmm._files.rows import Table
from fdadmm._files.storage import AnyPath, note, require_none
from fdadmm._files.writing import write_table
from fdadmm._problem.checks import Floats, Indices
from fdadmm._problem.response import Response
from fdadmm._workflow import advice, copies, estimable, references
from fdadmm._workflow.agents import side_by_side
from fdadmm._workflow.dataset import Dataset, Features
from fdadmm._workflow.follow_up import stored_hazards
from fdadmm._workflow.group import Design, Group, Inferred, Solved, Tally
from fdadmm._workflow.linking import Linked, match_rows
from fdadmm._workflow.model import Model
from fdadmm._workflow.owner import Owner
from fdadmm._workflow.sample import Sample, note_imputed, note_pooled
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Category, Inference, JointTest, Search, Share, Stored


@dataclass(frozen=True)
class _Job:
    """The rows and the columns of a fit, once the guards have passed them."""

    data: Dataset
    holder: Owner
    features: Features
    #: That of the training rows.
    design: Design
    folds: Indices
    train: Indices | None
    test: Indices | None
    tally: Tally


@dataclass(frozen=True)
class _Fitted:
    record: Stored
    solved: Solved
    #: The last of its designs, and this process's coefficients and intercepts.
    design: Design
    solution: tuple[Floats, Floats]


def fit(
    group: Group,
    owners: Sequence[Owner],
    settings: Settings,
    standardize: bool,
    keys: Sequence[str],
    pairs: AnyPath | None = None,
) -> Model:
    """`owners` are those in this process: all of them, or one party. `keys` are the match keys, if they are fixed."""
    holder = next((owner for owner in owners if owner.target), owners[0])
    settings = settings.given_columns(holder.roles.extras) if holder.target else settings
    samples, linked = match(group, owners, holder.name, keys)
    told = group.announce([settings.has_test_column, settings.has_own_model])
    settings = replace(settings, has_test_column=bool(told[0]), has_own_model=bool(told[1]))
    for message in copies.find(owners, samples, settings.task):
        note(message)
    table, target = samples[holder.name].table, holder.target
    truth, classes = target.values(table) if target else (Response(np.zeros(len(table))), None)
    data = Dataset(settings, owners, samples, standardize, truth, classes, linked.persons)

    folds = group.split(data)
    train, test = (np.flatnonzero(folds >= 0), np.flatnonzero(folds < 0)) if (folds < 0).any() else (None, None)
    tally = group.tally(linked, len(table), 0 if test is None else len(test))
    data = data.with_responses(group, train)
    features = group.guard(data, train, folds)
    references.choose(group, data, features)
    for name, own in features.items():
        note_pooled(samples[name].table.source, own)
        note_imputed(samples[name].table.source, counts := list(samples[name].gap_counts(own)), True)
        for feature, count in counts:
            feature.imputed = count
    design = data.design(features, train)
    if (kept := group.without_narrow(data, features, design)) != features:
        features, design = kept, data.design(kept, train)
    if settings.task == "survival":
        kept = estimable.features(group, data, features, design)
        if not group.anywhere(any(kept.values())):
            group.doing("")
            raise ValueError("no column has an estimate: add one that differs between the rows of a stratum")
        features, design = kept, design if kept == features else data.design(kept, train)

    for name, feature in ((name, each) for name, own in features.items() for each in own if isinstance(each, Category)):
        feature.shares = (samples[name].category_counts(feature, train) / len(design.ids)).tolist()
    job = _Job(data, holder, features, design, folds, train, test, tally)
    own_model = _own_model(group, job) if settings.has_own_model else None
    rival = own_model.design.scores(own_model.solution[0]) + own_model.solution[1] if own_model else None
    fitted = _fitted(group, job, rival, True)
    record, inferred = fitted.record, fitted.solved.inferred
    if own_model:
        record.own_model, record.lift = own_model.record, fitted.solved.lift
    if own_model and record.lift:
        record.lift.own = record.lift.own or (own_model.record.scores or {})["test"]
        record.lift.joint = (record.scores or {})["test"]
    if pairs is not None:
        write_table(pl.DataFrame({name: sample.table.named() for name, sample in samples.items()}), pairs)
    split = table.id_frame().with_columns(fold=folds) if len(folds) else None
    return Model(record, split, inferred.hazards.residuals() if inferred and inferred.hazards else None)


def _own_model(group: Group, job: _Job) -> _Fitted | None:
    """At the label holder, a fit of its columns alone to the same rows."""
    settings, name, has_target = job.data.settings, job.holder.name, bool(job.holder.target)
    features = [own.model_copy(deep=True) for own in job.features[name] if has_target]
    if not (group.announce(bool(features))[0] or (settings.fit_intercept and settings.task != "survival")):
        group.doing("")
        raise ValueError("--own-model has nothing to fit: the label holder has no columns, and the model no intercept")
    group.doing("fitting its own model")
    if (alone := group.alone(name)) is None:
        return None
    if not settings.fit_intercept and settings.is_free(name):  # see `references.choose`
        for first in [own for own in features if isinstance(own, Category)][:1]:
            first.reference = first.baseline = None
    own = replace(settings, inference=False, has_own_model=False)
    data = replace(job.data, settings=own, owners=[job.holder], samples={name: job.data.samples[name]})
    design = data.design({name: features}, job.train)
    found = _fitted(alone, replace(job, data=data, features={name: features}, design=design), None, False)
    found.record.joint_fit, found.record.penalty = None, {name: settings.penalty[name]}
    if has_target and not found.record.converged:
        note("the fit of the label holder's own columns has not converged, so the lift and --fallback may mislead")
    return found if has_target else None


def _fitted(group: Group, job: _Job, rival: Floats | None, advises: bool) -> _Fitted:
    """`rival` has the own model's scores on the last design."""
    data, features, design, holder, tally = job.data, job.features, job.design, job.holder, job.tally
    settings, owners, classes, target = data.settings, data.owners, data.classes, holder.target
    is_chosen = settings.alpha == "cv"
    alpha, search = (
        _choose_alpha(group, data, features, design, job.folds) if is_chosen else (float(settings.alpha), None)
    )
    designs = [design] if job.test is None else [design, data.design(features, job.test)]
    solved = group.solve(designs, settings, alpha, rival)
    outcomes, scores = solved.outcomes, dict(zip(("train", "test"), solved.scores, strict=False))
    errors = solved.inferred.errors if solved.inferred else None
    coefficients, intercepts = solutions(design.blocks.layout, outcomes)
    converged = all(outcome["status"] == "converged" for outcome in outcomes)
    if advises:
        for message in copies.suspected(scores["train"], tally.rows - tally.rows_held_out) if group.is_remote else ():
            note(message)
        repeats = target is not None and data.persons is not None and bool(np.bincount(data.persons).max() > 1)
        doubts = advice.on_errors(settings, design.truth, repeats, errors, tally.rows - tally.rows_held_out)
        for message in (*_advice(group, data, alpha, design, coefficients), *doubts):
            group.advise(message)

    references.restate(group, data, features, coefficients, intercepts)
    baseline = None
    if settings.task == "survival":
        baseline, intercepts = group.baseline(design, settings, coefficients), np.zeros(1)
    by_agent = design.blocks.layout.split
    spreads = by_agent(errors.coefficients) if errors else [None] * len(owners)
    shares = [o.share(features[o.name], x, e) for o, x, e in zip(owners, by_agent(coefficients), spreads, strict=True)]
    inference = _inference(settings, design, solved.inferred, shares) if solved.inferred else None
    events, clusters = group.counts(design, settings)
    record = Stored(
        task=settings.task,
        loss=settings.loss,
        penalty=settings.penalty,
        alpha=alpha,
        l1_ratio=settings.l1_ratio,
        missing=holder.missing,
        target=target.name if target else None,
        holder=holder.name if target else None,
        extras=target.extra_columns(holder.name) if target else {},
        classes=classes,
        intercept=group.collect(intercepts).tolist(),
        **tally._asdict(),
        events=events if len(classes or ()) <= 2 else None,
        clusters=errors.clusters if errors else clusters,
        dispersion=outcomes[0].get("dispersion", getattr(settings.parsed_loss(), "dispersion", None)),
        rounds=sum(outcome["n_iter"] for outcome in outcomes),
        bytes=sum(int(outcome["history"]["bytes"].sum()) for outcome in outcomes),
        converged=converged and (search is None or search.converged),
        scores=scores if target else None,
        search=search,
        inference=inference,
        baseline=stored_hazards(baseline) if baseline else None,
        joint_fit=group.joint_mark(),
        agents=shares,
    )
    return _Fitted(record, solved, designs[-1], (coefficients, intercepts))


def _inference(settings: Settings, design: Design, found: Inferred, shares: Sequence[Share]) -> Inference:
    """It also gives the shares their tests."""
    of_hazards = found.hazards.tests(design.terms) if found.hazards else []
    for share, own in zip(shares, found.errors.tests, strict=True):
        share.tests = [JointTest(**test._asdict()) for test in own]
        share.hazard_tests = [JointTest(**test._asdict()) for agent, test in of_hazards if agent == share.name]
    criteria = found.criteria._asdict() if found.criteria and np.isfinite(found.criteria).all() else {}
    return Inference(
        robust=settings.variance.is_sandwich,
        sampling_weights=settings.variance.sampling_weights,
        freedom=found.errors.freedom,
        intercept=found.errors.intercept,
        hazard_test=JointTest(**of_hazards[-1][1]._asdict()) if of_hazards else None,
        **criteria,
    )


def match(group: Group, owners: Sequence[Owner], holder: str, keys: Sequence[str]) -> tuple[dict[str, Sample], Linked]:
    """Return each owner's sample of the rows that all have, or report all that is wrong with them."""
    complete = {owner.name: owner.complete() for owner in owners}

    def checked(tables: Mapping[str, Table]) -> dict[str, Sample]:
        samples = side_by_side(lambda name: Sample(tables[name], complete[name].features), complete)
        require_none([problem for name, owner in complete.items() for problem in owner.problems(samples[name])])
        return samples

    tables = {name: owner.table for name, owner in complete.items()}
    if any(table.problems for table in tables.values()):
        checked(tables)
    linked = match_rows(group, tables, [owner.table for owner in owners], holder, keys)
    tables, persons = linked.tables, group.spread(linked.persons, len(linked.tables[holder]))
    if persons is not None:
        tables = {name: own if own.repeats else own.take(persons) for name, own in tables.items()}
    if not group.anywhere(any(owner.features for owner in owners)):
        group.doing("")
        raise ValueError("there are no columns to learn from, beside the id and the target: add some, or exclude fewer")
    group.doing("preparing its data")
    samples = checked(tables)
    for oddity in (text for name, owner in complete.items() for text in owner.oddities(samples[name])):
        note(oddity)
    return samples, Linked(tables, linked.report, persons)


def _choose_alpha(
    group: Group, data: Dataset, features: Features, design: Design, folds: Indices
) -> tuple[float, Search]:
    """The one with the least mean loss on the held-out folds."""
    if data.settings.parsed_loss()._estimates_dispersion:
        chosen: list[tuple[float, Search]] = []

        def choose(given: float) -> float:
            pinned = replace(data, settings=data.settings.with_dispersion(given))
            chosen.append(_choose_alpha(group, pinned, features, design, folds))
            return group.train(design, data.settings, [chosen[-1][0]])[0][0]["dispersion"]

        dispersion.search(design.truth, group, choose)
        return chosen[-1]
    group.doing("choosing alpha")
    alphas, means, converged = group.search(data, features, design, folds)
    if means.min() == np.inf:
        raise ValueError("no alpha has a finite loss on the held-out folds: give --alpha a number")
    losses = [mean if np.isfinite(mean) else None for mean in means.tolist()] if group.holds_labels else None
    grid = alphas[~np.isnan(alphas)].tolist()  # with a helper, only the label holder knows them
    search = Search(folds=data.settings.folds, alphas=grid, losses=losses, converged=converged)
    return float(group.announce(alphas[np.argmin(means)])[0]), search


def _advice(group: Group, data: Dataset, alpha: float, design: Design, coefficients: Floats) -> Iterator[str]:
    settings, layout = data.settings, design.blocks.layout
    (terms,) = settings.stages(layout, [alpha])
    penalized = [
        owner for owner, own in zip(data.owners, terms, strict=True) if any(np.any(t.get("weight")) for _, t in own)
    ]
    if (counts := group.count_nonzero(design, coefficients)) is not None:
        yield from advice.on_zeros(settings, alpha, counts[0], counts[1], len(design.ids))
    for target in filter(None, (owner.target for owner in data.owners)):
        yield from advice.on_target(settings, target.name, data.truth.target)
    if not data.standardize:
        spreads = {
            (owner.name, name): own for owner in penalized for name, own in data.samples[owner.name].spreads().items()
        }
        has_others = group.is_remote or sum(len(owner.features) for owner in penalized) > len(spreads)
        yield from advice.on_scales(spreads, has_others)
