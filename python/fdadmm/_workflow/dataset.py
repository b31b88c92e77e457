"""The matched rows of one fit, and any part of them in the form that the solvers take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from fdadmm._estimators.classifier import class_responses
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Indices
from fdadmm._problem.partition import Layout
from fdadmm._problem.response import Response
from fdadmm._problem.survival import require_events
from fdadmm._stats.wald import Terms
from fdadmm._workflow import splitting
from fdadmm._workflow.agents import side_by_side
from fdadmm._workflow.categories import MOST_CATEGORIES
from fdadmm._workflow.group import Design, Group
from fdadmm._workflow.owner import Owner
from fdadmm._workflow.sample import Sample
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Feature

Features = dict[str, list[Feature]]


@dataclass(frozen=True)
class Dataset:
    """`rows` are positions among the matched rows, and None is all."""

    settings: Settings
    owners: Sequence[Owner]
    samples: Mapping[str, Sample]
    standardize: bool
    #: The targets or the classes' numbers, with the weights and the offset. Zeros away from the label holder.
    truth: Response
    classes: list[str] | None
    #: Each row's person, if one may have several.
    persons: Indices | None = None
    #: One for each problem. Away from the label holder they have only the weights.
    responses: Sequence[Response] = ()

    @cached_property
    def ids(self) -> pl.Series:
        """As the first owner writes them, or the label holder if they differ. Splits and checkpoints depend on them."""
        table = self.samples[self.owners[0].name].table
        table = next((self.samples[own.name].table for own in self.owners if own.target and table.fields), table)
        return table.as_written(table.ids)

    def draw_folds(self, secret: bytes = b"", by_labels: bool = True) -> Indices:
        """The rows of a test column are held out, and only the others are drawn."""
        marks = (own.target.grouping.held_out(self.samples[own.name].table) for own in self.owners if own.target)
        held, folds = next(marks, None), np.full(len(self.ids), splitting.HELD_OUT)
        rows = np.arange(len(self.ids)) if held is None else np.flatnonzero(~held)
        ids, truth = self.ids.gather(rows), self.truth.take(rows)
        study, parts = truth.follow_up, (self.settings.test_size, self.settings.training_parts, secret)
        labels = truth.target if by_labels and (self.classes or study) else None
        if (groups := self.persons if truth.clusters is None else self.truth.clusters) is not None:
            folds[rows] = splitting.assign_in_groups(ids, groups[rows], labels, *parts)
        elif study and study.strata is not None:
            folds[rows] = splitting.assign_in_strata(ids, study.strata, labels, *parts)
        else:
            folds[rows] = splitting.assign(ids, labels, *parts)
        return folds

    def with_responses(self, group: Group, training: Indices | None) -> "Dataset":
        """Class weights are balanced on the training rows."""
        settings, truth, own = self.settings, self.truth, [self.truth]
        if self.classes is not None:
            by_class = _class_weights(settings.class_weight, self.classes)
            own = class_responses(
                truth.target.astype(np.intp), self.classes, truth, by_class, settings.parsed_loss(), training
            )
        if truth.follow_up:
            require_events(truth if training is None else truth.take(training))
        if group.holds_labels:
            settings.parsed_loss()._check(own[0].target if training is None else own[0].target[training])
        count, scores, is_weighted = group.announce([len(own), own[0].scores, own[0].weights is not None]).astype(int)
        if not 1 <= count * scores <= MOST_CATEGORIES:
            raise ValueError(f"the label holder asks for {count * scores} scores")
        if settings.inference and count > 1:
            group.doing("")
            raise ValueError(f"standard errors need two classes, and there are {count}")
        weights = truth.target if own[0].weights is None else own[0].weights
        shared = group.shared_weights(weights) if is_weighted else None
        own = own if group.holds_labels else [Response(truth.target, shared, None, scores)] * count
        if settings.task == "survival":
            own = [replace(own[0], compared=group.compared_rows(self, training))]
        return replace(self, responses=own)

    def rare_classes(self, folds: Indices) -> dict[int, str]:
        """By their numbers, the classes that lie in a single one of several folds."""
        counted = (folds >= 0) & (True if self.truth.weights is None else self.truth.weights > 0)
        classes = enumerate(self.classes or () if self.settings.training_parts > 1 else ())
        return {at: name for at, name in classes if len(np.unique(folds[counted & (self.truth.target == at)])) == 1}

    def _telling(self, name: str, rows: Indices | None) -> Indices | None:
        """The rows that an owner learns its features from, but for uncompared ones that would distort a scale."""
        compared = self.responses[0].compared if self.responses else None
        if compared is None or not (far := self.samples[name].far_from(compared, rows)).any():
            return rows
        return np.flatnonzero(~far) if rows is None else rows[~far[rows]]

    def learn(self, rows: Indices | None) -> Features:
        def learned(owner: Owner) -> list[Feature]:
            sample, own = self.samples[owner.name], self._telling(owner.name, rows)
            return sample.pooled(sample.learn(owner.rules, self.standardize, own), owner.roles.pool_rare, own)

        return {owner.name: learned(owner) for owner in self.owners}

    def relearn(self, features: Features, rows: Indices) -> Features:
        """For a fold: the same columns, with its own means, scales and modes."""
        return {
            o.name: self.samples[o.name].learn(o.rules, self.standardize, self._telling(o.name, rows), features[o.name])
            for o in self.owners
        }

    def blank(self, rows: Indices | None = None) -> Design:
        """Without any column."""
        return self.design({owner.name: [] for owner in self.owners}, rows)

    def design(self, features: Features, rows: Indices | None) -> Design:
        blocks = side_by_side(lambda name: self.samples[name].encode(features[name], rows), features)
        labels = [tuple(label for feature in own for label in feature.labels) for own in features.values()]
        layout = Layout.side_by_side({name: block.shape[1] for name, block in blocks.items()}, labels)
        own, terms = Blocks(layout, list(blocks.values())), list(map(_terms, features.values()))
        if rows is None:
            return Design(own, self.ids, self.responses, self.truth, terms=terms)
        responses = [response.take(rows) for response in self.responses]
        return Design(own, self.ids.gather(rows), responses, self.truth.take(rows), terms=terms)


def _terms(features: Sequence[Feature]) -> Terms:
    """The encoded columns of each column of categories."""
    ends = np.cumsum([0, *(len(own.labels) for own in features)]).tolist()
    spans = zip(features, map(range, ends, ends[1:]), strict=True)
    return {own.column: span for own, span in spans if own.kind == "category" and span}


def _class_weights(given: object, classes: list[str]) -> object:
    """A dict may name the classes, or give their numbers."""
    if not isinstance(given, Mapping):
        return given
    numbered = not {*map(str, given)} <= {*classes} and all(key in range(len(classes)) for key in given)
    return {classes[key] if numbered else str(key): weight for key, weight in given.items()}
