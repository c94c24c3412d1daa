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
# A word, with any call and any subscript after it, as in C(grade)[T.7].
_ANY_NAME = re.compile(r"(?<![\w.])[^\W\d][\w.]*(\([^)]*\))?(\[[^\]]*\])?")
# An equation in parentheses, as statsmodels writes them.
_IN_PARENTHESES = re.compile(r"\s*\(([^()]*=[^()]*)\)\s*")
# Repeated restrictions agree if their constants differ by no more than rounding.
_RELATIVE_ROUNDING = 1e-9
_ROUNDING_OF_LARGEST = 1e-12
# A row of R, scaled to a largest entry of one, follows from others if they leave less than this.
_DEPENDENT_LENGTH = 1e-12

Positions = Mapping[str, list[int]]  # the estimates that each name stands for


def restrictions(
    hypothesis: Any, positions: Positions, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """R, of full row rank, and r, for `count` estimates."""
    text = _as_text(hypothesis)
    constants: dict[bytes, list[float]] = {}  # all that each different row of R is set to
    try:
        equations = _with_stand_ins(text, list(positions)).replace("\n", " ").split(",")
        # A term stands for many rows, so a repeat is passed over before they are made.
        for equation in dict.fromkeys(equation.strip() for equation in equations):
            for row in _set_to_zero(equation, positions, count):
                multiples, constant = _scaled(row, text)
                constants.setdefault(multiples.tobytes(), []).append(constant)
    except (SyntaxError, RecursionError, OverflowError) as error:
        raise SGPLError(f"The hypothesis {text!r} cannot be read. {_FORM}") from error

    R = np.array([np.frombuffer(multiples) for multiples in constants])
    r = np.array([of_row[0] for of_row in constants.values()])
    kept = _independent_rows(R)
    if len(kept) < sum(map(len, constants.values())):
        b = np.linalg.lstsq(R[kept], r[kept], rcond=None)[0]
        _require_agreement(R @ b, list(constants.values()), text)
    return R[kept], r[kept]


def _scaled(row: np.ndarray, text: str) -> tuple[np.ndarray, float]:
    """A sum that is set to zero, as a row of R whose largest entry has size one, and its r."""
    size = np.abs(row[:-1]).max()
    if not (np.isfinite(row).all() and size):
        raise SGPLError(
            f"Each part of {text!r} must restrict a coefficient, by finite numbers. {_FORM}"
        )
    return row[:-1] / size, -row[-1] / size


def _as_text(hypothesis: Any) -> str:
    parts = list(hypothesis) if is_list_like(hypothesis) else [hypothesis]
    if not (parts and all(isinstance(part, str) for part in parts)):
        raise SGPLError(f"The hypothesis must be text, or a list of texts. {_FORM}")
    text = ", ".join(parts)
    if len(text) > MAX_FORMULA_LENGTH:
        raise SGPLError(
            f"The hypothesis is over the limit of {MAX_FORMULA_LENGTH:,} characters. Name whole "
            "terms."
        )
    return text


def _independent_rows(R: np.ndarray) -> list[int]:
    """The rows that do not follow from earlier ones, as the last of "a = b, b = c, a = c" does.

    Each row is projected off the earlier ones by Gram-Schmidt. Doing so twice leaves only rounding
    (Giraud, Langou and Rozloznik 2005).
    """
    if np.linalg.matrix_rank(R) == len(R):
        return list(range(len(R)))
    basis = np.empty((min(R.shape), R.shape[1]))
    kept: list[int] = []
    for position, row in enumerate(R):
        earlier = basis[: len(kept)]
        remainder = row - (earlier @ row) @ earlier
        remainder -= (earlier @ remainder) @ earlier
        length = np.linalg.norm(remainder)
        if length > _DEPENDENT_LENGTH:
            basis[len(kept)] = remainder / length
            kept.append(position)
    return kept


def _require_agreement(implied: np.ndarray, constants: list[list[float]], text: str) -> None:
    """Refuse a row that is set to any constant but the one that the independent rows imply."""
    stated = np.concatenate(constants)
    implied = np.repeat(implied, [len(of_row) for of_row in constants])
    rounding = _ROUNDING_OF_LARGEST * np.abs(stated).max()
    if not np.allclose(implied, stated, rtol=_RELATIVE_ROUNDING, atol=rounding):
        raise SGPLError(f"The parts of {text!r} contradict each other. Leave one out.")


def _pattern(name: str) -> str:
    """Matches a name however it is spaced or backticked, but not inside a longer word or number."""
    tokens = re.findall(r"\w+|[^\w\s`]", name)
    body = r"[\s`]*".join(re.escape(token) for token in tokens)
    return rf"(?<![\w.])`?{body}`?(?![\w.\[(:])"


def _with_stand_ins(text: str, names: Sequence[str]) -> str:
    """The text with `_3` in the place of the fourth name, so that Python can parse it."""
    longest_first = sorted(range(len(names)), key=lambda position: -len(names[position]))
    known = re.compile("|".join(f"({_pattern(names[position])})" for position in longest_first))

    unknown = _ANY_NAME.search(known.sub(" ", text))
    if unknown:
        name = unknown[0]
        raise SGPLError(f"The fit has no coefficient or term {name!r}. {suggest(name, names)}")

    def stand_in(match: re.Match[str]) -> str:
        written = match[0].strip("`")
        if written in names:  # which settles it if two names differ only in their spaces
            return f" _{names.index(written)} "
        group = match.lastindex or 1
        return f" _{longest_first[group - 1]} "

    return known.sub(stand_in, text)


def _named(stand_in: ast.Name, positions: Positions) -> tuple[str, list[int]]:
    number = int(stand_in.id.removeprefix("_"))
    return list(positions.items())[number]


def _set_to_zero(equation: str, positions: Positions, count: int) -> list[np.ndarray]:
    """The sums that one equation sets to zero. With no equals sign, that is its one side."""
    inner = _IN_PARENTHESES.fullmatch(equation)
    if inner:
        equation = inner[1]
    sides = [ast.parse(side.strip(), mode="eval").body for side in re.split("==?", equation)]
    if len(sides) == 1:
        sides.append(ast.Constant(0))

    if len(sides) == 2 and isinstance(sides[0], ast.Name) and isinstance(sides[1], ast.Constant):
        # A term that stands alone sets each of its coefficients to the constant.
        constant = _sum(sides[1], positions, count)
        _, of_term = _named(sides[0], positions)
        return [_one_estimate(position, count) - constant for position in of_term]
    sums = [_sum(side, positions, count) for side in sides]
    return [left - right for left, right in zip(sums, sums[1:])]


def _one_estimate(position: int, count: int) -> np.ndarray:
    multiples = np.zeros(count + 1)
    multiples[position] = 1.0
    return multiples


def _sum(node: ast.expr, positions: Positions, count: int) -> np.ndarray:
    """A linear expression as the multiple of each of `count` estimates, and then its constant."""
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return np.append(np.zeros(count), float(node.value))
    if isinstance(node, ast.Name):
        name, of_name = _named(node, positions)
        if len(of_name) > 1:
            raise SGPLError(
                f"{name!r} has {len(of_name)} coefficients. Name it alone to test all, or name one "
                "of them."
            )
        return _one_estimate(of_name[0], count)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd):
        return _sum(node.operand, positions, count)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_sum(node.operand, positions, count)
    if isinstance(node, ast.BinOp):
        left = _sum(node.left, positions, count)
        right = _sum(node.right, positions, count)
        left_is_number = not left[:-1].any()
        right_is_number = not right[:-1].any()
        if isinstance(node.op, ast.Add):
            return left + right
        if isinstance(node.op, ast.Sub):
            return left - right
        if isinstance(node.op, ast.Mult) and left_is_number:
            return right * left[-1]
        if isinstance(node.op, ast.Mult) and right_is_number:
            return left * right[-1]
        if isinstance(node.op, ast.Div) and right_is_number and right[-1]:
            return left / right[-1]
    raise SGPLError(f"A hypothesis must be linear: sums of coefficients times numbers. {_FORM}")
