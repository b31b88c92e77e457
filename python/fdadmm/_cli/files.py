"""`fdadmm fit` and `fdadmm predict`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from fdadmm._cli import options
from fdadmm._cli.output import reporting, require_outputs, wants_bar, write_prediction

FIT_EPILOG = """\b
Losses:
  for numbers  squared_error, sum_squares, huber(delta=1.35), absolute_error,
               quantile(0.5), epsilon_insensitive(0.1), root_mean_square,
               max_error, equality
  for counts   poisson, negative_binomial, negative_binomial(dispersion=0.5)
  for amounts  gamma, tweedie(power=1.5)
  for classes  log_loss, multinomial, hinge, squared_hinge
  for times    cox, cox(breslow), with --event

\b
Penalties, which may be added:
  none, l1, l2, elasticnet, group_lasso, total_variation, max_norm,
  non_negative, box(lower, upper)

\b
Examples:
  fdadmm fit bank.csv shop.xlsx --id customer --target spend --out model.json
  fdadmm fit bank.csv shop.xlsx --id customer --target spend --out model.json \\
    --loss 'quantile(0.9)' --penalty l1 --alpha cv --standardize --test-size 0.2
"""
PREDICT_EPILOG = """\b
Example:
  fdadmm predict model.json bank.csv shop.csv --id customer --out predictions.csv
"""

_PASSED_ON = (
    "match_key",
    "repeated_ids",
    "pairs",
    "folds",
    "test_size",
    "inference",
    "robust",
    "cluster",
    "sampling_weights",
    "test_column",
    "own_model",
    "weight",
    "offset",
    "exposure",
    "event",
    "event_value",
    "entry",
    "strata",
    "class_weight",
    "tol",
    "max_iter",
)
FileList = Annotated[list[str], Argument(metavar="FILE...", hidden=True)]


def named_files(files: list[str]) -> options.Files:
    from fdadmm._workflow.agents import name_files

    parts = [given.partition("=")[::2] if "=" in given and not Path(given).exists() else ("", given) for given in files]
    named = {
        own or usual: path for (own, path), usual in zip(parts, name_files([path for _, path in parts]), strict=True)
    }
    if len(named) < len(files):
        raise ValueError("two files have the same agent name")
    return options.Files(named)


def fit(
    files: FileList,
    target: Annotated[str, Option(metavar="COLUMN", help="The column to predict.")],
    out: Annotated[Path, Option(metavar="FILE", help="Where to write the model, as JSON.")],
    id: options.Id = None,
    by_position: options.ByPosition = False,
    match: options.Match = None,
    match_key: options.MatchKey = None,
    country: options.Country = None,
    repeated_ids: options.RepeatedIds = False,
    pairs: Annotated[
        Path | None, Option(metavar="FILE", help="Write each file's id of every matched row here.")
    ] = None,
    task: Annotated[options.Task | None, Option(help="By default, classification if the target is text.")] = None,
    loss: Annotated[str | None, Option(metavar="NAME", help="See the list below.")] = None,
    penalty: Annotated[
        list[str] | None, Option(metavar="NAME", help="Such as l1, none or 'l1(0.5) + non_negative'.")
    ] = None,
    alpha: Annotated[
        str | None, Option(metavar="NUMBER|cv", help="The penalty's factor: 1, or 0.001 for classes and cox.")
    ] = None,
    folds: Annotated[int | None, Option(metavar="N", help="The folds of --alpha cv: 5.")] = None,
    test_size: Annotated[float | None, Option(metavar="SHARE", help="Hold these rows out, to measure on.")] = None,
    test_column: options.TestColumn = None,
    own_model: options.OwnModel = False,
    inference: Annotated[bool, Option("--inference", help="Give standard errors. Needs --penalty none.")] = False,
    robust: Annotated[bool, Option("--robust", help="The same, by the HC0 sandwich.")] = False,
    cluster: options.Cluster = None,
    sampling_weights: options.SamplingWeights = False,
    weight: options.Weight = None,
    offset: options.Offset = None,
    exposure: options.Exposure = None,
    event: options.Event = None,
    event_value: options.EventValue = None,
    entry: options.Entry = None,
    strata: options.Strata = None,
    class_weight: Annotated[str | None, Option(metavar="balanced", help="Give each class equal weight.")] = None,
    l1_ratio: Annotated[float, Option(metavar="NUMBER", help="The L1 share of the elastic net.")] = 0.5,
    graph: Annotated[
        str, Option(metavar="NAME", help="complete, ring, line, star or random, in the files' order.")
    ] = "complete",
    standardize: options.Standardize = False,
    missing: options.FitMissing = options.Missing.error,
    exclude: options.Exclude = None,
    categorical: options.Categorical = None,
    keep_blank: options.KeepBlank = None,
    pool_rare: options.PoolRare = None,
    reference: options.Reference = None,
    intercept: Annotated[bool, Option(help="Fit an intercept.")] = True,
    solver: Annotated[options.Solver, Option(help="auto goes by the shape, loss and penalty.")] = options.Solver.auto,
    tol: Annotated[
        float | None, Option(metavar="NUMBER", help="When to stop: 1e-7, or 1e-5 for a loss with kinks.")
    ] = None,
    max_iter: Annotated[int | None, Option(metavar="N", help="The most rounds: 50,000.")] = None,
    jobs: Annotated[int, Option(metavar="N", help="Threads; -1 is all.")] = -1,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    header_row: options.HeaderRow = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    progress: options.Progress = None,
    json: options.Json = False,
) -> None:
    """Fit a model to files that share an id column, or fields that --match names.

    Each FILE is one agent's table, in CSV, TSV, Parquet, Feather or xlsx, perhaps in zip, gzip, bz2 or xz; or a folder
    of Parquet files; or - for standard input. NAME=FILE names the agent.

    Write FILE=VALUE to give one file its own --id, --match, --country, --target, --penalty, --exclude, --categorical,
    --keep-blank, --pool-rare, --reference, --encoding, --separator, --decimal, --date-order, --header-row or --sheet.
    """
    given = dict(locals())
    try:
        strength: Any = alpha if alpha is None or alpha == "cv" else float(alpha)
    except ValueError:
        raise BadParameter(f"{alpha!r} is neither a number nor cv", param_hint="--alpha") from None
    with reporting(json, out=out) as summary:
        from fdadmm import tables

        each = named_files(files)
        require_outputs([out, pairs], list(each.named.values()))
        more: dict[str, Any] = {name: given[name] for name in _PASSED_ON if given[name] is not None}
        model = tables.fit(
            each.named,
            each.nearest(id),
            each.one("--target", [target]),
            by_position=by_position,
            task=task.value if task else None,
            loss=loss,
            penalty=each.one("--penalty", penalty),
            alpha=strength,
            l1_ratio=l1_ratio,
            standardize=standardize,
            missing=missing.value,
            exclude=each.every(exclude),
            categorical=each.every(categorical),
            keep_blank=each.every(keep_blank),
            pool_rare=each.counts("--pool-rare", pool_rare),
            reference=each.levels(reference),
            dialect=each.dialects(given),
            graph=graph,
            fit_intercept=intercept,
            solver=solver.value,
            n_jobs=jobs,
            verbose=wants_bar(progress),
            **more | each.matching(given),
        )
        model.save(out)
        summary |= model.summary() | {"out": str(out)}


def predict(
    model: Annotated[Path, Argument(metavar="MODEL", hidden=True)],
    files: FileList,
    out: Annotated[
        Path, Option(metavar="FILE", help="Where to write the predictions: CSV, FILE.parquet, or - to print.")
    ],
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
    explain: options.Explain = False,
    missing: options.PredictMissing = None,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    header_row: options.HeaderRow = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    json: options.Json = False,
) -> None:
    """Predict the rows whose id is in all files.

    MODEL is what fdadmm fit wrote, and each FILE has one agent's new rows. The order of the files and of their columns
    does not matter.
    """
    given = dict(locals())
    with reporting(json, out=out) as summary:
        from fdadmm import tables

        each = named_files(files)
        require_outputs([out, unpredicted], [model, *each.named.values()])
        given |= {"files": each.named, "id": each.nearest(id), "dialect": each.dialects(given)} | each.matching(given)
        prediction = tables.Model.load(model)._predict(given | {"missing": missing and missing.value})
        summary |= write_prediction(prediction, out, unpredicted, flags)
