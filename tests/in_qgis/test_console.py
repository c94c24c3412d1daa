import pickle
import subprocess
import sys
import warnings

import pytest
import qgis.utils
from helpers import ROOT, assert_same, examples, fit, tiles
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsGeometry,
    QgsMapRendererSequentialJob,
    QgsMapSettings,
    QgsProject,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QSize

import geosgpl
from geosgpl import SGPLError

FORMULA = "y ~ x + g + C(count) + flag"


def test_a_layer_equals_its_geodataframe(layer, frame, method):
    with pytest.warns(geosgpl.SGPLWarning, match="2 with missing values"):
        result = geosgpl.qgis.fit(layer, FORMULA, method=method)
    assert_same(result, frame.sgpl.fit(FORMULA, method=method))
    assert list(result.resid.index) == [feature.id() for feature in layer.getFeatures()]


def test_filters_and_selections(layer, frame):
    layer.setSubsetString('"count" > 1')
    assert_same(geosgpl.qgis.fit(layer, FORMULA), frame.query("count > 1").sgpl.fit(FORMULA))
    with pytest.raises(SGPLError, match="selected"):
        geosgpl.qgis.fit(layer, FORMULA, selected_only=True)
    layer.selectByExpression('"z" > 0.5')
    assert_same(
        geosgpl.qgis.fit(layer, FORMULA, selected_only=True),
        frame.query("count > 1 and z > 0.5").sgpl.fit(FORMULA),
    )


def test_unsaved_edits(layer, frame):
    layer.startEditing()
    layer.changeAttributeValue(2, layer.fields().indexOf("y"), 50.0)
    layer.addFeature(layer.getFeature(1))
    layer.deleteFeature(1)
    frame.loc[1, "y"] = 50.0
    assert_same(
        geosgpl.qgis.fit(layer, FORMULA), frame.iloc[[*range(1, len(frame)), 0]].sgpl.fit(FORMULA)
    )
    layer.rollBack()


def test_curves_in_a_custom_crs(town):
    custom = "+proj=laea +lat_0=47.4 +lon_0=-122.2 +ellps=WGS84 +units=m"
    layer = QgsVectorLayer("CurvePolygon?field=x:double&field=y:double", "discs", "memory")
    layer.setCrs(QgsCoordinateReferenceSystem.fromProj(custom))
    for row in town.to_crs(custom).itertuples():
        feature = QgsFeature(layer.fields())
        (x, y) = row.geometry.coords[0]
        steps = ((0.1, 0), (0, 0.1), (-0.1, 0), (0, -0.1), (0.1, 0))
        ring = ", ".join(f"{x + dx} {y + dy}" for dx, dy in steps)
        feature.setGeometry(QgsGeometry.fromWkt(f"CurvePolygon(CircularString({ring}))"))
        feature.setAttributes([row.x, row.y])
        layer.dataProvider().addFeature(feature)
    assert not layer.crs().authid()
    assert_same(geosgpl.qgis.fit(layer, "y ~ x", method="blocks"), fit(town, method="blocks"))
    layer.setCrs(QgsCoordinateReferenceSystem())
    with pytest.raises(SGPLError, match="no CRS"):
        geosgpl.qgis.fit(layer, "y ~ x")


def test_add_layers(layer, method):
    result = geosgpl.qgis.fit(layer, "y ~ x", method=method)
    added = {node.name(): node.layer() for node in geosgpl.qgis.add_layers(result).children()}
    expected = {"residuals": result.nobs}
    if hasattr(result, "pairs"):
        expected["pairs"] = len(result.pairs())
    if hasattr(result, "cells"):
        expected["cells"] = len(result.cells(candidates=True))
    if method == "kriging":
        expected["surface"] = len(result.surface())
    assert {name: new.featureCount() for name, new in added.items()} == expected
    assert all(new.crs() == layer.crs() for new in added.values())
    settings = QgsMapSettings()
    settings.setLayers([added["residuals"]])
    settings.setExtent(layer.extent())
    settings.setOutputSize(QSize(400, 400))
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    image = job.renderedImage()
    assert {"#2166ac", "#b2182b"} <= {
        image.pixelColor(i, j).name() for i in range(400) for j in range(200)
    }


@pytest.mark.parametrize("first", ["geosgpl", "shapely"])
def test_with_qgis_libraries_loaded_globally(tmp_path, first):
    """As on a Linux desktop, where a wheel can bind to QGIS's GEOS."""
    script = f"""
import ctypes, ctypes.util
ctypes.CDLL(ctypes.util.find_library("qgis_core"), ctypes.RTLD_GLOBAL)
import {first}, geosgpl
try:
    sales = geosgpl.datasets.king_county().to_crs(2285)
    result = sales.sgpl.fit("price ~ sqft_living", method="blocks", resolution=9)
    result.to_file({str(tmp_path / "fit.gpkg")!r})
    print(round(result.params["sqft_living"], 2), result.cells().has_z.any())
except geosgpl.SGPLError as error:
    print(error)
"""
    said = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert said == "231.53 False\n" or (
        first == "shapely" and "clashes with the GEOS library" in said
    )


def test_the_manuals_example(king, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for language, code in examples(ROOT / "docs" / "qgis.md"):
        if language == "python":
            exec(code, scope)
    assert scope["result"].nobs == len(king)
    assert len(scope["group"].children()) == 3
    QgsProject.instance().clear()


def test_date_fields_are_dates(king, tmp_path):
    king[:3000].to_file(tmp_path / "a.gpkg", dataset_options={"VERSION": "1.2"})
    formula = "price ~ center(date) + I(date >= '2014-10-01')"
    assert_same(
        geosgpl.qgis.fit(QgsVectorLayer(str(tmp_path / "a.gpkg"), "a"), formula),
        king[:3000].sgpl.fit(formula),
    )


def test_the_residuals_are_the_features_as_they_were_fitted(frame, tmp_path):
    tiles(frame).to_file(tmp_path / "tiles.gpkg", dataset_options={"VERSION": "1.2"})
    layer = QgsVectorLayer(str(tmp_path / "tiles.gpkg"), "tiles")
    layer.startEditing()
    unsaved = layer.getFeature(1)
    unsaved["fid"] = "Autogenerate"
    layer.addFeature(unsaved)
    result = geosgpl.qgis.fit(layer, "count ~ x", family="poisson")
    layer.changeAttributeValue(2, layer.fields().indexOf("z"), -1.0)
    groups = [
        geosgpl.qgis.add_layers(fitted) for fitted in (result, pickle.loads(pickle.dumps(result)))
    ]
    layer.rollBack()
    own, bare = (group.children()[1].layer() for group in groups)
    assert [own.name(), bare.name()] == [
        f"Residuals: {n}SG-PL poisson, count ~ x" for n in ("", "(2) ")
    ]
    assert [node.isVisible() for node in groups[0].children()] == [True, True, False]
    used = tiles(frame).dropna(subset="x")
    assert [feature["z"] for feature in own.getFeatures()] == [*used.z, used.z[0]]
    for residuals in (own, bare):
        assert residuals.renderer().classAttribute() == "resid_pearson"
        assert [f.geometry().area() for f in residuals.getFeatures()][:-1] == pytest.approx(
            list(used.area)
        )
    QgsProject.instance().clear()


def test_predict_takes_a_layer(layer, frame):
    result = geosgpl.qgis.fit(layer, "y ~ x + g", method="kriging")
    found, expected = (result.predict(new, interval="prediction") for new in (layer, frame))
    assert list(found.index) == [feature.id() for feature in layer.getFeatures()]
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), nan_ok=True)
    table = QgsVectorLayer("None?field=x:double&field=g:string", "table", "memory")
    feature = QgsFeature(table.fields())
    feature.setAttributes([float(frame.x[0]), frame.g[0]])
    table.dataProvider().addFeature(feature)
    assert result.predict(table, spatial=False).item() == pytest.approx(result.fittedvalues.iloc[0])
    with pytest.raises(SGPLError, match="no geometry"):
        result.predict(table)
    with pytest.raises(SGPLError, match="'g'"):
        result.predict(
            QgsVectorLayer("None?field=x:double&field=G:string", "table", "memory"), spatial=False
        )


def test_warnings_show_in_the_console(layer, capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = qgis.utils.showWarning  # as on the desktop
        geosgpl.qgis.fit(layer, "y ~ x")
    assert "SGPLWarning: Dropped" in capsys.readouterr().err
