import re
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
from helpers import tiles
from qgis.core import (
    NULL,
    QgsApplication,
    QgsProcessingAlgRunnerTask,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QEventLoop, QTimer

pytestmark = pytest.mark.usefixtures("plugin")
OUTPUTS = dict.fromkeys(["PAIRS", "CELLS", "RESIDUALS"], "TEMPORARY_OUTPUT")


def run(values, algorithm="geosgpl:fit", **options):
    import processing

    return processing.run(algorithm, values, **options)


def test_formula_options_and_report(layer, frame, tmp_path):
    values = {
        "INPUT": layer,
        "FORMULA": "y ~ x + g",
        "RUNS": 7,
        "RESOLUTION": 8,
        "SEED": 0,
        "RADIUS": 5.0,
        "COMPARE": True,
    }
    out = run(values | OUTPUTS | {"REPORT": str(tmp_path / "report.html")})
    expected = frame.sgpl.fit("y ~ x + g", runs=7, resolution=8)
    assert out["SPATIAL"] == pytest.approx(expected.pair_corr)
    assert out["NOBS"] == expected.nobs
    assert [f["resid_a"] for f in out["PAIRS"].getFeatures()] == pytest.approx(
        list(expected.pairs().resid_a)
    )
    report = Path(out["REPORT"]).read_text()
    assert "spreg ML_Error" in report
    assert "could not be computed" not in report


def test_field_pickers_on_a_selection(layer, frame):
    layer.selectByExpression('"z" > 0.5')
    source = QgsProcessingFeatureSourceDefinition(layer.id(), True)
    out = run(
        {
            "INPUT": source,
            "RESPONSE": "y",
            "REGRESSORS": ["x", "z"],
            "CATEGORIES": ["count"],
            "METHOD": 3,
            "K": 4,
        }
    )
    assert out["SPATIAL"] == pytest.approx(
        frame.query("z > 0.5").sgpl.fit("y ~ x + z + C(count)", method="ml", k=4).lam
    )


def test_field_pickers_take_any_name_and_blank_text_is_missing(frame, tmp_path):
    names = {"y": "lambda", "x": "a`b (m²)", "g": "class"}
    frame.assign(g=frame.g.mask(frame.index > 1190, " ")).rename(columns=names).to_file(
        tmp_path / "odd.gpkg"
    )
    out = run(
        {
            "INPUT": str(tmp_path / "odd.gpkg"),
            "RESPONSE": "lambda",
            "REGRESSORS": [names["x"]],
            "CATEGORIES": ["class"],
        }
    )
    assert out["SPATIAL"] == pytest.approx(frame[:1191].sgpl.fit("y ~ x + g").pair_corr)


def test_a_method_with_no_spatial_parameter(layer, frame, tmp_path):
    out = run(
        {
            "INPUT": layer,
            "FORMULA": "y ~ x",
            "METHOD": 4,
            "REPORT": str(tmp_path / "a.html"),
            **OUTPUTS,
        }
    )
    expected = frame.sgpl.fit("y ~ x", method="ols")
    assert out["SPATIAL"] is None
    assert f"{expected.bse['x']:.4g}" in (tmp_path / "a.html").read_text()
    assert [f["resid"] for f in out["RESIDUALS"].getFeatures()] == pytest.approx(
        list(expected.resid.dropna())
    )


def test_a_model_and_its_neighbours(frame, tmp_path):
    tiles(frame).to_file(tmp_path / "tiles.gpkg")
    values = {
        "INPUT": str(tmp_path / "tiles.gpkg"),
        "FORMULA": "y ~ x + z",
        "MODEL": 3,
        "NEIGHBOURS": 1,
        "LAGGED": "z",
    }
    out = run(values | {"COMPARE": True, "REPORT": str(tmp_path / "a.html")})
    assert out["SPATIAL"] == pytest.approx(
        tiles(frame).sgpl.fit("y ~ x + z", model="durbin", w="queen", lagged="z").rho
    )
    assert all(
        word in (tmp_path / "a.html").read_text()
        for word in ("Impacts", "spreg ML_Lag", "spreg GM_Lag")
    )


def test_loaded_layers_are_styled_stacked_and_named_after_the_fit(layer):
    import processing

    for seed in (1, 2):
        processing.runAndLoadResults(
            "geosgpl:fit", {"INPUT": layer, "FORMULA": "y ~ 1 + x", "SEED": seed, **OUTPUTS}
        )
    processing.runAndLoadResults(
        "geosgpl:fit", {"INPUT": layer, "FORMULA": "y ~ x", "NAME": "mine", **OUTPUTS}
    )
    loaded = QgsProject.instance().layerTreeRoot().layerOrder()
    for title in ("SG-PL, y ~ 1 + x", "(2) SG-PL, y ~ 1 + x", "mine"):
        styles = [
            (new.name(), new.renderer().type())
            for new in loaded
            if new.name().partition(": ")[2] == title
        ]
        assert styles == [
            (f"Pairs: {title}", "singleSymbol"),
            (f"Residuals: {title}", "graduatedSymbol"),
            (f"Cells: {title}", "RuleRenderer"),
        ]


@pytest.mark.parametrize("target", ["memory:", "out.gpkg", "out.shp"])
def test_the_residuals_are_the_sources_own_features(frame, tmp_path, target):
    source = tiles(frame).assign(Label=frame.index.map("tract {}".format), resid=7)
    source.to_file(tmp_path / "tiles.gpkg", dataset_options={"VERSION": "1.2"})
    values = {"INPUT": str(tmp_path / "tiles.gpkg"), "FORMULA": "y ~ x", "METHOD": 4}
    feedback = QgsProcessingFeedback()
    out = run(
        values | {"RESIDUALS": target if ":" in target else str(tmp_path / target)},
        feedback=feedback,
    )
    written = out["RESIDUALS"] if ":" in target else QgsVectorLayer(out["RESIDUALS"], "out")
    found = list(written.getFeatures())
    used = source.dropna(subset="x")
    assert [f["resid"] for f in found] == pytest.approx(
        list(source.sgpl.fit("y ~ x", method="ols").resid.dropna())
    )
    assert [f.geometry().area() for f in found] == pytest.approx(list(used.area))
    assert [(f[len(f.fields()) - 2], f["count"]) for f in found] == list(
        zip(used.Label, used["count"])
    )
    assert "'resid' is 'resid_source'" in feedback.textLog()
    assert "1 with missing values in 'x'" in feedback.textLog()


@pytest.mark.parametrize("algorithm", ["fit", "compare", "diagnose"])
@pytest.mark.parametrize("kind", ["k", "queen", "rook", "radius", "file"])
def test_every_kind_of_neighbours(town, tmp_path, algorithm, kind):
    frame = tiles(town[:300].to_crs(2285)).assign(code=lambda rows: 1000 - rows.index)
    frame.to_file(tmp_path / "tiles.gpkg", dataset_options={"VERSION": "1.2"})
    gal = tmp_path / "w.gal"
    entries = []
    for i in range(300):
        neighbours = f"{1000 - (i + 1) % 300} {1000 - (i + 7) % 300}"
        entries.append(f"{1000 - i} 2\n{neighbours}\n")
    gal.write_text("0 300 tiles code\n" + "".join(entries))
    options = {"k": {"k": 3}, "radius": {"radius": 3000}, "file": {"w": str(gal)}}.get(
        kind, {"w": kind}
    )
    values = {
        "INPUT": str(tmp_path / "tiles.gpkg"),
        "FORMULA": "y ~ x",
        "REPORT": str(tmp_path / "a.html"),
    }
    values |= {name.upper(): value for name, value in options.items() if value != kind}
    values |= {"NEIGHBOURS": ["k", "queen", "rook", "radius", "file"].index(kind)}
    expected = frame.sgpl.fit("y ~ x", model="error", **options)
    if algorithm == "fit":
        assert run(values | {"MODEL": 1})["SPATIAL"] == pytest.approx(expected.lam)
    elif algorithm == "compare":
        run(values | {"COMPARE": True})
        assert f"{expected.lam:.4f}"[2:-1] in (tmp_path / "a.html").read_text()
    else:
        assert (
            run(values, "geosgpl:diagnose")["SUGGESTED"]
            == frame.sgpl.diagnose("y ~ x", **options).suggested
        )
        assert f"{-expected.llf:.1f}" in re.sub("<.*?>", "", (tmp_path / "a.html").read_text())


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"METHOD": 1, "MODEL": 2}, "model does not belong to method 'blocks'"),
        ({"NEIGHBOURS": 1}, "Pick one, or tick Compare"),
        ({"MODEL": 1, "NEIGHBOURS": 3}, "need a radius"),
        ({"MODEL": 1, "NEIGHBOURS": 4}, "need a file"),
        ({"MODEL": 1, "NEIGHBOURS": 1, "K": 3}, "Clear one"),
    ],
)
def test_choices_that_clash_are_refused(layer, values, message):
    with pytest.raises(QgsProcessingException, match=message):
        run({"INPUT": layer, "FORMULA": "y ~ x", **values})


@pytest.mark.parametrize(
    ("values", "options", "asked"),
    [
        ({}, {"method": "kriging"}, {"interval": "prediction"}),
        (
            {"METHOD": 2, "SPATIAL": 1, "INTERVAL": 2, "ALPHA": 0.2},
            {"method": "blocks"},
            {"spatial": True, "alpha": 0.2},
        ),
        ({"FAMILY": 3}, {"family": "poisson"}, {}),
        ({"MODEL": 2, "K": 4}, {"model": "lag", "k": 4}, {"interval": "prediction"}),
    ],
)
def test_predict(layer, frame, tmp_path, values, options, asked):
    formula = "count ~ x + g" if "family" in options else "y ~ x + g"
    new = (
        frame[:50]
        .drop(columns=["y", "count"])
        .set_geometry(frame.geometry[:50].translate(300, 0))
        .to_crs(4326)
    )
    new.to_file(tmp_path / "new.gpkg", dataset_options={"VERSION": "1.2"})
    values = values | {
        "INPUT": layer,
        "NEW": str(tmp_path / "new.gpkg"),
        "FORMULA": formula,
        "PREDICTIONS": "memory:",
    }
    out = run(values, "geosgpl:predict")["PREDICTIONS"]
    expected = frame.sgpl.fit(formula, **options).predict(new, **{"interval": "confidence"} | asked)
    found = [
        [np.nan if f[name] == NULL else f[name] for name in [*expected, "z"]]
        for f in out.getFeatures()
    ]
    np.testing.assert_allclose(found, expected.assign(z=new.z), rtol=1e-6)
    assert out.crs().authid() == "EPSG:4326"
    assert expected.fit.isna().sum() == 2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ cuont", "Did you mean 'count'"),
        ("y ~ I(open('f'))", "not allowed"),
        ("", "pick a response"),
    ],
)
def test_errors_are_messages(layer, formula, message):
    with pytest.raises(QgsProcessingException, match=message) as caught:
        run({"INPUT": layer, "FORMULA": formula})
    assert "Traceback" not in str(caught.value)


def in_background(values, feedback):
    context = QgsProcessingContext()
    loop = QEventLoop()
    outcome = []
    context.setProject(QgsProject.instance())
    algorithm = QgsApplication.processingRegistry().algorithmById("geosgpl:fit")
    task = QgsProcessingAlgRunnerTask(algorithm, values, context, feedback)
    task.executed.connect(lambda ok, results: (outcome.append(results), loop.quit()))
    QgsApplication.taskManager().addTask(task)
    QTimer.singleShot(120_000, loop.quit)
    loop.exec()
    return outcome[0]


def test_five_background_runs(path, frame):
    expected = frame.sgpl.fit("y ~ x").pair_corr
    for _ in range(5):
        feedback = QgsProcessingFeedback()
        assert in_background({"INPUT": path, "FORMULA": "y ~ x", **OUTPUTS}, feedback)[
            "SPATIAL"
        ] == pytest.approx(expected)
        assert feedback.progress() == 100


def test_cancelling(path):
    feedback = QgsProcessingFeedback()
    feedback.progressChanged.connect(lambda percent: percent > 30 and feedback.cancel())
    assert not in_background({"INPUT": path, "FORMULA": "y ~ x", "RUNS": 40_000}, feedback)
    assert feedback.progress() < 70


def test_in_a_model(path, frame):
    model = QgsProcessingModelAlgorithm("model")
    child = QgsProcessingModelChildAlgorithm("geosgpl:fit")
    child.setChildId("fit")
    for name, value in {"INPUT": path, "FORMULA": "y ~ x", "METHOD": 1}.items():
        child.addParameterSources(
            name, [QgsProcessingModelChildParameterSource.fromStaticValue(value)]
        )
    model.addChildAlgorithm(child)
    got = run({}, model)["CHILD_RESULTS"]["fit"]["SPATIAL"]
    assert got == pytest.approx(frame.sgpl.fit("y ~ x", method="blocks").pair_corr)


def test_kriging_families_and_panels_from_the_dialog(plugin, layer, frame):
    import processing

    sinks = dict.fromkeys(["PAIRS", "CELLS", "RESIDUALS", "SURFACE"], "TEMPORARY_OUTPUT")

    def run(formula, method, **values):
        return processing.run(
            "geosgpl:fit", {"INPUT": layer, "FORMULA": formula, "METHOD": method, **values, **sinks}
        )

    out = run("y ~ x + z + g", 5)
    expected = frame.sgpl.fit("y ~ x + z + g", method="kriging")
    assert out["SPATIAL"] == pytest.approx(expected.range_m)
    assert [feature["value"] for feature in out["SURFACE"].getFeatures()] == pytest.approx(
        list(expected.surface()["value"])
    )
    out = run("count ~ x", 1, FAMILY=3, EXPOSURE="z")
    assert out["SPATIAL"] == pytest.approx(
        frame.sgpl.fit("count ~ x", method="blocks", family="poisson", exposure="z").pair_corr
    )
    out = run("y ~ x", 0, EFFECTS=["g"], TIME="count", CUTOFF=3000)
    assert out["SPATIAL"] == pytest.approx(frame.sgpl.fit("y ~ x | g", time="count").pair_corr)
    assert {feature["period"] for feature in out["PAIRS"].getFeatures()} == {1, 2, 3, 4}
    with pytest.raises(Exception, match="family does not belong"):
        run("count ~ x", 3, FAMILY=3)


@pytest.mark.parametrize("ids", ["its own", "repeated"])
def test_saving_into_the_sources_geopackage(path, frame, tmp_path, ids):
    source = f"{path}|layername=town"
    if ids == "repeated":
        frame.assign(fid=7).to_file(source := str(tmp_path / "town.shp"))
    values = {"INPUT": source, "NEW": source, "FORMULA": "y ~ x", "METHOD": 4}
    into = {
        name: f"ogr:dbname='{path}' table=\"{name}\" (geom)"
        for name in ("RESIDUALS", "PREDICTIONS")
    }
    run(values | into), run(values | into | {"METHOD": 5}, "geosgpl:predict")
    expected = frame.sgpl.fit("y ~ x", method="ols")
    residuals, predictions = (gpd.read_file(path, layer=name) for name in into)
    np.testing.assert_allclose(
        residuals[["resid", "z"]], frame.assign(resid=expected.resid)[["resid", "z"]].dropna()
    )
    np.testing.assert_allclose(predictions[["fit", "z"]].T, [expected.fittedvalues, frame.z])
    assert len(gpd.read_file(path, layer="town")) == len(frame)


def test_no_output_replaces_an_input_or_another(layer, path, tmp_path):
    before = Path(path).read_bytes()
    other = str(tmp_path / "other.gpkg")
    for values in (
        {"INPUT": layer, "RESIDUALS": path},
        {
            "INPUT": QgsProcessingFeatureSourceDefinition(layer.id()),
            "CELLS": QgsProcessingOutputLayerDefinition(path),
        },
        {"INPUT": f"{path}|layername=town", "PAIRS": f"ogr:dbname='{path}' table=\"town\" (geom)"},
        {"INPUT": layer, "RESIDUALS": other, "PAIRS": other},
        {"INPUT": layer, "REPORT": path},
    ):
        with pytest.raises(QgsProcessingException, match="would replace"):
            run({"FORMULA": "y ~ x", **values})
    assert Path(path).read_bytes() == before
    assert not Path(other).exists()


def test_polygons_with_no_crs(town, tmp_path):
    tiles(town).set_crs(None, allow_override=True).to_file(tmp_path / "tiles.shp")
    values = {
        "INPUT": str(tmp_path / "tiles.shp"),
        "FORMULA": "y ~ x | g",
        "EFFECTS": ["count"],
        **OUTPUTS,
    }
    expected = tiles(town).sgpl.fit("y ~ x | g + count", model="lag", w="queen")
    assert run(values | {"MODEL": 2, "NEIGHBOURS": 1})["SPATIAL"] == pytest.approx(expected.rho)
    with pytest.raises(QgsProcessingException, match="no CRS.*Set CRS of Layer"):
        run(values)
