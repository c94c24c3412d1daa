"""Fixes that need Python, each with what to do in its place on the command line and in QGIS."""

from __future__ import annotations

from ._messages import advice

SET_CRS = advice(
    "set_crs(4326) for longitude and latitude",
    shell="--{prefix}crs EPSG:4326 for longitude and latitude",
    dialog="Layer > Set CRS of Layer(s)",
)
SET_FITTED_CRS = advice(  # whose flag is for the first file, even in a message on the new one
    "set_crs() with the CRS that the fitted data is in",
    shell="--crs with the CRS that the first file is in",
    dialog="Layer > Set CRS of Layer(s)",
)
REPLACE_CRS = advice(
    "set_crs(..., allow_override=True)",
    shell="--{prefix}crs",
    dialog="Layer > Set CRS of Layer(s)",
)
STAND_IN_CRS = advice("set_crs(3857, allow_override=True)", shell="--{prefix}crs EPSG:3857")
DEGREES_CRS = advice("set_crs(4326, allow_override=True)", shell="--{prefix}crs EPSG:4326")
SWAP_AXES = advice(
    "Build the points with the longitude or easting first: gpd.points_from_xy(longitude, "
    "latitude).",
    shell=(
        "Name the longitude or easting with --{prefix}x and the other with --{prefix}y, or swap a "
        "GIS file's axes in a GIS."
    ),
)
TO_NUMBERS = advice(
    "Convert it with pd.to_numeric",
    shell="Make it a column of numbers in the file, leaving unknown values empty",
)
TO_DATES = advice(
    "Convert it with pd.to_datetime, or read the file with dayfirst=True or dayfirst=False",
    shell=(
        "Write it as in 2023-01-31 in the file, or pass --{prefix}dayfirst or --no-{prefix}dayfirst"
    ),
)
OWN_FUNCTION = advice(
    "Pass a function of your own with context={...}.",
    shell="Compute anything else as a column of the file.",
    dialog="Compute anything else as a field.",
)
FROM_GEOMETRY = advice(
    "Put a number from it, such as gdf.area, in a column.",
    shell="Put a number from it, such as its area, in a column of the file.",
)
SCAN = advice(
    "another resolution (gdf.sgpl.scan shows them)",
    shell="another --resolution (geosgpl scan shows them)",
    dialog="another resolution",
)
IN_MEMORY = advice(
    "bring a region into memory with ddf[...].compute() and fit that", shell="leave out --scheduler"
)
WHOLE_COLUMN = advice(
    "compute it first: ddf.assign(z=ddf.x - ddf.x.mean())",
    shell="compute it as a column of the files",
)
OWN_WEIGHTS = advice("It may also be a libpysal W or Graph.", shell="")
SET_INDEX = advice(
    "If w is keyed by an id column, make that the index first: gdf.set_index(name, drop=False).",
    shell="If w is keyed by an id column, the file must have that column.",
)
CALL_MORAN = advice("call .moran()", shell="not computed for so many rows")
