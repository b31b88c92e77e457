"""The one way from the owners' tables to a stored model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fdadmm import penalties
from fdadmm._engine.options import Problem
from fdadmm._engine.results import solutions
from fdadmm._estimators.classifier import one_against_rest
from fdadmm._files.rows import Table
from fdadmm._files.storage import require_none
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.partition import Layout
from fdadmm._workflow.agents import side_by_side
from fdadmm._workflow.categories import MOST_CATEGORIES
from fdadmm._workflow.group import Design, Group
from fdadmm._workflow.model import Model
from fdadmm._workflow.owner import Owner
from fdadmm._workflow.sample import Sample, note_imputed
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Stored


def fit(group: Group, owners: Sequence[Owner], settings: Settings, standardize: bool) -> Model:
    """`owners` are those in this process: all of them, or one party."""
    samples = _match(group, owners)
    holder = next((owner for owner in owners if owner.target), None)
    y, classes = holder.target.values(samples[holder.name].table) if holder and holder.target else (None, None)
    features = {owner.name: samples[owner.name].learn(owner.rules, standardize) for owner in owners}
    for name, own in features.items():
        note_imputed(samples[name].table.source, counts := list(samples[name].gap_counts(own)), True)
        for feature, count in counts:
            feature.imputed = count
    blocks = side_by_side(lambda name: samples[name].encode(features[name]), samples)
    labels = [tuple(label for feature in own for label in feature.labels) for own in features.values()]
    layout = Layout.side_by_side({name: block.shape[1] for name, block in blocks.items()}, labels)
    design = Design(Blocks(layout, list(blocks.values())), samples[owners[0].name].table.ids)

    outcomes = group.train(design, _problems(group, layout, settings, y))
    coefficients, intercepts = solutions(layout, outcomes)
    if not np.isfinite(coefficients).all():
        raise ValueError("the fit diverged: rescale the columns, as --standardize does, and the target")
    record = Stored(
        task=settings.task,
        loss=settings.loss,
        penalty=settings.penalty,
        alpha=settings.alpha,
        l1_ratio=settings.l1_ratio,
        missing=owners[0].missing,
        target=holder.target.name if holder and holder.target else None,
        classes=classes,
        intercept=group.collect(intercepts).tolist(),
        rows=len(design.ids),
        rounds=sum(outcome["n_iter"] for outcome in outcomes),
        bytes=sum(int(outcome["history"]["bytes"].sum()) for outcome in outcomes),
        converged=all(outcome["status"] == "converged" for outcome in outcomes),
        joint_fit=group.joint_mark(),
        agents=[
            owner.share(features[owner.name], own)
            for owner, own in zip(owners, layout.split(coefficients), strict=True)
        ],
    )
    return Model(record)


def _match(group: Group, owners: Sequence[Owner]) -> dict[str, Sample]:
    """Return each owner's sample of the rows that all have, or report all that is wrong with them."""
    complete = {owner.name: owner.complete() for owner in owners}

    def checked(tables: Mapping[str, Table]) -> dict[str, Sample]:
        samples = side_by_side(lambda name: Sample(tables[name], complete[name].features), complete)
        require_none([problem for name, owner in complete.items() for problem in owner.problems(samples[name])])
        return samples

    tables = {name: owner.table for name, owner in complete.items()}
    if any(table.problems for table in tables.values()):
        checked(tables)
    tables = group.align(tables, [owner.table for owner in owners])
    if not group.anywhere(any(owner.features for owner in owners)):
        group.doing("")
        raise ValueError("there are no columns to learn from, beside the id and the target")
    group.doing("preparing its data")
    return checked(tables)


def _problems(group: Group, layout: Layout, settings: Settings, y: Any) -> list[Problem]:
    """One for each score. Away from the label holder they have no targets."""
    loss, targets = settings.parsed_loss(), []
    if y is not None:
        rows = len(y)
        classifying = settings.classifying
        targets = one_against_rest(y, None, settings.class_weight, rows)[1] if classifying else [(y + 0.0, None)]
        loss._check(targets[0][0])
    if (count := group.announce(len(targets))[0]) not in range(1, MOST_CATEGORIES + 1):
        raise ValueError(f"the label holder asks for {count} scores")
    pairs = zip(layout.agents, layout.features, strict=True)
    own = [settings.parsed_penalty(str(agent)) if labels else None for agent, labels in pairs]
    stages = [penalties._resolve(own, layout, settings.l1_ratio)(settings.alpha)]
    return [
        Problem(target, weights, (loss._name, loss._parameters()), stages, True, settings.fit_intercept)
        for target, weights in targets or [(np.empty(0), None)] * int(count)
    ]
