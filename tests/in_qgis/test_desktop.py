import json
import os
import subprocess
import sysconfig
from pathlib import Path

import pytest

from geosgpl.qgis._bundle import build


def test_installed_from_its_zip_and_run_from_its_dialog(king, king_fit, tmp_path):
    build(tmp_path / "plugin.zip")
    king[["price", "sqft_living", "geometry"]].to_crs(2285).to_file(
        tmp_path / "houses.gpkg", dataset_options={"VERSION": "1.2"}
    )
    (tmp_path / "settings.ini").write_text("[core]\nNewsFeed\\httpsfeedqgisorg\\disabled=true\n")
    env = {k: v for k, v in os.environ.items() if k != "QT_QPA_PLATFORM"}
    env |= {"GEOSGPL_FOLDER": str(tmp_path), "PYTHONPATH": sysconfig.get_path("purelib"), "PATH": "/usr/bin:/bin"}
    command = [
        "xvfb-run",
        "-a",
        "-s",
        "-screen 0 1400x860x24",
        "timeout",
        "100",
        "qgis",
        "--nologo",
        "--noversioncheck",
    ]
    command += ["--profiles-path", tmp_path, "-g", tmp_path / "settings.ini"]
    subprocess.run(
        [*command, "--code", Path(__file__).with_name("desktop_script.py")], env=env, cwd=tmp_path, check=True
    )
    found = json.loads((tmp_path / "found.json").read_text())
    assert "error" not in found, found["error"]
    assert found["spatial"] == pytest.approx(king_fit.pair_corr)
    assert (found["styles"]["Cells"], found["styles"]["Residuals"]) == ("RuleRenderer", "graduatedSymbol")
    assert "spreg GM_Error" in (tmp_path / "report.html").read_text()
    assert "244.36" in (tmp_path / "batch0.html").read_text() and "231.53" in (tmp_path / "batch1.html").read_text()
