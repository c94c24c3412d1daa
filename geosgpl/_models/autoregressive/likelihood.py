"""The concentrated likelihood of every spatial autoregressive model, from one set of cross-products (Anselin 1988).

    y = rho W y + X beta + W X theta + u,    u = lambda W u + e

Each model leaves out some of rho, theta and lambda. With V = [X, WX, Wy, y], v = (-beta, -theta, -rho, 1) and
M(lambda) = V'(I - lambda W)'(I - lambda W) V,

    log L = -n / 2 log(v'Mv) + log|I - rho W| + log|I - lambda W| + a constant.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from ... import _threads
from ..._data.design import Design, Scaling
from ..._matrices import cross, dense
from ..._space.weights import Weights
from ..._types import Matrix, Sparse
from ..linear.gram import least_squares, quadratic
from .log_determinant import Curve

Range = tuple[float, float]
Sweep = Callable[[np.ndarray], np.ndarray]
# The key of the control that serves every lag. As an index it gives the response's scale.
ROW_SUMS = -1


@dataclass(frozen=True)
class Model:
    title: str
    meaning: str
    rho: bool = False
    theta: bool = False
    lam: bool = False


MODELS = {
    "ols": Model("Linear model", "neighbours do not matter once the terms are known"),
    "slx": Model(
        "Spatially lagged X (SLX) model",
        "the neighbours' terms affect a row, and the errors are independent",
        theta=True,
    ),
    "error": Model(
        "Spatial error model",
        "neighbours share causes that the formula leaves out, and nothing spills over",
        lam=True,
    ),
    "lag": Model(
        "Spatial lag model",
        "a row's response depends on its neighbours', so effects spill over",
        rho=True,
    ),
    "durbin_error": Model(
        "Spatial Durbin error model",
        "the neighbours' terms affect a row, and neighbours share causes that the formula leaves out",
        theta=True,
        lam=True,
    ),
    "durbin": Model(
        "Spatial Durbin model",
        "both the neighbours' responses and their terms affect a row",
        rho=True,
        theta=True,
    ),
    "sac": Model(
        "Spatial lag and error (SAC) model",
        "a row's response depends on its neighbours', and they share causes that the formula leaves out",
        rho=True,
        lam=True,
    ),
}


@dataclass(frozen=True, kw_only=True)
class Columns:
    """V = [X, WX, controls, Wy, y], centred and scaled, with its rows in the weights' order."""

    values: Matrix
    scaling: Scaling
    own: int  # how many columns X has
    lagged: list[int]  # those of X that WX has
    has_wy: bool
    controlled: list[int] = field(
        default_factory=list
    )  # the column of Z whose lag each control goes with

    @classmethod
    def of(
        cls,
        design: Design,
        weights: Weights,
        lagged: list[int],
        with_wy: bool,
        sweep: Sweep | None = None,
        controls: Mapping[int, np.ndarray] | None = None,
    ) -> Columns:
        """`sweep` takes out any fixed effects. Lags are of the columns as they were before that.

        `controls` are further regressors, each under the column of Z whose lag needs it.
        """
        layout, z = (
            design.layout,
            _in_order(design.unswept if lagged or with_wy else design, weights.order),
        )
        own = len(layout.names)
        sources = [*lagged, own] if with_wy else lagged
        if not sources:
            return cls(values=z, scaling=layout, own=own, lagged=[], has_wy=False)
        # The lag of a centred column is not the centred lag, unless every row of W has the same sum.
        sums = np.asarray(weights.matrix.sum(axis=1))
        lags = dense(weights.matrix @ z[:, sources])
        lags += (sums - sums.mean()) * (layout.shift / layout.scale)[sources]
        stack = (
            np.hstack if isinstance(z, np.ndarray) else lambda parts: sp.csr_array(sp.hstack(parts))
        )
        controls, count = controls or {}, len(lagged)
        added = [
            lags[:, :count],
            *(control[:, None] for control in controls.values()),
            lags[:, count:],
        ]
        values = stack([z[:, :own], np.hstack(added) if controls else lags, z[:, own:]])

        names = [*layout.names, layout.blocks[-1][0].key]
        added_names = [f"W_{names[j]}" for j in sources]
        added_names[count:count] = [
            "the control for row sums" if j == ROW_SUMS else f"the control for gaps in W_{names[j]}"
            for j in controls
        ]
        shift = np.insert(layout.shift[sources] * sums.mean(), count, np.zeros(len(controls)))
        scale = np.insert(layout.scale[sources], count, layout.scale[list(controls)])
        scaling = Scaling(
            names=[*layout.names, *added_names],
            constant=np.append(layout.constant, np.zeros(len(added_names))),
            shift=np.insert(layout.shift, own, shift),
            scale=np.insert(layout.scale, own, scale),
        )
        return cls(
            values=sweep(values) if sweep else values,
            scaling=scaling,
            own=own,
            lagged=lagged,
            has_wy=with_wy,
            controlled=list(controls),
        )

    @property
    def lag_positions(self) -> range:
        return range(self.own, self.own + len(self.lagged))

    @property
    def control_positions(self) -> range:
        return range(self.lag_positions.stop, self.lag_positions.stop + len(self.controlled))

    def positions(self, model: Model) -> list[int]:
        """The columns of a model: its regressors, Wy if it has rho, and y."""
        found = [*range(self.own), *(self.lag_positions if model.theta else [])]
        for position, source in zip(self.control_positions, self.controlled):
            with_rho = model.rho and source in (self.own, ROW_SUMS)
            with_theta = model.theta and source != self.own
            if with_rho or with_theta:
                found.append(position)
        wy = self.control_positions.stop
        return [*found, *([wy] if model.rho else []), wy + self.has_wy]

    def among(self, positions: list[int]) -> Columns:
        """Some of the columns, which must include all of X, and y."""
        if len(positions) == self.values.shape[1]:
            return self
        kept = set(positions)
        return replace(
            self,
            values=self.values[:, positions],
            scaling=self.scaling.of(positions),
            lagged=[j for position, j in zip(self.lag_positions, self.lagged) if position in kept],
            controlled=[
                j
                for position, j in zip(self.control_positions, self.controlled)
                if position in kept
            ],
            has_wy=self.has_wy and self.control_positions.stop in kept,
        )

    def of_model(self, model: Model) -> Columns:
        return self.among(self.positions(model))


def _in_order(design: Design, order: np.ndarray) -> Matrix:
    """All of Z, laid out for W @ Z."""
    if design.layout.sparse:
        return design.matrix(order)
    z = np.empty((len(design), design.width))

    def work(part: slice) -> None:
        z[part] = design.dense(order[part])

    _threads.each(work, _threads.slices(len(z), design.chunk))
    return z


@dataclass(frozen=True, kw_only=True)
class Products:
    n: int
    plain: np.ndarray  # V'V
    mixed: np.ndarray  # V'WV and its transpose
    lagged: np.ndarray  # (WV)'WV

    @classmethod
    def of(cls, values: Matrix, w: Sparse, sweep: Sweep | None = None) -> Products:
        lags = sweep(w @ values) if sweep else None

        def work(part: slice) -> np.ndarray:
            own, lag = values[part], w[part] @ values if lags is None else lags[part]
            mixed = cross(own, lag)
            return np.array([cross(own), mixed + mixed.T, cross(lag)])

        plain, mixed, lagged = _threads.total(work, _threads.slices(w.shape[0], 1 << 17))
        return cls(n=w.shape[0], plain=plain, mixed=mixed, lagged=lagged)

    def among(self, columns: list[int]) -> Products:
        at = np.ix_(columns, columns)
        return Products(
            n=self.n, plain=self.plain[at], mixed=self.mixed[at], lagged=self.lagged[at]
        )

    def filtered(self, lam: float) -> np.ndarray:
        return self.plain - lam * self.mixed + lam**2 * self.lagged


def _highest(slope: Callable[[float], float], low: float, high: float) -> float:
    """Where a function with one peak is highest in a range, given its derivative."""
    from scipy.optimize import brentq

    return (
        low
        if slope(low) <= 0
        else high
        if slope(high) >= 0
        else brentq(slope, low, high, xtol=1e-13 * (high - low))
    )


@dataclass(frozen=True)
class Likelihood:
    """One model's. A point is its spatial parameters, rho before lambda, and each has its own log-determinant curve."""

    model: Model
    sums: Products  # of the model's columns

    def split(self, point: Sequence[float]) -> tuple[float, float]:
        return point[0] if self.model.rho else 0.0, point[-1] if self.model.lam else 0.0

    def _responses(self, m: np.ndarray) -> np.ndarray:
        """v for y and, if the model has rho, for Wy, each regressed on the rest."""
        p = len(m) - 1 - self.model.rho
        return np.vstack([-np.linalg.solve(m[:p, :p], m[:p, p:]), np.eye(len(m) - p)])

    def residual(self, point: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """M, and the v that is best at this point."""
        rho, lam = self.split(point)
        m = self.sums.filtered(lam)
        return m, self._responses(m) @ [-rho, 1] if self.model.rho else least_squares(m)

    def value(self, point: Sequence[float], curves: Sequence[Curve]) -> float:
        """Apart from a constant."""
        logdet = sum(curve.value(a) for curve, a in zip(curves, point))
        return float(-self.sums.n / 2 * np.log(quadratic(*self.residual(point))) + logdet)

    def gradient(self, point: Sequence[float], curves: Sequence[Curve]) -> np.ndarray:
        (m, v), sums, found = self.residual(point), self.sums, []
        if self.model.rho:
            found.append(m[-2] @ v)
        if self.model.lam:
            found.append(quadratic(sums.mixed - 2 * point[-1] * sums.lagged, v) / 2)
        return sums.n * np.array(found) / quadratic(m, v) + [
            curve.slope(a) for curve, a in zip(curves, point)
        ]

    def _best_rho(self, lam: float, curve: Curve, within: Range) -> float:
        m = self.sums.filtered(lam)
        basis = self._responses(m)
        (lags, both), (_, own) = basis.T @ m @ basis

        def slope(rho: float) -> float:
            return self.sums.n * (both - rho * lags) / (
                own - 2 * rho * both + rho**2 * lags
            ) + curve.slope(rho)

        return _highest(slope, *within)

    def _profile(self, lam: float, curves: Sequence[Curve], ranges: Sequence[Range]) -> list[float]:
        return [self._best_rho(lam, curves[0], ranges[0]), lam] if self.model.rho else [lam]

    def peaks(
        self, curves: Sequence[Curve], ranges: Sequence[Range], steps: int = 40
    ) -> list[list[float]]:
        """The points within the ranges where the likelihood has a peak, the highest first. Only SAC has several."""
        if not self.model.lam:
            return [[self._best_rho(0.0, curves[0], ranges[0])] if self.model.rho else []]

        def slope(lam: float) -> float:
            return self.gradient(self._profile(lam, curves, ranges), curves)[-1]

        low, high = ranges[-1]
        # Closer together near the ends, where the likelihood turns faster.
        trial = (low + high) / 2 - (high - low) / 2 * np.cos(
            np.linspace(0, np.pi, steps + 1 if self.model.rho else 2)
        )
        trial[[0, -1]] = low, high
        rising = [True, *(slope(lam) > 0 for lam in trial), False]
        ends = [low, *trial, high]
        tops = [i for i in range(len(rising) - 1) if rising[i] and not rising[i + 1]]
        found = [self._profile(_highest(slope, ends[i], ends[i + 1]), curves, ranges) for i in tops]
        return sorted(found, key=lambda point: -self.value(point, curves))

    def hessian(self, point: Sequence[float], curves: Sequence[Curve], step: float) -> np.ndarray:
        moves = step * np.eye(len(point))
        return np.array(
            [self.gradient(point + h, curves) - self.gradient(point - h, curves) for h in moves]
        ) / (2 * step)
