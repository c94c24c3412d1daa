"""Names for the types of other libraries that have none to import, or that are costly to import."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import os

    import dask.dataframe
    import libpysal
    import matplotlib.axes
    import scipy.sparse

Sparse: TypeAlias = "scipy.sparse.csr_matrix"
Matrix: TypeAlias = "np.ndarray | scipy.sparse.csr_array"  # whichever suits the share of zeros
Selection: TypeAlias = "slice | np.ndarray"  # of rows
Axes: TypeAlias = "matplotlib.axes.Axes"
DaskFrame: TypeAlias = "dask.dataframe.DataFrame"
UserWeights: TypeAlias = "libpysal.weights.W | libpysal.graph.Graph | str | os.PathLike[str]"
CRSLike: TypeAlias = Any  # all that pyproj.CRS.from_user_input takes
