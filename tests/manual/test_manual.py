"""Everything that the manual shows has to run. The examples of qgis.md run among the QGIS tests."""

import ast
import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from helpers import ROOT, examples, fit
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient

import geosgpl
from geosgpl._cli import arguments

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENV = os.environ | {"PATH": str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]}


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "example"}
    for language, code in examples(page):
        if language == "sh" and "-m venv" not in code:  # .ci/run is what sets up environments
            assert subprocess.run(["bash", "-ec", code], env=ENV, timeout=300).returncode == 0
        elif language == "python" and page.name != "qgis.md":
            exec(compile(code, page.name, "exec"), scope)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "docs").glob("*.ipynb")), ids=lambda path: path.name
)
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", ENV["PATH"])
    monkeypatch.delenv("MPLBACKEND")
    done = NotebookClient(
        nbformat.read(path, 4), timeout=300, resources={"metadata": {"path": tmp_path}}
    ).execute()
    shown = {
        kind
        for cell in done.cells
        for output in cell.get("outputs", [])
        for kind in output.get("data", {})
    }
    assert {"image/png", "text/html"} <= shown


def test_the_readme_shows_the_real_comparison(king_fit):
    readme = PAGES[0].read_text(encoding="utf-8")
    table = str(king_fit.compare()).split("Rows")[0]
    for label in ("Pair correlation", "Lambda", "sqft_living  "):
        ours, shown = (
            [float(v) for v in re.findall(r"\d+\.\d+", re.search(f"^{label}.*", t, re.M)[0])]
            for t in (table, readme)
        )
        assert shown == pytest.approx(ours, rel=0.02)


def test_the_reference_has_every_public_name(town):
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    things = [
        fit(town),
        town.sgpl.fit("y ~ x", model="sac"),
        town.sgpl.diagnose("y ~ x"),
        fit(town, method="ols"),
        fit(town, method="kriging"),
        fit(town[:300]).compare(),
        town.sgpl,
        geosgpl.table([fit(town)]),
    ]
    names = {name for thing in things for name in dir(thing) if name[0] != "_"}
    names |= {*geosgpl.__all__, *geosgpl.qgis.__all__, *geosgpl.datasets.__all__}
    for command in arguments.build()._subparsers._group_actions[0].choices.values():
        names |= {
            flag.replace("new-", "")
            for flag in re.findall(r"--[a-z-]+[a-z]", command.format_help())
        }
    assert not {name for name in names if not re.search(rf"[`. ]{name}\b", text)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
            ], name


def test_the_docstrings_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gdf = geosgpl.simulate(2000)
    result = gdf.sgpl.fit("y ~ x")
    scope = {
        "gdf": gdf,
        "result": result,
        "comparison": result.compare(ml_limit=0),
        "pd": pd,
        "geosgpl": geosgpl,
    }
    scope["kriged"] = gdf.sgpl.fit("y ~ x", method="kriging")
    runner = doctest.DocTestRunner()
    for file in (ROOT / "geosgpl").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef) and ">>>" in (
                text := ast.get_docstring(node) or ""
            ):
                runner.run(
                    doctest.DocTestParser().get_doctest(
                        text, dict(scope), node.name, str(file), node.lineno
                    )
                )
    assert runner.tries > 20
    assert not runner.failures


def test_a_notebook_completes_the_options():
    manager, kernel = start_new_kernel()
    try:
        kernel.execute_interactive("import geosgpl; gdf = geosgpl.simulate(100)")
        for call in ("gdf.sgpl.fit(f, ", "gdf.sgpl.scan(f, "):
            assert "n_pairs=" in kernel.complete(call + "n_p", reply=True)["content"]["matches"]
    finally:
        manager.shutdown_kernel(now=True)


def test_a_type_checker_checks_the_options(tmp_path):
    calls = ["runs=3, seed=None", "rusn=3", "missing='skip'"]
    lines = [f"geosgpl.qgis.fit(layer, 'y ~ x', {call})" for call in calls]
    (tmp_path / "use.py").write_text("\n".join(["import geosgpl.qgis", "layer = None", *lines]))
    said = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "use.py"],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert re.findall(r"use.py:(\d): error", said.stdout) == ["4", "5"]
