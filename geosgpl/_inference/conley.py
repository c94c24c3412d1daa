"""The meat of Conley's (1999) covariance, for scores psi_i at great-circle distances d_ij:

    M = sum_ij K(d_ij / cutoff) psi_i psi_j'

K(t) is max(0, 1 - t) for Bartlett's kernel, and 1 up to t = 1 for the uniform one. There is no
small-sample factor. `conley_sums.py` does the sum. The result departs from it in four cases:

- With very many pairs within the cutoff, nearby locations are first grouped (`_space/sites.py`).
- Methods that work in H3 cells put each cell's score at its centre.
- A direction with a negative variance gets the variance of independent sites.
- `pipeline.py` raises directions that too few districts determine to the model-based variance.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import distance
from .._matrices import sum_by
from .._messages import message
from .._space.h3 import grid
from .._space.sites import Sites
from . import conley_sums
from .basis import Basis
from .clusters import FEW
from .covariance import Sandwich
from .degrees_of_freedom import effective_count
from .meat import Meat, ScoreBasis
from .scores import Scores

# The integral of K^2 over the plane, in squares of the cutoff.
_AREA = {"bartlett": np.pi / 6, "uniform": np.pi}
# Where independent sites give an eigenvalue of 1, one below this is negative or only rounding.
_NEGATIVE = 1e-9
_KILOMETRE = 1000


@dataclass(frozen=True, kw_only=True)
class Conley(Sandwich):
    cutoff: float
    kernel: str
    width_m: float  # to which distances were approximated, or zero
    repaired: bool  # whether a negative variance was replaced

    def facts(self) -> dict[str, Any]:
        settings = {
            "cutoff": self.cutoff,
            "kernel": self.kernel,
            "approximated_m": self.width_m,
            "mended": self.repaired,
        }
        return {"clusters": None, "conley": settings}

    def described(self) -> str:
        kernel = "Bartlett" if self.kernel == "bartlett" else self.kernel
        accuracy = "exact distances"
        if self.width_m:
            accuracy = f"distances approximated to about {distance(self.width_m)}"
        return f"Conley, {kernel} kernel, cutoff {distance(self.cutoff)}; {accuracy}"

    def named(self) -> tuple[str, str]:
        suffix = ", uniform" if self.kernel == "uniform" else ""
        return "Conley", distance(self.cutoff) + suffix


def meat(scores: Scores, basis: Basis, cutoff: float, kernel: str) -> Meat:
    """The scores are by site, or else by H3 cell, and then each cell stands at its centre."""
    psi = scores.sums
    sizes = scores.sizes
    sites = scores.sites
    cell_width = 0.0
    if sites is None:
        lon, lat = grid.centres(scores.clusters)
        sites = Sites.of(lon, lat, cutoff, kernel)
        psi = sum_by(sites.member, len(sites.points), psi)
        sizes = np.bincount(sites.member, sizes)
        cell_width = grid.width_m(scores.clusters[len(scores.clusters) // 2])

    # Since psi = coordinates @ back, M = back' whitened_M back.
    score_basis = ScoreBasis.of(psi)
    if sites.width_m:
        whitened_M = conley_sums.by_blocks(sites, score_basis.coordinates, cutoff, kernel)
    else:
        whitened_M = conley_sums.exactly(sites.points, score_basis.coordinates, cutoff, kernel)
    values, vectors = np.linalg.eigh(whitened_M)
    negative = values < _NEGATIVE
    root = score_basis.root(np.where(negative, 1.0, values), vectors)

    # A district is a cutoff wide. It holds as many independent parts of the area as kernels fit in
    # it, but no more than it has sites.
    districts = effective_count(np.bincount(sites.district, sizes))
    parts_per_district = min(1 / _AREA[kernel], effective_count(sizes) / districts)

    sandwich = Conley(
        cutoff=cutoff,
        kernel=kernel,
        width_m=max(sites.width_m, cell_width),
        repaired=bool(negative.any()),
    )
    repair_note = (
        "Conley's sum gave some combination of the estimates a negative variance, which was "
        "replaced by that of independent locations. The Bartlett kernel, or a smaller cutoff, "
        "makes that rarer."
    )
    unsupported, _ = basis.split_by_support(scores.information)
    return Meat(
        root=root,
        sandwich=sandwich,
        information=scores.information,
        unsupported=unsupported,
        parts_per_group=parts_per_district,
        warnings=_warnings(sandwich, sites.neighbours, parts_per_district * districts),
        notes=[repair_note] if sandwich.repaired else [],
    )


def _warnings(sandwich: Conley, neighbours: float, independent_parts: float) -> list[str]:
    if sandwich.width_m > sandwich.cutoff >= _KILOMETRE:
        return [
            f"The cells are {distance(sandwich.width_m)} across, wider than the cutoff, so the "
            "errors allow for dependence inside a cell alone. Raise the cutoff or the resolution."
        ]
    if neighbours < 1 or sandwich.cutoff < 1:
        warning = message(
            "The cutoff is in metres, and within {cutoff:,g} m most locations have no neighbour, "
            "so the errors allow for little dependence. If it was meant as kilometres, pass "
            "{option:cutoff={metres:.0f}}; a degree is about 111,000 m.",
            cutoff=sandwich.cutoff,
            metres=_KILOMETRE * sandwich.cutoff,
        )
        return [warning]
    if independent_parts < FEW:
        return [
            f"The cutoff is wide for this area: the errors rest on under {FEW} independent parts "
            "of it, and tend to be too small. Intervals allow for some of that. Lower the cutoff "
            "if the dependence is shorter."
        ]
    return []
