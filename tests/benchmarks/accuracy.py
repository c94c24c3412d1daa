"""Held-out prediction on King County, and ml's lambda against the exact one. Prints tables of docs/methods.md.

python tests/benchmarks/accuracy.py
"""

from unittest.mock import patch

import numpy as np
from timing import markdown

import geosgpl
from geosgpl._estimators import ml

king = geosgpl.datasets.king_county()
held, rows = king.sample(frac=0.2, random_state=0), []
for method in ("pairs", "blocks", "kdtree", "ml"):
    result = king.drop(held.index).sgpl.fit("price ~ sqft_living", method=method)
    errors = (result.predict(held, spatial=spatial) - held.price for spatial in (False, True))
    rows.append([method, *(f"{np.sqrt((e**2).mean()):,.0f}" for e in errors)])
print(markdown(["RMSE in dollars", "trend", "`spatial=True`"], rows))

rows = []
for lam in (-0.9, -0.5, 0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.98):
    gdf = geosgpl.simulate(100_000, lam=lam, k=5)
    fits = [gdf.sgpl.fit("y ~ x", method="ml", seed=seed) for seed in range(5)]
    with patch.object(ml, "EXACT_ROWS", len(gdf)):
        exact = gdf.sgpl.fit("y ~ x", method="ml")
    worst = max(abs(fit.lam - exact.lam) for fit in fits) / exact.lam_se
    rows.append([lam, fits[0].to_dict()["details"]["log_determinant"], f"{worst:.3f}"])
print(markdown(["lambda", "log-determinant", "largest error, in standard errors"], rows))
