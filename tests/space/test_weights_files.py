"""The spellings of ids in weights files, and the limits on links."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from libpysal.graph import Graph
from numpy.testing import assert_allclose

import geosgpl
from geosgpl import SGPLError
from geosgpl._io import neighbours as files
from geosgpl._io.id_spellings import positions_among
from geosgpl._space import nearest

N = 40
NUMBERS = [100_000 * (i + 1) for i in range(N)]
NAMES = [f"East Ward {i}" if i % 3 else f"Ward{i}" for i in range(N)]
# The frame's ids, and how the file spells one.
SPELLINGS = {
    "float in the file": (NUMBERS, "{:.1f}".format),
    "float in the frame": ([float(i) for i in NUMBERS], "{:.0f}".format),
    "fractions": ([i + 0.25 for i in range(N)], "{:.4f}".format),
    "R's exponents": (NUMBERS, lambda i: f"{i:.1e}".replace(".0e", "e")),
    "zeros in the file": (NUMBERS, "{:09d}".format),
    "zeros in the frame": ([f"{i:09d}" for i in NUMBERS], lambda i: str(float(i))),
    "some are not numbers": (["2A", *(f"{i:09d}" for i in NUMBERS[1:])], lambda i: i.lstrip("0")),
    "past 2^53": ([2**60 + i for i in range(N)], "{}.0".format),
    "quoted numbers": (NUMBERS, '"{}"'.format),
    "quoted names": (NAMES, '"{}"'.format),
    "underscores": (NAMES, lambda name: name.replace(" ", "_")),
}


@pytest.fixture(scope="module")
def places():
    return geosgpl.simulate(N, seed=0).to_crs(3857)


@pytest.fixture(scope="module")
def near(places):
    """Each row's three neighbours, apart from the first row, which is an island."""
    return {0: []} | dict(Graph.build_knn(places[1:], k=3).neighbors)


def write(path, near, ids):
    lines = [f'0 {N} "my layer" key']
    for row in reversed(near):
        others = [ids[other] for other in near[row]]
        if path.suffix == ".gal":
            lines += [f"{ids[row]} {len(others)}", " ".join(others)]
        else:
            lines += [f"{ids[row]} {other} 1" for other in others]
    path.write_text("\n".join(lines) + "\n")
    return path


def assert_links(result, near):
    lag = result._fit.details.weights.lag(np.eye(result.nobs))
    expected = np.zeros((N, N))
    for row, others in near.items():
        expected[row, list(others)] = 1 / 3
    assert_allclose(lag, np.kron(np.eye(result.nobs // N), expected))


@pytest.mark.parametrize("ending", ["gal", "gwt"])
@pytest.mark.parametrize("where", ["index", "column", "panel"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_ids_match_however_they_are_spelt(places, near, tmp_path, spelling, where, ending):
    ids, spell = SPELLINGS[spelling]
    path = write(tmp_path / f"w.{ending}", near, [spell(one) for one in ids])
    frame = places.set_axis(ids) if where == "index" else places.assign(key=ids)
    time = None
    if where == "panel":
        frame = pd.concat([frame.assign(t=1), frame.assign(t=2)], ignore_index=True)
        time = "t"
    assert_links(fit(frame, method="ml", w=path, time=time, cov_type="model"), near)


@pytest.mark.parametrize("writer", ["gal", "gwt"])
@pytest.mark.parametrize("ids", [NAMES, np.arange(N) + 1001.0], ids=["names", "floats"])
def test_files_that_libpysal_writes(places, tmp_path, ids, writer):
    frame = places.set_axis(ids)
    path = tmp_path / f"w.{writer}"
    getattr(Graph.build_knn(frame, k=3), f"to_{writer}")(path)
    result = fit(frame, method="ml", w=path, cov_type="model")
    assert_links(result, Graph.build_knn(places, k=3).neighbors)


@pytest.mark.parametrize(
    ("ids", "labels", "expected"),
    [
        (["07", "7", "8.0"], ["7", "8", "07"], [1, 2, 0]),
        (["07", "7"], [7], [1]),
        (["07", "7.0"], [7], [-1]),
        (["7"], ["07", "007"], [-1, -1]),
        (["07"], ["7", "07"], [-1, 0]),
        (["a_b"], ["a b", "a_b"], [-1, 0]),
        (["1.1", "1.10"], [1.1], [0]),
        (["1_2"], [12], [-1]),
        ([str(2**53 + 1)], [float(2**53)], [-1]),
        (["1e999999999"], [1], [-1]),
    ],
)
def test_an_exact_match_wins_and_no_ids_are_merged(ids, labels, expected):
    assert positions_among(pd.Index(ids), pd.Index(labels)).tolist() == expected


@pytest.mark.parametrize(
    ("name", "text"),
    [("w.gal", "2e+00\n7 1\n8.0\n8 1\n7.0\n"), ("w.gwt", "0 2 a b\n7 8.0 1\n8 7.0 1\n")],
)
def test_a_file_may_spell_an_id_in_two_ways(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert files.read(tmp_path / name).target.tolist() == [1, 0]


def test_neighbours_that_can_be_read_in_two_ways_are_refused(tmp_path):
    (tmp_path / "w.gal").write_text("5\nx 2\na b c\na 0\n\na b 0\n\nb c 0\n\nc 0\n\n")
    with pytest.raises(SGPLError, match="neighbours of 'x' cannot be told apart"):
        files.read(tmp_path / "w.gal")


@pytest.mark.parametrize("count", ["30000000", "1e+30", "9" * 5000], ids=len)
@pytest.mark.parametrize("ending", ["gal", "gwt"])
def test_a_header_takes_no_memory(places, tmp_path, ending, count):
    path = tmp_path / f"w.{ending}"
    path.write_text(f"0 {count} a b\n1 1 2\n2 1 1\n")
    fit(places, method="ml", cov_type="model")  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(SGPLError, match=r"does not match|is not a whole"):
            fit(places, method="ml", w=path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 10_000_000


def repeated(frame, n_periods):
    return pd.concat([frame.assign(t=t) for t in range(n_periods)], ignore_index=True)


def test_the_links_of_a_radius_are_counted_over_all_periods():
    panel = repeated(geosgpl.simulate(400, seed=0), 4)
    with pytest.raises(SGPLError, match=f"{4 * 400 * 399:,} links.*limit of 500,000"):
        fit(panel, method="ml", time="t", radius=1e7)


def test_crowded_places_are_thinned_over_all_periods(places, monkeypatch):
    monkeypatch.setattr(nearest, "_MOST_LINKS", 10_000)
    crowded = geosgpl.simulate(150, seed=0).set_geometry(places.geometry.values[:3].repeat(50))
    result = fit(repeated(crowded, 3), method="ml", time="t", cov_type="model")
    # Each row would take 49 of its place, and then 25, which are both too many.
    assert result._fit.details.weights.matrix.nnz == 450 * 12
