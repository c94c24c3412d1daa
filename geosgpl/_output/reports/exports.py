"""What the tables of several fits share: showing themselves, and the formats of a paper."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod

import pandas as pd

from ..._io import guard, paths
from ..._io.write import csv_text
from .tables import Immutable, Report


class Exported(Immutable, ABC):
    """A table that prints itself, and exports itself in several formats.

    In the examples, ``comparison`` is ``result.compare()``.
    """

    _inputs: list[str]  # the files that the fits were read from

    @abstractmethod
    def _report(self) -> Report:
        """The table as it is printed."""

    @abstractmethod
    def _for_csv(self) -> pd.DataFrame:
        """The table's numbers, unrounded."""

    def __repr__(self) -> str:
        return str(self._report().text())

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """Export the table and its notes as HTML.

        Returns
        -------
        str
            A ``div`` element with its own style, which takes the colours of the page around it.

        Examples
        --------
        >>> "<table>" in comparison.to_html()
        True
        """
        return self._report().html()

    def to_markdown(self) -> str:
        """Export the table and its notes as Markdown.

        Returns
        -------
        str
            A pipe table, followed by the notes.

        Examples
        --------
        >>> comparison.to_markdown().splitlines()[1]
        '|:--|--:|--:|--:|--:|'
        """
        return self._report().markdown()

    def to_latex(self) -> str:
        """Export the table and its notes as LaTeX.

        Returns
        -------
        str
            A ``tabular`` environment, followed by the notes. It needs no LaTeX package.

        Examples
        --------
        >>> "tabular" in comparison.to_latex()
        True
        """
        return self._report().latex()

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Export the numbers of `to_frame` as CSV, unrounded and under the printed headings.

        Parameters
        ----------
        path : str or path-like, optional
            The file to write. By default the text is returned. A file that a fit was read from is
            refused.

        Returns
        -------
        str or None
            The text, or None if it was written to `path`.

        Examples
        --------
        >>> comparison.to_csv("comparison.csv")
        """
        if isinstance(path, str | os.PathLike):
            file = paths.literal(path)
            guard.require_no_input(file, [file], self._inputs)
        # csv_text keeps a spreadsheet from reading the user's text as a formula.
        table = self._for_csv().map(csv_text)
        table = table.rename(index=csv_text, columns=csv_text)
        return table.to_csv(path, index_label="term")
