"""A fit in plain JSON values, as docs/formats.md describes."""

from __future__ import annotations

from importlib import metadata
from typing import Any

from .._core.fit import Fit
from .._data.locations import label_of
from .._formatting import with_nulls
from .._version import __version__

FORMAT_VERSION = 1
_RECORDED_PACKAGES = ("numpy", "scipy", "pandas", "geopandas", "formulaic", "h3ronpy")


def record_of(fit: Fit[Any]) -> dict[str, Any]:
    estimates = with_nulls(fit.table()).to_dict("records")
    coefficients = estimates[: len(fit.names)]
    spatial_parameters = estimates[len(fit.names) :]
    crs = label_of(fit.rows.about.crs)

    record = {
        "format_version": FORMAT_VERSION,
        "formula": fit.formula,
        "method": fit.method.name,
        "options": fit.description.recorded_options(),
        "seed": fit.options.seed,
        "crs": crs and crs.to_string(),
        "nobs": fit.rows.nobs,
        "dropped": dict(fit.rows.about.dropped),
        "params": {row["term"]: row["estimate"] for row in coefficients},
        "bse": {row["term"]: row["std_error"] for row in coefficients},
    }
    for row in spatial_parameters:
        record[row["term"]] = row["estimate"]
        record[row["term"] + "_se"] = row["std_error"]
    record[fit.estimate.variance.name] = fit.estimate.variance.value
    if fit.success:
        record["success"] = fit.success
    record["estimates"] = estimates

    sandwich = fit.covariance.sandwich
    record |= sandwich.facts() if sandwich else {"clusters": None}
    effects = fit.rows.about.model.effects
    if effects:
        record["absorbed"] = {
            effect.name: size for effect, size in zip(effects.each, effects.sizes)
        }

    record["details"] = fit.description.facts()
    record["warnings"] = [str(warning) for warning in fit.warnings]
    record["notes"] = [str(note) for note in fit.notes]
    versions = {package: _version(package) for package in _RECORDED_PACKAGES}
    record["versions"] = {"geosgpl": __version__, **versions}
    return record


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # bundled without its metadata
        return None
