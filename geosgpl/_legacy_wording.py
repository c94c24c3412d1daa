"""Advice that differs between Python and the command line.

Messages are worded for Python, and the command line rewords them as it prints. That works for a message from any
thread or Dask worker. A fix that needs Python goes in `_PAIRS`, with what to do in its place.
"""

from __future__ import annotations

import re
from typing import Any

SET_CRS = "set_crs(4326) for longitude and latitude"
REPLACE_CRS = "set_crs(..., allow_override=True)"
STAND_IN_CRS = "set_crs(3857, allow_override=True)"
DEGREES_CRS = "set_crs(4326, allow_override=True)"
SWAP_AXES = (
    "Build the points with the longitude or easting first: gpd.points_from_xy(longitude, latitude)."
)
TO_NUMBERS = "Convert it with pd.to_numeric"
TO_DATES = "Convert it with pd.to_datetime, or read the file with dayfirst=True or dayfirst=False"
OWN_FUNCTION = "Pass a function of your own with context={...}."
FROM_GEOMETRY = "Put a number from it, such as gdf.area, in a column."
SCAN = "another resolution (gdf.sgpl.scan shows them)"
IN_MEMORY = "bring a region into memory with ddf[...].compute() and fit that"
WHOLE_COLUMN = "compute it first: ddf.assign(z=ddf.x - ddf.x.mean())"
OWN_WEIGHTS = "It may also be a libpysal W or Graph."
SET_INDEX = (
    "If w is keyed by an id column, make that the index first: gdf.set_index(name, drop=False)."
)
CALL_MORAN = "call .moran()"

_PAIRS = {
    SET_CRS: "--crs EPSG:4326 for longitude and latitude",
    REPLACE_CRS: "--crs",
    STAND_IN_CRS: "--crs EPSG:3857",
    DEGREES_CRS: "--crs EPSG:4326",
    SWAP_AXES: "Name the longitude or easting with --x and the other with --y, or swap a GIS file's axes in a GIS.",
    TO_NUMBERS: "Make it a column of numbers in the file, leaving unknown values empty",
    TO_DATES: "Write it as in 2023-01-31 in the file, or pass --dayfirst or --no-dayfirst",
    OWN_FUNCTION: "Compute anything else as a column of the file.",
    FROM_GEOMETRY: "Put a number from it, such as its area, in a column of the file.",
    SCAN: "another --resolution (geosgpl scan shows them)",
    IN_MEMORY: "leave out --scheduler",
    WHOLE_COLUMN: "compute it as a column of the files",
    OWN_WEIGHTS: "",
    SET_INDEX: "If w is keyed by an id column, the file must have that column.",
    CALL_MORAN: "not computed for so many rows",
    "overwrite=True": "--overwrite",
    "spatial=True": "--spatial",
    "spatial=False": "--no-spatial",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--no-dayfirst",
    "n_pairs=None": "--n-pairs all",
    "a whole number of 1 or more or None": "a whole number of 1 or more, or all",
    ", None or a NumPy Generator": ", or none",
}
# Quoted text is the user's own, and stays as it is.
_TOKENS = re.compile(
    "|".join(map(re.escape, _PAIRS))
    + r"""|(?<![\w(\[])(?P<option>[a-z_]+)=(?P<value>"\w+"|'[\w.,]+'|\d[\d,]*\d|\d)?(?!=)"""
    + r"""|(?<!\w)(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
    + r"|\b(?P<bare>k_ring|min_points|n_pairs|cluster_resolution|cov_type|ml_limit)\b"
    + r"|\w+\([^()]*\)"
)


_IN_DIALOG = {
    SET_CRS: "Layer > Set CRS of Layer(s)",
    REPLACE_CRS: "Layer > Set CRS of Layer(s)",
    SCAN: "another resolution",
    OWN_FUNCTION: "Compute anything else as a field.",
    "spatial=True": "adding nearby residuals",
    "spatial=False": "set 'Add what nearby residuals say' to no",
}


def for_dialog(message: str, options: set[str]) -> str:
    """The message with its fixes in the words of QGIS's dialogs, which have these `options`."""

    def reworded(found: re.Match[str]) -> str:
        if found[0] in _IN_DIALOG or found["option"] not in options:
            return _IN_DIALOG.get(found[0], found[0])
        return f"{found['option']} {found['value']}" if found["value"] else f"the {found['option']}"

    return _TOKENS.sub(reworded, message)


def for_shell(message: str, options: set[str]) -> str:
    """The message with its fixes as flags. `options` are the names that have one."""

    def reworded(found: re.Match[str]) -> str:
        name = found["option"] or found["bare"]
        if name not in options:
            return _PAIRS.get(found[0], found[0])
        flag, value = "--" + name.replace("_", "-"), found["value"] or ""
        value = value.replace(",", "") if value[:1].isdigit() else value.strip("'\"")
        return f"{flag} {value}" if value.isalnum() else f"{flag} '{value}'" if value else flag

    return _TOKENS.sub(reworded, message)


def prefixed(text: str, prefix: str, names: Any) -> str:
    return re.sub(rf"(?<![\w'-])--(no-)?({'|'.join(names)})\b", rf"--\1{prefix}\2", text)
