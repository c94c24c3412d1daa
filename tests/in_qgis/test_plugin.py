import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import tiles
from qgis.core import (
    QgsApplication,
    QgsProcessingAlgRunnerTask,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
    QgsProject,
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
    assert out["SPATIAL"] == pytest.approx(expected.pair_corr) and out["NOBS"] == expected.nobs
    assert [f["resid_a"] for f in out["PAIRS"].getFeatures()] == pytest.approx(list(expected.pairs().resid_a))
    report = Path(out["REPORT"]).read_text()
    assert "spreg ML_Error" in report and "could not be computed" not in report


def test_field_pickers_on_a_selection(layer, frame):
    layer.selectByExpression('"z" > 0.5')
    source = QgsProcessingFeatureSourceDefinition(layer.id(), True)
    out = run(
        {"INPUT": source, "RESPONSE": "y", "REGRESSORS": ["x", "z"], "CATEGORIES": ["count"], "METHOD": 3, "K": 4}
    )
    assert out["SPATIAL"] == pytest.approx(
        frame.query("z > 0.5").sgpl.fit("y ~ x + z + C(count)", method="ml", k=4).lam
    )


def test_field_pickers_take_any_name_and_blank_text_is_missing(frame, tmp_path):
    names = {"y": "lambda", "x": "a`b (m²)", "g": "class"}
    frame.assign(g=frame.g.mask(frame.index > 1190, " ")).rename(columns=names).to_file(tmp_path / "odd.gpkg")
    out = run(
        {"INPUT": str(tmp_path / "odd.gpkg"), "RESPONSE": "lambda", "REGRESSORS": [names["x"]], "CATEGORIES": ["class"]}
    )
    assert out["SPATIAL"] == pytest.approx(frame[:1191].sgpl.fit("y ~ x + g").pair_corr)


def test_a_method_with_no_spatial_parameter(layer, frame, tmp_path):
    out = run({"INPUT": layer, "FORMULA": "y ~ x", "METHOD": 4, "REPORT": str(tmp_path / "a.html"), **OUTPUTS})
    expected = frame.sgpl.fit("y ~ x", method="ols")
    assert out["SPATIAL"] is None and f"{expected.bse['x']:.4g}" in (tmp_path / "a.html").read_text()
    assert [f["resid"] for f in out["RESIDUALS"].getFeatures()] == pytest.approx(list(expected.resid.dropna()))


def test_a_model_and_its_neighbours(frame, tmp_path):
    tiles(frame).to_file(tmp_path / "tiles.gpkg")
    values = {"INPUT": str(tmp_path / "tiles.gpkg"), "FORMULA": "y ~ x + z", "MODEL": 3, "W": "queen", "LAGGED": "z"}
    out = run(values | {"COMPARE": True, "REPORT": str(tmp_path / "a.html")})
    assert out["SPATIAL"] == pytest.approx(
        tiles(frame).sgpl.fit("y ~ x + z", model="durbin", w="queen", lagged="z").rho
    )
    assert all(word in (tmp_path / "a.html").read_text() for word in ("Impacts", "spreg ML_Lag", "spreg GM_Lag"))


def test_loaded_layers_are_styled(layer):
    import processing

    processing.runAndLoadResults("geosgpl:fit", {"INPUT": layer, "FORMULA": "y ~ x", **OUTPUTS})
    styles = {new.name(): new.renderer().type() for new in QgsProject.instance().mapLayers().values()}
    assert (styles["Cells"], styles["Residuals"]) == ("RuleRenderer", "graduatedSymbol")


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ cuont", "Did you mean 'count'"), ("y ~ I(open('f'))", "not allowed"), ("", "pick a response")],
)
def test_errors_are_messages(layer, formula, message):
    with pytest.raises(QgsProcessingException, match=message) as caught:
        run({"INPUT": layer, "FORMULA": formula})
    assert "Traceback" not in str(caught.value)


def in_background(values, feedback):
    context, loop, outcome = QgsProcessingContext(), QEventLoop(), []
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
        assert in_background({"INPUT": path, "FORMULA": "y ~ x", **OUTPUTS}, feedback)["SPATIAL"] == pytest.approx(
            expected
        )
        assert feedback.progress() == 100


def test_cancelling(path):
    feedback = QgsProcessingFeedback()
    feedback.progressChanged.connect(lambda percent: percent > 30 and feedback.cancel())
    assert not in_background({"INPUT": path, "FORMULA": "y ~ x", "RUNS": 40_000}, feedback)
    assert feedback.progress() < 70


def test_in_a_model(path, frame):
    model, child = QgsProcessingModelAlgorithm("model"), QgsProcessingModelChildAlgorithm("geosgpl:fit")
    child.setChildId("fit")
    for name, value in {"INPUT": path, "FORMULA": "y ~ x", "METHOD": 1}.items():
        child.addParameterSources(name, [QgsProcessingModelChildParameterSource.fromStaticValue(value)])
    model.addChildAlgorithm(child)
    got = run({}, model)["CHILD_RESULTS"]["fit"]["SPATIAL"]
    assert got == pytest.approx(frame.sgpl.fit("y ~ x", method="blocks").pair_corr)


def test_it_loads_without_its_dependencies_and_says_how_to_get_them(plugin_folder, path):
    script = f"""
import os, sys
from qgis.core import *
app = QgsApplication([], False, {str(plugin_folder / "profile")!r}); app.initQgis()
sys.path.append({str(plugin_folder)!r})
import geosgpl_plugin
plugin = geosgpl_plugin.classFactory(None); plugin.initProcessing()
algorithm, feedback = app.processingRegistry().createAlgorithmById("geosgpl:fit"), QgsProcessingFeedback()
algorithm.run({{"INPUT": {path!r}, "FORMULA": "y ~ x"}}, QgsProcessingContext(), feedback)
print(feedback.textLog(), flush=True); os._exit(0)
"""
    bare = str(Path(sys.base_prefix, "bin", "python3"))
    said = subprocess.run([bare, "-I", "-c", script], capture_output=True, text=True, check=True).stdout
    assert (
        "pip install" in said and f'"numpy=={np.__version__}"' in said and "h3ronpy" in said and "Traceback" not in said
    )


def test_kriging_families_and_panels_from_the_dialog(plugin, layer, frame):
    import processing

    sinks = dict.fromkeys(["PAIRS", "CELLS", "RESIDUALS", "SURFACE"], "TEMPORARY_OUTPUT")

    def run(formula, method, **values):
        return processing.run("geosgpl:fit", {"INPUT": layer, "FORMULA": formula, "METHOD": method, **values, **sinks})

    out, expected = run("y ~ x + z + g", 5), frame.sgpl.fit("y ~ x + z + g", method="kriging")
    assert out["SPATIAL"] == pytest.approx(expected.range_m)
    assert [feature["value"] for feature in out["SURFACE"].getFeatures()] == pytest.approx(
        list(expected.surface()["value"])
    )
    out = run("count ~ x", 1, FAMILY=4, EXPOSURE="z")
    assert out["SPATIAL"] == pytest.approx(
        frame.sgpl.fit("count ~ x", method="blocks", family="poisson", exposure="z").pair_corr
    )
    out = run("y ~ x | g", 0, TIME="count", CUTOFF=3000)
    assert out["SPATIAL"] == pytest.approx(frame.sgpl.fit("y ~ x | g", time="count").pair_corr)
    assert {feature["period"] for feature in out["PAIRS"].getFeatures()} == {1, 2, 3, 4}
    with pytest.raises(Exception, match="family does not belong"):
        run("count ~ x", 3, FAMILY=4)
