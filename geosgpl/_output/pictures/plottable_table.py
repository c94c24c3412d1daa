"""Tables that have a picture of their own."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._types import Axes


class Plotted(pd.DataFrame):
    """A DataFrame whose `plot`, with no column named, draws its own picture."""

    def _draw(self, ax: Axes | None) -> Axes:
        raise NotImplementedError

    @property
    def plot(self) -> Any:
        return _Plot(self)


class _Plot(pd.plotting.PlotAccessor):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if args or set(kwargs) - {"ax"}:
            return super().__call__(*args, **kwargs)
        return self._parent._draw(kwargs.get("ax"))
