"""The interactive map. folium is optional, so the functions here are handed the module."""

from __future__ import annotations

import html
import inspect
import re
from types import ModuleType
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
from .look import OF_MAPS, Colours, PictureOptions
from .themes import Theme
from .view import View

# A browser grows slow beyond this many coloured shapes, or so many of a run's cells or pairs.
_MAX_SHAPES = 20_000
_MAX_OF_A_RUN = 5000

# Shapes with more vertices than this in all are simplified, to one part in so many of the view.
_MAX_VERTICES = 300_000
_SIMPLIFIED_PARTS = 10_000

# Coordinates are rounded to about a centimetre.
_COORDINATE_DECIMALS = 7

# About how many pixels wide the map is, and how many high its legend is.
_MAP_PIXELS = 600
_LEGEND_PIXELS = 110

# An outline shows a pale shape against the map, but would hide one of up to this many pixels.
_OUTLINED_ABOVE_PIXELS = 5

# A run's layers start switched off if the view is this many cells across, as they would be specks.
_MAX_CELLS_ACROSS = 40

_RUN_STYLES = {
    "cells": {"color": "#222", "weight": 1, "fill": False},
    "pairs": {"color": "black", "weight": 3},
}

# folium hands these options on to Leaflet, and would do so silently with any other name too.
_LEAFLET_OPTIONS = """
attribution_control close_popup_on_click box_zoom double_click_zoom dragging zoom zoom_snap
zoom_delta track_resize inertia inertia_deceleration inertia_max_speed ease_linearity
world_copy_jump max_bounds_viscosity keyboard keyboard_pan_delta scroll_wheel_zoom
wheel_debounce_time wheel_px_per_zoom_level tap tap_hold tap_tolerance touch_zoom
bounce_at_zoom_limits zoom_animation zoom_animation_threshold fade_animation marker_zoom_animation
center
"""

_LEGEND_SCRIPT = """{% macro script(this, kwargs) %}
var {{ this.get_name() }} = L.control({position: "bottomright"});
{{ this.get_name() }}.onAdd = function () {
    var box = L.DomUtil.create("div", "geosgpl-legend");
    box.innerHTML = {{ this.content|tojson }};
    return box;
};
{{ this.get_name() }}.addTo({{ this._parent.get_name() }});
{% endmacro %}"""

# The legend is plain HTML, so that long text wraps.
_LEGEND_HTML = (
    '<div style="background:#fff;color:#000;padding:6px 10px;width:240px;'
    'font:12px/1.4 sans-serif;overflow-wrap:anywhere">'
    "<b>{title}</b><br>{meaning}"
    '<div style="height:12px;margin-top:4px;background:linear-gradient(90deg,{ramp})"></div>'
    '<div style="display:flex;justify-content:space-between">{ticks}</div>'
    "</div>"
)
_RAMP_COLOURS = 21


def explore(fit: Fit[Any], run: int, options: dict[str, Any]) -> Any:
    """The folium map of a fit. `options` holds both ours and those of `folium.Map`."""
    folium = optional("folium", "plot")
    map_options, our_options = _split_options(folium, options)
    takes = (*OF_MAPS, "m", "tiles", "location", "zoom_start")
    look = PictureOptions.of("explore", our_options, takes, run=run)

    name, theme = _named_theme(fit, look)
    view = theme.view
    assert view is not None
    colours = look.colours(theme.column, theme.values)
    children = [_coloured_layer(folium, theme, colours, name, view)]
    if isinstance(fit.details, WithPairs):
        children += _layers_of_run(folium, fit, look, view)
    if look.legend:
        children.append(_legend(folium, theme, colours))

    web_map = _map(folium, options.get("m"), map_options, _bounds(theme, view))
    # A map's one control must come after all its layers, so any that it has is moved to the end.
    controls = []
    for key, child in list(web_map._children.items()):
        if isinstance(child, folium.LayerControl):
            controls.append(web_map._children.pop(key))
    children += controls or [_control(folium)]
    for child in children:
        child.add_to(web_map)
    return web_map


def _split_options(
    folium: ModuleType, options: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options for `folium.Map`, and the rest apart from the user's own map, `m`."""
    map_names = {*inspect.signature(folium.Map).parameters, *_LEAFLET_OPTIONS.split()}
    map_names.discard("kwargs")
    map_options = {}
    our_options = {}
    for name, value in options.items():
        snake_case = re.sub("[A-Z]", r"_\g<0>", name).lower()  # Leaflet's names are in camel case
        if snake_case in map_names:
            map_options[name] = value
        elif name != "m":
            our_options[name] = value
    return map_options, our_options


def _named_theme(fit: Fit[Any], look: PictureOptions) -> tuple[str, Theme]:
    """The name of the coloured layer, and what it shows."""
    if fit.rows.local is None and isinstance(fit.details, WithPairs):
        return "residuals", themes.of_gathered(fit, look)
    fit.rows.in_memory("A map").require_crs("A web map")
    if isinstance(fit.details, WithField) and look.column in (None, *themes.SURFACE_COLUMNS):
        [theme] = themes.of_surface(fit, look, [look.column or "value"], _MAX_SHAPES)
        return "surface", theme
    theme = themes.of_rows(fit, look, _MAX_SHAPES)
    name = "residuals" if theme.column.startswith("resid") else theme.column
    return name, theme


def _inert(text: object) -> str:
    """Text that stays text in a tooltip, inside a script, inside a template."""
    escaped = html.escape(str(text))
    for character in "{}`\\$":
        escaped = escaped.replace(character, f"&#{ord(character)};")
    return escaped


def _hex(rgba: np.ndarray) -> list[str]:
    channels = np.rint(255 * rgba).astype(int).tolist()
    return [f"#{red:02x}{green:02x}{blue:02x}" for red, green, blue, _ in channels]


def _legend(folium: ModuleType, theme: Theme, colours: Colours) -> Any:
    from jinja2 import Template

    low = colours.low
    high = colours.high
    decimals = max(0, 2 - int(np.floor(np.log10(high - low))))  # three digits of the scale's length
    ticks = [
        ("&le; " if colours.clips_low else "", low),
        ("", (low + high) / 2),
        ("&ge; " if colours.clips_high else "", high),
    ]
    ramp = colours.of(np.linspace(low, high, _RAMP_COLOURS))

    legend = folium.MacroElement()
    legend._template = Template(_LEGEND_SCRIPT)
    legend.content = _LEGEND_HTML.format(
        title=_inert(theme.full_title),
        meaning=_inert(theme.meaning),
        ramp=",".join(_hex(ramp)),
        ticks="".join(f"<span>{sign}{value:,.{decimals}f}</span>" for sign, value in ticks),
    )
    return legend


def _for_browser(layer: gpd.GeoDataFrame, view: View) -> gpd.GeoDataFrame:
    """The layer with short numbers, inert text, and no more detail than a page can carry."""
    shapes = view.in_one_piece(shapely.force_2d(np.asarray(layer.geometry)))
    if shapely.get_num_coordinates(shapes).sum() > _MAX_VERTICES:
        shapes = shapely.simplify(shapes, max(view.size) / _SIMPLIFIED_PARTS)
    shapes = shapely.transform(shapes, lambda xy: xy.round(_COORDINATE_DECIMALS))

    columns: dict[str, list[float] | list[str]] = {}
    for name, column in layer.items():
        if column.dtype.kind == "f":
            columns[name] = [float(f"{value:.5g}") for value in column]
        elif name != "geometry":
            columns[name] = [_inert(value) for value in column]
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=WGS84)


def _tooltip(folium: ModuleType, layer: gpd.GeoDataFrame) -> Any:
    return folium.GeoJsonTooltip([name for name in layer.columns if name != "geometry"])


def _coloured_layer(
    folium: ModuleType, theme: Theme, colours: Colours, name: str, view: View
) -> Any:
    layer = theme.layer
    if "cell" not in layer:  # these are the rows' own shapes, so the tooltip names the row
        labels = [str(label) for label in layer.index]
        layer = layer.reset_index(drop=True).assign(label=labels)
        layer = layer[["label", *theme.layer.columns]]
    layer = _for_browser(layer, view)
    fills = _hex(colours.of(theme.values))
    widths = np.sqrt(shapely.area(np.asarray(layer.geometry)))
    is_outlined = _MAP_PIXELS * widths > _OUTLINED_ABOVE_PIXELS * max(view.size)

    def style(feature: dict[str, Any]) -> dict[str, Any]:
        row = int(feature["id"])
        fill = {"fillColor": fills[row], "fillOpacity": 0.85}
        if is_outlined[row]:
            return fill | {"color": "#555", "weight": 0.4}
        is_line = "Line" in feature["geometry"]["type"]
        return fill | {"color": fills[row], "weight": 3 if is_line else 1}

    return folium.GeoJson(
        layer,
        name=name,
        style_function=style,
        tooltip=_tooltip(folium, layer),
        marker=folium.CircleMarker(radius=4, fill=True),
        smooth_factor=0.3,
    )


def _layers_of_run(
    folium: ModuleType, fit: Fit[Any], look: PictureOptions, view: View
) -> list[Any]:
    """A run's cells and pairs, switched off if they would be specks or hide the rows' shapes."""
    crs = earth_crs(WGS84)
    data = fit.details.data
    frames = {}
    if isinstance(fit.details, WithCells):
        frames["cells"] = layers.cells(fit, look.run, crs=crs).drop(columns="selected")
    frames["pairs"] = layers.pairs(fit, look.run, crs).drop(columns=["run", "cell"])
    if isinstance(fit.details, WithCells):
        size_m = fit.details.cell_size_m
    else:
        size_m = frames["pairs"]["distance_m"].median()
    show = bool(not data.has_shapes and _MAX_CELLS_ACROSS * size_m > view.across_m)

    children = []
    for name, layer in frames.items():
        if data.periods is not None:
            in_period, _ = themes.period_rows(data, look.period)
            period = data.periods.named(data.design.periods[in_period][:1])
            layer = layer[layer["period"].isin(period)]
        if len(layer):
            children.append(_outline_layer(folium, name, layer, view, show))
    return children


def _outline_layer(
    folium: ModuleType, name: str, layer: gpd.GeoDataFrame, view: View, show: bool
) -> Any:
    style = dict(_RUN_STYLES[name])
    if len(layer) > _MAX_OF_A_RUN:
        name = f"{name} ({_MAX_OF_A_RUN:,} of {len(layer):,})"
        layer = layer.sample(_MAX_OF_A_RUN, random_state=0)
    layer = _for_browser(layer, view)
    return folium.GeoJson(
        layer,
        name=name,
        style_function=lambda feature: style,
        tooltip=_tooltip(folium, layer),
        show=show,
    )


def _control(folium: ModuleType) -> Any:
    base: Any = folium.LayerControl

    class Control(base):
        """Its script names every layer, so it is written after those that the user adds later."""

        def render(self, **options: Any) -> None:
            siblings = list(self._parent._children.values())
            for later in siblings[siblings.index(self) + 1 :]:
                later.render(**options)
            super().render(**options)

    return Control(collapsed=False)


def _bounds(theme: Theme, view: View) -> list[float]:
    """The west, south, east and north of what the map opens on."""
    if view.outside:
        bounds = [view.west, view.south, view.east, view.north]
    else:
        bounds = shapely.total_bounds(view.in_one_piece(np.asarray(theme.layer.geometry)))
    return [float(degrees) for degrees in bounds]


def _map(folium: ModuleType, users_map: Any, options: dict[str, Any], bounds: list[float]) -> Any:
    """The user's map or a new one. It opens on the bounds, unless the user has placed it."""
    west, south, east, north = bounds
    if users_map is None:
        web_map = _new_map(folium, options, centre=[(south + north) / 2, (west + east) / 2])
        is_placed = "location" in options or "zoom_start" in options
    else:
        _check_users_map(folium, users_map, options)
        web_map = users_map
        children = web_map._children.values()
        has_bounds = any(isinstance(child, folium.FitBounds) for child in children)
        is_placed = has_bounds or list(web_map.location) != [0, 0]
    if not is_placed:
        web_map.fit_bounds([[south, west], [north, east]], padding_bottom_right=(0, _LEGEND_PIXELS))
    return web_map


def _new_map(folium: ModuleType, options: dict[str, Any], centre: list[float]) -> Any:
    defaults: dict[str, Any] = {"control_scale": True, "location": centre}
    if "zoomSnap" not in options:
        defaults["zoom_snap"] = 0.25  # so that the data can fill the frame
    try:
        return folium.Map(**(defaults | options))
    except ValueError as refusal:
        problem = f"folium cannot make this map: {refusal} Check {listing(options)}."
        raise SGPLError(problem) from refusal


def _check_users_map(folium: ModuleType, users_map: object, options: dict[str, Any]) -> None:
    if not isinstance(users_map, folium.Map):
        raise SGPLError(
            f"m must be a folium.Map, as explore() returns, not a {type(users_map).__name__}."
        )
    if options:
        raise SGPLError(
            f"{min(options)} is for a new map, and m is one already. Give it where m is made."
        )
