"""Registering the algorithm with QGIS."""

from __future__ import annotations

import html
from typing import Any

from qgis.core import QgsApplication, QgsProcessingProvider

from . import requirements
from .algorithm import FitAlgorithm


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "geosgpl"

    def name(self) -> str:
        return "geosgpl"

    def loadAlgorithms(self) -> None:
        self.addAlgorithm(FitAlgorithm())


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
        if problem := requirements.problem():
            more = html.escape(problem).replace("\n", "<br><br>")
            self.iface.messageBar().pushMessage("geosgpl", "Some Python packages are missing.", more, duration=0)

    def unload(self) -> None:
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider(self.provider)
            self.provider = None
