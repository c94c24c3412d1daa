"""What each command does. It returns the text to print."""

from __future__ import annotations

import argparse
import itertools
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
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
    from .._data.formula.parsing import Formula
    from .._data.locations import Coordinates
    from .._io.guard import Source
    from .._io.passthrough.interpreting import NewFile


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
        labels = list(given(args, ["time", "cluster"]).values())
        frame, points = read.rows(args.file, formula, roles, reading, bare, labels)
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


def _source_before_reading(args: argparse.Namespace) -> Source:
    """The data's files. A GeoPackage may take a fit beside its data, so it is checked later."""
    from .._io import paths, read

    path = paths.literal(args.file)
    if not path.is_file() or Path(args.output).suffix.lower() == ".gpkg":
        return None
    return {"paths": read.files_of(path), "layer": None}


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
        targets.check(args.output, args.overwrite, _source_before_reading(args), method.layers)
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


@contextmanager
def _about_new_file(heading: str) -> Iterator[None]:
    """Word the errors and warnings of the block with the new file's own flags."""
    said: list[str] = []
    try:
        with collected(said):
            yield
    except SGPLError as error:
        raise SGPLError(f"{heading}: {for_shell(error, 'new-')}") from None
    finally:
        for warning in dict.fromkeys(said):
            warn(for_shell(warning, "new-"))


def _new_file(args: argparse.Namespace) -> NewFile:
    from .._io.passthrough.interpreting import open_new_file

    same_format = Path(args.new).suffix.lower() == Path(args.file).suffix.lower()
    reading = given(args, READ) if same_format else {}
    reading.pop("layer", None)
    reading |= {name: getattr(args, f"new_{name}") for name in READ if f"new_{name}" in args}
    with _about_new_file("In the new file"):
        return open_new_file(args.new, reading, inherits_encoding="new_encoding" not in args)


def _new_rows(
    new_file: NewFile, frame: gpd.GeoDataFrame, formula: Formula, options: Options
) -> gpd.GeoDataFrame:
    """The new file's columns that a prediction can use, read like those of the fitted `frame`."""
    from .._data.special_columns import Roles
    from .._io.passthrough.interpreting import FittedColumn, for_the_model

    required = [*formula.columns(formula.predictors), *itertools.chain(*formula.effects)]
    roles = replace(Roles.of(options), cluster=None).columns
    names = [name for name in [*required, *roles] if name in frame]
    fitted = {name: FittedColumn.of(frame[name]) for name in names}
    return for_the_model(new_file, fitted, required)


def predict(args: argparse.Namespace) -> str:
    from .._data.formula.parsing import parse
    from .._io import guard
    from .._io.passthrough import output
    from .._models import fitting, prediction
    from .._output.reports import summary
    from .._results.wrapping import finish

    asked = given(args, FIT)
    frame = _frame(args)
    new_file = _new_file(args)
    formula = parse(args.formula, list(frame.columns))
    method = registry.choose_to_predict(args.method, asked, bool(formula.effects))
    options = parse_options(method, asked | {"progress": args.progress})
    inputs = guard.inputs(frame.attrs.get("geosgpl_source"), options.w) + new_file.files
    target = output.check(args.output, args.overwrite, new_file.stored, inputs)
    in_predicting = f"In predicting {Path(args.new).name}"
    with _about_new_file(in_predicting):
        new = _new_rows(new_file, frame, formula, options)

    fit = fitting.fit(frame, args.formula, method, options)
    finish(fit)
    with _about_new_file(in_predicting), reporting(args.progress):
        table = prediction.as_table(fit, new, args.spatial, args.interval, args.alpha)
    if table["fit"].isna().all():
        raise SGPLError(
            f"No row of {Path(args.new).name} can be predicted, so nothing was written. Fix the "
            "problems in the warnings above."
        )
    output.write(new_file.stored, table, target)
    report = summary.report(fit).reworded(for_shell).text()
    count = table["fit"].count()
    predicted = f"Predicted {formula.response} for {count:,} of {len(new):,} rows"
    return f"{report}\n\n{predicted}, in {args.output}."


def qgis_plugin(args: argparse.Namespace) -> str:
    from ..qgis._bundle import build

    return str(build(Path(args.output)))
