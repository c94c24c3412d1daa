import json
import os
import pickle
import signal
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from helpers import Overlap, assert_same, cells_of, fit, is_heard_after, plain, warnings_of
from numpy.testing import assert_allclose

import geosgpl
from geosgpl import SGPLError
from geosgpl._cli import main

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
dask_geopandas = pytest.importorskip("dask_geopandas")
distributed = pytest.importorskip("distributed")
pytest.importorskip("geosgpl.dask")
FORMULA = "y ~ scale(x) + center(np.log(z)) + g + C(count)"


def split(table, cuts):
    edges = [0, *cuts, len(table)]
    spans = [slice(start, stop) for start, stop in zip(edges, edges[1:])]
    return dd.from_map(lambda i: table.iloc[spans[i]], list(range(len(spans))), meta=table[:0])


@pytest.fixture
def messy(town):
    town.loc[1100:, "g"] = np.where(np.arange(100) % 2, "only here", "a")
    town.loc[3, "x"] = np.nan
    town.loc[700, "z"] = 0
    return town


@pytest.fixture(scope="module")
def large():
    return geosgpl.simulate(260_000, lam=0.5)


@pytest.fixture
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("how", ["pairs", "blocks", "ols"])
@pytest.mark.parametrize("cuts", [[], [0, 3, 4, 400, 400, 1100]])
def test_equals_the_fit_in_memory(messy, how, cuts):
    result = fit(split(plain(messy), cuts), FORMULA, how)
    expected = fit(messy, FORMULA, how)
    assert_same(result, expected)
    assert result.to_dict()["dropped"] == expected.to_dict()["dropped"]
    assert "1,198" in result.summary()
    assert list(result.params.index) == list(expected.params.index)
    assert isinstance(result.resid, dd.Series)
    assert_allclose(result.resid.compute(), expected.resid, atol=1e-9)
    assert_allclose(geosgpl.table([result]).to_frame().loc["R-squared"].item(), expected.rsquared)
    assert_allclose(result.predict(messy[:3]), expected.fittedvalues[:3])
    assert_allclose(
        result.predict(split(plain(messy)[:3], [1])).compute(), expected.fittedvalues[:3]
    )
    if how == "ols":
        return
    cells = result.cells() if how == "pairs" else result.cells().compute().sort_values("cell")
    assert_allclose(
        cells[["n_points", "mean_resid"]], expected.cells()[["n_points", "mean_resid"]], atol=1e-9
    )


@pytest.mark.parametrize("how", ["pairs", "blocks", "ols"])
def test_geometries_in_another_crs(town, how):
    town["g"] = pd.Categorical(town.g, ["c", "unused", "a", "b"])
    formula = "y ~ g + I(center(x)**2) + standardize(center(z) * x)"
    result = fit(dask_geopandas.from_geopandas(town.to_crs(2285), npartitions=3), formula, how)
    assert_same(pickle.loads(pickle.dumps(result)), fit(town, formula, how))
    assert how == "ols" or result.cells().crs == "EPSG:2285"


@pytest.mark.parametrize("how", ["blocks", "ols"])
def test_large_fits_equal_those_in_memory(large, how):
    assert_same(fit(split(plain(large), [50_000, 130_000]), method=how), fit(large, method=how))


@pytest.mark.parametrize(
    "options", [{}, {"resolution": 6}, {"resolution": 9, "min_points": 6, "n_pairs": 200}]
)
def test_pairs_from_a_subset_of_cells_ignore_the_partitions(large, options):
    one, many = (
        fit(split(plain(large), cuts), **options) for cuts in ([], range(0, 260_000, 26_000))
    )
    assert_same(one, many, 1e-9)
    assert one.pairs(None)[["index_a", "index_b"]].equals(many.pairs(None)[["index_a", "index_b"]])
    # With few candidate cells, the subset widens until it holds every row.
    took_every_row = len(one._fit.details.data.lon) == len(large)
    assert took_every_row == ("min_points" in options)
    assert abs(one.params["x"] - 1.5) < 4 * one.bse["x"]
    in_memory = fit(large, **options)
    assert one.runs.n_pairs.mean() == pytest.approx(in_memory.runs.n_pairs.mean(), rel=0.05)
    drawn = one.pairs()
    cells = one.cells().set_index("cell")
    assert list(cells_of(large.loc[drawn.index_b], one.resolution)) == list(drawn.cell)
    assert cells.n_points.equals(
        in_memory.cells(candidates=True).set_index("cell").n_points[cells.index]
    )


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "bs(x, df=4)", "I(np.cumsum(x))", "np.log(center(x))", "I(1 / center(x))"],
)
def test_terms_that_would_differ_by_partition_are_refused(town, term):
    with pytest.raises(SGPLError, match="one partition to the next"):
        fit(split(plain(town), [5]), f"y ~ {term}")


def test_what_needs_memory_says_so(town):
    frame = split(plain(town), [5])
    result = fit(frame)
    for work in (
        result.compare,
        result.moran,
        lambda: fit(frame, method="ml"),
        lambda: fit(frame, method="kdtree"),
    ):
        with pytest.raises(SGPLError, match=r"in memory.*compute\(\)"):
            work()


@pytest.mark.parametrize("how", ["pairs", "blocks", "ols"])
@pytest.mark.slow
def test_a_cluster_gives_the_same_answer_though_a_worker_dies(large, client, how):
    frame = dd.from_pandas(plain(large), npartitions=8)
    killed = []

    def kill(fraction, stage):
        if 0.25 < fraction < 0.9 and not killed:
            killed.append(min(client.run(os.getpid).values()))
            os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))

    expected = fit(frame, method=how)
    with dask.config.set(scheduler=client):
        result = fit(frame, method=how, progress=kill)
    assert killed
    assert killed[0] != os.getpid()
    assert_same(result, expected, 1e-10)


@pytest.mark.parametrize("kind", ["plain", "geo"])
@pytest.mark.slow
def test_parquet_folders_on_the_command_line(town, tmp_path, capsys, client, kind):
    frame = town.to_crs(2285) if kind == "geo" else plain(town)
    for i in range(12):
        folder = tmp_path / f"half={i // 6}"
        folder.mkdir(exist_ok=True)
        frame[i * 100 : (i + 1) * 100].to_parquet(folder / f"part{i}.parquet")
    expected = fit(town.assign(half=town.index // 600), "y ~ x + g + half")
    for source, *flags in (
        [str(tmp_path)],
        [str(tmp_path / "*" / "*.parquet"), "--scheduler", client.scheduler.address],
    ):
        assert main(["fit", source, "y ~ x + g + half", "--runs", "10", "--json", *flags]) == 0
        assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(
            expected.params.to_dict()
        )
    victim = tmp_path / "half=1" / "part7.parquet"
    whole = victim.read_bytes()
    for damaged in (whole[:500], whole[:4] + bytes(900) + whole[904:]):
        victim.write_bytes(damaged)
        assert main(["fit", str(tmp_path), "y ~ x"]) == 2
        assert "part7.parquet" in capsys.readouterr().err


@pytest.mark.filterwarnings("default::geosgpl.SGPLWarning")
def test_a_folders_output_says_which_layers_it_lacks(town, tmp_path, capsys):
    (tmp_path / "rows").mkdir()
    town.to_parquet(tmp_path / "rows" / "a.parquet")
    assert main(["fit", str(tmp_path / "rows"), "y ~ x", "-o", str(tmp_path / "fit.gpkg")]) == 0
    assert "no layer of observations" in capsys.readouterr().err
    assert "observations" not in gpd.list_layers(tmp_path / "fit.gpkg").name.tolist()


def test_dates_and_warnings_do_not_depend_on_the_partitions(town):
    sold = pd.Timestamp("2023-01-01") + pd.to_timedelta(town.index // 10, "D")
    town = town.assign(sold=sold.strftime("%d/%m/%Y"), day=town.index // 10)
    town.loc[[5, 900], "z"] = -9999
    town.loc[[50, 1000], "x"] = 5000.5
    town.loc[1100, "g"] = "A"
    frame = split(plain(town), [100, 310, 400])
    formula = "y ~ x + z + g + center(sold) + I(sold > '2023-02-03')"
    result, warned = warnings_of(lambda: fit(frame, formula, "blocks"))
    expected, in_memory = warnings_of(lambda: fit(town, formula, "blocks"))
    assert_same(result, fit(town, "y ~ x + z + g + center(day) + I(day > 33)", "blocks"))
    assert warned == in_memory
    for words in ("-9999 in 2", "5000.5", "'A' and 'a'"):
        assert words in " ".join(warned)
    assert_allclose(result.predict(town[:50]), expected.fittedvalues[:50])


@pytest.fixture
def two_threads():
    with dask.config.set(scheduler="threads", num_workers=2):
        yield


def halves(town, on_reading):
    """Two partitions, each of which calls `on_reading` with its number whenever it is read."""
    table = plain(town)

    def read(number):
        on_reading(number)
        return table[number::2]

    name = uuid.uuid4().hex
    read.__dask_tokenize__ = lambda: name  # Dask cannot hash a function that holds locks
    return dd.from_map(read, [0, 1], meta=table[:0])


def test_a_fits_warnings_survive_tasks_that_overlap_in_catch_warnings(town, two_threads):
    town.loc[[5, 900], "z"] = -9999
    overlap = Overlap()
    frame = halves(town, overlap.take_part)
    _, warned = warnings_of(lambda: fit(frame, "y ~ x + z", "ols"))
    assert "-9999 in 2" in " ".join(warned)


def test_later_warnings_survive_tasks_that_overlap_in_catch_warnings(town, two_threads):
    overlap = Overlap()
    frame = halves(town, overlap.take_part)
    assert is_heard_after(lambda: fit(frame, method="ols"))


def test_no_task_outlives_a_fit_that_fails(town, two_threads, monkeypatch):
    started = threading.Event()
    awaited = threading.Event()
    finished = threading.Event()
    shutdown = ThreadPoolExecutor.shutdown

    def release_and_shut_down(pool, **options):
        awaited.set()
        shutdown(pool, **options)

    def fail_or_linger(number):
        if number == 0:
            started.wait(Overlap.PATIENCE)
            raise SGPLError("Unreadable.")
        started.set()
        awaited.wait(Overlap.PATIENCE)
        finished.set()

    monkeypatch.setattr(ThreadPoolExecutor, "shutdown", release_and_shut_down)
    with pytest.raises(SGPLError, match="Unreadable"):
        fit(halves(town, fail_or_linger), method="ols")
    assert finished.is_set()


@pytest.mark.parametrize(
    "scheduler", ["threads", "sync", pytest.param("client", marks=pytest.mark.slow)]
)
def test_a_warning_of_the_workers_is_kept_and_issued_once(town, scheduler, request):
    table = pd.DataFrame({"x": town.x, "y": town.y, "wkt": town.geometry.to_wkt()})
    table.loc[[5, 900, 901], "wkt"] = ["here", "there", "there"]
    if scheduler == "client":
        scheduler = request.getfixturevalue("client")
    with dask.config.set(scheduler=scheduler):
        result, warned = warnings_of(
            lambda: fit(split(table, [400, 800]), "y ~ x", "ols", crs=4326)
        )
    (about_text,) = (warning for warning in warned if "not WKT" in warning)
    assert about_text.startswith("In 2 of 3 partitions, first in partition 0: ")
    assert result.to_dict()["warnings"] == warned


@pytest.mark.slow
def test_a_partitioned_folder_gives_the_single_files_answer(town, tmp_path, capsys):
    town = town.assign(
        month=town["count"] * 3,
        g=town.g.mask(town.index < 9, ""),
        sold=town.g.map({"a": "01/02/2023"}).fillna("03/04/2023"),
    )
    town.to_parquet(tmp_path / "one.parquet")
    for month, part in town.groupby("month"):
        (tmp_path / "hive" / f"month={month:02d}").mkdir(parents=True)
        part.drop(columns="month").to_parquet(
            tmp_path / "hive" / f"month={month:02d}" / "0.parquet"
        )
    for term, *flags in (
        ["x", "blocks"],
        ["x", "ml"],
        ["x", "blocks", "--compare"],
        ["bs(x, df=4)", "ols"],
    ):
        records = []
        for name in ("one.parquet", "hive"):
            formula = f"y ~ {term} + I((month == 3) | (month == 12)) + I(g == 'b') + center(sold)"
            command = ["fit", str(tmp_path / name), formula, "--json", "--dayfirst"]
            assert main([*command, "--method", *flags]) == 0
            records.append(json.loads(capsys.readouterr().out))
        assert records[0]["params"] == pytest.approx(records[1]["params"])
        assert records[1]["nobs"] == 1191


def test_intervals_are_lazy_and_those_of_memory(town):
    frame = dd.from_pandas(plain(town), npartitions=3)
    lazy = frame.sgpl.fit("y ~ x + g", method="blocks").predict(frame, interval="prediction")
    expected = fit(town, "y ~ x + g", "blocks").predict(town, interval="prediction")
    assert isinstance(lazy, dd.DataFrame)
    pd.testing.assert_frame_equal(lazy.compute(), expected, rtol=1e-8)
    for call in (
        lambda: frame.sgpl.cross_validate("y ~ x"),
        lambda: frame.sgpl.fit("y ~ x", method="kriging"),
    ):
        with pytest.raises(SGPLError, match="in memory"):
            call()


@pytest.mark.parametrize("method", ["pairs", "blocks", "ols"])
def test_families_and_weights_give_the_answer_in_memory(town, method):
    sold = np.where(town.y > 2, "yes", "no")
    town = town.assign(sold=sold, w=town["count"] - 1, x=town.x + town.z).sort_values("sold")
    frame = dd.from_pandas(plain(town), npartitions=3, sort=False)
    runs = {"runs": 10} if method == "pairs" else {}
    formula = "sold ~ x + I(x**2) + g"
    options = {"family": "binomial", "weights": "w", "offset": "flag"}
    result = frame.sgpl.fit(formula, method=method, **options, **runs)
    expected = fit(town, formula, method, **options)
    assert_same(result, expected, 1e-5)
    assert result.to_dict()["success"] == "sold is 'yes', and not 'no'"
    assert result.nobs == expected.nobs
    assert_allclose(result.marginal_effects(), expected.marginal_effects(), rtol=1e-4, atol=1e-9)
    assert_allclose(result.fittedvalues.compute(), expected.fittedvalues, rtol=1e-5)
    assert_allclose(
        result.predict(frame, interval="confidence").compute(),
        expected.predict(town, interval="confidence"),
        1e-4,
    )


def test_exposures_and_separation_in_a_folder(town, tmp_path, capsys):
    town["cases"] = town["count"] * (town.g != "c")
    dd.from_pandas(plain(town), npartitions=2).to_parquet(tmp_path / "rows")
    flags = ["--family", "poisson", "--exposure", "z", "--method", "ols", "--json"]
    assert main(["fit", str(tmp_path / "rows"), "cases ~ x", *flags]) == 0
    expected = fit(town, "cases ~ x", "ols", family="poisson", exposure="z")
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(expected.params.to_dict())
    assert main(["fit", str(tmp_path / "rows"), "cases ~ g", *flags]) == 2
    assert "level 'c' of g has no events" in capsys.readouterr().err


def test_panels_and_conley_errors_say_that_they_need_memory(town, tmp_path, capsys):
    frame = dd.from_pandas(plain(town), npartitions=2)
    for formula, options in (
        ("y ~ x | g", {}),
        ("y ~ x", {"time": "count"}),
        ("y ~ x", {"cutoff": 2000}),
    ):
        with pytest.raises(SGPLError, match="needs all the rows in memory"):
            frame.sgpl.fit(formula, **options)
    frame.to_parquet(tmp_path / "rows")
    flags = ["--method", "ols", "--time", "count", "--json"]
    assert main(["fit", str(tmp_path / "rows"), "y ~ x | g", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["bse"] == pytest.approx(
        fit(town, "y ~ x | g", "ols").bse.to_dict()
    )
