import ast
import io
import json
import re
import shlex
import subprocess
import sys

import geopandas as gpd
import pytest
import shapely
from helpers import ROOT, example, fit, plain

import geosgpl
from geosgpl._cli import arguments, main


@pytest.fixture
def table(town, tmp_path):
    path = tmp_path / "town.csv"
    plain(town).to_csv(path, index=False)
    return str(path)


def test_json_and_output_match_the_library(town, table, tmp_path, capsys):
    flags = shlex.split(
        "--runs 10 --seed 4 --k-ring 0 --n-pairs all --compare --k 7 --ml-limit 0 --json"
    )
    assert main(["fit", table, "y ~ x + C(g)", *flags, "-o", str(tmp_path / "out.gpkg")]) == 0
    record = json.loads(capsys.readouterr().out)
    expected = fit(town, "y ~ x + C(g)", seed=4, k_ring=0, n_pairs=None)
    assert (
        record.pop("comparison")["stats"]["ml"]["lam"]
        == expected.compare(k=7, ml_limit=0).stats.ml.lam
    )
    assert record == expected.to_dict()
    assert (tmp_path / "out.gpkg").exists()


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
    assert not out
    assert message in err
    assert err.count("\n") == 1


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
        "np.maximum([[x], [x]], [x, x])",
        "np.maximum([[[1], [1]]], x)",
        "I(x + (1 << 10**10))",
    ],
)
def test_formulas_cannot_run_code(table, tmp_path, capsys, term):
    target = tmp_path / "touched"
    assert main(["fit", table, "y ~ " + term.format(path=target.as_posix())]) == 2
    assert "not allowed" in capsys.readouterr().err
    assert not target.exists()


@pytest.mark.filterwarnings("always::geosgpl.SGPLWarning")
@pytest.mark.parametrize(
    ("change", "arguments", "advice"),
    [
        (
            None,
            ["y ~ x", "--resolution", "15"],
            "--resolution (geosgpl scan shows them), a lower --k-ring or --min",
        ),
        (None, ["y ~ lag(x)"], "as a column of the file"),
        (None, ["y ~ x", "--n-pairs", "20", "--runs", "3"], "--runs 12 would"),
        (None, ["y ~ np.log(x)", "--missing", "raise"], "--missing drop"),
        (None, ["y ~ x", "--method", "ml", "--runs", "3"], "use --method pairs"),
        (
            None,
            ["y ~ x", "--x", "lat", "--y", "lon", "--crs", "4326"],
            "with --x and the other with --y",
        ),
        (None, ["y ~ x", "--crs", "3857"], "--crs EPSG:4326"),
        (
            lambda t: t.assign(x=t.x.astype(str).mask(t.index < 9, "runs=3")),
            ["y ~ x"],
            "'runs=3'). Make it a column",
        ),
        (
            lambda t: t.assign(d=t.g.map({"a": "1/2/2020"}).fillna("1/3/2020")),
            ["y ~ center(d)"],
            "--no-dayfirst",
        ),
        (
            lambda t: t.rename(columns={"lon": "easting", "lat": "northing"}),
            ["y ~ x"],
            "Name it with --crs,",
        ),
    ],
)
def test_advice_can_be_followed_on_the_command_line(town, table, capsys, change, arguments, advice):
    if change:
        change(plain(town)).to_csv(table, index=False)
    main(["fit", table, *arguments])
    printed = " ".join("".join(capsys.readouterr()).split())
    assert advice in printed
    assert not re.search(r"gdf|g?pd\.|set_crs|method=|context=", printed)


def test_no_message_has_python_advice_of_its_own():
    """Such advice belongs in _advice.py, unless only Python can lead to the message."""
    python_only = {"_accessor.py", "_advice.py", "datasets.py"}
    for file in (ROOT / "geosgpl").rglob("*.py"):
        if file.name in python_only or "qgis" in file.parts:
            continue
        tree = ast.parse(file.read_text(encoding="utf-8"))
        docstrings = [node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)]
        for node in ast.walk(tree):
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
            if is_text and node not in docstrings:
                assert not re.search(r"\b(gdf|ddf|g?pd)[.\[]|set_crs", node.value), file


def test_every_option_that_a_message_names_is_marked():
    """Only what is inside {option:...} becomes a flag on the command line."""
    python_only = {"_accessor.py", "_advice.py", "_option_help.py", "result.py", "wording.py"}
    names = "|".join([*arguments.FIT, *arguments.READ, "method", "overwrite", "interval"])
    unmarked = []
    for file in (ROOT / "geosgpl").rglob("*.py"):
        if file.name in python_only or {"qgis", "pictures"} & set(file.parts):
            continue
        tree = ast.parse(file.read_text(encoding="utf-8"))
        docstrings = [node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)]
        for node in ast.walk(tree):
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
            if is_text and node not in docstrings and re.search(rf" ({names})=(?!=)", node.value):
                unmarked.append((file.name, node.value))
    assert not unmarked


def test_the_plugin_replaces_no_other_archive(tmp_path, capsys):
    (tmp_path / "sales.zip").write_bytes(b"mine")
    assert main(["qgis-plugin", str(tmp_path / "sales.zip")]) == 2
    assert main(["qgis-plugin", str(tmp_path / "a.zip")]) == 0
    assert main(["qgis-plugin", str(tmp_path / "a.zip")]) == 0  # over its own earlier build
    assert (tmp_path / "sales.zip").read_bytes() == b"mine"


def test_every_method(town, table, capsys, method):
    assert main(["fit", table, "y ~ x + g", "--method", method, "--json"]) == 0
    expected = town.sgpl.fit("y ~ x + g", method=method)
    assert json.loads(capsys.readouterr().out) == expected.to_dict()


def test_the_workflow_on_teaching_data_with_no_crs(tmp_path, capsys):
    file = str(example("columbus.shp"))
    formula = "HOVAL ~ INC + CRIME"
    frame = geosgpl.read(file)
    flags = ["--w", "queen", "--lagged", "INC", "--logdet", "exact", "--json"]
    assert main(["diagnose", file, formula, *flags]) == 0
    expected = frame.sgpl.diagnose(formula, w="queen", lagged="INC")
    assert json.loads(capsys.readouterr().out) == expected.to_dict()
    twice = ["--lagged", "INC", "--lagged", "CRIME"]
    assert main(["fit", file, formula, "--model", "slx", "--w", "rook", *twice, "--json"]) == 0
    assert {"W_INC", "W_CRIME"} <= set(json.loads(capsys.readouterr().out)["params"])
    assert main(["diagnose", file, formula, "--w", "rook"]) == 0
    assert "fit with --model " in capsys.readouterr().out
    flags = ["--model", "durbin", "--w", str(example("columbus.gal")), "--compare"]
    flags += ["-o", str(tmp_path / "a.gpkg")]
    assert main(["fit", file, formula, *flags, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["rho"] == pytest.approx(
        frame.sgpl.fit(formula, model="durbin", w="queen").rho, abs=0.05
    )
    assert record["comparison"]["stats"]["ml"]["rho"] == pytest.approx(record["rho"], abs=1e-6)
    assert record["options"]["w"] == "columbus.gal"
    assert set(record["details"]["impacts"]) == {"INC", "CRIME"}
    assert main(["fit", file, formula, "--model", "lag"]) == 2
    assert "--crs EPSG:4326" in capsys.readouterr().err


def test_neighbours_for_the_comparison_alone(town, table, capsys):
    flags = ["--radius", "900", "--compare", "--ml-limit", "0", "--json"]
    assert main(["fit", table, "y ~ x", *flags]) == 0
    lam = json.loads(capsys.readouterr().out)["comparison"]["stats"]["ml"]["lam"]
    assert lam == pytest.approx(fit(town, method="ml", radius=900).lam)


def test_scan(town, table, capsys):
    assert main(["scan", table, "y ~ x", "--resolutions", "7", "8", "--runs", "4", "--json"]) == 0
    expected = town.sgpl.scan("y ~ x", [7, 8], runs=4)
    rows = json.loads(capsys.readouterr().out)["rows"]
    assert [row["x_se"] for row in rows] == pytest.approx(list(expected.x_se))
    assert main(["scan", table, "y ~ x", "--runs", "4"]) == 0
    printed = capsys.readouterr().out
    assert "(auto)" in printed
    assert "Stopped at resolution" in printed
    assert f"{expected.x[1]:.4f}" in printed


@pytest.mark.parametrize("change", ["none", "empty point", "no geometry", "heights", "one polygon"])
def test_points_read_as_bare_coordinates_give_the_same_fit_and_layers(
    town, tmp_path, capsys, change
):
    frame = town.to_crs(2285)
    odd = {
        "empty point": shapely.Point(),
        "no geometry": None,
        "one polygon": frame.geometry[3].buffer(5),
    }
    frame.loc[3, "geometry"] = odd.get(change, frame.geometry[3])
    frame = frame.set_geometry(frame.force_3d()) if change == "heights" else frame
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=500)
    flags = ["--runs", "10", "--json", "-o", f"{tmp_path}/b.gpkg"]
    assert main(["fit", str(tmp_path / "a.parquet"), "y ~ x", *flags]) == 0
    assert json.loads(capsys.readouterr().out) == fit(frame).to_dict()
    written = gpd.read_file(tmp_path / "b.gpkg", layer="observations")
    assert written.crs == frame.crs
    assert written.distance(frame.geometry[written.label], align=False).max() < 1e-4


@pytest.fixture
def in_cp1252(town, tmp_path, monkeypatch):
    """Run a command with strict cp1252 streams, and give its status, output and messages."""
    path = tmp_path / "Łódź.csv"
    plain(town).rename(columns={"x": "Łódź"}).to_csv(path, index=False)

    def run(command, *args):
        out = io.TextIOWrapper(io.BytesIO(), "cp1252")
        err = io.TextIOWrapper(io.BytesIO(), "cp1252")
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", out)
            patch.setattr(sys, "stderr", err)
            status = main([command, str(path), *args, "--method", "ols"])
        return status, out.buffer.getvalue(), err.buffer.getvalue()

    return run


def test_a_path_is_printed_with_escapes_for_what_the_code_page_lacks(in_cp1252, tmp_path):
    new = str(tmp_path / "Łódź.csv")
    status, out, _ = in_cp1252("predict", "y ~ Łódź", new, "-o", str(tmp_path / "Łódź 2.csv"))
    assert status == 0
    assert out.decode("cp1252").count(r"\u0141ód\u017a 2.csv") == 1


def test_an_error_is_printed_in_a_legacy_code_page(in_cp1252):
    status, _, err = in_cp1252("fit", "y ~ Łódka")
    assert status == 2
    assert r"\u0141ódka" in err.decode("cp1252")


def test_json_loses_nothing_in_a_legacy_code_page(in_cp1252):
    _, out, _ = in_cp1252("fit", "y ~ Łódź", "--json")
    assert json.loads(out.decode("ascii"))["formula"] == "y ~ Łódź"
