"""The seven models, each of which leaves out some of rho, theta and lam."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class SpatialModel:
    """A special case of y = rho W y + X beta + W X theta + u, with u = lam W u + e."""

    title: str
    meaning: str  # completes the sentence "It says that ..."
    has_rho: bool = False
    has_theta: bool = False
    has_lam: bool = False

    @property
    def spatial_parameters(self) -> list[str]:
        """The parameters that have a log-determinant in the likelihood: rho before lam."""
        names = []
        if self.has_rho:
            names.append("rho")
        if self.has_lam:
            names.append("lam")
        return names


MODELS = {
    "ols": SpatialModel(
        title="Linear model",
        meaning="neighbours do not matter once the terms are known",
    ),
    "slx": SpatialModel(
        title="Spatially lagged X (SLX) model",
        meaning="the neighbours' terms affect a row, and the errors are independent",
        has_theta=True,
    ),
    "error": SpatialModel(
        title="Spatial error model",
        meaning="neighbours share causes that the formula leaves out, and nothing spills over",
        has_lam=True,
    ),
    "lag": SpatialModel(
        title="Spatial lag model",
        meaning="a row's response depends on its neighbours', so effects spill over",
        has_rho=True,
    ),
    "durbin_error": SpatialModel(
        title="Spatial Durbin error model",
        meaning=(
            "the neighbours' terms affect a row, and neighbours share causes that the formula "
            "leaves out"
        ),
        has_theta=True,
        has_lam=True,
    ),
    "durbin": SpatialModel(
        title="Spatial Durbin model",
        meaning="both the neighbours' responses and their terms affect a row",
        has_rho=True,
        has_theta=True,
    ),
    "sac": SpatialModel(
        title="Spatial lag and error (SAC) model",
        meaning=(
            "a row's response depends on its neighbours', and they share causes that the formula "
            "leaves out"
        ),
        has_rho=True,
        has_lam=True,
    ),
}

PARAMETER_LABELS = {"rho": "Rho", "lam": "Lambda"}
