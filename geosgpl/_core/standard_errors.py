"""Standard errors, and those that trust a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from .._estimators import covariance, gram
from .._estimators.covariance import Sandwich
from .._prepare.design import Layout, Scaling


@dataclass(frozen=True, kw_only=True)
class Errors:
    """The covariance of the coefficients, in the user's units, and of the spatial parameters after them."""

    cov: np.ndarray
    df: np.ndarray
    # R with RR' = cov, for the errors of sums of estimates. Unlike `cov` it keeps its digits where errors cancel, and
    # where single variances were raised, it was raised as a whole. It may leave out the spatial parameters.
    root: np.ndarray
    sandwich: Sandwich | None = None  # None if the errors trust the model
    warnings: list[str] = field(default_factory=list)

    @property
    def overall_df(self) -> float:
        """For a sum of estimates."""
        return max(self.sandwich.effective - 1, 1.0) if self.sandwich else float(self.df[0])

    def raised(self, terms: np.ndarray, floor: Errors) -> Errors:
        """With the variances of these terms no lower than in `floor`, which may leave out the spatial parameters."""
        if not len(terms):
            return self
        cov = self.cov.copy()
        cov[terms, terms] = np.maximum(cov[terms, terms], floor.cov[terms, terms])
        return replace(self, cov=cov, root=covariance.at_least(self.root, floor.root))

    def plus(self, root: np.ndarray) -> Errors:
        """With the variance of an independent cause."""
        return replace(self, cov=self.cov + root @ root.T, root=gram.compact(np.hstack([self.root, root])))

    def followed_by(self, cov: np.ndarray) -> Errors:
        """With further spatial parameters, which are independent of the rest."""
        return replace(self, cov=block_diag(self.cov, cov), df=np.append(self.df, [np.inf] * len(cov)))


def model_errors(
    layout: Scaling, scaled_cov: np.ndarray, spatial_variances: Sequence[float] = (), df: float = np.inf
) -> Errors:
    """Errors that trust the model, given the covariance of the coefficients on the scaled columns."""
    cov = block_diag(layout.unscale @ scaled_cov @ layout.unscale.T, *spatial_variances)
    root = layout.unscale @ gram.square_root(scaled_cov)
    return Errors(cov=cov, df=np.full(len(cov), float(df)), root=root)


def classical_errors(layout: Layout, found: gram.LeastSquares) -> Errors:
    """Those of independent rows. The binomial and the Poisson have no variance to estimate."""
    family = layout.roles.family
    if family is None:
        return model_errors(layout, found.cov, df=found.df)
    return model_errors(layout, found.cov if family.dispersed else found.bread)
