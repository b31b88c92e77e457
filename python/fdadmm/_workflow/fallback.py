"""Predictions by the joint model and, for the rows that it cannot reach, by the label holder's own."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from fdadmm._files.matching import NoMatch
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._workflow import explaining, predicting
from fdadmm._workflow.group import Group
from fdadmm._workflow.predicting import Prediction, Request
from fdadmm._workflow.stored import Share, Stored

_Tables = Mapping[str, tuple[Table, Share]]


def predict(group: Group, record: Stored, tables: _Tables, request: Request) -> Prediction:
    try:
        found = predicting.predict(group, record, tables, request)
    except NoMatch as error:
        if not request.fallback:
            raise
        note(f"{error}. So the label holder's own model scores every row")
        found = unmatched(tables)
    return completed(found, record, tables, request)


def unmatched(tables: _Tables) -> Prediction:
    left = predicting.left_out(next(iter(tables.values()))[0], "not at every party")
    return Prediction(None, left, {name: len(table) for name, (table, _) in tables.items()}, 0, None, None)


def completed(joint: Prediction, record: Stored, tables: _Tables, request: Request) -> Prediction:
    """With a fallback, the rows are in the order of the label holder's table."""
    found = _with_own(joint, record, tables, request) if request.fallback and record.own_model else joint
    if len(found.unpredicted):
        note(f"{len(found.unpredicted):,} rows got no prediction; --unpredicted lists them")
    return found


def _with_own(joint: Prediction, record: Stored, tables: _Tables, request: Request) -> Prediction:
    assert record.own_model
    name = next((name for name, (_, share) in tables.items() if share.name == record.label_holder), None)
    if name is None:
        raise ValueError(f"--fallback needs a file of the label holder, {record.label_holder}")
    table, frames, flags, rows = tables[name][0], [], [], [joint.rows]
    if joint.frame is not None and joint.flags is not None:
        frames, flags = [joint.frame.with_columns(model=pl.lit("joint"))], [joint.flags]
    ids, left = predicting.left_out(table, "").drop("reason"), joint.unpredicted
    left = (
        left.join(ids, on=ids.columns, how="anti", maintain_order="left")
        if left.columns[:-1] == ids.columns
        else left[:0]
    )
    if len(joint.rows) < len(table):
        alone = {name: (table, record.own_model.agents[0])}
        own = predicting.predict(Group(), record.own_model, alone, replace(request, step=None))
        assert own.frame is not None and own.flags is not None
        is_new, names = ~np.isin(own.rows, joint.rows), frames[0].columns[: ids.width] if frames else ids.columns
        renamed = dict(zip(ids.columns, names, strict=True))
        frames.append(own.frame.filter(is_new).with_columns(model=pl.lit("own")).rename(renamed))
        flags, rows = [*flags, own.flags.filter(is_new)], [*rows, own.rows[is_new]]
        left = pl.concat([own.unpredicted.rename(renamed), *[left] * bool(len(left))])
    frame, order = pl.concat(frames, how="diagonal"), np.argsort(np.concatenate(rows))
    parts = [f"part_{agent}" for agent in record.penalty if request.explain]  # every answer of a service has them all
    frame = frame.with_columns(pl.lit(None, pl.Float64).alias(own) for own in parts if own not in frame.columns)
    last = [*parts, *["raises", "lowers"] * (request.explain == explaining.COLUMNS), "model"]
    frame = frame.select(frame[own] for own in (*frame.drop(last).columns, *last))
    return replace(
        joint,
        frame=frame[order],
        flags=pl.concat(flags)[order],
        unpredicted=left,
        rows_own=len(order) - len(joint.rows),
    )
