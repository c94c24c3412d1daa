"""The one covariance of a fit, which all standard errors, tests and intervals read."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Matrix
from .degrees_of_freedom import Shares

MAX_DF = 1e15  # stands for infinity in SciPy's t distribution


class Sandwich(ABC):
    """How robust standard errors were made, in the words of each report."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """For the record."""

    @abstractmethod
    def described(self) -> str:
        """For the summary."""

    @abstractmethod
    def named(self) -> tuple[str, str]:
        """For a table of several fits: the kind, and a word or two on its size."""


@dataclass(frozen=True)
class Component:
    """One independent source of variance.

    It is held as a root R, whose covariance is RR', because a root keeps its digits in a contrast
    whose terms cancel.
    """

    root: np.ndarray  # (parameters, any number of columns)
    df: Shares | float = np.inf

    def mapped(self, jacobian: np.ndarray) -> Component:
        df = self.df.mapped(jacobian) if isinstance(self.df, Shares) else self.df
        return Component(jacobian @ self.root, df)

    def variances(self, contrasts: Matrix) -> np.ndarray:
        """c R R' c' for each row c."""
        roots = contrasts @ self.root
        return np.einsum("ij,ij->i", roots, roots)

    def degrees_of_freedom(self, contrasts: Matrix) -> np.ndarray:
        if isinstance(self.df, Shares):
            return self.df.df(contrasts)
        return np.full(contrasts.shape[0], self.df)

    def joint_degrees_of_freedom(self, contrasts: np.ndarray) -> float:
        if isinstance(self.df, Shares):
            return self.df.joint_df(contrasts)
        return self.df


def _satterthwaite(variances: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The degrees of freedom of a sum of independent variances, which run down the first axis.

    They are 1 / sum_k (share_k^2 / df_k), where share_k is the kth variance over the sum.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.nan_to_num(variances / variances.sum(axis=0))
        return 1 / (shares**2 / df).sum(axis=0)


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """Of the coefficients in the user's units, and then of the spatial parameters.

    A contrast is a row with a weight for each of those.
    """

    # The sandwich or the model's covariance, and then any independent noise.
    components: list[Component]
    sandwich: Sandwich | None = None  # None if the standard errors are model-based
    understated: bool = False  # whether they are model-based, and clustered ones are much larger
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.components[0].root)

    @cached_property
    def root(self) -> np.ndarray:
        return np.hstack([component.root for component in self.components])

    @property
    def matrix(self) -> np.ndarray:
        return self.root @ self.root.T

    @property
    def standard_errors(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    @cached_property
    def df(self) -> np.ndarray:
        """Of each parameter alone."""
        return self.degrees_of_freedom(np.eye(len(self)))

    def variances(self, contrasts: Matrix) -> np.ndarray:
        return np.sum([component.variances(contrasts) for component in self.components], axis=0)

    def degrees_of_freedom(self, contrasts: Matrix) -> np.ndarray:
        """Of each contrast alone."""
        each = [component.degrees_of_freedom(contrasts) for component in self.components]
        if len(each) == 1:
            return each[0]
        variances = [component.variances(contrasts) for component in self.components]
        return _satterthwaite(np.array(variances), np.array(each))

    def joint_degrees_of_freedom(self, contrasts: np.ndarray) -> float:
        """Of linearly independent contrasts that are tested together."""
        each = [component.joint_degrees_of_freedom(contrasts) for component in self.components]
        # Where the contrasts have unit covariance, each component's trace is its mean share.
        roots = contrasts @ self.root
        roots = roots / np.linalg.norm(roots, axis=1, keepdims=True)
        _, _, whitened = np.linalg.svd(roots, full_matrices=False)
        ends = np.cumsum([component.root.shape[1] for component in self.components])
        traces = [np.square(columns).sum() for columns in np.hsplit(whitened, ends[:-1])]
        return float(_satterthwaite(np.array(traces), np.array(each)))

    def mapped(self, jacobian: np.ndarray) -> Covariance:
        """The covariance of `jacobian @ parameters`, without any parameters beyond its columns."""
        padded = np.pad(jacobian, ((0, 0), (0, len(self) - jacobian.shape[1])))
        return replace(self, components=[component.mapped(padded) for component in self.components])

    def plus(self, noise: Component) -> Covariance:
        """With the variance of an independent source."""
        return replace(self, components=[*self.components, noise])

    def followed_by(self, root: np.ndarray) -> Covariance:
        """With further parameters, which are independent of the rest."""
        longer = self.mapped(np.eye(len(self) + len(root), len(self)))
        return longer.plus(Component(np.pad(root, ((len(self), 0), (0, 0)))))
