"""The plugin's zip: the plugin, with this package inside it."""

from __future__ import annotations

import json
import zipfile
from pathlib import Path
from typing import Any

from .._errors import SGPLError
from .._models import registry
from .._options import SPECS, DiagnoseOptions, Options
from .._version import __version__

# Not "geosgpl": QGIS imports a plugin by its folder's name, which would hide the package.
FOLDER = "geosgpl_plugin"
_ABOUT = (
    "Chooses and fits spatial regressions, maps their residuals, and predicts with intervals. "
    "BSD-3-Clause."
)
_METADATA = f"""[general]
name=geosgpl
version={__version__}
description=Fast spatial regression on large layers
about={_ABOUT}
author=The geosgpl developers
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
supportsQt6=True
hasProcessingProvider=yes
tags=regression,spatial statistics,h3
"""


def _label(name: str) -> str:
    spec = SPECS[name]
    default = getattr(Options, name)
    hints = [", ".join(registry.owners(name))] if registry.owners(name) else []
    if default is not None:
        hints.append(f"unset: {default}")
    if None in spec.words.values() and spec.low > 0:
        hints.append(f"0: {next(iter(spec.words))}")
    return f"{spec.help} ({'; '.join(hints)})" if hints else spec.help


def _dialog() -> dict[str, Any]:
    """The methods and options, for dialogs that must open without geosgpl's dependencies."""
    options = {}
    for name, spec in SPECS.items():
        none_is_zero = None in spec.words.values() and spec.low > 0
        if spec.kind:
            options[name] = {
                "label": _label(name),
                "kind": spec.kind,
                "low": 0 if none_is_zero else spec.low,
                "high": min(spec.high, 2**31 - 2),
                "choices": spec.choices,
                "none_is_zero": none_is_zero,
            }
    return {
        "methods": {name: f"{name}: {registry.lookup(name).about}" for name in registry.names()},
        "options": options,
        "of_diagnose": [name for name in options if name in DiagnoseOptions.__annotations__],
    }


def _is_plugin(file: Path) -> bool:
    return zipfile.is_zipfile(file) and zipfile.Path(file, f"{FOLDER}/metadata.txt").exists()


def build(target: Path) -> Path:
    if target.suffix != ".zip":
        raise SGPLError(f"The plugin's file name must end in .zip, not {target.name!r}.")
    if target.exists() and target.stat().st_size and not _is_plugin(target):
        raise SGPLError(
            f"{target} exists and is not an earlier build of the plugin. Choose another name."
        )
    package = Path(__file__).parents[1]
    plugin = Path(__file__).parent / "_plugin"
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(f"{FOLDER}/metadata.txt", _METADATA)
        archive.writestr(f"{FOLDER}/dialog.json", json.dumps(_dialog(), indent=1))
        for file in sorted(package.rglob("*.py")):
            if plugin in file.parents:
                inner = file.relative_to(plugin)
            else:
                inner = "lib" / file.relative_to(package.parent)
            archive.write(file, f"{FOLDER}/{inner.as_posix()}")

        # An installed package holds its example data and licence elsewhere than a checkout does.
        data = package / "_example_data"
        if not (data / "README.md").exists():
            data = package.parent / "data"
        for file in sorted(data.glob("*.*")):
            archive.write(file, f"{FOLDER}/lib/geosgpl/_example_data/{file.name}")
        licences = [
            *package.parent.glob("LICENSE"),
            *package.parent.glob("geosgpl-*/licenses/LICENSE"),
        ]
        if licences:
            archive.write(licences[0], f"{FOLDER}/LICENSE")
    return target
