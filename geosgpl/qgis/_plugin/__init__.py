"""The Processing plugin. It loads without geosgpl's dependencies, so it imports geosgpl only to run."""

from typing import Any


def classFactory(iface: Any) -> Any:
    from .provider import Plugin

    return Plugin(iface)
