"""What the tables of several fits share: showing themselves, and the formats of a paper."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod

import pandas as pd

from ..._io.write import csv_text
from .tables import Immutable, Report


class Exported(Immutable, ABC):
    """The examples use ``comparison``, which is ``result.compare()``."""

    @abstractmethod
    def _report(self) -> Report: ...

    @abstractmethod
    def _for_csv(self) -> pd.DataFrame: ...

    def __repr__(self) -> str:
        return str(self._report().text())

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """The table and its notes as a piece of HTML, with its own style.

        >>> "<table>" in comparison.to_html()
        True
        """
        return self._report().html()

    def to_markdown(self) -> str:
        """The table and its notes as Markdown.

        >>> comparison.to_markdown().splitlines()[1]
        '|:--|--:|--:|--:|--:|'
        """
        return self._report().markdown()

    def to_latex(self) -> str:
        """The table and its notes as LaTeX that needs no package.

        >>> "tabular" in comparison.to_latex()
        True
        """
        return self._report().latex()

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """`to_frame` at full precision under the printed headings: as a string, or written to `path`.

        >>> comparison.to_csv("comparison.csv")
        """
        return (
            self._for_csv()
            .map(csv_text)
            .rename(index=csv_text, columns=csv_text)
            .to_csv(path, index_label="term")
        )
