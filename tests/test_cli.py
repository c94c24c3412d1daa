import json
import shlex
import subprocess
import sys

import pytest
from helpers import fit

from geosgpl._cli import main


@pytest.fixture
def table(town, tmp_path):
    path = tmp_path / "town.csv"
    town.assign(lon=town.geometry.x, lat=town.geometry.y).drop(columns="geometry").to_csv(path, index=False)
    return str(path)


def test_json_and_output_match_the_library(town, table, tmp_path, capsys):
    flags = shlex.split("--runs 10 --seed 4 --k-ring 0 --n-pairs all --compare --k 7 --ml-limit 0 --json")
    assert main(["fit", table, "y ~ x + C(g)", *flags, "-o", str(tmp_path / "out.gpkg")]) == 0
    record, expected = json.loads(capsys.readouterr().out), fit(town, "y ~ x + C(g)", seed=4, k_ring=0, n_pairs=None)
    assert record.pop("comparison")["stats"]["ml"]["lam"] == expected.compare(k=7, ml_limit=0).stats.ml.lam
    assert record == expected.to_dict() and (tmp_path / "out.gpkg").exists()


def test_as_a_module(town, table):
    command = [sys.executable, "-m", "geosgpl", "fit", table, "y ~ x", "--method", "blocks"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == fit(town, method="blocks").summary() + "\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["y ~ cuont"], "Did you mean 'count'"),
        (["y ~ x", "--runs", "many"], "--runs"),
        (["y ~ x", "--method", "ml", "--runs", "3"], "does not belong"),
        (["y ~ x", "--crs", "nonsense"], "not a known CRS"),
        (["y ~ x", "-o", "out.txt"], "format"),
        ([], "formula"),
    ],
)
def test_errors_are_one_paragraph(table, capsys, arguments, message):
    assert main(["fit", table, *arguments]) == 2
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1


@pytest.mark.parametrize(
    "term",
    [
        "I(open('{path}', 'w').write('x'))",
        "I(x.to_csv('{path}'))",
        "np.savetxt('{path}', x)",
        "I(__import__('os').mkdir('{path}'))",
        "I(x.__class__)",
        "I([v for v in x])",
        "I((lambda: x)())",
        "C('a' * 10**10)",
        "np.log(z, out=x)",
        "I(x + (1 << 10**10))",
    ],
)
def test_formulas_cannot_run_code(table, tmp_path, capsys, term):
    target = tmp_path / "touched"
    assert main(["fit", table, "y ~ " + term.format(path=target.as_posix())]) == 2
    assert "not allowed" in capsys.readouterr().err and not target.exists()
