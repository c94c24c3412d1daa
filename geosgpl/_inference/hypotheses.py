"""From a hypothesis in words, such as "a = 0, b = c", to the restrictions R b = r."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from .._checks import MAX_FORMULA_LENGTH
from .._errors import SGPLError, suggest

_FORM = "Write it as in 'a = 0, b = 2 * c', or name a term."


def _pattern(name: str) -> str:
    """A name however it is spaced, with or without backticks, and never as part of a longer word or a number."""
    body = r"[\s`]*".join(map(re.escape, re.findall(r"\w+|[^\w\s`]", name)))
    return rf"(?<![\w.])`?{body}`?(?![\w.\[(:])"


def _with_stand_ins(text: str, names: Sequence[str]) -> str:
    """The text with `_3` in the place of the fourth name."""
    order = sorted(range(len(names)), key=lambda at: -len(names[at]))
    either = re.compile("|".join(f"({_pattern(names[at])})" for at in order))

    def stand_in(found: re.Match[str]) -> str:
        written = found[0].strip("`")
        return (
            f" _{names.index(written) if written in names else order[(found.lastindex or 1) - 1]} "
        )

    rest = either.sub(" ", text)
    if unknown := re.search(r"(?<![\w.])[^\W\d][\w.]*(\([^)]*\))?(\[[^\]]*\])?", rest):
        raise SGPLError(
            f"The fit has no coefficient or term {unknown[0]!r}. {suggest(unknown[0], names)}"
        )
    return either.sub(stand_in, text)


def _linear(node: ast.expr, columns: Mapping[str, list[int]], count: int) -> np.ndarray:
    """The multiple of each of `count` estimates in a sum, and then its constant."""
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return np.append(np.zeros(count), float(node.value))
    if isinstance(node, ast.Name):
        name, own = list(columns.items())[int(node.id[1:])]
        if len(own) > 1:
            raise SGPLError(
                f"{name!r} has {len(own)} coefficients. Name it alone to test all, or name one of them."
            )
        return np.eye(1, count + 1, own[0])[0]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return _linear(node.operand, columns, count) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp):
        left, right = (_linear(side, columns, count) for side in (node.left, node.right))
        if isinstance(node.op, ast.Add | ast.Sub):
            return left + right if isinstance(node.op, ast.Add) else left - right
        if isinstance(node.op, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
            return left * right[-1] if left[:-1].any() else right * left[-1]
        if isinstance(node.op, ast.Div) and right[-1] and not right[:-1].any():
            return left / right[-1]
    raise SGPLError(f"A hypothesis must be linear: sums of coefficients times numbers. {_FORM}")


def _rows(equation: str, columns: Mapping[str, list[int]], count: int) -> list[np.ndarray]:
    """What one equation sets to zero. With no equals sign, that is its one side."""
    if inner := re.fullmatch(r"\s*\(([^()]*=[^()]*)\)\s*", equation):  # as statsmodels writes them
        equation = inner[1]
    sides = [ast.parse(side.strip(), mode="eval").body for side in re.split("==?", equation)]
    sides += [ast.Constant(0)] * (2 - len(sides))
    if len(sides) == 2 and isinstance(sides[0], ast.Name) and isinstance(sides[1], ast.Constant):
        value, own = _linear(sides[1], columns, count), list(columns.values())[int(sides[0].id[1:])]
        return [np.eye(1, count + 1, column)[0] - value for column in own]
    sums = [_linear(side, columns, count) for side in sides]
    return [left - right for left, right in zip(sums, sums[1:])]


def restrictions(
    hypothesis: Any, columns: Mapping[str, list[int]], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """R, of full row rank, and r. `columns` has the positions, among `count` estimates, that each name stands for."""
    parts: Sequence[Any] = list(hypothesis) if is_list_like(hypothesis) else [hypothesis]
    if not (parts and all(isinstance(part, str) for part in parts)):
        raise SGPLError(f"The hypothesis must be text, or a list of texts. {_FORM}")
    if len(text := ", ".join(parts)) > MAX_FORMULA_LENGTH:
        raise SGPLError(
            f"The hypothesis is over the limit of {MAX_FORMULA_LENGTH:,} characters. Name whole terms."
        )
    try:
        equations = _with_stand_ins(text, list(columns)).replace("\n", " ").split(",")
        rows = np.array([row for equation in equations for row in _rows(equation, columns, count)])
    except (SyntaxError, RecursionError, OverflowError) as error:
        raise SGPLError(f"The hypothesis {text!r} cannot be read. {_FORM}") from error
    if not (np.isfinite(rows).all() and rows[:, :-1].any(axis=1).all()):
        raise SGPLError(
            f"Each part of {text!r} must restrict a coefficient, by finite numbers. {_FORM}"
        )
    rows /= np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
    kept = list(range(len(rows)))
    if np.linalg.matrix_rank(rows[:, :-1]) < len(rows):  # as in "a = b, b = c, a = c"
        ranks = [np.linalg.matrix_rank(rows[: at + 1, :-1]) for at in kept]
        kept = np.flatnonzero(np.diff(ranks, prepend=0)).tolist()
        solution = np.linalg.lstsq(rows[kept, :-1], rows[kept, -1], rcond=None)[0]
        if not np.allclose(
            rows[:, :-1] @ solution, rows[:, -1], rtol=1e-9, atol=1e-12 * np.abs(rows[:, -1]).max()
        ):
            raise SGPLError(f"The parts of {text!r} contradict each other. Leave one out.")
    return rows[kept, :-1], -rows[kept, -1]
