"""Run by desktop QGIS: install the plugin from its zip, run its dialog and its batch mode, and take a screenshot."""

import json
import os
import traceback
from pathlib import Path

import processing
import pyplugin_installer
from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog
from qgis.core import QgsApplication, QgsProcessingContext, QgsProject, QgsRectangle
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.PyQt.QtWidgets import QApplication
from qgis.utils import iface

FOLDER = Path(os.environ["GEOSGPL_FOLDER"])


def pause(milliseconds, signal=None):
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    if signal:
        signal.connect(loop.quit)
    loop.exec()


def in_batch(layer):
    dialog = BatchAlgorithmDialog(QgsApplication.processingRegistry().createAlgorithmById("geosgpl:fit"))
    panel = dialog.mainWidget()
    panel.addRow()
    for row in (0, 1):
        values = {"INPUT": layer.source(), "FORMULA": "price ~ sqft_living", "METHOD": row}
        for wrapper in panel.wrappers[row]:
            if wrapper and (name := wrapper.parameterDefinition().name()) in values:
                wrapper.setParameterValue(values[name], QgsProcessingContext())
        panel.tblParameters.cellWidget(row + 1, panel.parameter_to_column["REPORT"]).setValue(
            str(FOLDER / f"batch{row}.html")
        )
    dialog.runAlgorithm()
    dialog.close()


def steps():
    window = iface.mainWindow()
    window.setGeometry(0, 0, 1400, 860)
    pyplugin_installer.instance().installFromZipFile(str(FOLDER / "plugin.zip"))
    layer = iface.addVectorLayer(str(FOLDER / "houses.gpkg"), "", "ogr")
    values = {"INPUT": layer, "FORMULA": "price ~ sqft_living", "COMPARE": True, "REPORT": str(FOLDER / "report.html")}
    dialog = processing.createAlgorithmDialog("geosgpl:fit", values)
    dialog.show()
    dialog.runButton().click()
    pause(120_000, dialog.algorithmFinished)
    pause(500)
    found = {"spatial": dialog.results().get("SPATIAL")}
    found["styles"] = {new.name(): new.renderer().type() for new in QgsProject.instance().mapLayers().values()}
    root = QgsProject.instance().layerTreeRoot()
    root.findLayer(layer).setItemVisibilityChecked(False)
    iface.mapCanvas().setExtent(QgsRectangle(1_258_000, 243_000, 1_296_000, 267_000))
    iface.mapCanvas().refresh()
    iface.messageBar().clearWidgets()
    dialog.showParameters()
    dialog.setGeometry(720, 130, 670, 690)
    pause(3000)
    QApplication.primaryScreen().grabWindow(0).save(str(FOLDER / "screen.png"))
    dialog.close()
    in_batch(layer)
    return found


def main():
    try:
        found = steps()
    except Exception:
        found = {"error": traceback.format_exc()}
    (FOLDER / "found.json").write_text(json.dumps(found))
    os._exit(0)  # quitting would ask about unsaved layers


QTimer.singleShot(500, main)
