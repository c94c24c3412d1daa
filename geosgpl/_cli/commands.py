"""What each command does. It returns the text to print."""

from __future__ import annotations

import argparse
import json
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import datasets
from .._errors import NeedsMemory, SGPLError, collected, warn
from .._models import registry
from .._models.option_checks import parse_options
from .._options import Options
from .._progress import reporting
from .arguments import FIT, READ, given
from .wording import for_shell

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd

    from .._core.fit import Fit
    from .._core.method import Method
    from .._data.locations import Coordinates


def _is_many(file: str) -> bool:
    """Whether the name is that of a folder of Parquet files, or a glob."""
    from .._io.paths import literal
    from .._io.read import folder_files

    path = literal(file)
    return bool(folder_files(path)) if path.exists() else any(c in file for c in "*?[")


def _rows(args: argparse.Namespace, bare: bool) -> tuple[pd.DataFrame, Coordinates | None]:
    """The data to fit. With `bare`, points may come as coordinates beside a plain frame."""
    from .._data.formula.parsing import parse
    from .._data.special_columns import COLUMN_OPTIONS
    from .._io import read

    reading = given(args, READ)
    example = args.file == "king_county" and not os.path.exists(args.file)
    if example and reading:
        raise SGPLError(
            f"--{min(reading)} is for reading a file, and king_county is built in. Leave it out."
        )
    roles = list(given(args, COLUMN_OPTIONS).values())
    keyed = "." in getattr(args, "w", "")  # a file of weights, whose ids may be in any column
    formula = None if keyed else args.formula
    if example:
        frame = datasets.king_county()
        points = None
    else:
        frame, points = read.rows(args.file, formula, roles, reading, bare)
    parse(args.formula, list(frame.columns), restricted=True)
    return frame, points


def _frame(args: argparse.Namespace) -> gpd.GeoDataFrame:
    return _rows(args, bare=False)[0]


def _in_pieces(args: argparse.Namespace, method: Method[Any], options: Options) -> Fit[Any] | None:
    """The fit on Dask, if that was asked for, or is possible for an input of several files."""
    if args.scheduler and args.compare:
        raise SGPLError("--compare needs all the rows in memory. Leave out --scheduler.")
    if args.scheduler or (_is_many(args.file) and method.on_dask and not args.compare):
        from ..dask._parquet import fit_files

        try:
            return fit_files(
                args.file, args.formula, method, options, given(args, READ), args.scheduler
            )
        except NeedsMemory:
            if args.scheduler:
                raise
    return None


def diagnose(args: argparse.Namespace) -> str:
    frame = _frame(args)
    diagnosis = frame.sgpl.diagnose(args.formula, progress=args.progress, **given(args, FIT))
    if args.json:
        return json.dumps(diagnosis.to_dict(), indent=2, allow_nan=False)
    return diagnosis._report().reworded(for_shell).text()


def scan(args: argparse.Namespace) -> str:
    from .._output.reports import scans

    table = _frame(args).sgpl.scan(
        args.formula, args.resolutions, progress=args.progress, **given(args, FIT)
    )
    if args.json:
        return json.dumps(scans.record(table, args.formula), indent=2, allow_nan=False)
    return scans.report(table, args.formula).reworded(for_shell).text()


def fit(args: argparse.Namespace) -> str:
    from .._formatting import with_nulls
    from .._io import targets
    from .._models import fitting
    from .._output.reports import summary
    from .._results.wrapping import finish
    from .._space import neighbours

    asked = given(args, FIT)
    method = registry.choose(args.method, asked)
    # Neighbours that the method has no use for are those of the comparison.
    for_comparison = [
        name
        for name in ("k", "radius", "w")
        if args.compare and name in asked and name not in method.options
    ]
    comparing = {name: asked.pop(name) for name in for_comparison} | given(args, ["ml_limit"])
    if "ml_limit" in comparing and not args.compare:
        raise SGPLError("--ml-limit belongs to the comparison. Add --compare.")
    options = parse_options(method, asked | {"progress": args.progress})
    if args.output:
        targets.check(args.output, args.overwrite, None, method.layers)
    fit = _in_pieces(args, method, options)
    if fit is None:
        frame, points = _rows(args, bare=True)
        fit = fitting.fit(frame, args.formula, method, options, points)
        if "w" in comparing:  # here, where its id column is still at hand
            comparing["w"] = neighbours.build(
                fit.rows.in_memory("--compare"), Options.k, None, comparing["w"], frame
            )
    result = finish(fit)
    comparison = result.compare(progress=args.progress, **comparing) if args.compare else None
    if args.output:
        result.to_file(args.output, overwrite=args.overwrite)
        if fit.rows.local is None:
            warn(
                f"The files were read in pieces, so {args.output} has no layer of observations, "
                "and no cells but those that were sampled. For those, join the files into one."
            )
    if not args.json:
        reports = [summary.report(fit), *([comparison._report()] if comparison else [])]
        return "\n\n".join(report.reworded(for_shell).text() for report in reports)
    record = result.to_dict()
    if comparison:
        tables = ("params", "bse", "bse_robust", "stats")
        record["comparison"] = {
            name: with_nulls(getattr(comparison, name)).to_dict() for name in tables
        }
        record["comparison"] |= {"labels": comparison.labels, "notes": comparison.notes}
    return json.dumps(record, indent=2, allow_nan=False)


def _new_rows(args: argparse.Namespace) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame]:
    """The file to predict: typed for the formula, and as it stands.

    What is said of it names its own flags.
    """
    from .._io.read import read, verbatim

    same_format = Path(args.new).suffix.lower() == Path(args.file).suffix.lower()
    reading = given(args, READ) if same_format else {}
    reading.pop("layer", None)
    reading |= {name: getattr(args, f"new_{name}") for name in READ if f"new_{name}" in args}
    try:
        with warnings.catch_warnings(record=True) as caught:
            new = read(args.new, **reading)
    except SGPLError as error:
        raise SGPLError(f"In the new file: {for_shell(error, 'new-')}") from None
    for warning in caught:
        warn(for_shell(warning.message, "new-"))
    return new, verbatim(args.new, reading)


def predict(args: argparse.Namespace) -> str:
    from .._data.formula.parsing import parse
    from .._io import predictions
    from .._models import fitting, prediction
    from .._output.reports import summary
    from .._results.wrapping import finish

    asked = given(args, FIT)
    frame = _frame(args)
    new, kept = _new_rows(args)
    has_effects = bool(parse(args.formula, list(frame.columns)).effects)
    method = registry.choose_to_predict(args.method, asked, has_effects)
    options = parse_options(method, asked | {"progress": args.progress})
    target = predictions.check(args.output, args.overwrite, kept, [frame, new])
    fit = fitting.fit(frame, args.formula, method, options)
    finish(fit)
    about_new_rows: list[str] = []
    try:
        with reporting(args.progress), collected(about_new_rows):
            table = prediction.as_table(fit, new, args.spatial, args.interval, args.alpha)
    except SGPLError as error:
        problem = for_shell(error, "new-")
        raise SGPLError(f"In predicting {Path(args.new).name}: {problem}") from None
    finally:
        for warning in about_new_rows:
            warn(for_shell(warning, "new-"))
    if table["fit"].isna().all():
        raise SGPLError(
            f"No row of {Path(args.new).name} can be predicted, so nothing was written. Fix the "
            "problems in the warnings above."
        )
    predictions.write(kept, table, target)
    report = summary.report(fit).reworded(for_shell).text()
    response = fit.rows.about.model.formula.response
    count = table["fit"].count()
    return f"{report}\n\nPredicted {response} for {count:,} of {len(new):,} rows, in {args.output}."


def qgis_plugin(args: argparse.Namespace) -> str:
    from ..qgis._bundle import build

    return str(build(Path(args.output)))
