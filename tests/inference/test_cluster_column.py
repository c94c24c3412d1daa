"""cluster=, against statsmodels and against the same clusters given as H3 cells."""

import json

import dask.dataframe as dd
import h3
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_same, at, cells_of, fit, plain, sphere_knn, warnings_of
from numpy.testing import assert_allclose

import geosgpl
import geosgpl.dask
from geosgpl import SGPLError
from geosgpl._cli import main


@pytest.fixture
def firms(town):
    """Clusters of very unequal sizes that are scattered in space, each with its own level and
    slope.
    """
    rng = np.random.default_rng(5)
    firm = (45 * rng.random(len(town)) ** 1.5).astype(int)
    level, slope = rng.normal(size=(2, 45))
    return town.assign(firm=firm, y=town.y + level[firm] + slope[firm] * town.x / 3)


def clustered(model, groups):
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups})


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x * g + np.log(z)", "y ~ 0 + x"])
def test_ols_equals_statsmodels(firms, formula):
    result = fit(firms, formula, "ols", cluster="firm")
    theirs = clustered(smf.ols(formula, firms), firms.firm)
    terms = theirs.params.index
    assert_allclose(result.cov_params().loc[terms, terms], theirs.cov_params(), rtol=1e-8)
    assert not result.to_dict()["notes"]


def test_weights_and_families_equal_statsmodels(firms):
    weighted = clustered(smf.wls("y ~ x", firms, weights=firms.z), firms.firm)
    assert_allclose(
        fit(firms, method="ols", weights="z", cluster="firm").bse, weighted.bse, rtol=1e-8
    )
    firms["event"] = (firms.y > 2).astype(float)
    logit = clustered(smf.glm("event ~ x", firms, family=sm.families.Binomial()), firms.firm)
    assert_allclose(
        fit(firms, "event ~ x", "ols", family="binomial", cluster="firm").bse, logit.bse, rtol=1e-6
    )


def test_effects_nested_in_the_clusters_take_no_degrees_of_freedom(firms):
    within = firms[["x", "y"]] - firms.groupby("firm")[["x", "y"]].transform("mean")
    theirs = clustered(smf.ols("y ~ x", within), firms.firm)
    assert fit(firms, "y ~ x | firm", "ols", cluster="firm").bse["x"] == pytest.approx(
        theirs.bse["x"], rel=1e-8
    )


def test_a_column_of_cells_gives_the_errors_of_those_cells(town, method):
    town["cell"] = cells_of(town, 6)
    options = {"runs": 1} if method == "pairs" else {}  # several runs add a floor
    if method in ("pairs", "blocks"):  # their clusters hold whole cells of their own
        town["cell"] = [h3.cell_to_parent(cell, 6) for cell in cells_of(town, 8)]
        options["resolution"] = 8
    if method == "kdtree":  # its pairs cross the cells, unless those are far apart
        offsets = pd.factorize(town.cell)[0] * 0.5
        town = town.set_geometry(
            at(town.geometry.x / 100 + offsets, town.geometry.y / 100).geometry
        )
        town["cell"], options = cells_of(town, 6), {"radius": 30}
    if method == "kriging":  # its floor binds unless the slope differs between clusters
        town["y"] += town.x * np.sin(pd.factorize(town.cell)[0])
    by_column = fit(town, method=method, cluster="cell", **options)
    by_cell = fit(town, method=method, cluster_resolution=6, **options)
    factor = np.sqrt((len(town) - 1) / (len(town) - 2))
    assert_allclose(by_column.params, by_cell.params)
    assert by_column.bse["x"] == pytest.approx(
        factor * by_cell.bse["x"], rel=1e-3 if method == "kriging" else 1e-8
    )


def test_blocks_with_clusters_that_cut_its_cells_is_least_squares_on_whitened_rows(firms):
    result, cells = fit(firms, method="blocks", resolution=7, cluster="firm"), cells_of(firms, 7)
    correlation = result.pair_corr * (cells[:, None] == cells) + (1 - result.pair_corr) * np.eye(
        len(firms)
    )
    values, vectors = np.linalg.eigh(correlation)
    whitened = (
        vectors / np.sqrt(values) @ vectors.T @ firms.assign(one=1.0)[["y", "one", "x"]].to_numpy()
    )
    assert_allclose(
        result.bse, clustered(sm.OLS(whitened[:, 0], whitened[:, 1:]), firms.firm).bse, rtol=1e-7
    )


@pytest.mark.slow
def test_intervals_cover_when_the_clusters_are_scattered(method):
    covered, sets = [], 150
    for seed in range(sets):
        rng, gdf = np.random.default_rng([seed, 1]), geosgpl.simulate(900, lam=0.5, seed=seed)
        firm = rng.integers(40, size=len(gdf))
        of_x, of_y = rng.normal(size=(2, 40))[:, firm]
        gdf = gdf.assign(firm=firm, x=gdf.x + of_x, y=gdf.y + 1.5 * of_x + of_y / 2)
        low, high = fit(gdf, method=method, cluster="firm").conf_int().loc["x"]
        covered.append(low <= 1.5 <= high)
    assert np.mean(covered) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / sets)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda firm: firm.map("firm {}".format),
        lambda firm: firm.map(str).astype("category"),
        lambda firm: firm / 4,
        lambda firm: firm + 2**60,
        lambda firm: firm.astype("Int64"),
        lambda firm: pd.Timestamp("2020-01-01") + pd.to_timedelta(firm, "D"),
    ],
)
def test_any_type_of_label_will_do(firms, relabel):
    expected = fit(firms, method="ols", cluster="firm")
    assert_same(fit(firms.assign(firm=relabel(firms.firm)), method="ols", cluster="firm"), expected)


def test_rows_with_no_cluster_are_dropped_and_counted(firms):
    gappy = firms.assign(firm=firms.firm.mask(firms.index < 7))
    result, said = warnings_of(lambda: fit(gappy, method="ols", cluster="firm"))
    assert "7 with missing values in 'firm'" in said[0]
    assert_same(result, fit(firms[7:], method="ols", cluster="firm"))


def test_thousands_of_clusters_keep_their_errors_and_get_many_degrees_of_freedom():
    gdf = geosgpl.simulate(40_000, lam=0).assign(household=np.arange(40_000) % 15_000)
    result = fit(gdf, method="ols", cluster="household")
    assert_allclose(result.bse, clustered(smf.ols("y ~ x", gdf), gdf.household).bse, rtol=1e-8)
    assert result.tidy().df.between(2000, 4096).all()
    assert_allclose(fit(gdf[::-1], method="ols", cluster="household").tidy().df, result.tidy().df)


@pytest.mark.parametrize("method", ["pairs", "blocks", "ols"])
def test_dask_agrees_with_memory(firms, method):
    table = plain(firms)[["x", "y", "firm", "lon", "lat"]]
    # The first partition's labels are floats, since it has a missing one, and the second's are
    # integers.
    first = table[:500].assign(firm=table.firm[:500].mask(table.index[:500] == 3))
    frame = dd.from_map(
        lambda part: part, [first, table[500:]], meta=first[:0], enforce_metadata=False
    )
    options = {"runs": 10} if method == "pairs" else {}
    assert_same(
        frame.sgpl.fit("y ~ x", method=method, cluster="firm", **options),
        fit(firms.drop(3), method=method, cluster="firm"),
    )


def test_the_command_line_reads_the_column(firms, tmp_path, capsys):
    plain(firms).to_csv(tmp_path / "a.csv", index=False)
    main(["fit", str(tmp_path / "a.csv"), "y ~ x", "--model", "lag", "--cluster", "firm", "--json"])
    record = json.loads(capsys.readouterr().out)
    assert record["bse"] == pytest.approx(
        firms.sgpl.fit("y ~ x", model="lag", cluster="firm").bse.to_dict()
    )
    assert record["clusters"]["column"] == record["options"]["cluster"] == "firm"
    assert record["options"]["cov_type"] == "cluster"


def test_it_needs_no_crs(firms):
    bare, w = firms.set_crs(None, allow_override=True), sphere_knn(firms)
    assert_same(fit(bare, method="ols", cluster="firm"), fit(firms, method="ols", cluster="firm"))
    assert_same(
        fit(bare, method="ml", w=w, cluster="firm"), fit(firms, method="ml", w=w, cluster="firm")
    )


def test_reports_name_the_column(firms):
    result, said = warnings_of(lambda: fit(firms, method="ols", cluster="g"))
    assert "too few clusters" in said[0]
    assert "3 clusters (3 effective), by g" in result.summary()
    assert "by g (3)" in str(geosgpl.table([result]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "frim"}, "Did you mean 'firm'"),
        ({"cluster": ["firm", "g"]}, "name of a column"),
        ({"cluster": "everywhere"}, "two clusters or more"),
        ({"cluster": "firm", "cov_type": "model"}, "cluster= has no effect on model-based"),
        ({"cluster": "firm", "cutoff": 500}, "cluster= has no effect on Conley"),
        ({"cluster": "firm", "cluster_resolution": 5}, "Both cluster and cluster_resolution"),
    ],
)
def test_bad_requests(firms, options, message):
    with pytest.raises(SGPLError, match=message):
        fit(firms.assign(everywhere=1), method="ols", **options)
