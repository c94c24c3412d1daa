"""The command line."""

from __future__ import annotations

import argparse
import json
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from . import _advice, datasets
from ._core import registry
from ._errors import NeedsMemory, SGPLError
from ._options import SPECS, Options, Spec
from ._version import __version__

if TYPE_CHECKING:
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


def _help(name: str, spec: Spec) -> str:
    words = " or ".join(spec.choices) or "".join(f"or {word}" for word in list(spec.words)[:1])
    default = getattr(Options, name)
    text = f"{spec.help[0].lower() if spec.help[1].islower() else spec.help[0]}{spec.help[1:]}"
    text += (f", {words}" if words else "") + ("" if default is None else f"; default {default}")
    return text + (f" ({', '.join(owners)})" if (owners := registry.owners(name)) else "")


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


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="geosgpl", description="Fast spatial regression.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"geosgpl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a regression to a file", allow_abbrev=False)
    fit.add_argument("file", help="a GIS file, a table, a folder or glob of Parquet files, or king_county")
    fit.add_argument("formula", help='such as "price ~ sqft_living + C(grade)"')
    methods = "; ".join(f"{name}: {registry.lookup(name).about}" for name in registry.NAMES)
    fit.add_argument("--method", choices=registry.NAMES, default="pairs", help=methods)
    fit.add_argument("--compare", action="store_true", help="add ML_Error, GM_Error and OLS")
    fit.add_argument("--ml-limit", type=int, default=argparse.SUPPRESS, help="most rows for spreg's own ML_Error")
    fit.add_argument("-o", "--output", metavar="OUT", help="write .gpkg, .geojson, .shp or .parquet")
    fit.add_argument("--overwrite", action="store_true", help="replace an earlier output")
    fit.add_argument("--json", action="store_true", help="print JSON in place of tables")
    fit.add_argument("--progress", action=argparse.BooleanOptionalAction, help="default: on long work in a terminal")
    fit.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, for Parquet input")
    fitting = {name: (_converter(SPECS[name]), _help(name, SPECS[name])) for name in _FIT}
    for title, flags in (("fitting", fitting), ("reading (detected if left out)", _READ)):
        group = fit.add_argument_group(title)
        for name, (kind, text) in flags.items():
            how: dict[str, Any] = {"action": argparse.BooleanOptionalAction} if kind is bool else {"type": kind}
            group.add_argument("--" + name.replace("_", "-"), default=argparse.SUPPRESS, help=text, **how)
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


def _fitted(args: argparse.Namespace, method: Method[Any], options: Options, reading: dict[str, Any]) -> Fit[Any]:
    """The fit of the file: in pieces if it is several and that can be done, and otherwise in memory."""
    from ._core import fitting
    from ._files.read import read
    from ._prepare.formula import parse

    if args.scheduler and args.compare:
        raise SGPLError("--compare needs all the rows in memory. Leave out --scheduler.")
    if args.scheduler or (_is_many(args.file) and method.on_dask and not args.compare):
        from .dask._parquet import fit_files

        try:
            return fit_files(args.file, args.formula, method, options, reading, args.scheduler)
        except NeedsMemory:
            if args.scheduler:
                raise
    example = args.file == "king_county" and not os.path.exists(args.file)
    if example and reading:
        raise SGPLError(f"--{min(reading)} is for reading a file, and king_county is built in. Leave it out.")
    frame = datasets.king_county() if example else read(args.file, args.formula, **reading)
    parse(args.formula, list(frame.columns), restricted=True)
    return fitting.fit(frame, args.formula, method, options)


def _fit(args: argparse.Namespace) -> str:
    from ._files import targets
    from ._reports import summary
    from ._results.result import finish

    given = vars(args)
    method = registry.lookup(args.method)
    asked, reading = ({name: given[name] for name in flags if name in given} for flags in (_FIT, _READ))
    comparing = {"k": asked.pop("k")} if args.compare and "k" in asked and "k" not in method.options else {}
    if "ml_limit" in given:
        if not args.compare:
            raise SGPLError("--ml-limit belongs to the comparison. Add --compare.")
        comparing["ml_limit"] = args.ml_limit
    options = method.parse(asked | {"progress": args.progress})
    if args.output:
        targets.check(args.output, args.overwrite, None, method.layers)
    fit = _fitted(args, method, options, reading)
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
            if args.command == "fit":
                print(_fit(args), flush=True)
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
