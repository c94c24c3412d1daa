"""The fields of a QGIS layer that a fit needs."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsWkbTypes

from .._core.method import Method
from .._data.formula.parsing import Formula, parse
from .._data.special_columns import Roles
from .._errors import SGPLError
from .._options import Options
from .._space import neighbours


def parsed(source: Any, formula: str, options: Options) -> Formula:
    names = source.fields().names()
    without_roles = parse(formula, names, options.context, restricted=True)
    return without_roles.with_roles(Roles.of(options), names)


def to_fit(source: Any, formula: str, method: Method[Any], options: Options) -> list[str]:
    """The fields that a fit needs. The ids of weights that are not made by a rule may be in any."""
    if source.wkbType() == QgsWkbTypes.Type.NoGeometry:
        raise SGPLError(
            f"The layer {source.sourceName()!r} has no geometry. Use Create points layer from "
            "table first."
        )
    if method.needs_crs(options) and not source.sourceCrs().isValid():
        raise SGPLError(
            f"The layer {source.sourceName()!r} has no CRS. Set the one that it is in with Layer > "
            "Set CRS of Layer(s)."
        )
    needed = parsed(source, formula, options).columns()
    return needed if neighbours.is_by_rule(options.w) else source.fields().names()
