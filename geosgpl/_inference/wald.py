"""The Wald test of q restrictions R b = r, for estimates b with the covariance V.

    Q = (R b - r)' (R V R')^-1 (R b - r)

With a model-based V on d degrees of freedom, F = Q / q has q and d. A sandwich V is itself noisy,
so Q is nearer Hotelling's T squared, and

    F = Q (d - q + 1) / (d q)    has q and d - q + 1 degrees of freedom.

There d belongs to the space that R spans (Pustejovsky and Tipton 2018), so it does not depend on
any coding. For one coefficient, either form is that coefficient's t test.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._errors import SGPLError, warn
from .covariance import MAX_DF, Covariance

_VERY_FEW_DF = 3  # below this, a 5% critical value is over 1.6 times the normal's
_WEAKEST_TO_STRONGEST = 3  # a restriction stands out if another has this many times its df
_DF_ROUNDING = 1e-9
_SINGULAR = 1e-12  # the shortest axis of R V R', as a share of the longest


@dataclass(frozen=True, kw_only=True)
class WaldTest:
    """What ``wald_test`` returns.

    Attributes
    ----------
    statistic : float
        Under the hypothesis, it follows the F distribution.
    pvalue : float
        The chance of a larger statistic, if the hypothesis is true.
    df_num : int
        The number of restrictions.
    df_denom : float
        The denominator's degrees of freedom, which allow for the number of clusters.
    """

    statistic: float
    pvalue: float
    df_num: int
    df_denom: float

    def __repr__(self) -> str:
        df = f"{self.df_denom:.1f}".removesuffix(".0")
        return f"Wald test: F({self.df_num}, {df}) = {self.statistic:.4g}, p = {self.pvalue:.3g}"


def wald_test(
    R: np.ndarray, r: np.ndarray, b: np.ndarray, covariance: Covariance, names: list[str]
) -> WaldTest:
    """R is (q, k), r is (q,), and b and its `names` have length k."""
    q = len(R)
    d = min(covariance.joint_degrees_of_freedom(R), MAX_DF)
    df_denom = d - q + 1 if covariance.sandwich else d

    # With V = L L', the SVD of R L inverts R V R' without squaring its condition number. Each
    # restriction is first put in units of its own standard error.
    root = R @ covariance.root
    standard_errors = np.linalg.norm(root, axis=1)
    axes, lengths, _ = np.linalg.svd(root / standard_errors[:, None], full_matrices=False)

    weak_term = _term_on_very_few_clusters(R, covariance, names)
    if weak_term is not None:
        warn(
            f"The error of {weak_term!r} rests on very few clusters, which weakens the whole test. "
            "List the other coefficients without it, or merge that level with another."
        )
    singular = len(lengths) < q or lengths[-1] < _SINGULAR * lengths[0]
    if singular or df_denom < 1 - _DF_ROUNDING:
        raise SGPLError(
            f"The standard errors of these terms rest on about {d + 1:.0f} independent parts of "
            f"the area, too few to test {q} restrictions at once. Test fewer, or merge levels that "
            "are rare or lie in one place."
        )
    if covariance.sandwich and q > 1 and df_denom < _VERY_FEW_DF and weak_term is None:
        warn(
            f"The errors rest on about {d + 1:.0f} independent parts of the area, so a test of {q} "
            "restrictions has little power: it can fail to reject where each alone would. Test "
            "fewer at once."
        )

    departures = (R @ b - r) / standard_errors
    Q = np.sum((departures @ axes / lengths) ** 2)
    F = float(Q / q * df_denom / d)
    if d == MAX_DF:
        df_denom = np.inf
        pvalue = special.chdtrc(q, q * F)
    else:
        pvalue = special.fdtrc(q, df_denom, F)
    return WaldTest(statistic=F, pvalue=float(pvalue), df_num=q, df_denom=round(float(df_denom), 9))


def _term_on_very_few_clusters(
    R: np.ndarray, covariance: Covariance, names: list[str]
) -> str | None:
    """If one restriction has far fewer degrees of freedom than another, its main coefficient."""
    df = covariance.degrees_of_freedom(R)
    if not df.min() < min(_VERY_FEW_DF, df.max() / _WEAKEST_TO_STRONGEST):
        return None
    contributions = np.abs(R[df.argmin()]) * covariance.standard_errors
    return names[int(contributions.argmax())]
