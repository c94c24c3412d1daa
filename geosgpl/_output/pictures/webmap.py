"""The interactive map."""

from __future__ import annotations

import html
import inspect
import re
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from ..._core.fit import Fit
from ..._data.locations import WGS84, earth_crs
from ..._errors import SGPLError, listing, optional
from ..._models.kriging.details import WithField
from ..._models.pairwise.details import WithCells, WithPairs
from .. import layers
from . import themes
from .look import OF_MAPS, Colours, Look
from .view import View

_MOST_SHAPES = 20_000  # a browser grows slow beyond this
_MOST_SAMPLED = 5000
_LEGEND_HEIGHT = 110  # pixels
_MOST_VERTICES = 300_000
# folium hands these on to Leaflet, and would do so silently with any other name too.
_LEAFLET = """attribution_control close_popup_on_click box_zoom double_click_zoom dragging zoom zoom_snap zoom_delta
track_resize inertia inertia_deceleration inertia_max_speed ease_linearity world_copy_jump max_bounds_viscosity keyboard
keyboard_pan_delta scroll_wheel_zoom wheel_debounce_time wheel_px_per_zoom_level tap tap_hold tap_tolerance touch_zoom
bounce_at_zoom_limits zoom_animation zoom_animation_threshold fade_animation marker_zoom_animation center"""
_LEGEND = """{% macro script(this, kwargs) %}
var {{ this.get_name() }} = L.control({position: "bottomright"});
{{ this.get_name() }}.onAdd = function () {
    var box = L.DomUtil.create("div", "geosgpl-legend");
    box.innerHTML = {{ this.content|tojson }};
    return box;
};
{{ this.get_name() }}.addTo({{ this._parent.get_name() }});
{% endmacro %}"""


def _inert(text: object) -> str:
    """Text that stays text in a tooltip, inside a script, inside a template."""
    return "".join(f"&#{ord(c)};" if c in "{}`\\$" else c for c in html.escape(str(text)))


def _hex(colours: np.ndarray) -> list[str]:
    return [f"#{r:02x}{g:02x}{b:02x}" for r, g, b, _ in np.rint(255 * colours).astype(int).tolist()]


def _legend(folium: Any, theme: themes.Theme, colours: Colours) -> Any:
    """Of plain HTML, so that long text wraps."""
    from jinja2 import Template

    ramp = ",".join(_hex(colours.of(np.linspace(colours.low, colours.high, 21))))
    ends = (colours.low, (colours.low + colours.high) / 2, colours.high)
    decimals = max(0, 2 - int(np.floor(np.log10(colours.high - colours.low))))
    signs = ("&le; " if colours.beyond[0] else "", "", "&ge; " if colours.beyond[1] else "")
    ticks = "".join(f"<span>{sign}{value:,.{decimals}f}</span>" for sign, value in zip(signs, ends))
    legend = folium.MacroElement()
    legend._template = Template(_LEGEND)
    legend.content = (
        '<div style="background:#fff;color:#000;padding:6px 10px;width:240px;font:12px/1.4 sans-serif;'
        f'overflow-wrap:anywhere"><b>{_inert(theme.title + (theme.view.caveat if theme.view else ""))}</b><br>'
        f'{_inert(theme.meaning)}<div style="height:12px;margin-top:4px;background:linear-gradient(90deg,{ramp})">'
        f'</div><div style="display:flex;justify-content:space-between">{ticks}</div></div>'
    )
    return legend


def _for_browser(layer: gpd.GeoDataFrame, view: View) -> gpd.GeoDataFrame:
    """With short numbers, inert text, and no more detail in the shapes than a page can carry."""
    shapes = view.in_one_piece(shapely.force_2d(np.asarray(layer.geometry)))
    if shapely.get_num_coordinates(shapes).sum() > _MOST_VERTICES:
        shapes = shapely.simplify(shapes, max(view.size) / 10_000)
    table: dict[str, list[Any]] = {}
    for name, column in layer.items():
        if column.dtype.kind == "f":
            table[name] = [float(f"{value:.5g}") for value in column]
        elif name != "geometry":
            table[name] = list(map(_inert, column))
    return gpd.GeoDataFrame(
        table, geometry=shapely.transform(shapes, lambda xy: xy.round(7)), crs=WGS84
    )


def _coloured(folium: Any, theme: themes.Theme, colours: Colours, name: str, view: View) -> Any:
    layer = theme.layer
    if "cell" not in layer:
        layer = layer.reset_index(drop=True).assign(label=list(map(str, layer.index)))
        layer = layer[["label", *theme.layer]]
    layer, paints = _for_browser(layer, view), _hex(colours.of(theme.values))
    # An outline shows a pale shape against the map, but would hide a small one.
    large = 600 * np.sqrt(shapely.area(np.asarray(layer.geometry))) > 5 * max(view.size)

    def style(feature: dict[str, Any]) -> dict[str, Any]:
        row, is_line = int(feature["id"]), "Line" in feature["geometry"]["type"]
        edge = (
            {"color": "#555", "weight": 0.4}
            if large[row]
            else {"color": paints[row], "weight": 3 if is_line else 1}
        )
        return {"fillColor": paints[row], "fillOpacity": 0.85, **edge}

    tooltip, dot = (
        folium.GeoJsonTooltip(list(layer.columns[:-1])),
        folium.CircleMarker(radius=4, fill=True),
    )
    return folium.GeoJson(
        layer, name=name, style_function=style, tooltip=tooltip, marker=dot, smooth_factor=0.3
    )


def _sampled(folium: Any, fit: Fit[WithPairs], look: Look, view: View) -> list[Any]:
    """The layers of a run's cells and pairs, switched off where they would be specks or hide the rows' shapes."""
    crs, data, found = earth_crs(WGS84), fit.details.data, {}
    if isinstance(fit.details, WithCells):
        found["cells"] = layers.cells(fit, look.run, crs=crs).drop(columns="selected")  # type: ignore[arg-type]
    found["pairs"] = layers.pairs(fit, look.run, crs).drop(columns=["run", "cell"])
    size = (
        fit.details.cell_size_m
        if isinstance(fit.details, WithCells)
        else found["pairs"]["distance_m"].median()
    )
    show = not data.has_shapes and 40 * size > view.across_m
    styles = {
        "cells": {"color": "#222", "weight": 1, "fill": False},
        "pairs": {"color": "black", "weight": 3},
    }
    drawn = []
    for name, layer in found.items():
        if data.periods is not None:
            first = data.design.periods[themes.period_rows(data, look.period)[0]][:1]
            layer = layer[layer["period"].isin(data.periods.named(first))]
        title, style = name, styles[name]
        if len(layer) > _MOST_SAMPLED:
            title, layer = (
                f"{name} ({_MOST_SAMPLED:,} of {len(layer):,})",
                layer.sample(_MOST_SAMPLED, random_state=0),
            )
        if len(layer):
            layer = _for_browser(layer, view)
            options = {
                "name": title,
                "show": bool(show),
                "tooltip": folium.GeoJsonTooltip(list(layer.columns[:-1])),
            }
            drawn.append(
                folium.GeoJson(layer, style_function=lambda _, style=style: style, **options)
            )
    return drawn


def _control(folium: Any) -> Any:
    class Control(folium.LayerControl):
        """Writes its script after those of any layers that are added to the map later, since it names them."""

        def render(self, **options: Any) -> None:
            siblings = list(self._parent._children.values())
            for later in siblings[siblings.index(self) + 1 :]:
                later.render(**options)
            super().render(**options)

    return Control(collapsed=False)


def _map(folium: Any, given: Any, options: dict[str, Any], view: View, bounds: np.ndarray) -> Any:
    west, south, east, north = map(
        float, (view.west, view.south, view.east, view.north) if view.outside else bounds
    )
    if given is None:
        usual = {"control_scale": True, "location": [(south + north) / 2, (west + east) / 2]}
        snap = (
            {} if "zoomSnap" in options else {"zoom_snap": 0.25}
        )  # so that the data can fill the frame
        try:
            canvas, placed = (
                folium.Map(**usual | snap | options),
                bool(options.keys() & {"location", "zoom_start"}),
            )
        except ValueError as error:
            raise SGPLError(
                f"folium cannot make this map: {error} Check {listing(options)}."
            ) from error
    elif not isinstance(given, folium.Map):
        raise SGPLError(
            f"m must be a folium.Map, as explore() returns, not a {type(given).__name__}."
        )
    elif options:
        raise SGPLError(
            f"{min(options)} is for a new map, and m is one already. Give it where m is made."
        )
    else:
        fitted = any(isinstance(child, folium.FitBounds) for child in given._children.values())
        canvas, placed = given, fitted or list(given.location) != [0, 0]
    if not placed:
        canvas.fit_bounds([[south, west], [north, east]], padding_bottom_right=(0, _LEGEND_HEIGHT))
    return canvas


def _themes(fit: Fit[Any], look: Look) -> tuple[str, themes.Theme]:
    if fit.rows.local is None and isinstance(fit.details, WithPairs):
        return "residuals", themes.of_gathered(fit, look)
    fit.rows.in_memory("A map").require_crs("A web map")
    if isinstance(fit.details, WithField) and look.column in (None, "value", "std_error"):
        return "surface", themes.of_surface(fit, look, [look.column or "value"], _MOST_SHAPES)[0]
    theme = themes.of_rows(fit, look, _MOST_SHAPES)
    return "residuals" if theme.column.startswith("resid") else theme.column, theme


def explore(fit: Fit[Any], run: int, options: dict[str, Any]) -> Any:
    folium = optional("folium", "plot")
    known = {*inspect.signature(folium.Map).parameters, *_LEAFLET.split()} - {"kwargs"}
    theirs = {
        k: v
        for k, v in options.items()
        if re.sub("[A-Z]", lambda c: f"_{c[0].lower()}", k) in known
    }
    own = {name: value for name, value in options.items() if name not in theirs and name != "m"}
    look = Look.of("explore", own, (*OF_MAPS, "m", "tiles", "location", "zoom_start"), run=run)
    name, theme = _themes(fit, look)
    view, colours = theme.view, look.colours(theme.column, theme.values)
    assert view is not None
    children = [_coloured(folium, theme, colours, name, view)]
    children += _sampled(folium, fit, look, view) if isinstance(fit.details, WithPairs) else []
    children += [_legend(folium, theme, colours)] if look.legend else []
    bounds = shapely.total_bounds(view.in_one_piece(np.asarray(theme.layer.geometry)))
    canvas = _map(folium, options.get("m"), theirs, view, bounds)
    # A map's one control must come after all its layers.
    controls = [
        key for key, child in canvas._children.items() if isinstance(child, folium.LayerControl)
    ]
    children += [canvas._children.pop(key) for key in controls] or [_control(folium)]
    for child in children:
        child.add_to(canvas)
    return canvas
