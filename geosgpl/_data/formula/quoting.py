"""Backticked names and text literals.

They pass through the parser under stand-ins, so they can hold any characters.
"""

from __future__ import annotations

import ast
import itertools
import keyword
import re
from dataclasses import dataclass
from typing import Any

_STRING = (
    r"""'''(?:\\.|[^\\])*?'''|\"\"\"(?:\\.|[^\\])*?\"\"\"|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
)
_QUOTED = re.compile(
    r"`(?P<name>[^`]*)`"
    rf"|\b(?i:f|fr|rf)(?:{_STRING})"  # an f-string, which stays as it is
    rf"|(?P<literal>(?:(?:\b(?i:r|u|b|rb|br))?(?:{_STRING})\s*)+)",
    re.S,
)


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def unquoted(name: str) -> str:
    """The name that an identifier of `Masked.tree` stands for."""
    return name[1:-1] if name.startswith("`") else name


@dataclass(frozen=True)
class Masked:
    """A formula in which each backticked name and text literal is replaced by a plain word."""

    text: str
    names: dict[str, str]  # by stand-in
    literals: dict[str, Any]

    @classmethod
    def of(cls, formula: str) -> Masked:
        names: dict[str, str] = {}
        literals: dict[str, Any] = {}
        prefix = "quoted"
        while prefix in formula:
            prefix += "_"

        def mask(match: re.Match[str]) -> str:
            stand_in = f"{prefix}{len(names) + len(literals)}_"
            if match["name"] is not None:
                names[stand_in] = match["name"]
            elif match["literal"] is not None:
                literals[stand_in] = ast.literal_eval(f"({match['literal']})")
            else:
                return match[0]
            joined = formula[match.end() : match.end() + 1] in ("(", "[", ".")
            return f" {stand_in}" if joined else f" {stand_in} "

        return cls(_QUOTED.sub(mask, formula), names, literals)

    def bracket_depths(self) -> list[int]:
        """How many brackets are open after each character."""
        return list(itertools.accumulate((c in "([{") - (c in ")]}") for c in self.text))

    def restore(self, text: str, ticks: str = "`") -> str:
        """The text with what its stand-ins stand for."""
        shown = {key: ticks + name + ticks for key, name in self.names.items()}
        shown |= {key: repr(value) for key, value in self.literals.items()}
        return re.sub(r"\w+", lambda word: shown.get(word[0], word[0]), text)

    def tree(self, code: str, ticks: str = "`") -> ast.expr:
        """The syntax tree of some of the masked text.

        Its identifiers keep their backticks, whatever they hold.
        """
        names = self.names
        literals = self.literals

        class Restorer(ast.NodeTransformer):
            def visit_Name(self, node: ast.Name) -> ast.expr:
                if node.id in literals:
                    return ast.Constant(literals[node.id])
                if node.id in names:
                    return ast.Name(ticks + names[node.id] + ticks, node.ctx)
                return node

        return Restorer().visit(ast.parse(code.strip(), mode="eval").body)
