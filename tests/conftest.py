import os
import sys

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (has a BLAS of its own to limit)
from threadpoolctl import threadpool_limits

import geosgpl

os.environ.setdefault("MPLBACKEND", "Agg")
threadpool_limits(1)  # the tests run on every core already


@pytest.fixture(autouse=True)
def no_figure_outlives_its_test():
    """Which tests share a process changes from run to run, so none may leave a figure open."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="session")
def king():
    return geosgpl.datasets.king_county()


@pytest.fixture(scope="session")
def king_fit(king):
    return king.sgpl.fit("price ~ sqft_living", resolution=9)


@pytest.fixture(scope="session")
def _town():
    gdf, rng = geosgpl.simulate(1200, lam=0.5, seed=1), np.random.default_rng(1)
    gdf["z"], gdf["count"] = rng.lognormal(size=len(gdf)), rng.integers(1, 5, len(gdf))
    gdf["g"], gdf["flag"] = rng.choice(["a", "b", "c"], len(gdf)), rng.random(len(gdf)) < 0.4
    gdf["y"] += 0.3 * gdf["z"] + (gdf["g"] == "b")
    return gdf.set_geometry(gdf.geometry.scale(0.2, 0.2, origin=(0, 0)).translate(-122.3, 47.4))


@pytest.fixture
def town(_town):
    """1,200 points near Seattle, with columns of several types."""
    return _town.copy()


@pytest.fixture(params=["pairs", "blocks", "kdtree", "ml", "ols", "kriging"])
def method(request):
    return request.param


def pytest_addoption(parser):
    parser.addoption(
        "--fail-on-skip", action="store_true", help="count a skipped test as a failure"
    )


def pytest_sessionfinish(session):
    skipped = session.config.pluginmanager.get_plugin("terminalreporter").stats.get("skipped")
    if skipped and session.config.getoption("--fail-on-skip"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
