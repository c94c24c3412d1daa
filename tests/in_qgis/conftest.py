"""These tests need the real QGIS, and fail without it. See docs/contributing.md."""

import os
import sys
import zipfile

import pytest
from qgis.core import QgsApplication, QgsProject, QgsVectorLayer

from geosgpl.qgis._bundle import build

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")


@pytest.fixture(scope="session", autouse=True)
def application(tmp_path_factory):
    app = QgsApplication([], False, str(tmp_path_factory.mktemp("profile")))
    app.initQgis()
    sys.path.append(os.path.join(app.pkgDataPath(), "python", "plugins"))
    from processing.core.Processing import Processing

    Processing.initialize()
    yield app
    QgsProject.instance().clear()


@pytest.fixture(scope="session")
def plugin_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugins")
    with zipfile.ZipFile(build(folder / "plugin.zip")) as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(scope="session")
def plugin(application, plugin_folder):
    sys.path.append(str(plugin_folder))
    import geosgpl_plugin

    loaded = geosgpl_plugin.classFactory(None)
    loaded.initProcessing()
    yield loaded
    loaded.unload()


@pytest.fixture
def frame(town):
    town.loc[5, "x"] = None
    town.loc[6, "g"] = None
    return town.to_crs(2285)


@pytest.fixture
def path(frame, tmp_path):
    frame.to_file(tmp_path / "town.gpkg", dataset_options={"VERSION": "1.2"})
    return str(tmp_path / "town.gpkg")


@pytest.fixture
def layer(path):
    yield QgsProject.instance().addMapLayer(QgsVectorLayer(path, "town"))
    QgsProject.instance().clear()
