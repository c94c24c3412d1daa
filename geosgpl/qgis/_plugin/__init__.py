"""The Processing plugin.

It loads on Python 3.8 and without geosgpl's dependencies, to say what is lacking.

So it imports geosgpl only to run.
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    from .provider import Plugin

    return Plugin(iface)
