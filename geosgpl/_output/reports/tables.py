"""Tables as text, HTML, Markdown or LaTeX, with their numbers lined up at the decimal point."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from . import escaping
from .escaping import ascii_text

# Widths in text, in characters: of a report, of the least space for the rows' labels, of a line
# of a column's heading, and of the gap between columns.
WIDTH = 80
_MIN_LABEL_WIDTH = 12
_HEADING_WIDTH = 11
_GAP = 2

# The widths of the narrow characters of a number in a proportional font, as shares of a digit's.
_NARROW_CHARACTERS = {".": 0.5, ")": 0.6, "*": 0.75, "-": 0.6}

# A formatted number, such as "(1,234.5)" or "1.2e-05**". Its tail follows the whole part.
_NUMBER = re.compile(r"[(<]?-?[\d,]+(?P<tail>(\.\d+)?(e(?P<power>[-+]\d+))?\)?(?P<stars>\**))")

# The name of a category's coefficient, such as "C(grade)[T.7]".
_LEVEL = re.compile(r"(?P<factor>[^\[]+)(?P<level>\[.*)")

# The style sets no colours of text or background, so it takes the page's light or dark theme.
_STYLE = (
    "<style>"
    ".geosgpl table{border-collapse:collapse;margin:.6em 0;color:inherit;"
    "font-variant-numeric:tabular-nums}"
    ".geosgpl th,.geosgpl td{padding:.2em .8em;text-align:right;white-space:nowrap}"
    ".geosgpl thead th{border-bottom:2px solid #8888}"
    ".geosgpl tbody{border-bottom:1px solid #8888}"
    ".geosgpl th:first-child,.geosgpl .facts td{text-align:left;white-space:normal}"
    ".geosgpl tbody th{font-weight:normal}"
    ".geosgpl .facts th{white-space:nowrap;vertical-align:top}"
    ".geosgpl p{max-width:48em;margin:.3em 0;font-size:.9em}"
    "</style>"
)


def _wrap(text: str, width: int = WIDTH, indent: str = "") -> list[str]:
    lines = textwrap.wrap(ascii_text(text), width, subsequent_indent=indent, break_on_hyphens=False)
    return lines or [""]


def _padding(cells: Sequence[str], width_of: Callable[[str], float]) -> list[float]:
    """What each cell of a column lacks on its right for the decimal points to line up."""
    tail_widths = {}
    for row, cell in enumerate(cells):
        match = _NUMBER.fullmatch(cell)
        if match:
            tail_widths[row] = width_of(match["tail"])
    widest = max(tail_widths.values(), default=0)
    return [widest - tail_widths.get(row, widest) for row in range(len(cells))]


def _lined_up(cells: Sequence[str]) -> list[str]:
    """A column of text with the spaces that line up its decimal points."""
    return [cell + " " * int(spaces) for cell, spaces in zip(cells, _padding(cells, len))]


def _width_in_digits(text: str) -> float:
    """About how wide a piece of a number is in a proportional font."""
    return sum(_NARROW_CHARACTERS.get(character, 1) for character in text)


def _html_row(label: str, cells: Sequence[str], paddings: Sequence[float]) -> str:
    row = f"<tr><th>{html.escape(label)}</th>"
    for cell, padding in zip(cells, paddings):
        style = f' style="padding-right:calc(.8em + {padding:.3g}ch)"' if padding else ""
        row += f"<td{style}>{html.escape(cell)}</td>"
    return row + "</tr>"


def _markdown_row(row: Sequence[str]) -> str:
    return "| " + " | ".join(map(escaping.markdown, row)) + " |"


def _latex_row(row: Sequence[str], format_cell: Callable[[str], str]) -> str:
    label, *cells = row
    return " & ".join([escaping.latex(label), *map(format_cell, cells)]) + r" \\"


def _latex_cell(cell: str) -> str:
    """A cell, in mathematics if it is a number with a sign, a power or stars."""
    match = _NUMBER.fullmatch(cell)
    if not match:
        return escaping.latex(cell)
    power = match["power"]
    stars = match["stars"]
    if not (stars or power or "-" in cell or "<" in cell):
        return cell
    text = cell.rstrip("*").replace(",", "{,}")
    if power:
        text = text.replace("e" + power, rf"\times 10^{{{int(power)}}}")
    if stars:
        text += "{}^{" + stars + "}"
    return f"${text}$"


def _fitted_labels(labels: list[str], width: int) -> list[tuple[list[str], str]]:
    """For each row, any lines to print above it, and its label.

    If a level's label is wider than `width`, its factor is printed once, with the levels under it.
    """
    matches = [_LEVEL.fullmatch(label) for label in labels]
    long_factors = {match["factor"] for match in matches if match and len(match.string) > width}
    fitted = []
    previous_factor = None
    for label, match in zip(labels, matches):
        factor = match["factor"] if match else None
        if match and factor in long_factors:
            above = [] if factor == previous_factor else _wrap(match["factor"])
            fitted.append((above, "  " + match["level"]))
        else:
            fitted.append(([], label))
        if label:  # a row of standard errors has none, and does not end the factor
            previous_factor = factor
    return fitted


def _written_over(line: str, label: str) -> str:
    """The line with the label in place of its first characters."""
    return label + line[len(label) :]


@dataclass(frozen=True)
class Table:
    """Groups of rows of formatted cells. The first cell of a row is its label.

    A table with no header is a list of facts, each of which is a label and a text.
    """

    header: Sequence[str]
    groups: Sequence[Sequence[Sequence[str]]]

    @property
    def rows(self) -> list[Sequence[str]]:
        return [row for group in self.groups for row in group]

    @property
    def lines_up(self) -> bool:
        """Whether text has the space for every column to line up its decimal points."""
        return self._text_columns(math.inf) == self._text_columns(WIDTH - _MIN_LABEL_WIDTH)

    def natural_width(self) -> int:
        """The width in text at which nothing is squeezed, apart from very long labels."""
        label_width = max(len(ascii_text(row[0])) for row in self.rows)
        column_widths = [len(column[0]) for column in self._text_columns(math.inf)]
        return min(label_width, WIDTH // 2) + sum(column_widths)

    def _heading_lines(self) -> list[list[str]]:
        """Each column's heading, wrapped, and with blank lines on top to make them equally tall."""
        headings = [
            textwrap.wrap(ascii_text(heading), _HEADING_WIDTH, break_long_words=False) or [""]
            for heading in self.header[1:]
        ]
        height = max(map(len, headings))
        return [[""] * (height - len(lines)) + lines for lines in headings]

    def _text_columns(self, max_width: float) -> list[list[str]]:
        """Each column after the labels: its heading's lines and its cells, all of one width.

        Lining up the decimal points takes space. So it is given up, from the last column on, until
        the columns together are no wider than `max_width`.
        """
        headings = self._heading_lines()
        plain = [[ascii_text(row[j]) for row in self.rows] for j in range(1, len(self.header))]
        lined_up = [_lined_up(cells) for cells in plain]
        for n_lined_up in range(len(plain), -1, -1):
            bodies = lined_up[:n_lined_up] + plain[n_lined_up:]
            columns = [heading + body for heading, body in zip(headings, bodies)]
            widths = [max(map(len, column)) + _GAP for column in columns]
            if sum(widths) <= max_width:
                break
        return [[cell.rjust(width) for cell in column] for column, width in zip(columns, widths)]

    def _facts_as_text(self) -> list[str]:
        label_width = max(len(label) for label, _ in self.rows) + _GAP
        lines = []
        for label, text in self.rows:
            first, *rest = _wrap(text, WIDTH - label_width)
            lines.append(label.ljust(label_width) + first)
            lines += [" " * label_width + line for line in rest]
        return lines

    def text(self, width: int = WIDTH) -> list[str]:
        """The lines of the table in ASCII."""
        if not self.header:
            return self._facts_as_text()

        # First every line is laid out with a blank in place of its label.
        columns = self._text_columns(width - _MIN_LABEL_WIDTH)
        label_width = max(width - sum(len(column[0]) for column in columns), 0)
        unlabelled = [(" " * label_width + "".join(cells)).rstrip() for cells in zip(*columns)]
        heading_height = len(unlabelled) - len(self.rows)

        lines = unlabelled[:heading_height]
        lines[-1] = _written_over(lines[-1], self.header[0])  # which names the table
        body = iter(unlabelled[heading_height:])
        for group in self.groups:
            lines.append("-" * width)
            labels = [ascii_text(row[0]) for row in group]
            for above, label in _fitted_labels(labels, label_width):
                lines += above
                line = next(body)
                runs_into_numbers = line[: len(label) + _GAP].strip()
                if runs_into_numbers:
                    lines += [*_wrap(label, indent="  "), line]
                else:
                    lines.append(_written_over(line, label))
        return lines

    def html(self) -> str:
        _, *columns = zip(*self.rows)
        if self.header:
            headings = "".join(f"<th>{html.escape(heading)}</th>" for heading in self.header)
            text = f"<table><thead><tr>{headings}</tr></thead>"
            paddings = [_padding(cells, _width_in_digits) for cells in columns]
        else:
            text = '<table class="facts">'
            paddings = [[0] * len(cells) for cells in columns]

        paddings_by_row = zip(*paddings)
        for group in self.groups:
            rows = [_html_row(label, cells, next(paddings_by_row)) for label, *cells in group]
            text += f"<tbody>{''.join(rows)}</tbody>"
        return text + "</table>"

    def markdown(self) -> str:
        alignments = "|:--|" + "--:|" * (len(self.header) - 1)
        return "\n".join([_markdown_row(self.header), alignments, *map(_markdown_row, self.rows)])

    def latex(self) -> str:
        alignments = "l" + "c" * (len(self.header) - 1)
        lines = [r"\begin{tabular}{" + alignments + "}", r"\hline"]
        lines += [_latex_row(self.header, escaping.latex), r"\hline"]
        for group in self.groups:
            lines += [_latex_row(row, _latex_cell) for row in group]
            lines.append(r"\hline")
        lines.append(r"\end{tabular}")
        return "\n".join(lines)


class Immutable:
    """Refuses changes to its attributes. A subclass sets its own through ``vars(self)``."""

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
    """Tables with a title and notes. Notes and facts that are a `Message` keep their parts."""

    title: str
    tables: Sequence[Table]
    notes: Sequence[str] = field(default_factory=list)
    for_print: bool = False  # whether it is as wide as its tables, with no bullets on its notes

    def reworded(self, reword: Callable[[str], str]) -> Report:
        """The report with its notes, and the texts of its facts, in the words of an interface."""
        tables = []
        for table in self.tables:
            if table.header:
                tables.append(table)
            else:
                facts = [(label, reword(text)) for label, text in table.rows]
                tables.append(Table([], [facts]))
        return replace(self, tables=tables, notes=[reword(note) for note in self.notes])

    def text(self) -> Text:
        width = WIDTH
        if self.for_print:
            width = max(table.natural_width() for table in self.tables)
        rule = "=" * width

        lines = _wrap(self.title, indent="  ") if self.title else []
        lines.append(rule)
        for table in self.tables:
            lines += [*table.text(width), rule]
        for note in self.notes:
            if self.for_print:
                lines += _wrap(note, max(width, WIDTH))
            else:
                lines += _wrap("* " + note, indent="  ")

        text = Text("\n".join(lines))
        text.html = self.html()
        return text

    def html(self) -> str:
        # The last two classes keep MathJax away from dollar signs in names.
        pieces = ['<div class="geosgpl tex2jax_ignore mathjax_ignore">', _STYLE]
        if self.title:
            pieces.append(f"<strong>{html.escape(self.title)}</strong>")
        pieces += [table.html() for table in self.tables]
        pieces += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        pieces.append("</div>")
        return "".join(pieces)

    def markdown(self) -> str:
        bullet = "" if self.for_print else "- "
        notes = "\n".join(bullet + escaping.markdown(note) for note in self.notes)
        tables = [table.markdown() for table in self.tables]
        return "\n\n".join([*tables, notes]).rstrip() + "\n"

    def latex(self) -> str:
        paragraphs = [r"\noindent" + table.latex() for table in self.tables]
        for note in self.notes:
            text = escaping.latex(note)
            paragraphs.append(r"\smallskip{\noindent\footnotesize " + text + r"\par}")
        return "\n\n".join(paragraphs) + "\n"
