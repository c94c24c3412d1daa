"""The plugin in a QGIS that has none of geosgpl's dependencies."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

START = """
import json, os, sys, types
from qgis.core import *
from qgis.gui import QgsMessageBar
from qgis.PyQt.QtWidgets import QApplication, QTextEdit, QToolButton
app = QgsApplication([], True, {profile!r}); app.initQgis()
sys.path.append({plugins!r})
import geosgpl_plugin
bar = QgsMessageBar()
plugin = geosgpl_plugin.classFactory(types.SimpleNamespace(messageBar=lambda: bar))
def run():
    algorithm = app.processingRegistry().createAlgorithmById("geosgpl:fit")
    feedback = QgsProcessingFeedback()
    values = {{"INPUT": {path!r}, "FORMULA": "y ~ x"}}
    results, _ = algorithm.run(values, QgsProcessingContext(), feedback)
    return results, feedback.textLog()
def say(*things):
    print(json.dumps(things), flush=True); os._exit(0)
"""
SHOW_MORE = """
from qgis.PyQt.QtCore import QTimer
plugin.initGui()
def say_command():
    say(QApplication.activeModalWidget().findChild(QTextEdit).toPlainText(), run()[1])
QTimer.singleShot(500, say_command)
bar.currentItem().findChild(QToolButton).click()
"""
READ = """
plugin.initGui()
found = run()[0]["SPATIAL"]
import geosgpl
try:
    read = len(geosgpl.read({path!r}))
except ImportError as error:
    read = str(error)
say(len(bar.items()), found, read)
"""


@pytest.fixture
def in_bare_qgis(plugin_folder, path, tmp_path):
    def run(script):
        places = {
            "profile": str(tmp_path / "Ann's $HOME & co"),
            "plugins": str(plugin_folder),
            "path": path,
        }
        command = [
            Path(sys.base_prefix, "bin", "python3"),
            "-I",
            "-c",
            (START + script).format(**places),
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run


def test_the_commands_work_when_pasted_into_a_shell(in_bare_qgis, frame):
    shown, log = in_bare_qgis(SHOW_MORE)
    assert shown in log
    assert "Traceback" not in log
    subprocess.run(["bash", "-e"], input=shown, text=True, check=True)
    messages, found, advice = in_bare_qgis(READ)
    assert messages == 0
    assert found == pytest.approx(frame.sgpl.fit("y ~ x").pair_corr)
    assert advice.startswith("This needs pyarrow")
    subprocess.run(["bash", "-e"], input=advice.splitlines()[-1], text=True, check=True)
    assert in_bare_qgis(READ) == [0, found, len(frame)]


@pytest.mark.parametrize(
    "age", ["sys.version_info = (3, 9, 5)", "import numpy; numpy.__version__ = '1.21.5'"]
)
def test_a_qgis_that_is_too_old_is_told_so(in_bare_qgis, age):
    for text in in_bare_qgis(f"{age}\nplugin.initGui()\nsay(bar.currentItem().text(), run()[1])"):
        assert "too old" in text
        assert "pip" not in text


def test_the_plugin_parses_on_an_old_python(plugin_folder):
    files = list((plugin_folder / "geosgpl_plugin").glob("*.py"))
    assert files
    assert all(ast.parse(file.read_text(), feature_version=(3, 8)) for file in files)
