"""``gdf.sgpl``. It keeps no state, and loads the estimators only when it is first used."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd

from ._errors import SGPLError
from ._options import parse_options

if TYPE_CHECKING:
    from ._results.result import Result


@pd.api.extensions.register_dataframe_accessor("sgpl")
class Accessor:
    """Spatial regression on this GeoDataFrame."""

    def __init__(self, frame: pd.DataFrame) -> None:
        if not isinstance(frame, gpd.GeoDataFrame):
            raise AttributeError(
                ".sgpl needs a GeoDataFrame. Make one with "
                "gpd.GeoDataFrame(df, geometry=gpd.points_from_xy(df.lon, df.lat), crs=4326)."
            )
        self._frame = frame

    def fit(self, formula: str, *, method: str = "pairs", **options: Any) -> Result:
        """Fit a regression with spatially correlated errors.

        Parameters
        ----------
        formula : str
            In Patsy's syntax, such as ``"np.log(price) ~ sqft_living + C(grade)"``.
        method : {"pairs", "blocks", "kdtree", "ml"}
            SG-PL; its extension to every row of every cell; nearest-neighbour pairs; or the spatial error
            model's full likelihood. An option that does not belong to the method is an error.
        resolution : int or "auto", default "auto"
            pairs, blocks: the H3 resolution, 0 to 15.
        k_ring, min_points, n_pairs, runs : int, default 1, 2, 1000, 100
            pairs: rings kept clear round a chosen cell, fewest rows in a candidate cell, pairs wanted in a run
            (None for as many as fit), and runs averaged.
        radius : float, optional
            kdtree: the longest pair, in metres.
        k, w : int, default 5; libpysal W or Graph, optional
            ml: the number of nearest neighbours, or your own weights.
        cov_type : {"cluster", "model"}
            blocks, kdtree, ml. The default is "model" for ml and "cluster" for the others.
        cluster_resolution : int or "auto", default "auto"
            The H3 resolution of the clusters behind the standard errors.
        seed : int, None or numpy.random.Generator, default 0
        missing : {"drop", "raise"}, default "drop"
        context : dict, optional
            Extra names that the formula may use.
        progress : bool, callable or None
            None shows a bar on long work in a terminal or notebook. A callable gets ``(fraction, stage)``.

        Examples
        --------
        >>> import geosgpl
        >>> result = geosgpl.simulate(5000).sgpl.fit("y ~ x")
        >>> round(float(result.params["x"]), 1)
        1.5
        """
        from . import _fitting
        from ._results.result import finish

        return finish(_fitting.fit(self._frame, formula, parse_options(method, **options)))

    def scan(self, formula: str, resolutions: Iterable[int] | None = None, **options: Any) -> pd.DataFrame:
        """Fit SG-PL at each of `resolutions`, by default all that give enough pairs: a row for each.

        `options` are those of ``fit(method="pairs")``, apart from the two resolutions.
        """
        from ._prepare.frame import prepare
        from ._progress import reporting, stage
        from ._results.scan import scan

        if clash := options.keys() & {"method", "resolution", "cluster_resolution"}:
            raise SGPLError(f"scan fits pairs and chooses {min(clash)} itself. Pass resolutions=[...] to narrow it.")
        chosen = parse_options("pairs", **options)
        with reporting(chosen.progress):
            with stage(0.0, 0.02, "preparing"):
                data = prepare(self._frame, formula, chosen.context, chosen.missing)
            return scan(data, resolutions, chosen)


# pandas would otherwise refuse `frame.sgpl` for a column of that name, which every comparison's tables have.
getattr(pd.DataFrame, "_accessors", set()).discard("sgpl")
