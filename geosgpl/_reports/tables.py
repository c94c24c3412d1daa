"""One table as text, HTML, Markdown or LaTeX. Whatever came from the user is escaped here."""

from __future__ import annotations

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

WIDTH = 80
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# No colours of its own, so that it takes the page's light or dark theme.
_STYLE = (
    "<style>.geosgpl table{border-collapse:collapse;margin:.6em 0;color:inherit;font-variant-numeric:tabular-nums}"
    ".geosgpl th,.geosgpl td{padding:.2em .8em;text-align:right;white-space:nowrap}"
    ".geosgpl thead th{border-bottom:2px solid #8888}.geosgpl tbody{border-bottom:1px solid #8888}"
    ".geosgpl th:first-child,.geosgpl .facts td{text-align:left;white-space:normal}"
    ".geosgpl tbody th{font-weight:normal}"
    ".geosgpl p{max-width:48em;margin:.3em 0;font-size:.9em}</style>"
)


def number(value: float | None, digits: int = 5) -> str:
    if value is None or math.isnan(value):
        return ""
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e8 else f"{value:.{digits if abs(value) < 1e8 else 4}g}"


def p_value(value: float) -> str:
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def ascii_text(text: str) -> str:
    """Accents are dropped; letters with no ASCII form are written as escapes."""
    letters = (c for c in unicodedata.normalize("NFKD", one_line(text)) if not unicodedata.combining(c))
    return "".join(letters).encode("ascii", "backslashreplace").decode()


def _wrap(text: str, width: int = WIDTH, indent: str = "") -> list[str]:
    return textwrap.wrap(ascii_text(text), width, subsequent_indent=indent, break_on_hyphens=False) or [""]


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", html.escape(one_line(text), quote=False))


def _latex(text: str) -> str:
    return "".join(_LATEX.get(c, c) for c in one_line(text))


@dataclass(frozen=True)
class Table:
    """Rows of ready-made cells in groups, the first cell a label. Without a header it is a list of facts."""

    header: Sequence[str]
    groups: Sequence[Sequence[Sequence[str]]]

    @property
    def rows(self) -> list[Sequence[str]]:
        return [row for group in self.groups for row in group]

    def text(self) -> list[str]:
        if not self.header:
            width = max(len(label) for label, _ in self.rows) + 2
            wrapped = ((label, _wrap(value, WIDTH - width)) for label, value in self.rows)
            return [
                ("" if i else label).ljust(width) + line for label, lines in wrapped for i, line in enumerate(lines)
            ]
        heads = [textwrap.wrap(head, 11) or [""] for head in self.header[1:]]
        widths = [max(*map(len, head), *(len(row[j]) for row in self.rows)) + 2 for j, head in enumerate(heads, 1)]
        room = max(WIDTH - sum(widths), 4)

        def lines(label: str, cells: Sequence[str]) -> list[str]:
            values = "".join(cell.rjust(width) for cell, width in zip(cells, widths))
            names = [ascii_text(label)] if len(ascii_text(label)) <= room else [*_wrap(label), ""]
            return [*names[:-1], (names[-1].ljust(room) + values).rstrip()]

        depth = max(map(len, heads))
        out = [line for row in zip(*([""] * (depth - len(h)) + h for h in heads)) for line in lines("", row)]
        if self.header[0]:  # a name for the table, beside its last line of headings
            out[-1] = self.header[0] + out[-1][len(self.header[0]) :]
        for group in self.groups:
            out += ["-" * WIDTH, *(line for row in group for line in lines(row[0], row[1:]))]
        return out

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            label, *rest = map(html.escape, cells)
            return f"<tr><th>{label}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"

        start = f"<table><thead>{row(self.header, 'th')}</thead>" if self.header else '<table class="facts">'
        return start + "".join(f"<tbody>{''.join(row(r, 'td') for r in g)}</tbody>" for g in self.groups) + "</table>"

    def markdown(self) -> str:
        lines = ["| " + " | ".join(map(_markdown, row)) + " |" for row in (self.header, *self.rows)]
        return "\n".join([lines[0], "|:--|" + "--:|" * (len(self.header) - 1), *lines[1:]])

    def latex(self) -> str:
        lines = [r"\begin{tabular}{l" + "r" * (len(self.header) - 1) + "}", r"\hline"]
        for group in ([self.header], *self.groups):
            lines += [*(" & ".join(map(_latex, row)) + r" \\" for row in group), r"\hline"]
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

    def reworded(self, change: Callable[[str], str]) -> Report:
        """The report with its notes and the values of its facts changed."""
        tables = [
            table if table.header else Table([], [[(label, change(value)) for label, value in table.rows]])
            for table in self.tables
        ]
        return Report(self.title, tables, list(map(change, self.notes)))

    def text(self) -> Text:
        lines = [*_wrap(self.title, indent="  "), "=" * WIDTH]
        for table in self.tables:
            lines += [*table.text(), "=" * WIDTH]
        text = Text("\n".join(lines + [line for note in self.notes for line in _wrap("* " + note, indent="  ")]))
        # The last two classes keep MathJax off dollar signs in names.
        text.html = (
            f'<div class="geosgpl tex2jax_ignore mathjax_ignore">{_STYLE}<strong>{html.escape(self.title)}</strong>'
            + "".join(table.html() for table in self.tables)
            + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
            + "</div>"
        )
        return text

    def markdown(self) -> str:
        notes = "\n".join("- " + _markdown(note) for note in self.notes)
        return "\n\n".join([*(table.markdown() for table in self.tables), notes]).rstrip() + "\n"

    def latex(self) -> str:
        notes = (r"{\footnotesize " + _latex(note) + "}" for note in self.notes)
        return "\n\n".join([*(table.latex() for table in self.tables), *notes]) + "\n"
