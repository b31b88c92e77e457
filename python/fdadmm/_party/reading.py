"""A party's file or frame, read as its options say."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fdadmm._files import people, rows
from fdadmm._files.people import Match
from fdadmm._party.config import TRY_SEALED, Config
from fdadmm._problem.checks import flag, listing
from fdadmm._workflow import describing, linking, predicting
from fdadmm._workflow.agents import as_list, find_columns, id_columns
from fdadmm._workflow.follow_up import event_values
from fdadmm._workflow.owner import Owner, Roles, find_extras, find_references, flag_of, require_policy
from fdadmm._workflow.stored import Stored

_NOT_CONFIDENTIAL = ("weight", "offset", "exposure", "event", "entry", "strata", "cluster")
_ROLES = ("target", *_NOT_CONFIDENTIAL, "test_column")


def read_table(
    name: str,
    given: Mapping[str, Any],
    added: dict[str, Any],
    text: list[str],
    missing: str,
    totals: rows.Totals,
    match: Match,
) -> rows.Table:
    """`given` has the arguments of `Party.fit` or `Party.predict`, and `added` the columns that came as arrays."""
    data, id = given["data"], given["id"]
    if isinstance(id, list | tuple) and id and all(isinstance(own, str) for own in id):
        are_names = isinstance(data, str | os.PathLike) or set(id) <= set(map(str, getattr(data, "columns", ())))
    else:
        are_names = id is None or isinstance(id, str)
    names, added = (id, added) if are_names else ("id", added | {"id": id})
    ids, drop = id_columns(names, given["by_position"], bool(match.columns)), missing == "drop"
    text = [*text, *match.columns.values()]
    return rows.read(data, ids, name=name, text=text, dialect=given["dialect"], added=added, drop=drop, totals=totals)


def _match(name: str, given: Mapping[str, Any]) -> Match:
    return linking.matches(given, [name])[name]


def read_new(record: Stored, given: Mapping[str, Any], missing: str, totals: rows.Totals = "evident") -> rows.Table:
    """The rows of a prediction that asks no server."""
    share, text = record.agents[0], predicting.text_columns(record)
    asked = _match(share.name, given)
    if given["repeated_ids"] and record.target is None:
        raise ValueError("only the label holder gives --repeated-ids")
    known = asked if asked.columns or not share.match else share.match.as_match()
    table = read_table(share.name, given, {}, text, missing, totals, known)
    table = linking.as_in_fit(table, share.match, asked, given["by_position"])
    return predicting.with_repeats(table, share, record, given["repeated_ids"])


def served_role(record: Stored, given: Mapping[str, Any]) -> str:
    """The role by which a server is asked, or nothing for its id."""
    share = record.agents[0]
    roles = list(_match(share.name, given).columns)
    if not roles and given["id"]:
        return ""
    roles = roles or [role for role in (share.match.fields if share.match else ()) if people.is_whole(role)]
    if len(roles) != 1 or not people.is_whole(roles[0]):
        raise ValueError(
            "a serving party finds rows by their ids, or by one role that is compared whole: give --id, or a single "
            "--match such as email:COLUMN or phone:COLUMN"
        )
    return roles[0]


def read_served(record: Stored, given: Mapping[str, Any], missing: str, role: str, totals: rows.Totals) -> rows.Table:
    """A server's rows, or those that it is asked about, with the `role` as their only field."""
    share, text = record.agents[0], predicting.text_columns(record)
    asked, known = _match(share.name, given), share.match.as_match() if share.match else Match({})
    column = asked.columns.get(role) or (None if asked.columns else known.columns.get(role))
    if (role and not column) or (not role and (asked.columns or given["id"] is None)) or given["by_position"]:
        way = f"the role {role}: give --match {role}:COLUMN" if role else "their ids, and not by position or --match"
        raise ValueError(f"the serving parties find rows by {way}" + ": name the id column" * (not role))
    match = Match({role: column} if column else {}, asked.country or known.country)
    table = read_table(share.name, given, {}, text, missing, totals, match)
    table = people.with_fields(table, match) if role else table
    return predicting.with_repeats(table, share, record, given["repeated_ids"])


def unoffered(config: Config, given: Mapping[str, Any]) -> list[str]:
    """The flags that were given although the mode lacks them."""
    lacking = ["checkpoint", *_NOT_CONFIDENTIAL * (not config.is_sealed)] if config.helper else []
    return [f"--{role}" for role in lacking if given[role] is not None]


def require_options(config: Config, name: str, given: Mapping[str, Any]) -> None:
    if refused := unoffered(config, given):
        mode, hint = "sealed" if config.is_sealed else "confidential", f". {TRY_SEALED}" * (refused != ["--checkpoint"])
        raise ValueError(f"the {mode} mode does not offer {' nor '.join(refused)}: leave that out{hint}")
    if flag("--own-model", given.get("own_model", False)) and name != config.label_holder:
        raise ValueError(f"only the label holder, {config.label_holder}, gives --own-model")
    if given.get("own_model") and config.helper and not config.is_sealed:
        raise ValueError(f"the confidential mode does not offer --own-model: leave that out. {TRY_SEALED}")
    if config.helper and not config.is_hidden and given["repeated_ids"]:
        raise ValueError(
            "--repeated-ids would tell the other parties who has how many rows: use the sealed mode with alignment = "
            '"hidden", or bring one row for each person'
        )
    if config.is_hidden and given.get("pairs") is not None:
        raise ValueError('under alignment = "hidden" no party learns which rows match: leave pairs out')
    require_policy(given["missing"])
    if (given["target"] is not None) != (holds_labels := name == config.label_holder):
        raise ValueError(f"the label holder, {config.label_holder}, gives --target, and no other party does")
    misplaced = [role for role in (*_ROLES, "event_value") if given[role] is not None]
    if not holds_labels and (misplaced := misplaced + ["repeated_ids"] * bool(given["repeated_ids"])):
        raise ValueError(f"only the label holder, {config.label_holder}, gives {flag_of(misplaced[0])}")
    settings = config.settings
    if holds_labels and settings.variance.cluster != (given["cluster"] is not None):
        raise ValueError(
            "clusters need both cluster = true under [model] in network.toml, and the label holder's --cluster"
        )
    if flag("sampling_weights", given["sampling_weights"]) and not settings.variance.sampling_weights:
        raise ValueError("all parties must agree on sampling weights: set sampling_weights = true under [model]")
    if given["checkpoint"] is not None and settings.parsed_loss()._estimates_dispersion:
        raise ValueError(
            "--checkpoint needs a given dispersion, such as negative_binomial(0.5): give one, or leave it out"
        )
    if holds_labels:
        settings.given_columns([role for role in _ROLES if given[role] is not None])


def _read_with_roles(name: str, given: Mapping[str, Any], texts: list[str]) -> tuple[rows.Table, Roles, dict[str, Any]]:
    """With the arguments, in which each array has become a column. `texts` are those that name no numbers."""
    own: dict[str, Any] = {role: given.get(role) for role in (*_ROLES, "by")}
    added = {role: values for role, values in own.items() if not (values is None or isinstance(values, str))}
    own = {**given, **own, **{role: role for role in added}}
    text = [column for option in ("categorical", "keep_blank", *texts) for column in as_list(own[option])]
    table = read_table(name, own, added, text, own["missing"], "labelled", match := _match(name, own))
    table = people.with_fields(table, match) if match.columns else table
    table = table.with_repeats() if flag("--repeated-ids", own.get("repeated_ids", False)) else table
    table = table.with_id_parts((own[role] for role in (*_ROLES, "by")), own["cluster"])
    excluded, forced, blank, target = (
        find_columns(flag_of(option), as_list(own[option]), {name: table})[name]
        for option in ("exclude", "categorical", "keep_blank", "target")
    )
    return table, Roles(excluded, forced, blank, target[0] if target else None), own


def require_description(config: Config, name: str, given: Mapping[str, Any]) -> None:
    if not config.is_sealed:
        raise ValueError('a description runs on the sealed engine: set confidential = "sealed", and add a [helper]')
    if name != config.label_holder and (misplaced := [role for role in ("target", "event") if given[role] is not None]):
        raise ValueError(f"only the label holder, {config.label_holder}, gives {flag_of(misplaced[0])}")
    describing.times_of(given)


def read_described(name: str, given: Mapping[str, Any]) -> tuple[Owner, tuple[str, str] | None]:
    """With the column of the groups, if this party names it. `given` has the arguments of `Party.describe`."""
    table, roles, given = _read_with_roles(name, given, ["by"])
    by = None if given["by"] is None else describing.find_by(given["by"], {name: table})
    return describing.read_owner(name, table, roles, by[1] if by else None, given), by


def read_owner(config: Config, name: str, given: Mapping[str, Any]) -> Owner:
    """`given` has the arguments of `Party.fit`."""
    table, roles, given = _read_with_roles(
        name, given, ["strata", "cluster", *["target"] * config.settings.classifying]
    )
    roles = replace(
        roles,
        extras=find_extras(given, table),
        references=find_references(given["reference"], {name: table})[name],
        pool_rare=given["pool_rare"],
        drops_rare=given["drop_rare_columns"],
        event_values=event_values(given["event_value"]),
    )
    return Owner.read(name, table, roles, config.settings.task, given["missing"])


def require_own(config: Config, name: str, record: Stored, reveal_matches: bool) -> Stored:
    """That party's part of a model, if it may predict."""
    if record.joint_fit is None:
        raise ValueError("this is a whole model and no party's part: use fdadmm predict")
    if (owner := record.agents[0].name) != name:
        raise ValueError(f"this part of the model belongs to {owner}, not to {name}")
    if set(record.penalty) != set(config.members):
        raise ValueError(f"the model needs exactly the parties that fitted it: {listing(record.penalty)}")
    if (record.target is not None) != (name == config.label_holder):
        raise ValueError(f"the model was fitted with another label holder than {config.label_holder}")
    if record.is_hidden and not flag("--reveal-matches", reveal_matches):
        raise ValueError(
            "this part is from a fit that hid who is at all parties, and a prediction shows the label holder which of "
            "its people the others have. If the rows that you bring may be known, allow that with --reveal-matches"
        )
    return record
