"""Random awkward tables go through `predict`, from every input format to every output format."""

import re

import awkward_tables as awkward
import numpy as np
import pandas as pd
import pytest

from geosgpl._cli import main

# The only columns that an output may refuse.
REFUSABLE = {"geojson": {"infinite"}, "shp": {"infinite", "spaces", "long_text"}}
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))]


@pytest.fixture(scope="module")
def training(tmp_path_factory):
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    places = {"lon": rng.uniform(-71.3, -70.9, 40), "lat": rng.uniform(42.1, 42.5, 40)}
    path = tmp_path_factory.mktemp("training") / "train.csv"
    pd.DataFrame({"x": x, "y": 1 + 2 * x + rng.normal(0, 0.01, 40), **places}).to_csv(path)
    return path


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("output", awkward.OUTPUTS)
@pytest.mark.parametrize("given", awkward.INPUTS)
def test_each_value_comes_back_or_is_refused(training, tmp_path, capsys, given, output, seed):
    table = awkward.draw(seed, awkward.INPUTS[given])
    out = tmp_path / f"out.{output}"
    flags = ["-o", str(out), "--method", "ols", "--cov-type", "model"]
    while True:
        new = tmp_path / f"new{table.num_columns}.{given}"
        held = awkward.write(table, new)
        if main(["predict", str(training), "y ~ x", str(new), *flags]) == 0:
            break
        said = capsys.readouterr().err
        named = re.findall(r"error: .*?(?:the column|the values of) '(\w+)'", said)
        assert named, said
        assert named[0] in REFUSABLE.get(output, ()), said
        assert not list(tmp_path.glob("out.*"))
        table = table.drop_columns(named)

    back = awkward.read(out)
    blank_is_missing = output in ("csv", "shp")
    for name, column in held.items():
        for before, after in zip(column, back[name], strict=True):
            same = awkward.is_same(before, after, blank_is_missing, single=name == "single")
            assert same, (name, before, after)
    predictions = np.array(back["fit"], dtype=float)
    np.testing.assert_allclose(predictions, 1 + 2 * np.array(held["x"]), atol=0.02)
