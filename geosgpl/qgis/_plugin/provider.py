"""Registering the algorithms with QGIS."""

from __future__ import annotations

from typing import Any

from qgis.core import Qgis, QgsApplication, QgsProcessingProvider
from qgis.gui import QgsMessageViewer
from qgis.PyQt.QtWidgets import QToolButton

from . import requirements
from .diagnose import Diagnose
from .fit import Fit
from .predict import Predict


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "geosgpl"

    def name(self) -> str:
        return "geosgpl"

    def loadAlgorithms(self) -> None:
        for algorithm in (Diagnose, Fit, Predict):
            self.addAlgorithm(algorithm())


def _show_command() -> None:
    """QGIS's own Show more repeats the message first, which a shell would try to run."""
    viewer = QgsMessageViewer()
    viewer.setWindowTitle(requirements.instructions())
    viewer.setMessageAsPlainText(requirements.command())
    viewer.exec()


class Plugin:
    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.provider: Provider | None = None
        requirements.extend_path()

    def initProcessing(self) -> None:
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()
        bar = self.iface.messageBar()
        old = requirements.too_old()
        if old:
            bar.pushMessage("geosgpl", old, Qgis.MessageLevel.Warning, 0)
        elif requirements.missing():
            advice = requirements.instructions("the command under Show more")
            message = bar.createMessage("geosgpl", f"Python packages are missing. {advice}.")
            more = QToolButton()
            more.setText("Show more")
            more.clicked.connect(_show_command)
            message.layout().addWidget(more)
            bar.pushWidget(message, Qgis.MessageLevel.Warning)

    def unload(self) -> None:
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider(self.provider)
            self.provider = None
