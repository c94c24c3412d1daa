"""A script for desktop QGIS to run.

It installs the plugin from its zip, runs each dialog and the batch mode, and takes screenshots.
"""

import json
import os
import traceback
from pathlib import Path

import processing
import pyplugin_installer
from processing.core.ProcessingResults import resultsList
from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog
from qgis.core import QgsApplication, QgsProcessingContext, QgsProject, QgsRectangle
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.PyQt.QtWidgets import QApplication, QDockWidget
from qgis.utils import iface

FOLDER = Path(os.environ["GEOSGPL_FOLDER"])
SEATTLE = QgsRectangle(1_258_000, 243_000, 1_296_000, 267_000)


def pause(milliseconds, signal=None):
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    if signal:
        signal.connect(loop.quit)
    loop.exec()


def opened(name):
    QgsProject.instance().clear()
    layer = iface.addVectorLayer(str(FOLDER / f"{name}.gpkg"), "", "ogr")
    QgsProject.instance().setCrs(layer.crs())
    pause(300)
    QgsProject.instance().layerTreeRoot().findLayer(layer).setItemVisibilityChecked(False)
    return layer


def from_dialog(algorithm, values, picture, extent):
    """The outputs that are numbers or words, and the style of each layer from the top down."""
    dialog = processing.createAlgorithmDialog(
        f"geosgpl:{algorithm}", values | {"REPORT": f"{FOLDER / picture}.html"}
    )
    dialog.show()
    dialog.runButton().click()
    pause(120_000, dialog.algorithmFinished)
    pause(500)
    found = {name: dialog.results().get(name) for name in ("SPATIAL", "SUGGESTED")}
    layers = QgsProject.instance().layerTreeRoot().checkedLayers()
    found["styles"] = [[layer.name(), layer.renderer().type()] for layer in layers]
    iface.mapCanvas().setExtent(extent)
    iface.mapCanvas().refresh()
    iface.messageBar().clearWidgets()
    dialog.showParameters()
    dialog.setGeometry(800, 100, 800, 760)
    pause(2000)
    QApplication.primaryScreen().grabWindow(0).save(f"{FOLDER / picture}.png")
    dialog.close()
    return found


def in_batch(layer):
    dialog = BatchAlgorithmDialog(
        QgsApplication.processingRegistry().createAlgorithmById("geosgpl:fit")
    )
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


def in_console(*lines):
    import console

    iface.actionShowPythonDialog().trigger()
    shown = console.console._console.console
    for line in lines:
        shown.shell.runCommand(line)
    return shown.shellOut.text()


def steps():
    iface.mainWindow().setGeometry(0, 0, 1600, 860)
    iface.mainWindow().findChild(QDockWidget, "Browser").hide()
    pyplugin_installer.instance().installFromZipFile(str(FOLDER / "plugin.zip"))
    houses = opened("houses")
    found = {}
    values = {"INPUT": houses, "FORMULA": "price ~ sqft_living"}
    found["houses"] = from_dialog("fit", values | {"COMPARE": True}, "houses", SEATTLE)
    in_batch(houses)
    houses = opened("houses")
    values = {"INPUT": houses, "NEW": houses, "FORMULA": "np.log(price) ~ np.log(sqft_living)"}
    found["predict"] = from_dialog("predict", values, "predict", SEATTLE)
    counties = opened("counties")
    values = {"INPUT": counties, "FORMULA": "SIDR79 ~ NWR79", "NEIGHBOURS": 1}
    extent = counties.extent()
    extent.setXMaximum(extent.xMaximum() + 1.6 * extent.width())  # which the dialog covers
    found["diagnose"] = from_dialog("diagnose", values, "diagnose", extent)
    found["counties"] = from_dialog("fit", values | {"MODEL": 2}, "counties", extent)
    found["reports"] = [result.name for result in resultsList.getResults() if "~" in result.name]
    iface.setActiveLayer(counties)
    call = "geosgpl.qgis.fit(iface.activeLayer(), 'np.log(SID79) ~ NWR79', method='ols')"
    found["console"] = in_console("import geosgpl", call)
    return found


def main():
    try:
        found = steps()
    except Exception:
        found = {"error": traceback.format_exc()}
    (FOLDER / "found.json").write_text(json.dumps(found))
    os._exit(0)  # quitting would ask about unsaved layers


QTimer.singleShot(500, main)
