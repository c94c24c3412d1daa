"""Backticked names and text literals, which pass through a parser under stand-ins and so can hold anything."""

from __future__ import annotations

import ast
import keyword
import re
from dataclasses import dataclass
from typing import Any

_STRING = (
    r"""'''(?:\\.|[^\\])*?'''|\"\"\"(?:\\.|[^\\])*?\"\"\"|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
)
_QUOTED = re.compile(
    rf"`(?P<name>[^`]*)`|\b(?i:f|fr|rf)(?:{_STRING})|(?P<literal>(?:(?:\b(?i:r|u|b|rb|br))?(?:{_STRING})\s*)+)",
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

        def mask(found: re.Match[str]) -> str:
            stand_in = f"{prefix}{len(names) + len(literals)}_"
            if found["name"] is not None:
                names[stand_in] = found["name"]
            elif found["literal"] is not None:
                literals[stand_in] = ast.literal_eval(f"({found['literal']})")
            else:
                return found[0]
            joined = formula[found.end() : found.end() + 1] in ("(", "[", ".")
            return f" {stand_in}" if joined else f" {stand_in} "

        return cls(_QUOTED.sub(mask, formula), names, literals)

    def restore(self, text: str, ticks: str = "`") -> str:
        """The text with what its stand-ins stand for."""
        shown = {key: ticks + name + ticks for key, name in self.names.items()}
        shown |= {key: repr(value) for key, value in self.literals.items()}
        return re.sub(r"\w+", lambda word: shown.get(word[0], word[0]), text)

    def tree(self, code: str, ticks: str = "`") -> ast.expr:
        """The syntax tree of some of the masked text. Its identifiers keep their backticks, whatever they hold."""
        names, literals = self.names, self.literals

        class Restorer(ast.NodeTransformer):
            def visit_Name(self, node: ast.Name) -> ast.expr:
                if node.id in literals:
                    return ast.Constant(literals[node.id])
                return (
                    ast.Name(ticks + names[node.id] + ticks, node.ctx) if node.id in names else node
                )

        return Restorer().visit(ast.parse(code.strip(), mode="eval").body)
