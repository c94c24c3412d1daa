"""The Wald test of q restrictions R b = r, from Q = (Rb - r)' (R V R')^-1 (Rb - r).

With errors that trust the model, F = Q / q. A sandwich V is itself noisy, so Q is nearer Hotelling's T squared on d
degrees of freedom, and F = Q (d - q + 1) / (d q) has q and d - q + 1. For one coefficient either is its t test.
d belongs to the space that R spans (Pustejovsky and Tipton 2018), so it does not depend on any coding.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._core.fit import Fit
from .._errors import SGPLError, warn
from .._inference.covariance import MAX_DF
from .hypotheses import restrictions

_LONE_DF = 3


@dataclass(frozen=True, kw_only=True)
class WaldTest:
    """What ``wald_test`` returns: `statistic` follows the F distribution on `df_num` and `df_denom`."""

    statistic: float
    pvalue: float
    df_num: int
    df_denom: float

    def __repr__(self) -> str:
        df = f"{self.df_denom:,.1f}".removesuffix(".0").replace(",", "")
        return f"Wald test: F({self.df_num}, {df}) = {self.statistic:.4g}, p = {self.pvalue:.3g}"


def wald_test(fit: Fit[Any], hypothesis: object) -> WaldTest:
    table, covariance = fit.table(), fit.covariance
    testable = [*fit.names, *(parameter.name for parameter in fit.estimate.spatial if not parameter.positive)]
    # A coefficient wins over a term, and both over a spatial parameter, of the same name.
    columns = {name: [at] for at, name in enumerate(testable)} | fit.terms
    matrix, target = restrictions(hypothesis, columns | {name: [at] for at, name in enumerate(fit.names)}, len(table))
    count, root = len(matrix), matrix @ covariance.root
    size = np.linalg.norm(root, axis=1)
    axes, lengths, _ = np.linalg.svd(root / size[:, None], full_matrices=False)

    df = min(covariance.joint_degrees_of_freedom(matrix), MAX_DF)
    each = covariance.degrees_of_freedom(matrix)
    if lone := each.min() < min(_LONE_DF, each.max() / 3):
        contributions = np.abs(matrix[each.argmin()]) * covariance.standard_errors
        warn(
            f"The error of {table.term[int(contributions.argmax())]!r} rests on very few clusters, which "
            "weakens the whole test. List the other coefficients without it, or merge that level with another."
        )
    denominator = df - count + 1 if covariance.sandwich else df
    if denominator < 1 - 1e-9 or len(lengths) < count or lengths[-1] < 1e-12 * lengths[0]:
        raise SGPLError(
            f"The standard errors of these terms rest on about {df + 1:.0f} independent parts of the area, too few to "
            f"test {count} restrictions at once. Test fewer, or merge levels that are rare or lie in one place."
        )
    if covariance.sandwich and count > 1 and denominator < _LONE_DF and not lone:
        warn(
            f"The errors rest on about {df + 1:.0f} independent parts of the area, so a test of {count} restrictions "
            "has little power: it can fail to reject where each alone would. Test fewer at once."
        )
    gap = (matrix @ table.estimate.to_numpy() - target) / size
    statistic = float(np.sum((gap @ axes / lengths) ** 2) / count * denominator / df)
    if df == MAX_DF:
        pvalue, denominator = special.chdtrc(count, count * statistic), np.inf
    else:
        pvalue = special.fdtrc(count, denominator, statistic)
    return WaldTest(statistic=statistic, pvalue=float(pvalue), df_num=count, df_denom=round(float(denominator), 9))
