"""One table as text, HTML, Markdown or LaTeX, with its numbers lined up at their decimal points."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from . import escaping
from .escaping import ascii_text

WIDTH = 80
_LEAST_ROOM = 12  # for labels
_NUMBER = re.compile(r"[(<]?-?[\d,]+(?P<tail>(\.\d+)?(e(?P<power>[-+]\d+))?\)?(?P<stars>\**))")
_LEVEL = re.compile(r"([^\[]+)(\[.*)")
# No colours of its own, so that it takes the page's light or dark theme.
_STYLE = (
    "<style>.geosgpl table{border-collapse:collapse;margin:.6em 0;color:inherit;font-variant-numeric:tabular-nums}"
    ".geosgpl th,.geosgpl td{padding:.2em .8em;text-align:right;white-space:nowrap}"
    ".geosgpl thead th{border-bottom:2px solid #8888}.geosgpl tbody{border-bottom:1px solid #8888}"
    ".geosgpl th:first-child,.geosgpl .facts td{text-align:left;white-space:normal}"
    ".geosgpl tbody th{font-weight:normal}.geosgpl .facts th{white-space:nowrap;vertical-align:top}"
    ".geosgpl p{max-width:48em;margin:.3em 0;font-size:.9em}</style>"
)


def _wrap(text: str, width: int = WIDTH, indent: str = "") -> list[str]:
    return textwrap.wrap(
        ascii_text(text), width, subsequent_indent=indent, break_on_hyphens=False
    ) or [""]


def _padding(cells: Sequence[str], width: Callable[[str], float]) -> list[float]:
    """What each cell of a column lacks on its right for the decimal points to line up."""
    tails = [width(found["tail"]) if (found := _NUMBER.fullmatch(cell)) else None for cell in cells]
    longest = max((tail for tail in tails if tail is not None), default=0)
    return [0 if tail is None else longest - tail for tail in tails]


def _in_digits(text: str) -> float:
    """About how wide text is in a proportional font."""
    return sum({".": 0.5, ")": 0.6, "*": 0.75, "-": 0.6}.get(c, 1) for c in text)


def _latex_cell(cell: str) -> str:
    if not (found := _NUMBER.fullmatch(cell)):
        return escaping.latex(cell)
    text = cell.rstrip("*").replace(",", "{,}")
    if found["power"]:
        text = text.replace("e" + found["power"], rf"\times 10^{{{int(found['power'])}}}")
    stars = f"{{}}^{{{found['stars']}}}" if found["stars"] else ""
    return f"${text}{stars}$" if stars or found["power"] or "-" in text or "<" in text else cell


def _fitted_labels(labels: list[str], room: int) -> list[list[str]]:
    """Each label after any lines above it. Levels too long for the room go under their factor."""
    levels = [_LEVEL.fullmatch(label) for label in labels]
    too_long = {level[1] for level in levels if level and len(level[0]) > room}
    found, last = [], None
    for label, level in zip(labels, levels):
        above = []
        if level and level[1] in too_long:
            above, label = [] if level[1] == last else _wrap(level[1]), "  " + level[2]
        last = level[1] if level else last if not label else None
        found.append([*above, label])
    return found


@dataclass(frozen=True)
class Table:
    """Rows of ready-made cells in groups, the first cell a label. Without a header it is a list of facts."""

    header: Sequence[str]
    groups: Sequence[Sequence[Sequence[str]]]

    @property
    def rows(self) -> list[Sequence[str]]:
        return [row for group in self.groups for row in group]

    def _facts(self) -> list[str]:
        width = max(len(label) for label, _ in self.rows) + 2
        wrapped = ((label, _wrap(value, WIDTH - width)) for label, value in self.rows)
        return [
            ("" if i else label).ljust(width) + line
            for label, lines in wrapped
            for i, line in enumerate(lines)
        ]

    def _columns(self, most: float) -> list[list[str]]:
        """Each with its heading, in cells of one width. The last do not line up if all would be wider than `most`."""
        heads = [
            textwrap.wrap(ascii_text(head), 11, break_long_words=False) or [""]
            for head in self.header[1:]
        ]
        heads = [[""] * (max(map(len, heads)) - len(head)) + head for head in heads]
        plain = [[ascii_text(row[j]) for row in self.rows] for j in range(1, len(self.header))]
        lined = [
            [cell + " " * int(pad) for cell, pad in zip(cells, _padding(cells, len))]
            for cells in plain
        ]
        for count in range(len(plain), -1, -1):
            columns = [head + cells for head, cells in zip(heads, lined[:count] + plain[count:])]
            widths = [max(map(len, column)) + 2 for column in columns]
            if sum(widths) <= most:
                break
        return [[cell.rjust(width) for cell in column] for column, width in zip(columns, widths)]

    @property
    def lines_up(self) -> bool:
        """Whether there is room in text for every column to do so."""
        return self._columns(math.inf) == self._columns(WIDTH - _LEAST_ROOM)

    def natural_width(self) -> int:
        labels = max(len(ascii_text(row[0])) for row in self.rows)
        return min(labels, WIDTH // 2) + sum(len(column[0]) for column in self._columns(math.inf))

    def text(self, width: int = WIDTH) -> list[str]:
        if not self.header:
            return self._facts()
        values = ["".join(cells) for cells in zip(*self._columns(width - _LEAST_ROOM))]
        room, depth = max(width - len(values[0]), 0), len(values) - len(self.rows)
        out = [(" " * room + line).rstrip() for line in values[:depth]]
        out[-1] = (
            self.header[0] + out[-1][len(self.header[0]) :]
        )  # a name for the table, beside its headings
        remaining = iter(values[depth:])
        for group in self.groups:
            out.append("-" * width)
            for *above, label in _fitted_labels([ascii_text(row[0]) for row in group], room):
                line = (" " * room + next(remaining)).rstrip()
                if line[: len(label) + 2].strip():  # the label would run into the numbers
                    above, label = [*above, *_wrap(label, indent="  ")], ""
                out += [*above, label + line[len(label) :]]
        return out

    def html(self) -> str:
        columns = list(zip(*self.rows))[1:]
        pads = iter(
            zip(
                *(
                    _padding(cells, _in_digits) if self.header else [0] * len(cells)
                    for cells in columns
                )
            )
        )

        def cell(text: str, pad: float) -> str:
            style = f' style="padding-right:calc(.8em + {pad:.3g}ch)"' if pad else ""
            return f"<td{style}>{html.escape(text)}</td>"

        def row(cells: Sequence[str]) -> str:
            return f"<tr><th>{html.escape(cells[0])}</th>{''.join(map(cell, cells[1:], next(pads)))}</tr>"

        heads = "".join(f"<th>{html.escape(head)}</th>" for head in self.header)
        start = (
            f"<table><thead><tr>{heads}</tr></thead>" if self.header else '<table class="facts">'
        )
        return (
            start
            + "".join(f"<tbody>{''.join(map(row, group))}</tbody>" for group in self.groups)
            + "</table>"
        )

    def markdown(self) -> str:
        lines = [
            "| " + " | ".join(map(escaping.markdown, row)) + " |"
            for row in (self.header, *self.rows)
        ]
        return "\n".join([lines[0], "|:--|" + "--:|" * (len(self.header) - 1), *lines[1:]])

    def latex(self) -> str:
        def line(row: Sequence[str], cell: Callable[[str], str]) -> str:
            return " & ".join([escaping.latex(row[0]), *map(cell, row[1:])]) + r" \\"

        lines = [r"\begin{tabular}{l" + "c" * (len(self.header) - 1) + "}", r"\hline"]
        lines += [line(self.header, escaping.latex), r"\hline"]
        for group in self.groups:
            lines += [*(line(row, _latex_cell) for row in group), r"\hline"]
        return "\n".join([*lines, r"\end{tabular}"])


class Immutable:
    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"This {type(self).__name__} cannot be changed.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


class Text(str):
    """A string that shows itself unquoted at the prompt, and as a table in a notebook."""

    html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


@dataclass(frozen=True)
class Report:
    title: str
    tables: Sequence[Table]
    notes: Sequence[str] = field(default_factory=list)
    for_print: bool = False  # as wide as its tables, and with its notes as plain lines

    def reworded(self, change: Callable[[str], str]) -> Report:
        """The report with its notes and the values of its facts changed."""
        tables = [
            table
            if table.header
            else Table([], [[(label, change(value)) for label, value in table.rows]])
            for table in self.tables
        ]
        return replace(self, tables=tables, notes=list(map(change, self.notes)))

    def text(self) -> Text:
        width = max(table.natural_width() for table in self.tables) if self.for_print else WIDTH
        lines = [*(_wrap(self.title, indent="  ") if self.title else []), "=" * width]
        for table in self.tables:
            lines += [*table.text(width), "=" * width]
        for note in self.notes:
            lines += (
                _wrap(note, max(width, WIDTH))
                if self.for_print
                else _wrap("* " + note, indent="  ")
            )
        text = Text("\n".join(lines))
        text.html = self.html()
        return text

    def html(self) -> str:
        # The last two classes keep MathJax off dollar signs in names.
        return (
            f'<div class="geosgpl tex2jax_ignore mathjax_ignore">{_STYLE}'
            + (f"<strong>{html.escape(self.title)}</strong>" if self.title else "")
            + "".join(table.html() for table in self.tables)
            + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
            + "</div>"
        )

    def markdown(self) -> str:
        notes = "\n".join(
            ("" if self.for_print else "- ") + escaping.markdown(note) for note in self.notes
        )
        return "\n\n".join([*(table.markdown() for table in self.tables), notes]).rstrip() + "\n"

    def latex(self) -> str:
        notes = (
            r"\smallskip{\noindent\footnotesize " + escaping.latex(note) + r"\par}"
            for note in self.notes
        )
        return (
            "\n\n".join([*(r"\noindent" + table.latex() for table in self.tables), *notes]) + "\n"
        )
