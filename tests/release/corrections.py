"""Recorded numbers that were wrong, and why.

The records stay as they were, and the manual lists the same reasons.
"""

from typing import NamedTuple


class Correction(NamedTuple):
    reason: str
    moved: dict  # by release and by key of its record: the positions that may differ


ALL = slice(None)
FAMILY_FITS = ["pairs binomial", "blocks binomial", "ols binomial", "blocks probit", "ols probit"]
FAMILY_FITS += ["blocks gamma", "ols gamma"]

CORRECTIONS = [
    Correction(
        "The size of automatic clusters depended on the coding. King County's slope had a "
        "standard error of 26.4 as "
        "written, and of 39.2 once sqft_living was centred. It is now 39.2 either way.",
        {"0.1.0": {"king county": [2, 3]}, "0.2.0": {"blocks probit df": ALL}},
    ),
    Correction(
        "With few places, clusters missed the dependence between them. A field fitted to the "
        "residuals now adds it.",
        {
            "0.1.0": {"scan": [5, 6, 7, 14, 15, 16]},
            "0.2.0": {
                "clustered errors": ALL,
                "weighted errors": ALL,
                "clustered predictions": [1, 2, 3, 5, 6, 7],
                "weighted predictions": [1, 2, 3, 5, 6, 7],
                "cross-validation": slice(3, None, 4),
                **{f"{name} errors": ALL for name in FAMILY_FITS},
                **{f"{name} effects errors": ALL for name in FAMILY_FITS},
            },
        },
    ),
    Correction(
        "Degrees of freedom were pieced together from those of single coefficients, and so "
        "depended on the coding. "
        "They now belong to the contrast. Those of rho come from the lagged response, and not "
        "from the rows' count.",
        {
            "0.2.0": {
                **{
                    f"{name} test": [0, 1, 3]
                    for name in ("clustered", "fixed clusters", "conley", "weighted")
                },
                "panel ml df": [1],
            }
        },
    ),
    Correction(
        "The allowance for absorbed effects that cross clusters depended on the sign of the "
        "response.",
        {"0.2.0": {f"panel {method} errors": ALL for method in ("pairs", "blocks", "ml")}},
    ),
    Correction(
        "With an exposure or an offset, R-squared was that of counts, which is high even for a "
        "model with no terms.",
        {
            "0.2.0": {
                "dask rsquared": ALL,
                **{f"{method} poisson rsquared": ALL for method in ("pairs", "blocks", "ols")},
                **{f"{method} gamma rsquared": ALL for method in ("pairs", "blocks", "ols")},
            }
        },
    ),
]
