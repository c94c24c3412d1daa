"""What an analyst would run without geosgpl."""

import contextlib
import io
import warnings

import libpysal
import numpy as np
import shapely
import spreg
from scipy import sparse, spatial


@contextlib.contextmanager
def quiet():
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def knn(gdf, k=5):
    w = libpysal.weights.KNN.from_array(
        shapely.get_coordinates(gdf.geometry.array), k=k, silence_warnings=True
    )
    w.transform = "r"
    return w


def gm_error(gdf, k=5, regressors=("x",)):
    with quiet():
        return spreg.GM_Error(gdf[["y"]].to_numpy(), gdf[list(regressors)].to_numpy(), knn(gdf, k))


def ml_error(gdf, k=5):
    with quiet():
        return spreg.ML_Error(
            gdf[["y"]].to_numpy(), gdf[["x"]].to_numpy(), knn(gdf, k), method="LU"
        )


def sparse_knn(gdf, k=5):
    lon, lat = np.radians(shapely.get_coordinates(gdf.geometry.array)).T
    points, n = (
        np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]),
        len(gdf),
    )
    found = spatial.cKDTree(points, balanced_tree=False).query(points, k + 1)[1][:, 1:]
    return sparse.csr_matrix(
        (np.full(n * k, 1 / k), found.ravel(), np.arange(n + 1) * k), shape=(n, n)
    )


def gm_solver(gdf, matrix):
    """GM_Error's arithmetic alone, on a ready sparse matrix: the peer at its best."""
    x = np.column_stack([np.ones(len(gdf)), gdf["x"]])
    return spreg.error_sp.BaseGM_Error(gdf[["y"]].to_numpy(), x, matrix)
