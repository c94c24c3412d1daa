"""A fit's family, and its columns of weights, exposures, offsets, periods and clusters."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from .._errors import SGPLError, suggest
from .._messages import message
from .._options import Options
from .families import FAMILIES, Family
from .formula.expressions import Expression

_ROLES = ("weights", "exposure", "offset")
COLUMN_OPTIONS = (*_ROLES, "time", "cluster")


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The family, and the names of the columns that have a part beside the formula's.

    The weights, exposure and offset are evaluated as factors, under keys such as
    ``weights='people'``. The periods and the clusters are not.
    """

    family: Family | None = None  # None for the Gaussian
    weights: str | None = None
    exposure: str | None = None
    offset: str | None = None
    time: str | None = None
    cluster: str | None = None

    @classmethod
    def of(cls, options: Options) -> Roles:
        columns = {role: getattr(options, role) for role in COLUMN_OPTIONS}
        return cls(family=FAMILIES.get(options.family), **columns)

    def key(self, role: str) -> str:
        return f"{role}={getattr(self, role)!r}"

    def keys(self, *roles: str) -> list[str]:
        """The keys of the roles that are in use, among those given or else among all."""
        return [self.key(role) for role in roles or _ROLES if getattr(self, role) is not None]

    @property
    def columns(self) -> list[str]:
        return [name for role in COLUMN_OPTIONS if (name := getattr(self, role)) is not None]

    def factors(self, columns: Collection[str], *roles: str) -> dict[str, Expression]:
        """A factor for each role in use. `columns` are the names that the frame has."""
        factors = {}
        for role in roles or _ROLES:
            name = getattr(self, role)
            if name is None:
                continue
            if name not in columns:
                hint = suggest(name, columns)
                if role == "weights" and _names_neighbours(name):
                    hint = message("For neighbours use {option:w=}.")
                raise SGPLError(f"There is no column {name!r} for the {role}. " + hint)
            factors[self.key(role)] = Expression(self.key(role), columns=[name])
        return factors

    def total_offset(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """What is added to the linear predictor: offset + log(exposure)."""
        offset = 0.0 if self.offset is None else arrays[self.key("offset")]
        if self.exposure is None:
            return offset
        with np.errstate(divide="ignore"):  # a new row may have no exposure, and then no events
            return offset + np.log(arrays[self.key("exposure")])


def _names_neighbours(name: str) -> bool:
    return name.lower() in ("queen", "rook") or name.endswith((".gal", ".gwt"))


def require_not_negative(values: np.ndarray, what: str, fix: str) -> None:
    lowest = np.nanmin(values, initial=0)
    if lowest < 0:
        raise SGPLError(what + f" cannot be negative, and one is {lowest:g}. " + fix)


def check_response(family: Family, name: str, y: np.ndarray) -> None:
    low = y.min()
    high = y.max()
    if family.binary and (low < 0 or high > 1):
        raise SGPLError(
            message(
                "With {option:family={family!r}} the response must be 0 or 1, or a share between "
                "them, and {name} reaches {extreme:g}. For a count out of a total write I(count / "
                "total), with the total as {option:weights=}; for a percentage, I(percent / 100); "
                "and for two codes, a test such as I(code == 2).",
                family=family.name,
                name=name,
                extreme=low if low < 0 else high,
            )
        )
    if family.dispersed and low <= 0:
        raise SGPLError(
            message(
                "With {option:family={family!r}} the response must be above zero, and {name} "
                "reaches {low:g}. Remove those rows, or for amounts that may be zero use "
                "{option:family='poisson'}.",
                family=family.name,
                name=name,
                low=low,
            )
        )
    require_not_negative(
        y, f"A count in {name}", "If that marks unknown values, make them missing."
    )
