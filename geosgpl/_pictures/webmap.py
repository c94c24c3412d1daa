"""The interactive map."""

from __future__ import annotations

import html
from typing import Any

import numpy as np

from .._core import layers, surface
from .._core.estimate import WithCells, WithField, WithPairs
from .._core.fit import Fit
from .._errors import optional
from .._prepare.locations import WGS84, earth_crs
from .._spatial import shapes
from .maps import colour_limit, residual_cells, residual_label

_MOST_FEATURES = 5000  # a browser grows slow beyond this


def _inert(text: object) -> str:
    """Text that stays text in a tooltip, inside a script, inside a template."""
    return "".join(f"&#{ord(c)};" if c in "{}`\\$" else c for c in html.escape(str(text)))


def explore(fit: Fit[Any], run: int, options: dict[str, Any]) -> Any:
    folium, colormap = optional("folium", "plot"), optional("branca.colormap", "plot")
    crs, found = earth_crs(WGS84), {}
    has_pairs = isinstance(fit.details, WithPairs)
    colouring, meaning = "mean_resid", residual_label(fit)
    if isinstance(fit.details, WithField):
        found["cells"] = shapes.cell_frame(surface.table(fit, most=_MOST_FEATURES // 4), crs)
        colouring, meaning = "value", f"value of location, in units of {fit.rows.about.model.formula.response}"
    elif has_pairs and isinstance(fit.details, WithCells):  # the cells that the pairs came from
        found["cells"], meaning = layers.cells(fit, run, crs=crs), residual_label(fit, one_period=False)
    else:
        found["cells"] = shapes.cell_frame(residual_cells(fit, _MOST_FEATURES // 2), crs).drop(columns="n_runs")
    if has_pairs:
        pairs = layers.pairs(fit, run, crs).drop(columns=["run", "cell"])
        found["pairs"] = pairs.assign(**{c: [_inert(v) for v in pairs[c]] for c in ("index_a", "index_b")})

    limit = colour_limit(found["cells"][colouring])
    scale = colormap.LinearColormap(["#2166AC", "#F7F7F7", "#B2182B"], vmin=-limit, vmax=limit)
    scale.caption = "".join(c if c.isalnum() or c in " _.,()/*+-" else " " for c in meaning)
    scale.tick_labels = [float(f"{limit * share:.2g}") for share in (-0.8, 0, 0.8)]
    styles = {
        "cells": lambda f: {
            "fillColor": scale(f["properties"][colouring]),
            "fillOpacity": 0.75,
            "color": "#555",
            "weight": 0.6,
        },
        "pairs": lambda f: {"color": "black", "weight": 3},
    }
    canvas = folium.Map(**{"control_scale": True, **options})
    for name, layer in found.items():
        if len(layer) > _MOST_FEATURES:
            layer = layer.sample(_MOST_FEATURES, random_state=0)
        title = name if len(layer) == len(found[name]) else f"{name} ({len(layer):,} of {len(found[name]):,})"
        if "period" in layer:
            layer = layer.assign(period=[_inert(label) for label in layer["period"]])
        fields = [column for column in layer if column not in ("geometry", "selected")]
        layer = layer.assign(
            **{c: [float(f"{v:.5g}") for v in layer[c]] for c in fields if layer[c].dtype == np.float64}
        )
        tooltip = folium.GeoJsonTooltip(fields)
        folium.GeoJson(layer, name=title, style_function=styles[name], tooltip=tooltip).add_to(canvas)
    scale.add_to(canvas)
    folium.LayerControl(collapsed=False).add_to(canvas)
    if "location" not in options:
        west, south, east, north = found["cells"].total_bounds.tolist()
        canvas.fit_bounds([[south, west], [north, east]])
    return canvas
