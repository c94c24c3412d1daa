"""The command line."""

from __future__ import annotations

import argparse
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from . import _advice, datasets
from ._core import registry
from ._errors import NeedsMemory, SGPLError
from ._options import SPECS, DiagnoseOptions, Options, Spec
from ._version import __version__

if TYPE_CHECKING:
    import geopandas as gpd

    from ._core.fit import Fit
    from ._core.method import Method


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SGPLError(f"{message}. See `{self.prog} --help`.")


def _converter(spec: Spec) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        if text.lower() in spec.words:
            return spec.words[text.lower()]
        return {"whole": int, "number": float}.get(spec.kind or "", str)(text)

    convert.__name__ = "whole number" if spec.kind == "whole" else "number"  # argparse names it in its error
    return convert


def _help(name: str, spec: Spec, for_method: bool) -> str:
    words = " or ".join(spec.choices) or "".join(f"or {word}" for word in list(spec.words)[:1])
    default = getattr(Options, name)
    text = f"{spec.help[0].lower() if spec.help[1].islower() else spec.help[0]}{spec.help[1:]}"
    text += (f", {words}" if words else "") + ("" if default is None else f"; default {default}")
    return text + (f" ({', '.join(owners)})" if for_method and (owners := registry.owners(name)) else "")


_FIT = [name for name, spec in SPECS.items() if spec.kind]
_READ: dict[str, tuple[Any, str]] = {
    "layer": (str, "layer or sheet, if there are several"),
    "crs": (str, "the CRS that the coordinates are in, such as EPSG:4326"),
    "x": (str, "column of longitudes or eastings"),
    "y": (str, "column of latitudes or northings"),
    "wkt": (str, "column of WKT geometries"),
    "encoding": (str, "text encoding, such as cp1252"),
    "sep": (str, "field separator"),
    "decimal": (str, "decimal mark"),
    "thousands": (str, "thousands separator"),
    "skiprows": (int, "rows above the header"),
    "dayfirst": (bool, "whether 01/02/2023 is the first of February"),
}


def _add_shared(command: argparse.ArgumentParser, options: Iterable[str], for_method: bool) -> None:
    command.add_argument("file", help="a GIS file, a table, a folder or glob of Parquet files, or king_county")
    command.add_argument("formula", help='such as "price ~ sqft_living + C(grade)"')
    command.add_argument("--json", action="store_true", help="print JSON in place of tables")
    command.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="default: on long work in a terminal"
    )
    fitting = {
        name: (_converter(SPECS[name]), _help(name, SPECS[name], for_method)) for name in _FIT if name in options
    }
    for title, flags in (("fitting", fitting), ("reading (detected if left out)", _READ)):
        group = command.add_argument_group(title)
        for name, (kind, text) in flags.items():
            how: dict[str, Any] = {"action": argparse.BooleanOptionalAction} if kind is bool else {"type": kind}
            how |= {"action": "append"} if name == "lagged" else {}
            group.add_argument("--" + name.replace("_", "-"), default=argparse.SUPPRESS, help=text, **how)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="geosgpl", description="Fast spatial regression.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"geosgpl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a regression to a file", allow_abbrev=False)
    _add_shared(fit, SPECS, for_method=True)
    methods = "; ".join(f"{name}: {registry.lookup(name).about}" for name in registry.NAMES)
    fit.add_argument("--method", choices=registry.NAMES, help=f"by default the first, or ml with --model. {methods}")
    fit.add_argument("--compare", action="store_true", help="add spreg's ML and GM estimators, and OLS")
    fit.add_argument("--ml-limit", type=int, default=argparse.SUPPRESS, help="most rows for spreg's own ML")
    fit.add_argument("-o", "--output", metavar="OUT", help="write .gpkg, .geojson, .shp or .parquet")
    fit.add_argument("--overwrite", action="store_true", help="replace an earlier output")
    fit.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, for Parquet input")
    diagnose = commands.add_parser("diagnose", help="test for dependence, and suggest a model", allow_abbrev=False)
    _add_shared(diagnose, DiagnoseOptions.__annotations__, for_method=False)
    plugin = commands.add_parser("qgis-plugin", help="build the QGIS plugin's zip")
    plugin.add_argument("output", nargs="?", default="geosgpl-qgis.zip")
    return parser


def _is_many(file: str) -> bool:
    from ._files.paths import literal
    from ._files.read import folder_files

    path = literal(file)
    return bool(folder_files(path)) if path.exists() else any(c in file for c in "*?[")


def _for_shell(message: object) -> str:
    return _advice.for_shell(str(message), {*_FIT, *_READ, "method", "ml_limit"})


def _given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if name in args}


def _frame(args: argparse.Namespace) -> gpd.GeoDataFrame:
    from ._files.read import read
    from ._prepare.formula import parse

    reading, example = _given(args, _READ), args.file == "king_county" and not os.path.exists(args.file)
    if example and reading:
        raise SGPLError(f"--{min(reading)} is for reading a file, and king_county is built in. Leave it out.")
    keyed = "." in getattr(args, "w", "")  # a file of weights, whose ids may be in any column
    frame = datasets.king_county() if example else read(args.file, None if keyed else args.formula, **reading)
    parse(args.formula, list(frame.columns), restricted=True)
    return frame


def _in_pieces(args: argparse.Namespace, method: Method[Any], options: Options) -> Fit[Any] | None:
    """The fit on Dask, if that is asked for, or if the input is several files and it can be done."""
    if args.scheduler and args.compare:
        raise SGPLError("--compare needs all the rows in memory. Leave out --scheduler.")
    if args.scheduler or (_is_many(args.file) and method.on_dask and not args.compare):
        from .dask._parquet import fit_files

        try:
            return fit_files(args.file, args.formula, method, options, _given(args, _READ), args.scheduler)
        except NeedsMemory:
            if args.scheduler:
                raise
    return None


def _diagnose(args: argparse.Namespace) -> str:
    found = _frame(args).sgpl.diagnose(args.formula, progress=args.progress, **_given(args, _FIT))
    if args.json:
        return json.dumps(found.to_dict(), indent=2, allow_nan=False)
    return found._report().reworded(_for_shell).text()


def _fit(args: argparse.Namespace) -> str:
    from ._core import fitting
    from ._files import targets
    from ._reports import summary
    from ._results.result import finish
    from ._spatial import neighbours

    asked = _given(args, _FIT)
    method = registry.choose(args.method, asked)
    # Neighbours that the method has no use for are those of the comparison.
    theirs = [name for name in ("k", "radius", "w") if args.compare and name in asked and name not in method.options]
    comparing = {name: asked.pop(name) for name in theirs} | _given(args, ["ml_limit"])
    if "ml_limit" in comparing and not args.compare:
        raise SGPLError("--ml-limit belongs to the comparison. Add --compare.")
    options = method.parse(asked | {"progress": args.progress})
    if args.output:
        targets.check(args.output, args.overwrite, None, method.layers)
    fit = _in_pieces(args, method, options)
    if fit is None:
        fit = fitting.fit(frame := _frame(args), args.formula, method, options)
        if "w" in comparing:  # here, where its id column is still at hand
            comparing["w"] = neighbours.build(fit.rows.in_memory("--compare"), Options.k, None, comparing["w"], frame)
    result = finish(fit)
    comparison = result.compare(progress=args.progress, **comparing) if args.compare else None
    if args.output:
        result.to_file(args.output, overwrite=args.overwrite)
    if not args.json:
        reports = [summary.report(fit), *([comparison._report()] if comparison else [])]
        return "\n\n".join(report.reworded(_for_shell).text() for report in reports)
    record = result.to_dict()
    if comparison:
        tables = {name: getattr(comparison, name) for name in ("params", "bse", "stats")}
        record["comparison"] = {name: t.astype(object).where(t.notna(), None).to_dict() for name, t in tables.items()}
        record["comparison"] |= {"labels": comparison.labels, "notes": comparison.notes}
    return json.dumps(record, indent=2, allow_nan=False)


def _say(kind: str, message: object) -> None:
    if sys.stderr is not None:
        print(f"geosgpl: {kind}: {' '.join(_for_shell(message).splitlines())}", file=sys.stderr)


def main(argv: list[str] | None = None) -> int:
    try:
        args = _parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            if args.command in ("fit", "diagnose"):
                print(_fit(args) if args.command == "fit" else _diagnose(args), flush=True)
            else:
                from .qgis._bundle import build

                print(build(Path(args.output)))
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (SGPLError, ImportError, OSError) as error:
        _say("error", error)
        return 2
    except MemoryError:
        _say("error", "Out of memory. Save the data as a folder of Parquet files, which is read in pieces.")
        return 2
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 130
    return 0
