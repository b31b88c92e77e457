"""The one way from the owners' tables to a stored model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fdadmm import penalties
from fdadmm._engine.options import Problem
from fdadmm._engine.results import solutions
from fdadmm._estimators.classifier import one_against_rest
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.partition import Layout
from fdadmm._workflow.agents import side_by_side
from fdadmm._workflow.features import MOST_CATEGORIES, read_target
from fdadmm._workflow.group import Design, Group
from fdadmm._workflow.model import Model
from fdadmm._workflow.owner import Owner
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Missing, Stored


def fit(group: Group, owners: Sequence[Owner], settings: Settings, missing: Missing, standardize: bool) -> Model:
    """`owners` are those in this process: all of them, or one party."""
    named = {owner.name: owner.complete(missing, settings.classifying) for owner in owners}
    tables = group.align({name: owner.table for name, owner in named.items()})
    if not group.anywhere(any(owner.columns.numeric for owner in owners)):
        group.doing("")
        raise ValueError("there are no columns to learn from, beside the id and the target")

    group.doing("preparing its data")
    holder = next((owner for owner in owners if owner.target), None)
    y, classes = read_target(tables[holder.name], holder.target, settings.classifying) if holder else (None, None)
    learned = side_by_side(
        lambda name: named[name].columns.learn(tables[name], missing == "impute", standardize), named
    )
    labels = [tuple(label for feature in features for label in feature.labels) for features, _ in learned.values()]
    layout = Layout.side_by_side({name: block.shape[1] for name, (_, block) in learned.items()}, labels)
    design = Design(Blocks(layout, [block for _, block in learned.values()]), tables[owners[0].name].ids)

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
        missing=missing,
        target=holder.target if holder else None,
        classes=classes,
        intercept=group.collect(intercepts).tolist(),
        rows=len(design.ids),
        rounds=sum(outcome["n_iter"] for outcome in outcomes),
        bytes=sum(int(outcome["history"]["bytes"].sum()) for outcome in outcomes),
        converged=all(outcome["status"] == "converged" for outcome in outcomes),
        joint_fit=group.joint_mark(),
        agents=[
            owner.share(learned[owner.name][0], own)
            for owner, own in zip(owners, layout.split(coefficients), strict=True)
        ],
    )
    return Model(record)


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
