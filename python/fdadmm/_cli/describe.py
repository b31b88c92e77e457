"""`fdadmm describe` and `fdadmm party describe`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from fdadmm._cli import options, party_options
from fdadmm._cli.files import FileList, named_files
from fdadmm._cli.output import reporting, require_outputs, wants_bar

if TYPE_CHECKING:
    from fdadmm._workflow.describing import Description

_Out = Annotated[Path | None, Option(metavar="FILE", help="Write the table here: CSV, FILE.parquet, or - to print.")]
_Time = Annotated[str | None, Option(metavar="COLUMN", help="The time to the event, for survival curves.")]
_Missing = Annotated[
    options.Missing | None, Option(help="As in a fit. By default, a gap is left out of its own column's figures.")
]


def _written(found: "Description", out: Path | None) -> dict[str, Any]:
    from fdadmm._files.writing import write_table

    if out:
        write_table(found.frame, out)
    return found.summary() | {"out": out and str(out)}


def on_files(
    files: FileList,
    by: Annotated[str, Option(metavar="COLUMN", help="The column of the groups.")],
    out: _Out = None,
    id: options.Id = None,
    by_position: options.ByPosition = False,
    match: options.Match = None,
    match_key: options.MatchKey = None,
    country: options.Country = None,
    target: _Time = None,
    event: options.Event = None,
    event_value: options.EventValue = None,
    entry: options.Entry = None,
    at: options.At = None,
    missing: _Missing = None,
    exclude: options.Exclude = None,
    categorical: options.Categorical = None,
    keep_blank: options.KeepBlank = None,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    header_row: options.HeaderRow = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    json: options.Json = False,
) -> None:
    """Tabulate all columns by groups, on the rows that all files have, with a survival curve for each group.

    Each FILE is read as by fdadmm fit. Nothing is rounded or suppressed.

    \b
    Example:
      fdadmm describe registry.csv hospital.csv --id pid --by therapy \\
        --target days --event died --at 365 --at 1825 --out table.csv
    """
    given = dict(locals())
    with reporting(json, out=out) as summary:
        from fdadmm import tables

        each = named_files(files)
        require_outputs([out], list(each.named.values()))
        given |= {name: each.every(given[name]) for name in ("exclude", "categorical", "keep_blank")}
        given |= {"by": each.one("--by", [by]), "target": target and each.one("--target", [target])}
        given |= {"files": each.named, "id": each.nearest(id), "dialect": each.dialects(given)} | each.matching(given)
        summary |= _written(tables._describe(given | {"missing": missing and missing.value}), out)


def between_parties(
    network: party_options.Network,
    name: party_options.Name,
    key: party_options.Key,
    data: party_options.Data,
    by: Annotated[str | None, Option(metavar="COLUMN", help="The column of the groups, at one party.")] = None,
    out: _Out = None,
    id: options.Id = None,
    by_position: options.ByPosition = False,
    match: options.Match = None,
    match_key: options.MatchKey = None,
    country: options.Country = None,
    target: _Time = None,
    event: options.Event = None,
    event_value: options.EventValue = None,
    entry: options.Entry = None,
    at: options.At = None,
    missing: _Missing = None,
    exclude: options.Exclude = None,
    categorical: options.Categorical = None,
    keep_blank: options.KeepBlank = None,
    listen: party_options.Listen = None,
    log: party_options.Log = None,
    jobs: party_options.Jobs = -1,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    header_row: options.HeaderRow = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    progress: options.Progress = None,
    json: options.Json = False,
) -> None:
    """Tabulate this party's columns by one party's groups. It needs the sealed mode, and its helper.

    Small cells are suppressed. The label holder may also get each group's survival curve.

    \b
    Example, at the party that has the groups. The others give no --by:
      fdadmm party describe network.toml --name hospital --key keys/hospital.key \\
        --data hospital.csv --id pid --by therapy --out table.csv
    """
    given = dict(locals())
    with party_options.calling_off("describe", given) as is_ready, reporting(json, out=out) as summary:
        from fdadmm import Party

        require_outputs([out, log], [network, key, data])
        party = Party(network, name, key, listen=listen, n_jobs=jobs, log=log, verbose=1 + wants_bar(progress))
        given |= party_options.for_reading(given)
        is_ready.set()
        party._describe(given, lambda found: summary.update(_written(found, out)))
