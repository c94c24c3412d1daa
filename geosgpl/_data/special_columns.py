"""What a fit needs of each row beyond the formula: its family, and its weight, exposure, offset, period and cluster."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from .._errors import SGPLError, suggest
from .._options import Options
from .families import FAMILIES, Family
from .formula.expressions import Expression

_ROLES = ("weights", "exposure", "offset")
COLUMN_OPTIONS = (*_ROLES, "time", "cluster")


@dataclass(frozen=True, kw_only=True)
class Roles:
    """Each column travels with the factors, under a key such as ``weights='people'``."""

    family: Family | None = None  # None for the Gaussian
    weights: str | None = None
    exposure: str | None = None
    offset: str | None = None
    time: str | None = None  # which is no factor
    cluster: str | None = None  # nor is this

    @classmethod
    def of(cls, options: Options) -> Roles:
        columns = {role: getattr(options, role) for role in COLUMN_OPTIONS}
        return cls(family=FAMILIES.get(options.family), **columns)

    def key(self, role: str) -> str:
        return f"{role}={getattr(self, role)!r}"

    def keys(self, *roles: str) -> list[str]:
        """Of those that are in use, among these or all."""
        return [self.key(role) for role in roles or _ROLES if getattr(self, role) is not None]

    @property
    def columns(self) -> list[str]:
        return [name for role in COLUMN_OPTIONS if (name := getattr(self, role)) is not None]

    def factors(self, columns: Collection[str], *roles: str) -> dict[str, Expression]:
        found = {}
        for role in roles or _ROLES:
            if (name := getattr(self, role)) is None:
                continue
            if name not in columns:
                neighbours = role == "weights" and (
                    name.lower() in ("queen", "rook") or name.endswith((".gal", ".gwt"))
                )
                hint = "For neighbours use w=." if neighbours else suggest(name, columns)
                raise SGPLError(f"There is no column {name!r} for the {role}. {hint}")
            found[self.key(role)] = Expression(self.key(role), columns=[name])
        return found

    def shift(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """What the offset and the exposure add to the linear predictor."""
        total = 0.0 if self.offset is None else arrays[self.key("offset")]
        with np.errstate(divide="ignore"):  # a new row may have no exposure, and then no events
            return total if self.exposure is None else total + np.log(arrays[self.key("exposure")])


def require_not_negative(values: np.ndarray, what: str, fix: str) -> None:
    if (lowest := np.nanmin(values, initial=0)) < 0:
        raise SGPLError(f"{what} cannot be negative, and one is {lowest:g}. {fix}")


def check_response(family: Family, name: str, y: np.ndarray) -> None:
    low, high = y.min(), y.max()
    if family.binary and (low < 0 or high > 1):
        raise SGPLError(
            f"With family={family.name!r} the response must be 0 or 1, or a share between them, and {name} reaches "
            f"{low if low < 0 else high:g}. For a count out of a total write I(count / total), with the total as "
            "weights=; for a percentage, I(percent / 100); and for two codes, a test such as I(code == 2)."
        )
    if family.dispersed and low <= 0:
        raise SGPLError(
            f"With family={family.name!r} the response must be above zero, and {name} reaches {low:g}. Remove those "
            "rows, or for amounts that may be zero use family='poisson'."
        )
    require_not_negative(
        y, f"A count in {name}", "If that marks unknown values, make them missing."
    )
