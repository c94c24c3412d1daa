"""The recipe for a new method in docs/contributing.md has to work as it is written."""

import json
import sys
import types

import pytest
import statsmodels.formula.api as smf
from helpers import ROOT, examples, plain
from numpy.testing import assert_allclose

import geosgpl
from geosgpl._cli import main
from geosgpl._models import registry


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    ((_, code),) = examples(ROOT / "docs" / "contributing.md")
    module = types.ModuleType("recipe")
    monkeypatch.setitem(sys.modules, "recipe", module)
    exec(code, vars(module))
    monkeypatch.setattr(registry, "METHODS", [*registry.METHODS, module.Simple()])


def test_it_gives_the_numbers_of_statsmodels(town):
    result = town.sgpl.fit("y ~ x + g", method="simple", cluster="count")
    theirs = smf.ols("y ~ x + g", town).fit(cov_type="cluster", cov_kwds={"groups": town["count"]})
    assert_allclose(result.params, theirs.params[result.params.index], rtol=1e-9)
    assert_allclose(result.predict(town), theirs.fittedvalues, rtol=1e-9)

    town["district"] = town.index % 60
    result = town.sgpl.fit("y ~ x", method="simple", cluster="district")
    theirs = smf.ols("y ~ x", town).fit(cov_type="cluster", cov_kwds={"groups": town["district"]})
    assert_allclose(result.bse, theirs.bse, rtol=1e-8)


def test_every_report_takes_it(town, tmp_path):
    result = town.sgpl.fit("y ~ x", method="simple")
    assert result.summary().startswith("Simple least squares: y ~ x")
    assert "Simple" in str(geosgpl.table([result, town.sgpl.fit("y ~ x")]))
    comparison = result.compare(ml_limit=0)
    assert_allclose(comparison.params["sgpl"], comparison.params["ols"])
    assert result.to_file(tmp_path / "fit.gpkg")[0].exists()


def test_the_command_line_takes_it(town, tmp_path, capsys):
    plain(town).to_csv(tmp_path / "town.csv", index=False)
    assert main(["fit", str(tmp_path / "town.csv"), "y ~ x", "--method", "simple", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["method"] == "simple"
