"""Writes effects.json, from pyfixest 0.60: python tests/reference/from_pyfixest/effects.py"""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

CASES = [
    (effects, balanced, weights)
    for effects in ("unit", "unit + year", "unit + year + firm", "unit + region^year")
    for balanced in (True, False)
    for weights in (None, "w")
]


def rows(balanced):
    """NumPy keeps the stream of RandomState the same for ever."""
    rng = np.random.RandomState(0)
    unit, year = np.divmod(np.arange(1800), 6)
    lon, lat = rng.rand(2, 300)[:, unit]
    firm = (
        unit // 3 + (rng.rand(1800) < 0.2) * rng.randint(1, 4, 1800)
    ) % 100  # few moves link the firms
    table = pd.DataFrame(
        {"unit": unit, "year": year, "firm": firm, "region": unit % 7, "w": rng.rand(1800) + 0.2}
    )
    table["x"], table["g"] = (
        rng.randn(1800) + np.sin(unit) + year / 3,
        rng.choice(["a", "b", "c"], 1800),
    )
    table["y"] = (
        1.5 * table.x
        + (table.g == "b")
        + np.cos(unit)
        + year**2 / 9
        + np.sin(firm)
        + rng.randn(1800)
    )
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(lon, lat), crs=4326)[
        balanced | (rng.rand(1800) < 0.5)
    ]


if __name__ == "__main__":
    import pyfixest

    found = {}
    for effects, balanced, weights in CASES:
        table = pd.DataFrame(rows(balanced).drop(columns="geometry"))
        demeaner = pyfixest.MapDemeaner(fixef_tol=1e-13, fixef_maxiter=1_000_000)
        fit = pyfixest.feols(
            f"y ~ x + C(g) | {effects}", table, "iid", weights=weights, demeaner=demeaner
        )
        found[f"{effects}, {balanced}, {weights}"] = {
            "nobs": int(fit._N),
            "df": float(fit._df_t),
            "params": fit.coef().to_dict(),
            "bse": fit.se().to_dict(),
            "resid": fit.resid()[:3].tolist(),
        }
    lines = (f"{json.dumps(case)}: {json.dumps(values)}" for case, values in found.items())
    Path(__file__).with_name("effects.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
