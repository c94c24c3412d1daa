"""Held-out prediction on King County. Prints a table of docs/methods.md.

python tests/benchmarks/accuracy.py
"""

import numpy as np
from timing import markdown

import geosgpl

king = geosgpl.datasets.king_county()
held, rows = king.sample(frac=0.2, random_state=0), []
for method in ("pairs", "blocks", "kdtree", "ml"):
    result = king.drop(held.index).sgpl.fit("price ~ sqft_living", method=method)
    errors = (result.predict(held, spatial=spatial) - held.price for spatial in (False, True))
    rows.append([method, *(f"{np.sqrt((e**2).mean()):,.0f}" for e in errors)])
print(markdown(["RMSE in dollars", "trend", "`spatial=True`"], rows))
