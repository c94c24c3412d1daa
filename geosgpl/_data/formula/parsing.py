"""Everything that rests on formulaic: parsing, the built-in transforms, and full-rank coding."""

from __future__ import annotations

import ast
import copy
import inspect
import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from ..._checks import MAX_COLUMNS, MAX_FORMULA_LENGTH, MAX_INTERACTION, MAX_NESTING
from ..._errors import SGPLError, suggest
from ..._messages import message
from .. import dates
from ..special_columns import Roles
from . import fixed_effects_syntax
from .expressions import BASES, CONTRASTS, MOMENTS, SAFE, Expression, bind
from .quoting import Masked

_EXAMPLE = "Write it as in 'price ~ area + C(grade)'."
_MOST_PRODUCTS = 30_000  # formulaic expands a power as a full Cartesian product


@dataclass(frozen=True)
class Category:
    """What `C(...)` gives: the values and how to code them."""

    data: Any
    contrasts: Any = None
    levels: Any = None


_BORROWED = {"np", "I", "log", "log2", "log10", "exp", "contr", *MOMENTS, *BASES, *CONTRASTS}
FUNCTIONS = {name: f for name, f in TRANSFORMS.items() if name in _BORROWED} | {
    "C": Category,
    "sqrt": np.sqrt,
}


@dataclass(frozen=True)
class Formula:
    text: str
    response: str
    terms: list[tuple[str, ...]]  # factors by their text; the intercept has none
    factors: dict[str, Expression]  # the response included
    context: dict[str, Any] = field(default_factory=dict)
    # How the fitted columns wrote their dates.
    date_orders: dict[str, dates.Orders] = field(default_factory=dict)
    # The fixed effects to absorb, each by its columns.
    effects: list[tuple[str, ...]] = field(default_factory=list)
    # See `effects.absorbed_margins`.
    absorbed_margins: list[tuple[str, ...]] = field(default_factory=list)
    roles: Roles = Roles()  # whose columns are among the factors

    @property
    def predictors(self) -> list[str]:
        return list(dict.fromkeys(itertools.chain(*self.terms)))

    def columns(self, factors: Collection[str] | None = None) -> list[str]:
        """The columns of some factors. By default, all that the fit reads."""
        if factors is None:
            of_effects = itertools.chain(*self.effects)
            names = [*self.columns(self.factors), *of_effects, *self.roles.columns]
        else:
            names = [name for key in factors for name in self.factors[key].columns]
        return list(dict.fromkeys(names))

    def with_roles(self, roles: Roles, columns: Collection[str]) -> Formula:
        for name, what in ((roles.time, "periods"), (roles.cluster, "clusters")):
            if name is not None and name not in columns:
                raise SGPLError(
                    f"There is no column {name!r} for the {what}. {suggest(name, columns)}"
                )
        if self.effects and roles.family is not None:
            raise SGPLError(
                message(
                    "The effects after | are for Gaussian fits. With {option:family={family!r}}, "
                    "write them as C(name).",
                    family=roles.family.name,
                )
            )
        return replace(self, roles=roles, factors=self.factors | roles.factors(columns))

    def tangled(self) -> dict[str, list[str]]:
        """The columns that enter several design columns, each with the factors that use it.

        Those are the columns in a spline or in several factors, such as x and I(x**2), and any that
        share a factor with them, as z does in x + I(x * z).
        """
        keys = self.predictors
        users = {
            name: [key for key in keys if name in self.factors[key].columns]
            for name in self.columns(keys)
        }
        factors = {key for key in keys if self.factors[key].calls & BASES}
        for of_column in users.values():
            if len(of_column) > 1:
                factors.update(of_column)
        return {name: users[name] for name in users if factors.intersection(users[name])}

    def dated(self, factors: Collection[str] | None = None) -> list[str]:
        """The columns that are used as only dates and numbers can be."""
        keys = self.factors if factors is None else factors
        return list(dict.fromkeys(name for key in keys for name in self.factors[key].dated))


def _count_terms(node: Any) -> int:
    """An upper bound on the terms that a node expands to, found without expanding it."""
    if not isinstance(node, ASTNode):
        return 1
    symbol = node.operator.symbol
    if symbol in ("|", "."):
        raise SGPLError(f"{symbol!r} has no meaning there. List the terms with +. {_EXAMPLE}")
    if symbol == "~" and len(node.args) == 2 and isinstance(node.args[0], ASTNode):
        raise SGPLError(
            "The formula needs exactly one response to the left of ~. Write a difference as I(a - "
            "b)."
        )
    counts = list(map(_count_terms, node.args))
    total = sum(counts)
    if symbol in ("**", "^"):
        base = counts[0]
        power = str(getattr(node.args[1], "token", ""))
        if base == 1:
            name = getattr(node.args[0], "token", "x")
            raise SGPLError(
                f"In a formula, {name}{symbol}{power} crosses {name} with itself, which is just "
                f"{name}. For the power, write I({name}**{power or 2})."
            )
        if not power.isdecimal():
            raise SGPLError(
                "The power of a sum of terms must be a plain whole number, as in (a + b + c)**2."
            )
        # The power is cut short, since even reading a very long number is slow.
        order = min(int(power.lstrip("0")[:7] or 0), 10**6)
        too_many = order * math.log(base) > math.log(_MOST_PRODUCTS)
        total = _MOST_PRODUCTS if too_many else sum(math.comb(base, j + 1) for j in range(order))
    elif symbol in ("*", ":"):
        total = math.prod(counts) + (total if symbol == "*" else 0)
    if total > 2 * MAX_COLUMNS:
        raise SGPLError(
            f"The formula expands past the limit of {MAX_COLUMNS} design columns. Use fewer "
            "interactions or a lower power."
        )
    return total


class _Operands:
    """A formula's factors, numbered so that formulaic sees only f0, f1 and the operators."""

    def __init__(self, masked: Masked) -> None:
        self.masked = masked
        self.numbers: dict[str, int] = {}  # by meaning, so that `x` and x are one factor
        self.trees: list[ast.expr | str] = []

    def stand_in(self, token: Token) -> str:
        tree: ast.expr | str
        if token.token in self.masked.literals:
            raise SyntaxError(f"{self.masked.restore(token.token)} is text, not a column.")
        if token.kind is Token.Kind.PYTHON:
            try:
                tree = self.masked.tree(token.token)
                meaning = ast.dump(self.masked.tree(token.token, ticks=""))
            except SyntaxError as error:
                raise SyntaxError(
                    f"{self.masked.restore(token.token)!r} is not valid Python ({error.msg})."
                ) from None
        elif token.kind is Token.Kind.NAME:
            tree = self.masked.restore(token.token, ticks="")
            meaning = ast.dump(ast.Name(tree, ast.Load()))
        else:
            return "%in%" if token.token == "in" else token.token
        if meaning not in self.numbers:
            self.numbers[meaning] = len(self.trees)
            self.trees.append(tree)
        return f"f{self.numbers[meaning]}"

    def keys(self, intercept: bool) -> list[str]:
        """Each factor's name.

        A column keeps its backticks if it would otherwise be named like something else.
        """
        taken = {ast.unparse(tree) for tree in self.trees if not isinstance(tree, str)}
        taken |= {"", "Intercept"} if intercept else {""}
        keys = []
        for tree in self.trees:
            if isinstance(tree, str):
                keys.append(f"`{tree}`" if tree in taken else tree)
            else:
                keys.append(ast.unparse(tree))
        return keys

    def restore(self, source: object) -> str:
        """The text of a term or an exception, with the factors' names in place of f0, f1, ..."""
        keys = dict(enumerate(self.keys(intercept=False)))
        return re.sub(r"\bf(\d+)\b", lambda match: keys.get(int(match[1]), match[0]), str(source))


def _sides(text: Any) -> tuple[list[Any], list[Any], _Operands]:
    """formulaic's terms to the left and to the right of ~, and the factors that they number."""
    if not isinstance(text, str):
        raise SGPLError(f"The formula must be text, not {type(text).__name__}. {_EXAMPLE}")
    if len(text) > MAX_FORMULA_LENGTH:
        raise SGPLError(
            f"The formula is over the limit of {MAX_FORMULA_LENGTH:,} characters. Shorten it."
        )
    operands = _Operands(Masked(text, {}, {}))
    numbered = ""
    try:
        masked = Masked.of(text)
        operands = _Operands(masked)
        if max(masked.bracket_depths(), default=0) > MAX_NESTING:
            raise SGPLError(
                f"The formula nests brackets past the limit of {MAX_NESTING}. Compute a column "
                "first."
            )
        numbered = " ".join(map(operands.stand_in, tokenize(masked.text)))
        _count_terms(DefaultFormulaParser().get_ast(numbered))
        parsed: Any = formulaic.Formula(numbered)
    except SGPLError as error:
        raise SGPLError(operands.restore(error)) from None
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        StopIteration,
    ) as error:
        reason = (str(error).splitlines() or ["bad syntax"])[0]
        reason = operands.restore(reason) if numbered else operands.masked.restore(reason)
        raise SGPLError(
            f"The formula {text!r} cannot be read: {reason} {_EXAMPLE} Names with spaces go in "
            "backticks."
        ) from error
    if not hasattr(parsed, "lhs") or len(parsed.lhs) != 1 or len(parsed.lhs[0].factors) != 1:
        raise SGPLError(
            f"The formula {text!r} needs exactly one response to the left of ~. {_EXAMPLE}"
        )
    if not len(parsed.rhs):
        raise SGPLError(f"The formula {text!r} has no terms to the right of ~. {_EXAMPLE}")
    return list(parsed.lhs), list(parsed.rhs), operands


def _parse(text: Any, columns: Collection[str], context: Mapping[str, Any]) -> Formula:
    before, effects = fixed_effects_syntax.split(text, columns)
    left, right, operands = _sides(before)
    keys = operands.keys(intercept=any(term.degree == 0 for term in right))
    factors: dict[str, Expression] = {}
    terms = []
    for term in left + right:
        if len(term.factors) > MAX_INTERACTION:
            raise SGPLError(
                f"The term {operands.restore(term)} is over the limit of {MAX_INTERACTION} "
                "factors. Simplify it."
            )
        numbers = [
            int(f.expr[1:]) for f in term.factors if f.eval_method is not Factor.EvalMethod.LITERAL
        ]
        if len(numbers) < len(term.factors) and (numbers or term is left[0]):
            raise SGPLError(
                f"The term {operands.restore(term)} has a bare number in it. Put arithmetic inside "
                "I(), as in I(2 * x)."
            )
        terms.append(tuple(keys[i] for i in numbers))
        for i in numbers:
            if keys[i] not in factors:
                factors[keys[i]] = bind(
                    keys[i], copy.deepcopy(operands.trees[i]), columns, FUNCTIONS, context
                )
    used = {name: context[name] for factor in factors.values() for name in factor.names}
    response = terms[0][0]
    terms = terms[1:]
    if effects:
        # The effects span a constant, so categories give up a level as they do beside an intercept.
        terms = [(), *filter(None, terms)]
        if len(terms) == 1:
            raise SGPLError(
                f"The formula {text!r} has no term to estimate between ~ and |. {_EXAMPLE}"
            )
    return Formula(
        text=text, response=response, terms=terms, factors=factors, context=used, effects=effects
    )


def parse(
    text: Any,
    columns: Collection[str],
    context: Mapping[str, Any] | None = None,
    restricted: bool = False,
) -> Formula:
    """Read a formula without running any of it.

    `restricted` admits only the documented functions.
    """
    try:
        formula = _parse(text, columns, context or {})
    except (RecursionError, MemoryError) as error:
        raise SGPLError(
            "The formula chains too many operations. Compute a column first."
        ) from error
    for factor in formula.factors.values():
        if restricted and not factor.only(SAFE):
            raise SGPLError(
                f"{factor.text!r} is not allowed here: a formula from the command line or QGIS may "
                "use only columns, literals, arithmetic and these functions: Q, "
                f"{', '.join(sorted(SAFE))}."
            )
    return formula


def moment_state(
    moments: Sequence[float], function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, Any]:
    """What center, scale or standardize would learn from data with these moments.

    The moments are the count, the mean, and the sum of squares about the mean.
    """
    n, mean, squares = moments
    call = inspect.signature(function).bind(None, *args, **kwargs)
    call.apply_defaults()
    given = call.arguments
    centre = given.get("center", True)
    spread = given.get("scale", given.get("rescale", False))
    centre = mean if centre is True else centre
    if spread is True:
        spread = math.sqrt((squares + n * (mean - centre) ** 2) / (n - given["ddof"]))
    state: dict[str, Any] = {}
    scale: Any = TRANSFORMS["scale"]
    scale(np.zeros(2), center=centre, scale=spread, _state=state)
    return state


def full_rank(
    terms: Sequence[tuple[str, ...]], categorical: Collection[str]
) -> list[list[tuple[str, bool]]]:
    """For each block of columns, its factors and whether each gives up a level.

    formulaic decides this on two stand-in rows, so that the real matrix never has to exist.
    """
    interacting = any(len(term) > 1 and key in categorical for term in terms for key in term)
    # Beside an intercept, each category gives up a level.
    if not categorical or (() in terms and not interacting):
        return [[(key, key in categorical) for key in term] for term in terms]
    keys = list(dict.fromkeys(itertools.chain(*terms)))
    stand_in = pd.DataFrame(
        {
            f"f{i}": pd.Categorical(["a", "b"]) if key in categorical else [0.0, 1.0]
            for i, key in enumerate(keys)
        }
    )
    one = [Factor("1", eval_method="literal")]
    renamed = [
        Term([Factor(f"f{keys.index(k)}", eval_method="lookup") for k in term] or one)
        for term in terms
    ]
    spec: Any = formulaic.model_matrix(renamed, stand_in, context={}, output="numpy").model_spec
    return [
        [(keys[int(f.factor.expr[1:])], f.reduced) for f in scoped.factors]
        for term in spec.structure
        for scoped in term.scoped_terms
    ]


def _level_named(text: str, levels: list[Any]) -> Any:
    """The level that a formula means by this text, which for dates need not be spelt alike."""
    if text in levels:
        return text
    days = dates.of_levels(levels)
    if not days:
        return text
    return dict(zip(days, levels)).get(dates.literal(text), text)


def coding(
    key: str, contrasts: Any, levels: list[Any], reduced: bool
) -> tuple[np.ndarray, list[str]]:
    """The (levels, columns) matrix that codes a category, and the names of its columns."""
    try:
        if isinstance(contrasts, type):
            contrasts = contrasts()
        if not isinstance(contrasts, Contrasts):
            contrasts = TreatmentContrasts() if contrasts is None else CustomContrasts(contrasts)
        if isinstance(contrasts, TreatmentContrasts) and isinstance(contrasts.base, str):
            contrasts = TreatmentContrasts(_level_named(contrasts.base, levels))
        matrix = np.asarray(contrasts.get_coding_matrix(levels, reduced_rank=reduced), dtype=float)
        fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
    except (ValueError, TypeError, IndexError, AttributeError) as error:
        hint = suggest(getattr(contrasts, "base", ""), levels)
        raise SGPLError(
            f"The contrasts in {key!r} do not fit its levels: {error} {hint}"
        ) from error
    pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
    return matrix, [pattern.format(name=key, field=field) for field in fields]


def term_names(text: str) -> list[str]:
    """The terms of a sum such as "a + I(b**2)", each with its factors in sorted order."""
    _, right, operands = _sides(f"y ~ {text}")
    keys = operands.keys(intercept=False)
    return [
        ":".join(sorted(keys[int(f.expr[1:])] for f in term.factors))
        for term in right
        if term.degree
    ]
