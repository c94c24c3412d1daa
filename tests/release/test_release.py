import json
import shutil
from pathlib import Path

import geopandas as gpd
import pandas as pd
import program_0_1_0
import program_0_2_0
import pyogrio
import pytest
from corrections import CORRECTIONS

import geosgpl


def written_by(release):
    return Path(__file__).with_name("written_by_" + release.replace(".", "_"))


def holds(new, old):
    """Whether a record has all of an older one, apart from its wording and versions."""
    if isinstance(old, dict):
        return all(
            key in new and holds(new[key], old[key])
            for key in old.keys() - {"warnings", "notes", "versions"}
        )
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == (pytest.approx(old, rel=1e-6, abs=1e-12) if isinstance(old, float) else old)


def uncorrected(numbers, positions):
    """Without the numbers at these positions, which are a slice or a list of them."""
    moved = range(len(numbers))[positions] if isinstance(positions, slice) else positions
    return [None if i in moved else value for i, value in enumerate(numbers)]


@pytest.mark.parametrize(
    ("release", "program"), [("0.1.0", program_0_1_0), ("0.2.0", program_0_2_0)]
)
def test_a_released_program_gives_its_numbers(release, program):
    found = program.run()
    recorded = json.loads((written_by(release) / "numbers.json").read_text())
    for correction in CORRECTIONS:
        for key, positions in correction.moved.get(release, {}).items():
            found[key] = uncorrected(found[key], positions)
            recorded[key] = uncorrected(recorded[key], positions)
    for key, expected in recorded.items():
        assert holds(found[key], expected), (key, found[key], expected)


@pytest.mark.parametrize(
    ("release", "program", "name", "count"),
    [
        ("0.1.0", program_0_1_0, "fit.gpkg", 4),
        ("0.1.0", program_0_1_0, "fit.geojson", 4),
        ("0.2.0", program_0_2_0, "fit.gpkg", 3),
    ],
)
def test_format_1_opens_whole_and_is_still_what_is_written(tmp_path, release, program, name, count):
    def layers(folder):
        if name == "fit.gpkg":
            found = {
                layer: gpd.read_file(folder / name, layer=layer)
                for layer, _ in pyogrio.list_layers(folder / name)
            }
            return found, json.loads(
                pyogrio.read_info(folder / name, layer="estimates")["layer_metadata"]["geosgpl"]
            )
        found = {file.name: geosgpl.read(file) for file in folder.glob("*.geojson")}
        found["estimates"] = pd.read_csv(folder / f"{name}.estimates.csv")
        return found, json.loads((folder / f"{name}.record.json").read_text())

    shutil.copytree(
        written_by(release), tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile
    )
    old, old_record = layers(tmp_path)
    assert len(old) == count
    assert old_record["versions"]["geosgpl"] == release
    program.small_fit().to_file(tmp_path / name, overwrite=True)
    new, record = layers(tmp_path)
    assert holds(record, old_record)
    for layer, table in old.items():
        fields = [field for field in table if field != "geometry"]
        pd.testing.assert_frame_equal(
            pd.DataFrame(new[layer][fields]), pd.DataFrame(table[fields]), rtol=1e-6
        )
        assert layer == "estimates" or new[layer].geom_equals_exact(table, 1e-9).all()
