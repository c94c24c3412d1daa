"""The commands' flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from .._errors import SGPLError
from .._models import registry
from .._options import SPECS, DiagnoseOptions, Options, ScanOptions, Spec
from .._version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SGPLError(f"{message}. See `{self.prog} --help`.")


def _converter(spec: Spec) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        if text.lower() in spec.words:
            return spec.words[text.lower()]
        return {"whole": int, "number": float}.get(spec.kind or "", str)(text)

    # argparse puts this name in its message about a bad value.
    convert.__name__ = "whole number" if spec.kind == "whole" else "number"
    return convert


def _help(name: str, spec: Spec, for_method: bool) -> str:
    """A flag's meaning, values and default, and with `for_method` the methods that take it."""
    text = spec.help
    if text[1].islower():  # so that a name such as H3 keeps its capital
        text = text[0].lower() + text[1:]
    if spec.choices:
        text += ", " + " or ".join(spec.choices)
    elif spec.words:
        text += f", or {next(iter(spec.words))}"
    default = getattr(Options, name)
    if default is not None:
        text += f"; default {default}"
    if for_method and registry.owners(name):
        text += f" ({', '.join(registry.owners(name))})"
    return text


FIT = [name for name, spec in SPECS.items() if spec.kind]
READ: dict[str, tuple[Any, str]] = {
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


def _add_group(
    command: argparse.ArgumentParser, title: str, flags: dict[str, tuple[Any, str]]
) -> None:
    group = command.add_argument_group(title)
    for name, (kind, text) in flags.items():
        how: dict[str, Any] = {"type": kind}
        if kind is bool:
            how = {"action": argparse.BooleanOptionalAction}
        if name == "lagged":
            how["action"] = "append"
        group.add_argument(
            "--" + name.replace("_", "-"), default=argparse.SUPPRESS, help=text, **how
        )


def _add_shared(command: argparse.ArgumentParser, options: Iterable[str], for_method: bool) -> None:
    command.add_argument(
        "file", help="a GIS file, a table, a folder or glob of Parquet files, or king_county"
    )
    command.add_argument("formula", help='such as "price ~ sqft_living + C(grade)"')
    command.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="default: on long work in a terminal",
    )
    fitting = {
        name: (_converter(SPECS[name]), _help(name, SPECS[name], for_method))
        for name in FIT
        if name in options
    }
    _add_group(command, "fitting", fitting)
    _add_group(command, "reading (detected if left out)", READ)


def _add_method(command: argparse.ArgumentParser, default: str) -> None:
    methods = "; ".join(f"{name}: {registry.lookup(name).about}" for name in registry.names())
    command.add_argument(
        "--method", choices=registry.names(), help=f"by default {default}. {methods}"
    )


def _add_predict(command: argparse.ArgumentParser) -> None:
    _add_shared(command, SPECS, for_method=True)
    command.add_argument("new", help="the file of rows to predict")
    _add_method(command, "kriging, or else the first that takes the flags given")
    command.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        required=True,
        help=".gpkg, .geojson, .shp, .parquet or .csv",
    )
    command.add_argument("--overwrite", action="store_true", help="replace earlier predictions")
    command.add_argument(
        "--interval",
        choices=("prediction", "confidence"),
        help="by default for a new observation, or with a family for its mean",
    )
    command.add_argument(
        "--alpha", type=float, default=0.05, help="default 0.05, for 95%% intervals"
    )
    command.add_argument(
        "--spatial",
        action=argparse.BooleanOptionalAction,
        help="add what nearby residuals say; default for kriging",
    )
    of_new = {f"new_{name}": (kind, text) for name, (kind, text) in READ.items()}
    _add_group(
        command,
        "reading the new file (if left out: as the first if of its format, or else detected)",
        of_new,
    )


def build() -> argparse.ArgumentParser:
    parser = _Parser(prog="geosgpl", description="Fast spatial regression.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"geosgpl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a regression to a file", allow_abbrev=False)
    _add_shared(fit, SPECS, for_method=True)
    _add_method(fit, "the first, or ml with --model")
    fit.add_argument(
        "--compare", action="store_true", help="add spreg's ML and GM estimators, and OLS"
    )
    fit.add_argument(
        "--ml-limit", type=int, default=argparse.SUPPRESS, help="most rows for spreg's own ML"
    )
    fit.add_argument(
        "-o", "--output", metavar="OUT", help="write .gpkg, .geojson, .shp or .parquet"
    )
    fit.add_argument("--overwrite", action="store_true", help="replace an earlier output")
    fit.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, for Parquet input")
    diagnose = commands.add_parser(
        "diagnose", help="test for dependence, and suggest a model", allow_abbrev=False
    )
    _add_shared(diagnose, DiagnoseOptions.__annotations__, for_method=False)
    scan = commands.add_parser(
        "scan", help="fit SG-PL at several H3 resolutions", allow_abbrev=False
    )
    _add_shared(scan, ScanOptions.__annotations__, for_method=False)
    scan.add_argument(
        "--resolutions",
        type=int,
        nargs="+",
        metavar="R",
        help="by default, all that give enough pairs",
    )
    for command in (fit, diagnose, scan):
        command.add_argument("--json", action="store_true", help="print JSON in place of tables")
    _add_predict(
        commands.add_parser(
            "predict", help="fit to one file, and predict another", allow_abbrev=False
        )
    )
    plugin = commands.add_parser("qgis-plugin", help="build the QGIS plugin's zip")
    plugin.add_argument("output", nargs="?", default="geosgpl-qgis.zip")
    return parser


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The values of those flags that the user gave."""
    return {name: getattr(args, name) for name in names if name in args}
