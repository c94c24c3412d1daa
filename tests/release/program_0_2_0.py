"""A program written against release 0.2.0, with the names and flags that it added to 0.1.0.

Never edit it to make a test pass. `python program_0_2_0.py FOLDER`, run with that release, wrote the files in
`written_by_0_2_0`. The names for QGIS are used in tests/in_qgis.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import dask.dataframe as dd
import libpysal
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
from program_0_1_0 import command, numbers

import geosgpl
import geosgpl.dask

MODELS = ("error", "lag", "durbin", "durbin_error", "slx", "sac", "ols", "auto")
FAMILIES = {
    "binomial": ("I(y > 2) ~ x + g", {}),
    "probit": ("share ~ x", {"weights": "people"}),
    "poisson": ("cases ~ x", {"exposure": "people"}),
    "gamma": ("np.exp(y / 4) ~ x", {"offset": "z"}),
}


def town(n=700):
    gdf = geosgpl.simulate(n, lam=0.5, k=5, beta=(2.0, -1.0), sigma2=0.2, seed=4)
    rng = np.random.default_rng(4)
    people = rng.integers(20, 200, n)
    return gdf.assign(
        g=np.resize(list("abc"), n),
        z=rng.normal(size=n) / 10,
        people=people,
        cases=rng.poisson(people * np.exp(gdf["x"] / 4 - 3)),
        share=rng.binomial(people, 1 / (1 + np.exp(-gdf["y"] / 4))) / people,
    )


def districts():
    """Twelve by twelve squares."""
    gdf = town(144)
    west, south = np.divmod(np.arange(144), 12)
    return gdf.set_geometry(shapely.box(west / 20, south / 20, (west + 1) / 20, (south + 1) / 20), crs=4326)


def panel():
    rng = np.random.default_rng(5)
    places = town(200).assign(place=range(200), level=rng.normal(size=200))
    years = []
    for year in range(2001, 2005):
        x = rng.normal(size=200)
        years.append(places.assign(year=year, x=x, y=places["level"] + x + rng.normal(size=200)))
    return pd.concat(years, ignore_index=True)


def of_result(name, result):
    """Estimates are kept apart from their uncertainty, since a correction seldom moves both."""
    tidy = result.tidy(spatial=True)
    return {
        f"{name} terms": [result.method, *tidy.term],
        f"{name} estimates": [*tidy.estimate.fillna(0)],
        f"{name} errors": [*tidy.std_error.fillna(0), *result.tvalues],
        f"{name} df": [*tidy.df.clip(upper=1e15)],
        f"{name} rsquared": [result.rsquared],
    }


def of_test(test):
    return [test.statistic, test.pvalue, test.df_num, min(test.df_denom, 1e15)]


def spatial_models(folder):
    gdf, found = town(), {}
    for model in MODELS:
        result = gdf.sgpl.fit("y ~ x + z + g", model=model, k=4, logdet="exact")
        found |= of_result(model, result)
        found[f"{model} likelihood"] = [result.model, result.llf, result.aic, result.bic, result.sigma2]
        found[f"{model} impacts"] = numbers(result.impacts())
        found[f"{model} predictions"] = numbers(result.predict(gdf[:2], interval="confidence"))
    sac = gdf.sgpl.fit("y ~ x", model="sac", radius=9000)
    found["sac parameters"] = [sac.rho, sac.rho_se, sac.lam, sac.lam_se, sac.lr_stat, sac.lr_pvalue]
    found["moran"] = numbers(sac.moran(radius=12_000))
    durbin = gdf.sgpl.fit("y ~ x + z", model="durbin", lagged=["x"])
    found["durbin test"] = of_test(durbin.wald_test(["rho = 0", "W_x"]))
    comparison = durbin.compare(radius=None, ml_limit=0)
    assert comparison.to_html()
    found["durbin comparison"] = numbers(pd.concat([comparison.params, comparison.bse])[["sgpl", "ml", "ols"]])
    found |= of_result("weighted error", gdf.sgpl.fit("y ~ x", model="error", weights="people"))

    squares, gal = districts(), Path(folder, "squares.gal")
    libpysal.weights.Rook.from_dataframe(squares, use_index=True).to_file(str(gal))
    for name, w in (("queen", "queen"), ("rook", "rook"), ("gal", gal)):
        found |= of_result(name, squares.sgpl.fit("y ~ x", model="lag", w=w))
    features = squares.sgpl.fit("y ~ x", method="ols").features()
    found["features"] = [*features.columns, *numbers(features[:2])]

    diagnosis = gdf.sgpl.diagnose("y ~ x + z", k=4, lagged="x", logdet="auto", seed=0, missing="drop", progress=False)
    assert isinstance(diagnosis, geosgpl.Diagnosis) and diagnosis.summary()
    found["diagnosis"] = [diagnosis.suggested, *numbers(diagnosis.tests), *diagnosis.vif, *numbers(diagnosis.models)]
    found["diagnosis record"] = diagnosis.to_dict()["ols"]
    return found


def least_squares_and_families():
    gdf, found = town(), {}
    kinds = {
        "classical": {"cov_type": "model"},
        "clustered": {},
        "fixed clusters": {"cluster_resolution": 5},
        "conley": {"cov_type": "conley", "cutoff": 15_000, "kernel": "uniform"},
        "weighted": {"weights": "people"},
    }
    for name, options in kinds.items():
        result = gdf.sgpl.fit("y ~ x + g", method="ols", **options)
        found |= of_result(name, result)
        found[f"{name} likelihood"] = [result.sigma2, result.llf, result.bic]
        found[f"{name} test"] = of_test(result.wald_test("g"))
        found[f"{name} predictions"] = numbers(result.predict(gdf[:2], interval="prediction", alpha=0.1))
    for family, (formula, options) in FAMILIES.items():
        for method in ("pairs", "blocks", "ols"):
            result = gdf.sgpl.fit(formula, method=method, family=family, **options)
            effects = result.marginal_effects(alpha=0.1, progress=False)
            name = f"{method} {family}"
            found |= of_result(name, result)
            found[f"{name} rows"] = [result.dispersion, *result.resid_pearson[:2], *result.predict(gdf[:2])]
            found[f"{name} effects"] = [*effects.index, *effects.estimate]
            found[f"{name} effects errors"] = [*effects.std_error]
    found["ratios"] = [*result.tidy(exponentiate=True).estimate]
    return found


def panels():
    gdf, found = panel(), {}
    calls = {"pairs": {}, "blocks": {}, "ols": {"cutoff": 20_000}, "ml": {"model": "lag"}}
    for method, options in calls.items():
        result = gdf.sgpl.fit("y ~ x | place + year", method=method, time="year", **options)
        found |= of_result(f"panel {method}", result)
        found[f"panel {method} rows"] = [*result.predict(gdf[:2]), result.to_dict()["absorbed"]["place"]]
    result.plot("residuals", period=2002, cmap="PuOr_r")
    return found


def kriging():
    gdf = town()
    result = gdf.sgpl.fit("y ~ x", method="kriging")
    found = of_result("kriging", result)
    found["kriging parameters"] = [result.range_m, result.sill, result.nugget]
    new = gdf[:3].set_geometry(gdf[:3].geometry.to_crs(3857).translate(500, 0).to_crs(4326))
    found["kriging predictions"] = numbers(result.predict(new, spatial=None, interval="prediction", progress=False))
    variogram = result.variogram(bins=4, max_distance=20_000)
    variogram.plot()
    found["variogram"] = numbers(variogram)
    found["surface"] = numbers(result.surface(resolution=4, progress=False)[["n_points", "value", "std_error"]][:3])
    for kind in ("surface", "variogram", "moran"):
        result.plot(kind, figsize=(4, 3))
    scores = gdf.sgpl.cross_validate("y ~ x", folds=3, block_resolution=5, spatial=False, alpha=0.1, method="ols")
    found["cross-validation"] = numbers(scores[["n", "rmse", "mae", "coverage"]])
    return found


def tables(folder):
    gdf = town()
    fits = [gdf.sgpl.fit("y ~ x + g", method="ols", cov_type="model"), gdf.sgpl.fit("y ~ x", model="error")]
    table = geosgpl.table(fits, names=["OLS", "Error"], stars=[0.1, 0.01], digits=2, terms={"x": "Slope"})
    assert table.to_latex() and table.to_markdown() and table.to_html()
    table.to_csv(path=Path(folder, "fits.csv"))
    frame = table.to_frame()
    return {"table": [*frame.index, *frame.loc["Slope"], *frame.loc["Slope (se)"]]}


def files_and_flags(folder):
    gdf, found = town(), {}
    table = pd.DataFrame(gdf.drop(columns="geometry")).assign(lon=gdf.geometry.x, lat=gdf.geometry.y)
    text, years, output = Path(folder, "a.csv"), Path(folder, "years.gpkg"), Path(folder, "out.csv")
    table.assign(sold="02/01/2020").to_csv(text, index=False)
    panel().to_file(years)
    found["read"] = sorted(geosgpl.read(text, "y ~ x", columns=["sold"], dayfirst=True).columns)
    frame = dd.from_pandas(table, npartitions=3)
    found |= of_result("dask", frame.sgpl.fit("cases ~ x", method="ols", family="poisson", exposure="people"))
    calls = {
        "durbin": [text, "y ~ x + z", "--model", "durbin", "--lagged", "x", "--logdet", "exact", "--dayfirst"],
        "counts": [text, "cases ~ x", "--method", "ols", "--family", "poisson", "--exposure", "people"],
        "offset": [text, "cases ~ x", "--method", "ols", "--family", "poisson", "--offset", "z", "--weights", "people"],
        "panel": [years, "y ~ x | place", "--method", "ols", "--time", "year", "--cutoff", 9000, "--kernel", "uniform"],
    }
    for name, words in calls.items():
        record = json.loads(command("fit", *words, "--json"))
        found[f"flags {name} estimates"] = [*record["params"].values()]
        found[f"flags {name} errors"] = [*record["bse"].values()]
    found["flags diagnose"] = [json.loads(command("diagnose", text, "y ~ x", "--k", 4, "--json"))["suggested"]]
    scan = json.loads(command("scan", text, "y ~ x", "--resolutions", 5, 6, "--no-dayfirst", "--json"))
    found["flags scan"] = [row["x"] for row in scan["rows"]]
    flags = ["--method", "ols", "--cov-type", "model", "--interval", "confidence", "--alpha", 0.1, "--no-spatial"]
    command("predict", text, "y ~ x", text, "-o", output, "--new-crs", "EPSG:4326", *flags)
    found["flags predict"] = numbers(pd.read_csv(output)[["fit", "se_fit", "ci_low", "ci_high"]][:2])
    return found


def run():
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = spatial_models(folder) | least_squares_and_families() | panels() | kriging()
        found |= tables(folder) | files_and_flags(folder)
    plt.close("all")
    return found


def small_fit():
    return districts().sgpl.fit("y ~ x", model="lag", w="queen")


if __name__ == "__main__":
    out = Path(sys.argv[1])
    lines = [f"{json.dumps(key)}: {json.dumps(value, default=float)}" for key, value in run().items()]
    (out / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    small_fit().to_file(out / "fit.gpkg")
