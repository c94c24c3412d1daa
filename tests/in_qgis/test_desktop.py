import json
import os
import subprocess
import sysconfig
from pathlib import Path

import geopandas as gpd
import pytest
from helpers import example

from geosgpl.qgis._bundle import build


def test_installed_from_its_zip_and_run_from_its_dialogs(king, king_fit, tmp_path):
    build(tmp_path / "plugin.zip")
    king[["price", "sqft_living", "geometry"]].to_crs(2285).to_file(
        tmp_path / "houses.gpkg", dataset_options={"VERSION": "1.2"}
    )
    counties = gpd.read_file(example("sids2.shp")).set_crs(4267).to_crs(32119)
    counties.to_file(tmp_path / "counties.gpkg", dataset_options={"VERSION": "1.2"})
    (tmp_path / "settings.ini").write_text("[core]\nNewsFeed\\httpsfeedqgisorg\\disabled=true\n")
    env = {k: v for k, v in os.environ.items() if k != "QT_QPA_PLATFORM"}
    env |= {
        "GEOSGPL_FOLDER": str(tmp_path),
        "PYTHONPATH": sysconfig.get_path("purelib"),
        "PATH": "/usr/bin:/bin",
    }
    command = [
        "xvfb-run",
        "-a",
        "-s",
        "-screen 0 1600x860x24",
        "timeout",
        "200",
        "qgis",
        "--nologo",
        "--noversioncheck",
    ]
    command += ["--profiles-path", tmp_path, "-g", tmp_path / "settings.ini"]
    subprocess.run(
        [*command, "--code", Path(__file__).with_name("desktop_script.py")],
        env=env,
        cwd=tmp_path,
        check=True,
    )
    found = json.loads((tmp_path / "found.json").read_text())
    assert "error" not in found, found["error"]
    assert found["houses"]["SPATIAL"] == pytest.approx(king_fit.pair_corr)
    assert found["houses"]["styles"] == [
        [f"{kind}: SG-PL, price ~ sqft_living", style]
        for kind, style in (
            ("Pairs", "singleSymbol"),
            ("Residuals", "graduatedSymbol"),
            ("Cells", "RuleRenderer"),
        )
    ]
    assert "spreg GM_Error" in (tmp_path / "houses.html").read_text()
    assert found["predict"]["styles"] == [
        ["Predictions: Kriging, np.log(price) ~ np.log(sqft_living)", "graduatedSymbol"]
    ]
    assert (
        found["diagnose"]["SUGGESTED"]
        == counties.sgpl.diagnose("SIDR79 ~ NWR79", w="queen").suggested
    )
    assert found["counties"]["SPATIAL"] == pytest.approx(
        counties.sgpl.fit("SIDR79 ~ NWR79", model="lag", w="queen").rho
    )
    assert len(set(found["reports"])) == len(found["reports"]) == 6
    assert "SGPLWarning: Dropped" in found["console"]
    assert "244.36" in (tmp_path / "batch0.html").read_text()
    assert "231.53" in (tmp_path / "batch1.html").read_text()
