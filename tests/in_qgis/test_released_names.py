"""The names that release 0.1.0 has in QGIS.

Saved models and scripts hold these names, and the positions of the choices.
"""

import pytest
from helpers import assert_same

import geosgpl


def test_the_console(layer, frame):
    result = geosgpl.qgis.fit(
        layer=layer, formula="y ~ x", selected_only=False, method="blocks", resolution=8
    )
    assert_same(result, frame.sgpl.fit("y ~ x", method="blocks", resolution=8))
    assert geosgpl.qgis.add_layers(result=result, name="mine").name() == "mine"


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (
            "pairs",
            {"resolution": 8, "n_pairs": None, "runs": 3, "k_ring": 0, "min_points": 3, "seed": 4},
        ),
        ("blocks", {"resolution": 8, "cov_type": "model"}),
        ("kdtree", {"radius": 300.0, "cov_type": "model"}),
        ("ml", {"k": 3, "cov_type": "model"}),
    ],
)
def test_the_algorithm(plugin, layer, frame, tmp_path, method, options):
    import processing

    values = {
        "INPUT": layer,
        "FORMULA": "y ~ x",
        "METHOD": ["pairs", "blocks", "kdtree", "ml"].index(method),
    }
    values |= {
        "RESOLUTION": 8,
        "N_PAIRS": 0,
        "RUNS": 3,
        "K_RING": 0,
        "MIN_POINTS": 3,
        "RADIUS": 300,
        "K": 3,
        "SEED": 4,
    }
    values |= {
        "COV_TYPE": 2,
        "CLUSTER_RESOLUTION": None,
        "COMPARE": False,
        "REPORT": str(tmp_path / "a.html"),
    }
    out = processing.run(
        "geosgpl:fit", values | dict.fromkeys(["PAIRS", "CELLS", "RESIDUALS"], "TEMPORARY_OUTPUT")
    )
    expected = frame.sgpl.fit("y ~ x", method=method, **options)
    assert out["SPATIAL"] == pytest.approx(expected.tidy(spatial=True).estimate.iloc[-1])
    assert out["NOBS"] == out["RESIDUALS"].featureCount() == expected.nobs
    assert ("model-based" in (tmp_path / "a.html").read_text()) == (method != "pairs")
