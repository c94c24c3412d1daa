"""What the algorithms share: checks that they can run, error messages and the final report."""

from __future__ import annotations

import html
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import QgsProcessingAlgorithm, QgsProcessingException, QgsProcessingOutputFile

from . import parameters, requirements

if TYPE_CHECKING:
    from .job import Job

FORMULA_HELP = (
    "Type a formula such as <code>np.log(price) ~ area + C(grade)</code>, or pick the fields. "
    "Put a name with spaces in backticks."
)
_PAGE = (
    '<!doctype html><meta charset="utf-8"><title>{0}</title>'
    '<body style="font-family:sans-serif"><h3>{0}</h3>{1}'
)
_REPORTS: list[str] = []  # the titles that have been used


class Algorithm(QgsProcessingAlgorithm):
    help = ""
    problem = report = ""

    def definitions(self) -> list[Any]:
        """The dialog's parameters and the algorithm's further outputs."""
        raise NotImplementedError

    def work(self, job: Job) -> dict[str, Any]:
        raise NotImplementedError

    def shortHelpString(self) -> str:
        problem = requirements.problem()
        return f"<b>{html.escape(problem)}</b>\n{self.help}" if problem else self.help

    def createInstance(self) -> Algorithm:
        return type(self)()

    def initAlgorithm(self, config: Any = None) -> None:
        for item in self.definitions():
            if hasattr(item, "isDestination"):
                self.addParameter(item)
            else:
                self.addOutput(item)
        # A plain file output, because QGIS 3.22's batch dialog fails on any HTML one. See
        # postProcessAlgorithm.
        self.addParameter(parameters.report(), createOutput=False)
        self.addOutput(QgsProcessingOutputFile("REPORT", "Report"))

    def prepareAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> bool:
        """Load the C libraries and read the project, which is safe only on this main thread."""
        self.problem = requirements.problem()
        if not self.problem:
            try:
                from . import job  # noqa: F401
            except ImportError as error:
                self.problem = (
                    f"geosgpl cannot load ({error}). "
                    f"{requirements.instructions()}:\n{requirements.command()}"
                )
        layers = context.project().mapLayers().values() if context.project() else []
        self.names = [layer.name() for layer in layers]
        return True

    def processAlgorithm(
        self, values: dict[str, Any], context: Any, feedback: Any
    ) -> dict[str, Any]:
        if self.problem:
            raise QgsProcessingException(self.problem)
        from geosgpl import SGPLError
        from geosgpl.qgis._work import Cancelled

        from .job import Job, reworded

        try:
            return self._run(Job(self, values, context, feedback))
        except Cancelled:
            return {}
        except (SGPLError, OSError, MemoryError, ImportError, QgsProcessingException) as error:
            message = reworded(error) or "Out of memory. Filter the layer, or use fewer terms."
        raise QgsProcessingException(message)

    def _run(self, job: Job) -> dict[str, Any]:
        from geosgpl.qgis import _layers

        from . import loading

        job.check_destinations()
        results = self.work(job)
        self.title = _layers.unused_title(job.text("NAME") or job.title, self.names + _REPORTS)
        loading.arrange(job.context, job.written, self.title)
        report = self.parameterAsFileOutput(job.values, "REPORT", job.context)
        if report:
            page = _PAGE.format(html.escape(self.title), "<br>".join(job.pages))
            Path(report).write_text(page, encoding="utf-8")
            results["REPORT"] = self.report = report
            _REPORTS.append(self.title)
        job.feedback.setProgress(100)
        return results

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, Any]:
        """List the report in the Results Viewer, where there is one."""
        if self.report:
            feedback.pushInfo(f"Report: {self.report}")
            with suppress(ImportError):
                from processing.core.ProcessingResults import resultsList

                resultsList.addResult(
                    icon=self.icon(),
                    name=self.title,
                    timestamp=time.localtime(),
                    result=self.report,
                )
        return {}
