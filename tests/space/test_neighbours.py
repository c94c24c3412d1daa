import h3
import libpysal
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, at, fit, run_spreg, sphere_knn, warnings_of
from numpy.testing import assert_allclose

import geosgpl
from geosgpl import SGPLError
from geosgpl._space import nearest, weights


def literal_weights(lon, lat, k):
    n = len(lon)
    w = np.zeros((n, n))
    for i in range(n):
        here = (lat[i], lon[i])
        metres = np.array([h3.great_circle_distance(here, there, "m") for there in zip(lat, lon)])
        metres[i] = np.inf
        kth = np.sort(metres)[k - 1]
        nearer = metres < kth - 5e-4
        tied = np.abs(metres - kth) <= 5e-4
        w[i] = (nearer + tied * (k - nearer.sum()) / tied.sum()) / k
    return w


def places(kind):
    rng = np.random.default_rng(0)
    lattice = np.array(np.meshgrid(np.arange(14), np.arange(14) - 7)).reshape(2, -1) / 1200
    turn = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    return {
        "lattice": lattice,
        "piles": np.repeat(rng.random((2, 40)), rng.integers(1, 14, 40), axis=1),
        "piles on a lattice": lattice[:, rng.integers(0, 196, 300)],
        "two places": np.repeat(rng.random((2, 2)), [2, 9], axis=1),
        "a ring round a pole": np.array(
            [np.append(np.degrees(turn) - 180, [5, 9]), [89.9] * 60 + [90, 90]]
        ),
    }[kind]


@pytest.mark.parametrize("k", [1, 5])
@pytest.mark.parametrize(
    "kind", ["lattice", "piles", "piles on a lattice", "two places", "a ring round a pole"]
)
def test_tied_rows_share_their_weight(kind, k):
    lon, lat = places(kind)
    found = weights.nearest(lon, lat, k)
    assert_allclose(
        found.matrix.toarray(), literal_weights(lon[found.order], lat[found.order], k), atol=1e-12
    )


def test_the_likelihood_with_ties_equals_spregs():
    lon, lat = places("piles on a lattice")
    gdf = at(lon, lat)
    w = libpysal.weights.full2W(literal_weights(lon, lat, 5))
    result = fit(gdf, method="ml")
    theirs = run_spreg("ML_Error", gdf.y, gdf[["x"]], w, epsilon=1e-9)
    assert_allclose([*result.params, result.lam], theirs.betas.ravel(), atol=1e-6)


def test_a_large_pile_is_bounded_and_makes_up_no_dependence():
    lon, lat = np.repeat(np.random.default_rng(0).random((2, 6)), 1500, axis=1)
    gdf = at(lon, lat)
    result = fit(gdf, method="ml")
    matrix = result._fit.details.weights.matrix
    assert matrix.nnz == len(gdf) * nearest.MOST_OF_A_PLACE
    assert abs(result.lam) < 3 * result.lam_se
    assert_same(fit(gdf.sample(frac=1, random_state=0), method="ml"), result)


def test_the_order_of_rows_moves_nothing_in_king_county(king):
    shuffled = king.sample(frac=1, random_state=0)
    a, b = (
        fit(frame, "price ~ sqft_living", "ml", cov_type="cluster") for frame in (king, shuffled)
    )
    assert_same(a, b, 1e-9)
    assert a.llf == pytest.approx(b.llf, abs=1e-6)
    assert_allclose(a.moran(k=3), b.moran(k=3))
    assert_allclose(a.predict(king[:300], spatial=True), b.predict(king[:300], spatial=True))
    assert_allclose(
        *(fit(frame, "price ~ sqft_living", "kdtree").params for frame in (king, shuffled))
    )


def test_a_panel_is_named(town, king):
    panel = at(*np.tile(town.get_coordinates().T, 6))
    result = fit(panel, method="blocks")
    for work in (
        lambda: fit(panel, method="ml"),
        lambda: fit(panel, method="kdtree"),
        lambda: fit(panel, method="ml", w=sphere_knn(panel)),
        result.moran,
        result.compare,
    ):
        assert sum("looks like a panel" in message for message in warnings_of(work)[1]) == 1
    assert not any(
        "panel" in message
        for message in warnings_of(lambda: fit(king, "price ~ sqft_living", "ml"))[1]
    )


@pytest.fixture
def keyed():
    """Rows in spatial order, where neighbours that slip by one row still look near."""
    frame = geosgpl.simulate(900, lam=0.6)
    frame = frame.iloc[np.argsort(frame.geometry.hilbert_distance())].reset_index(drop=True)
    return frame.assign(POLY_ID=np.arange(1, 901), rank=np.argsort(frame.x) + 1)


def with_ids(w, ids):
    return libpysal.weights.W(
        {ids[i]: [ids[j] for j in row] for i, row in w.neighbors.items()}, id_order=list(ids)
    )


@pytest.mark.parametrize("text", [False, True])
def test_ids_of_a_column(keyed, text, tmp_path):
    by_position = sphere_knn(keyed)
    w = with_ids(by_position, keyed.POLY_ID.tolist())
    if text:
        w.to_file(str(tmp_path / "a.gal"))
        w = libpysal.weights.W.from_file(str(tmp_path / "a.gal"))
        assert w.id_order[0] == "1"
    w.transform = "r"
    for frame in (keyed, keyed[60:], keyed.sample(700, random_state=0)):
        expected = fit(frame, method="ml", w=by_position)
        for given in (frame, frame.reset_index(drop=True), frame.set_index("POLY_ID")):
            assert_same(fit(given, method="ml", w=w), expected)
    assert "'POLY_ID'" in fit(keyed, method="ml", w=w).summary()
    bare = keyed.drop(columns=["POLY_ID", "rank"])
    for work in (lambda: fit(bare[60:], method="ml", w=w), lambda: fit(keyed[60:]).moran(w=w)):
        with pytest.raises(SGPLError, match="set_index"):
            work()
    assert_same(
        fit(bare.set_axis(pd.RangeIndex(1, 901))[60:], method="ml", w=w),
        fit(bare[60:], method="ml", w=by_position),
    )


def test_ids_from_zero_in_a_column_of_a_sorted_frame(keyed):
    frame = keyed.assign(ID=keyed.index).sort_values("x", ignore_index=True)
    assert_same(fit(frame, method="ml", w=sphere_knn(keyed)), fit(keyed, method="ml"))


def test_weights_that_are_not_standardised_get_a_note(keyed):
    w = sphere_knn(keyed)
    assert not fit(keyed, method="ml", w=w).to_dict()["notes"]
    w.transform = "b"
    assert 'w.transform = "r"' in fit(keyed, method="ml", w=w).to_dict()["notes"][0]
    assert any(
        'w.transform("r")' in note
        for note in fit(keyed).compare(w=libpysal.graph.Graph.from_W(w), ml_limit=0).notes
    )


def test_a_frame_sorted_within_regions_after_w_was_built(keyed):
    frame = keyed.assign(region=keyed.index // 100).sort_values(["region", "x"], ignore_index=True)[
        ["x", "y", "geometry"]
    ]
    with pytest.warns(geosgpl.SGPLWarning, match="none of the five nearest.*sorted or renumbered"):
        fit(frame, method="ml", w=sphere_knn(keyed))
    assert not warnings_of(lambda: fit(keyed[keyed.x > 0], method="ml", w=sphere_knn(keyed)))[1]


def test_a_panel_of_two_periods_is_named(town):
    with pytest.warns(geosgpl.SGPLWarning, match="looks like a panel"):
        fit(at(*np.tile(town.get_coordinates().T, 2)), method="ml")
