"""`fdadmm party`."""

from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from fdadmm._cli import describe, options
from fdadmm._cli.output import reporting, require_outputs, say, wants_bar, write_prediction
from fdadmm._cli.party_demo import demo
from fdadmm._cli.party_options import Data, Jobs, Key, Listen, Log, Name, Network, calling_off, for_reading
from fdadmm._cli.signals import until_stopped
from fdadmm._files.storage import require_none
from fdadmm._party import keys
from fdadmm._party.addresses import require_address

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Take part in a fit between organisations.")

_Part = Annotated[Path, Option(metavar="FILE", help="This party's part of the model.")]
_Target = Annotated[str | None, Option(metavar="COLUMN", help="The column to predict, at the label holder.")]
_DropRare = Annotated[bool, Option("--drop-rare-columns", help="Leave out the number columns that a guard would stop.")]
_Reveal = Annotated[
    bool, Option("--reveal-matches", help="Use a part from a hidden intersection, which shows who is at all parties.")
]
_Ignored = Annotated[str | None, Option(hidden=True)]


def _fit_options(given: dict[str, Any]) -> dict[str, Any]:
    """From a command's arguments, those of `Party.fit` that say how to read and prepare the file."""
    name, each = given["name"], options.Files({given["name"]: given["data"]})
    roles = ("target", "weight", "offset", "exposure", "event", "entry", "strata", "cluster", "test_column")
    switches = ("by_position", "repeated_ids", "sampling_weights", "own_model", "standardize", "drop_rare_columns")
    return {
        **{option: given[option] for option in ("data", "checkpoint", *roles, *switches)},
        **for_reading(given),
        "pool_rare": each.counts("--pool-rare", given["pool_rare"]).get(name),
        "reference": each.levels(given["reference"])[name],
    }


@app.command(cls=options.Command)
def keygen(
    name: Annotated[str, Argument(metavar="NAME", hidden=True)],
    dir: Annotated[Path, Option(metavar="FOLDER", help="Where to write NAME.key and NAME.crt.")] = Path(),
    json: options.Json = False,
) -> None:
    """Make the private key of the party NAME, and the certificate to give to the other parties."""
    with reporting(json, "Wrote {key}: keep it secret\nWrote {certificate}: share it\nSHA-256 {sha256}") as summary:
        key, certificate = keys.generate(name, dir)
        digest = keys.fingerprint(keys.read_certificate(certificate))
        summary |= {"key": str(key), "certificate": str(certificate), "sha256": digest}


@app.command(cls=options.Command)
def fit(
    network: Network,
    name: Name,
    key: Key,
    data: Data,
    out: Annotated[Path, Option(metavar="FILE", help="Where to write this party's part of the model.")],
    id: options.Id = None,
    by_position: options.ByPosition = False,
    match: options.Match = None,
    match_key: options.MatchKey = None,
    country: options.Country = None,
    repeated_ids: options.RepeatedIds = False,
    target: _Target = None,
    weight: options.Weight = None,
    offset: options.Offset = None,
    exposure: options.Exposure = None,
    event: options.Event = None,
    event_value: options.EventValue = None,
    entry: options.Entry = None,
    strata: options.Strata = None,
    cluster: options.Cluster = None,
    sampling_weights: options.SamplingWeights = False,
    test_column: options.TestColumn = None,
    own_model: options.OwnModel = False,
    checkpoint: Annotated[Path | None, Option(metavar="FOLDER", help="Save rounds here, and resume from them.")] = None,
    listen: Listen = None,
    log: Log = None,
    standardize: options.Standardize = False,
    missing: options.FitMissing = options.Missing.error,
    exclude: options.Exclude = None,
    categorical: options.Categorical = None,
    keep_blank: options.KeepBlank = None,
    pool_rare: options.PoolRare = None,
    drop_rare_columns: _DropRare = False,
    reference: options.Reference = None,
    jobs: Jobs = -1,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    header_row: options.HeaderRow = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    progress: options.Progress = None,
    json: options.Json = False,
) -> None:
    """Fit the model of the shared NETWORK.toml together with the other parties, and keep this party's coefficients.

    \b
    Example, at the label holder. The others give no --target:
      fdadmm party fit network.toml --name bank --key keys/bank.key \\
        --data bank.csv --id customer --target spend --out bank.json
    """
    given = dict(locals())
    with calling_off("fit", given) as is_ready, reporting(json, out=out) as summary:
        from fdadmm import Party

        require_outputs([out, log], [network, key, data])
        party = Party(network, name, key, listen=listen, n_jobs=jobs, log=log, verbose=1 + wants_bar(progress))
        own = _fit_options(given)
        is_ready.set()
        model = party.fit(out=out, **own)
        summary |= model.summary() | {"out": str(out)}


@app.command(cls=options.Command)
def predict(
    network: Network,
    name: Name,
    key: Key,
    data: Data,
    model: _Part,
    out: Annotated[Path | None, Option(metavar="FILE", help="Where the label holder writes the predictions.")] = None,
    id: options.Id = None,
    by_position: options.ByPosition = False,
    match: options.Match = None,
    country: options.Country = None,
    repeated_ids: options.RepeatedIds = False,
    probabilities: options.Probabilities = False,
    at: options.At = None,
    unpredicted: options.Unpredicted = None,
    flags: options.Flags = False,
    fallback: options.Fallback = False,
    fallback_if_down: Annotated[
        bool, Option("--fallback-if-down", help="The same, and for all rows if a server is down.")
    ] = False,
    explain: options.Explain = False,
    reveal_matches: _Reveal = False,
    listen: Listen = None,
    log: Log = None,
    missing: options.PredictMissing = None,
    progress: options.Progress = None,
    jobs: Jobs = -1,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    header_row: options.HeaderRow = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    json: options.Json = False,
) -> None:
    """Predict the rows whose id all parties have. Only the label holder receives the result.

    The others run this command too, or they all run `fdadmm party serve`.

    \b
    Example, at the label holder. The others give no --out:
      fdadmm party predict network.toml --name bank --key keys/bank.key \\
        --data new.csv --id customer --model bank.json --out predictions.csv
    """
    given, each = dict(locals()), options.Files({name: data})
    with calling_off("predict", given) as is_ready, reporting(json, out=out) as summary:
        from fdadmm import Party

        require_outputs([log], [network, key, data, model])
        party = Party(network, name, key, listen=listen, n_jobs=jobs, log=log, verbose=1 + wants_bar(progress))
        if (holds_labels := name == party._config.label_holder) and out is None:
            raise ValueError(f"{name} is the label holder and receives the predictions: give --out")
        require_outputs([out if holds_labels else None, unpredicted, log], [network, key, data, model])
        given |= {"id": each.nearest(id)[name] or None, "dialect": each.dialects(given)[name]} | each.matching(given)

        def keep(prediction: Any) -> None:
            summary.update(write_prediction(prediction, out, unpredicted, flags))

        is_ready.set()
        party._predict(given | {"missing": missing and missing.value}, keep)


@app.command(cls=options.Command)
def serve(
    network: Network,
    name: Name,
    key: Key,
    data: Data,
    model: _Part,
    id: options.Id = None,
    match: Annotated[
        list[str] | None, Option(metavar="ROLE:COLUMN", help="Be asked by it, such as email or phone.")
    ] = None,
    country: options.Country = None,
    reveal_matches: _Reveal = False,
    listen: Listen = None,
    log: Annotated[
        Path | None, Option(metavar="FILE", help="Append the numbers of queries, and who was refused.")
    ] = None,
    missing: options.PredictMissing = None,
    jobs: Annotated[int, Option(metavar="N", help="Threads that prepare the ids; -1 is all.")] = -1,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    header_row: options.HeaderRow = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    json: options.Json = False,
) -> None:
    """Keep running, and answer the label holder's predictions without learning which ids they are about.

    SIGHUP reads the file and the model again, and SIGTERM ends it. The party can fit a new model meanwhile.

    \b
    Example:
      fdadmm party serve network.toml --name shop --key keys/shop.key \\
        --data shop.csv --id customer --model shop.json
    """
    given, each = dict(locals()), options.Files({name: data})
    with reporting(json, "Answered {queries:,} queries about {ids:,} ids, and refused {refused:,}") as summary:
        summary |= {"queries": 0, "ids": 0, "refused": 0}
        with until_stopped() as wants_reload:
            from fdadmm import Party
            from fdadmm._party.serving.server import Server

            require_outputs([log], [network, key, data, model])
            party = Party(network, name, key, listen=listen, n_jobs=jobs, log=log)
            given |= each.matching(given) | {"id": each.nearest(id)[name] or None, "repeated_ids": False}
            given |= {"dialect": each.dialects(given)[name], "missing": missing and missing.value}
            given |= {"by_position": False, "probabilities": False, "at": None}
            server = Server(party._config, name, given, party._threads, party._log)
            try:
                server.run(key, party._listen, party._tell, wants_reload)
            finally:
                summary |= server.counts


@app.command(cls=options.Command)
def check(
    network: Network,
    name: Name,
    key: Key,
    listen: Listen = None,
    wait: Annotated[float | None, Option(metavar="SECONDS", min=0.5, max=1e7, help="For the neighbours: 30.")] = None,
    data: Annotated[Path | None, Option(metavar="FILE", help="Check this file too, with the flags below.")] = None,
    id: options.Id = None,
    by_position: options.ByPosition = False,
    match: options.Match = None,
    match_key: options.MatchKey = None,
    country: options.Country = None,
    repeated_ids: options.RepeatedIds = False,
    target: _Target = None,
    weight: options.Weight = None,
    offset: options.Offset = None,
    exposure: options.Exposure = None,
    event: options.Event = None,
    event_value: options.EventValue = None,
    entry: options.Entry = None,
    strata: options.Strata = None,
    cluster: options.Cluster = None,
    sampling_weights: options.SamplingWeights = False,
    test_column: options.TestColumn = None,
    own_model: options.OwnModel = False,
    standardize: options.Standardize = False,
    missing: options.FitMissing = options.Missing.error,
    exclude: options.Exclude = None,
    categorical: options.Categorical = None,
    keep_blank: options.KeepBlank = None,
    pool_rare: options.PoolRare = None,
    drop_rare_columns: _DropRare = False,
    reference: options.Reference = None,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    header_row: options.HeaderRow = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    out: _Ignored = None,
    checkpoint: _Ignored = None,
    log: _Ignored = None,
    jobs: _Ignored = None,
    progress: Annotated[bool | None, Option(hidden=True)] = None,
    json: options.Json = False,
) -> None:
    """Test the settings in NETWORK.toml, the key, the links and with --data this party's file, and say what to mend.

    The file is checked alone, with the flags of `fdadmm party fit`, and nothing about it is sent. A neighbour answers
    while it runs this command too, or waits in a fit or a prediction, which is not disturbed.
    """
    given = dict(locals())
    with reporting(json, "All is in order{advice}") as summary:
        from fdadmm._party.check import check
        from fdadmm._party.config import HELPER, Config

        config = Config.read(network)
        if not (config.helper and name == HELPER):
            config.require_member(name, network)
        summary["findings"], summary["advice"], faults = [], "", []
        findings = check(config, name, key, listen and require_address(listen), wait)
        if data and name not in config.members:
            raise ValueError("the helper has no data: leave --data out")
        if not data and (id or match or by_position or target):
            raise ValueError("--id, --match, --by-position and --target describe a file: give it with --data")
        if data:
            from fdadmm._party.rehearsal import rehearse

            rehearsal = rehearse(config, name, _fit_options(given))
            findings, summary["flags"] = chain(rehearsal.findings(), findings), rehearsal.flags()
            summary["advice"], summary["bytes"] = f"\n{rehearsal.advice()}", rehearsal.traffic
        for is_good, text in findings:
            summary["findings"].append(text)
            if is_good:
                say(f"OK: {text}", err=json)
            else:
                faults.append(text)
        require_none(faults, summary["advice"], most=len(faults))


@app.command(cls=options.Command)
def helper(
    network: Network,
    key: Annotated[Path, Option(metavar="FILE", help="The helper's private key, from: fdadmm party keygen helper")],
    listen: Listen = None,
    log: Log = None,
    fits: Annotated[int, Option(metavar="N", min=1, help="Serve this many fits or descriptions, of any model.")] = 1,
    json: options.Json = False,
) -> None:
    """Serve sealed or confidential fits of NETWORK.toml. The helper has no data, and must collude with no party."""
    ending = "The helper has served " + ("the fit" if fits == 1 else f"{{fits}} of {fits} fits")
    given = {"network": network, "name": "helper", "key": key, "listen": listen}
    with calling_off("fit", given) as is_ready, reporting(json, ending) as summary:
        from fdadmm import Helper

        require_outputs([log], [network, key])
        own = Helper(network, key, listen=listen, log=log)
        is_ready.set()
        summary["fits"], summary["steps"] = own._run(fits)


app.command("describe", cls=options.Command)(describe.between_parties)
app.command(cls=options.Command)(demo)
