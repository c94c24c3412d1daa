"""The matrix V = [X, WX, controls, Wy, y], which holds the columns of every model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from ... import _threads
from ..._data.design import Design, Layout, Scaling
from ..._matrices import dense
from ..._space.weights import Weights
from ..._types import Matrix
from .models import SpatialModel

# Takes the fixed effects out of each column of a matrix.
Sweep = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, kw_only=True, eq=False)
class Control:
    """A regressor that allows for the gaps of an unbalanced panel. `unbalanced` explains why."""

    name: str
    values: np.ndarray  # (n,), in the weights' order
    scale: float
    for_wy: bool  # whether a model with rho needs it
    for_wx: bool  # whether a model with theta needs it

    def is_needed_by(self, model: SpatialModel) -> bool:
        return (model.has_rho and self.for_wy) or (model.has_theta and self.for_wx)


@dataclass(frozen=True, kw_only=True)
class Columns:
    """V = [X, WX, controls, Wy, y], centred and scaled, with its rows in the weights' order."""

    values: Matrix  # (n, width)
    scaling: Scaling
    n_x: int  # the number of columns of X
    lagged: list[int]  # the columns of X that have a lag in WX
    has_wy: bool
    controls: list[Control] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        design: Design,
        weights: Weights,
        lagged: list[int],
        with_wy: bool,
        sweep: Sweep | None = None,
        controls: Sequence[Control] = (),
    ) -> Columns:
        """Build V from Z = [X, y]. The lags are taken first, and then `sweep` is applied."""
        layout = design.layout
        n_x = len(layout.names)
        if not (lagged or with_wy):
            Z = _reordered(design, weights.order)
            return cls(values=Z, scaling=layout, n_x=n_x, lagged=[], has_wy=False)

        Z = _reordered(design.unswept, weights.order)
        sources = [*lagged, n_x] if with_wy else lagged
        row_sums = np.asarray(weights.matrix.sum(axis=1))
        lags = dense(weights.matrix @ Z[:, sources])
        # The lag of a centred column is not the centred lag, unless all row sums are the same.
        lags += (row_sums - row_sums.mean()) * (layout.shift / layout.scale)[sources]

        if controls:
            WX = lags[:, : len(lagged)]
            Wy = lags[:, len(lagged) :]
            control_columns = [control.values[:, None] for control in controls]
            added = np.hstack([WX, *control_columns, Wy])
        else:
            added = lags
        V = _side_by_side([Z[:, :n_x], added, Z[:, n_x:]])
        if sweep is not None:
            V = sweep(V)
        return cls(
            values=V,
            scaling=_scaling(layout, lagged, controls, with_wy, row_sums.mean()),
            n_x=n_x,
            lagged=lagged,
            has_wy=with_wy,
            controls=list(controls),
        )

    @property
    def n_coefficients(self) -> int:
        """The number of columns of X and WX, whose coefficients are beta and theta."""
        return self.n_x + len(self.lagged)

    @property
    def lag_positions(self) -> range:
        return range(self.n_x, self.n_coefficients)

    @property
    def control_positions(self) -> range:
        return range(self.n_coefficients, self.wy_position)

    @property
    def wy_position(self) -> int:
        """Where Wy is, or would be: just after the exogenous regressors."""
        return self.n_coefficients + len(self.controls)

    @property
    def y_position(self) -> int:
        return self.wy_position + self.has_wy

    def wy(self) -> np.ndarray:
        """A copy of the column Wy, as a vector, whether V is dense or sparse."""
        selector = np.zeros(self.values.shape[1])
        selector[self.wy_position] = 1.0
        return self.values @ selector

    def positions(self, model: SpatialModel) -> list[int]:
        """The columns of a model: its regressors, Wy if it has rho, and y."""
        positions = list(range(self.n_x))
        if model.has_theta:
            positions.extend(self.lag_positions)
        for position, control in zip(self.control_positions, self.controls):
            if control.is_needed_by(model):
                positions.append(position)
        if model.has_rho:
            positions.append(self.wy_position)
        positions.append(self.y_position)
        return positions

    def among(self, positions: list[int]) -> Columns:
        """Some of the columns, which must include y and all of X."""
        if len(positions) == self.values.shape[1]:
            return self
        kept = set(positions)
        lagged = zip(self.lag_positions, self.lagged)
        controls = zip(self.control_positions, self.controls)
        return replace(
            self,
            values=self.values[:, positions],
            scaling=self.scaling.of(positions),
            lagged=[source for position, source in lagged if position in kept],
            controls=[control for position, control in controls if position in kept],
            has_wy=self.has_wy and self.wy_position in kept,
        )

    def of_model(self, model: SpatialModel) -> Columns:
        return self.among(self.positions(model))


def lag_name(layout: Layout, column: int) -> str:
    """The name of the spatial lag of a column of Z = [X, y]."""
    response = layout.blocks[-1][0].key
    names = [*layout.names, response]
    return f"W_{names[column]}"


def _scaling(
    layout: Layout,
    lagged: list[int],
    controls: Sequence[Control],
    with_wy: bool,
    mean_row_sum: float,
) -> Scaling:
    """The scaling of V. A lag has the scale of its source, and its shift times the mean row sum."""
    n_x = len(layout.names)
    names = []
    shifts = []
    scales = []

    def add_lag(source: int) -> None:
        names.append(lag_name(layout, source))
        shifts.append(layout.shift[source] * mean_row_sum)
        scales.append(layout.scale[source])

    for source in lagged:
        add_lag(source)
    for control in controls:
        names.append(control.name)
        shifts.append(0.0)
        scales.append(control.scale)
    if with_wy:
        add_lag(n_x)

    return Scaling(
        names=[*layout.names, *names],
        constant=np.append(layout.constant, np.zeros(len(names))),
        shift=np.insert(layout.shift, n_x, shifts),
        scale=np.insert(layout.scale, n_x, scales),
    )


def _side_by_side(parts: list[Matrix]) -> Matrix:
    """The parts as one matrix, which is sparse if the first part is."""
    if isinstance(parts[0], np.ndarray):
        return np.hstack(parts)
    return sp.csr_array(sp.hstack(parts))


def _reordered(design: Design, order: np.ndarray) -> Matrix:
    """All of Z with its rows in this order. It is stored by row, which suits W @ Z."""
    if design.layout.sparse:
        return design.matrix(order)
    Z = np.empty((len(design), design.width))

    def fill(rows: slice) -> None:
        Z[rows] = design.dense(order[rows])

    _threads.each(fill, _threads.slices(len(Z), design.chunk))
    return Z
