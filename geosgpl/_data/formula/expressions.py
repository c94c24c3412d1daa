"""The Python expressions in a formula: the columns they read, their safety and their values.

Columns are bound by position in the syntax tree, so a column may be called `C`, `np` or `a.b`.
"""

from __future__ import annotations

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ... import _advice
from ..._errors import SGPLError, suggest
from ..._messages import message
from .. import dates
from .operands import HELPERS
from .quoting import unquoted

_NUMPY = (
    "abs absolute arccos arcsin arcsinh arctan arctan2 ceil clip cos exp expm1 floor hypot log "
    "log10 log1p log2 maximum minimum power radians round sign sin sqrt square tan tanh where"
)
CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
CONTRASTS |= {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")}
# The functions whose value in a row does not depend on the other rows.
ROW_WISE = {"I", "C", "abs", "log", "log2", "log10", "exp", "sqrt", *CONTRASTS}
ROW_WISE |= {f"np.{name}" for name in _NUMPY.split()}
MOMENTS = {"center", "scale", "standardize"}
BASES = {"bs", "cr", "cc", "poly"}
SAFE = ROW_WISE | MOMENTS | BASES
_NUMERIC = {
    f"{np_}{name}"
    for np_ in ("", "np.")
    for name in ("power", "square", "log", "log1p", "exp", "sqrt")
}
_CONSTANTS = {"np.pi", "np.e", "np.inf", "np.nan"}
_PLAIN = (
    *(ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.expr_context),
)
_COMPARISONS = {
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}
_TAKE_DATES = MOMENTS | BASES | {"np.maximum", "np.minimum"}
# How many inputs these take. Like a ufunc, they write into the argument after those.
_INPUTS = {"np.clip": 3, "np.round": 2, "np.around": 2}
_CONTAINERS = (np.ndarray, pd.Series, pd.DataFrame)
_HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\(")


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        base = _dotted(node.value)
        return base and f"{base}.{node.attr}"
    return unquoted(node.id) if isinstance(node, ast.Name) else None


def _named(dotted: str) -> ast.expr:
    """The syntax of a dotted name.

    It is parsed again, so that backticks cannot carry code into it.
    """
    if not all(part.isidentifier() and not keyword.iskeyword(part) for part in dotted.split(".")):
        raise SGPLError(
            f"The formula calls {dotted!r}, which is not a function's name. Put an operator before "
            "(."
        )
    return ast.parse(dotted, mode="eval").body


def _call(name: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


@dataclass
class Expression:
    """One factor of a formula.

    In its `source`, the columns are `_c0`, `_c1` and so on, or `_d0` where dates may go.
    """

    text: str
    source: str = "_c0"
    columns: list[str] = field(default_factory=list)
    # The columns whose text counts as dates, if it spells them.
    dated: list[str] = field(default_factory=list)
    names: set[str] = field(default_factory=set)  # taken from the user's context
    calls: set[str] = field(default_factory=set)
    exotic: bool = False  # uses more than columns, literals, arithmetic and calls by name
    nested_moments: bool = False  # center or scale inside an operation that can give NaN

    @property
    def bare(self) -> bool:
        """Whether it is just a column."""
        return self.source == "_c0"

    @property
    def smooth(self) -> bool:
        """Whether it is a function of columns of numbers without jumps."""
        jumps = re.search(r"[<>=!]=|[<>%]|//|np\.(ceil|floor|round|sign|where)", self.text)
        return self.only(SAFE) and not jumps

    @property
    def handles_missing(self) -> bool:
        return bool(_HANDLES_MISSING.search(self.source))

    @property
    def moment_depth(self) -> int:
        """How deeply calls such as center() nest.

        Each level needs its own pass over partitioned data.
        """

        def depth(node: ast.AST) -> int:
            is_stateful = isinstance(node, ast.Call) and _dotted(node.func) == "_stateful"
            return is_stateful + max(map(depth, ast.iter_child_nodes(node)), default=0)

        return depth(ast.parse(self.source))

    def only(self, functions: Collection[str]) -> bool:
        """Whether it uses nothing but columns, literals, arithmetic and these functions."""
        return not self.exotic and self.calls <= set(functions) and not self.calls & self.names

    def evaluate(
        self,
        data: Mapping[str, pd.Series],
        functions: Mapping[str, Any],
        stateful: Callable[..., Any],
        date_orders: Mapping[str, dates.Orders],
    ) -> Any:
        if self.bare:
            return data[self.columns[0]]
        # Copies, because the expression is the user's code and may write into what it is given.
        scope = {**functions, **HELPERS, "_stateful": stateful}
        scope |= {
            name: scope[name].copy() for name in self.names if isinstance(scope[name], _CONTAINERS)
        }
        for i, name in enumerate(self.columns):
            column = data[name]
            narrow = column.dtype.kind in "iu" and column.dtype.itemsize < 8
            column = column.astype(np.int64) if narrow else column.copy()
            scope[f"_c{i}"] = column
            if name in self.dated:
                orders = date_orders.get(name, dates.ANY_ORDER)
                scope[f"_d{i}"] = dates.timestamps(name, column, orders)
        with np.errstate(all="ignore"):
            return eval(self.source, scope)


class _Binder(ast.NodeTransformer):
    """Rewrites a factor's syntax so that it can be evaluated, and notes what the factor uses.

    Columns become `_c0`, `_c1` and so on, and operands are wrapped in the helpers of `operands`.
    """

    def __init__(
        self,
        text: str,
        columns: Collection[str],
        known: Mapping[str, Any],
        context: Mapping[str, Any],
    ) -> None:
        self.expression = Expression(text)
        # Python normalises identifiers, and files differ in how they compose accents.
        self.columns = {unicodedata.normalize("NFKC", name): name for name in columns}
        self.columns |= {name: name for name in columns}
        self.known = known
        self.context = context
        self.local: set[str] = set()
        self.contrasts: list[ast.expr] = []  # arguments of C, which may be matrices

    def column(self, name: str) -> ast.Name:
        real = self.columns.get(name, self.columns.get(unicodedata.normalize("NFKC", name)))
        if real is None:
            hint = suggest(name, self.columns.values())
            if any(not c.isidentifier() for c in self.columns):
                hint += " Put a name with spaces or symbols in backticks: `living area`."
            raise SGPLError(f"The formula uses {name!r}, but there is no such column. {hint}")
        if real not in self.expression.columns:
            self.expression.columns.append(real)
        return ast.Name(f"_c{self.expression.columns.index(real)}", ast.Load())

    def visit_dated(self, node: ast.expr) -> ast.expr:
        """Visit an operand of something that dates can do."""
        if (
            isinstance(node, ast.Call)
            and _dotted(node.func) == "I"
            and len(node.args) == 1
            and "I" not in self.context
        ):
            return self.visit_dated(node.args[0])
        node = self.visit(node)
        if not (isinstance(node, ast.Name) and re.fullmatch(r"_c\d+", node.id)):
            return node
        name = self.expression.columns[int(node.id[2:])]
        if name not in self.expression.dated:
            self.expression.dated.append(name)
        return ast.Name("_d" + node.id[2:], ast.Load())

    def generic_visit(self, node: ast.AST) -> ast.AST:
        self.expression.exotic |= not isinstance(node, _PLAIN)
        return super().generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = unquoted(node.id)
        if name in self.local:
            return ast.Name(name, node.ctx)
        if name not in self.columns and name.isidentifier():
            if name in self.context:
                self.expression.names.add(name)
                return ast.Name(name, node.ctx)
            if name in CONTRASTS:
                return ast.Name(name, node.ctx)
            if name in ("np", "contr", "int", "float", "str", "bool"):
                self.expression.exotic = True
                return ast.Name(name, node.ctx)
        return self.column(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted(node)
        if name in self.columns:
            return self.column(name)
        if name in _CONSTANTS or name in CONTRASTS:
            return _named(name)
        self.expression.exotic = True
        visit = self.visit_dated if node.attr in ("dt", "between") else self.visit
        node.value = visit(node.value)
        return node

    def visit_List(self, node: ast.List | ast.Tuple) -> ast.AST:
        # Lists of columns or of lists would let NumPy broadcast them to any size.
        self.generic_visit(node)
        inside = [inner for element in node.elts for inner in ast.walk(element)]
        has_columns = any(
            isinstance(n, ast.Name) and re.fullmatch(r"_[cd]\d+", n.id) for n in inside
        )
        has_lists = any(isinstance(n, ast.List | ast.Tuple) for n in inside)
        self.expression.exotic |= has_columns or (has_lists and node not in self.contrasts)
        return node

    visit_Tuple = visit_List

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        name = _COMPARISONS.get(type(node.ops[0]))
        if name is None or len(node.ops) > 1:
            return self.generic_visit(node)
        sides = (node.left, node.comparators[0])
        texts = [
            side.value
            for side in sides
            if isinstance(side, ast.Constant) and isinstance(side.value, str)
        ]
        as_text = name in ("eq", "ne") and any(dates.literal(text) is None for text in texts)
        visit = self.visit if as_text else self.visit_dated
        return _call("_compare", ast.Constant(name), *map(visit, sides))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise SGPLError(f"In {self.expression.text!r}, ^ is not a power. Write I(x**2).")
        self.expression.exotic |= isinstance(node.op, ast.LShift | ast.RShift | ast.MatMult)
        sides = (node.left, node.right)
        if isinstance(node.op, ast.Sub):
            return _call("_subtract", *map(self.visit_dated, sides))
        self.expression.exotic |= any(
            isinstance(s, ast.List | ast.Tuple)
            or isinstance(getattr(s, "value", None), str | bytes)
            for s in sides
        )
        node.left, node.right = (self.visit(side) for side in sides)
        by_integer = isinstance(getattr(node.right, "value", None), int)
        whole_power = isinstance(node.op, ast.Pow) and by_integer
        if not (whole_power or isinstance(node.op, ast.Add | ast.Mult)):
            risky = node.right if isinstance(node.op, ast.Div) else node
            self.expression.nested_moments |= "_stateful(" in ast.unparse(risky)
        if isinstance(node.op, ast.Add):
            node.left = _call("_short", node.left)
            node.right = _call("_short", node.right)
        if isinstance(node.op, ast.Mod):
            node.left = _call("_dividend", node.left)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr):
            helper = "_real" if isinstance(node.op, ast.Mult | ast.Pow) else "_whole"
            node.left = _call(helper, node.left)
            node.right = _call(helper, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        node.operand = self.visit(node.operand)
        if isinstance(node.op, ast.USub):  # pandas reads -flag as "not"
            node.operand = _call("_whole", node.operand)
        return node

    def check_outputs(self, name: str, node: ast.Call) -> None:
        """Refuse an argument that NumPy would write into, where the user means one more input."""
        root, _, attribute = name.partition(".")
        function = self.context.get(root, self.known.get(root))
        function = getattr(function, attribute, None) if attribute else function
        most = function.nin if isinstance(function, np.ufunc) else _INPUTS.get(name)
        if most is not None and len(node.args) > most:
            if most == 2 and name not in _INPUTS:
                fix = f"Nest it: {name}(a, {name}(b, c))."
            else:
                fix = "Remove the rest."
            arguments = "arguments" if most > 1 else "argument"
            raise SGPLError(f"In {self.expression.text}, {name} takes {most} {arguments}. {fix}")
        keywords = {k.arg for k in node.keywords}
        if most is not None and "where" in keywords and "out" not in keywords:
            raise SGPLError(
                f"In {self.expression.text}, where= leaves the other rows undefined. Use "
                "np.where(test, a, b)."
            )

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = _dotted(node.func)
        key = ast.unparse(node)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.column(str(node.args[0].value))
        root = (name or "").split(".")[0]
        is_module = root in ("np", "contr") or root in self.context
        if name is None or (name != root and not is_module):
            self.expression.exotic = True  # a method, such as x.mean()
            node.func = self.visit(node.func)
        elif root in self.context or root in self.known or hasattr(builtins, root):
            self.expression.calls.add(name)
            self.expression.names |= {root} & set(self.context)
            self.check_outputs(name, node)
            node.func = _named(name)
        elif name in ("offset", "cbind"):
            raise SGPLError(
                message(
                    "There is no {name}() in these formulas. Name a column with {option:exposure=} "
                    "or {option:offset=}; for successes out of a total, write I(k / n) and pass "
                    "the total as {option:weights=}.",
                    name=name,
                )
            )
        else:
            raise SGPLError(
                f"The formula calls {name!r}, which is not a known function. "
                f"{suggest(name, sorted(SAFE))} " + _advice.OWN_FUNCTION
            )
        inner = {
            _dotted(n.func) for n in ast.walk(node) if isinstance(n, ast.Call) and n is not node
        }
        self.expression.nested_moments |= name not in {"I", *MOMENTS} and bool(inner & MOMENTS)
        self.expression.exotic |= any(
            k.arg is None or k.arg == "out" or k.arg[0] == "_" for k in node.keywords
        )
        from_context = name in self.context
        if name == "C":
            self.contrasts += [*node.args[1:], *(k.value for k in node.keywords)]
        visit = self.visit_dated if name in _TAKE_DATES and not from_context else self.visit
        node.args = [visit(arg) for arg in node.args]
        if name in _NUMERIC and not from_context:
            node.args = [_call("_real", arg) for arg in node.args]
        if name == "np.where":
            node.args = [_call("_short", arg) for arg in node.args]
        node.keywords = [self.visit(k) for k in node.keywords]
        if name in MOMENTS | BASES and not from_context:
            node.args = [ast.Constant(key), node.func, *node.args]
            node.func = ast.Name("_stateful", ast.Load())
        return node


def bind(
    text: str,
    tree: ast.expr | str,
    columns: Collection[str],
    known: Mapping[str, Any],
    context: Mapping[str, Any],
) -> Expression:
    """Analyse one factor without running it. `tree` is its syntax, or a plain column's name."""
    binder = _Binder(text, columns, known, context)
    if isinstance(tree, str):
        binder.column(tree)
        return binder.expression
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            binder.local.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            binder.local.add(node.id)
    binder.expression.source = ast.unparse(binder.visit(tree))
    return binder.expression
