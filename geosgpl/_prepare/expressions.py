"""The Python expressions inside a formula: which columns they read, whether they are safe, and their values.

Columns are bound by position in the syntax tree, so a column may be called `C`, `np` or `a.b`.
"""

from __future__ import annotations

import ast
import builtins
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SGPLError, suggest

_NUMPY = "abs absolute arccos arcsin arcsinh arctan arctan2 ceil clip cos exp expm1 floor hypot log log10 log1p "
_NUMPY += "log2 maximum minimum power radians round sign sin sqrt square tan tanh where"
CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"} | {
    f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")
}
ROW_WISE = {"I", "C", "abs", "log", "log2", "log10", "exp", "sqrt", *CONTRASTS} | {f"np.{n}" for n in _NUMPY.split()}
MOMENTS = {"center", "scale", "standardize"}
BASES = {"bs", "cr", "cc", "poly"}
SAFE = ROW_WISE | MOMENTS | BASES
_NUMERIC = {f"{np_}{name}" for np_ in ("", "np.") for name in ("power", "square", "log", "log1p", "exp", "sqrt")}
_CONSTANTS = {"np.pi", "np.e", "np.inf", "np.nan"}
_PLAIN = (
    *(ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.expr_context),
)
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\(")


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        base = _dotted(node.value)
        return base and f"{base}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _number(value: Any, to: type = float) -> Any:
    """An operand such that True + True is 2 and, as a float, integers do not overflow."""
    if isinstance(value, int):
        return np.float64(value) if to is float else value
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return value.astype(to) if kind in ("b", "i", "u") else value


_HELPERS = {"_real": _number, "_whole": partial(_number, to=np.int64)}


def _call(name: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


@dataclass
class Expression:
    """One factor of a formula, with its columns replaced by `_c0`, `_c1`, and so on."""

    text: str
    source: str = "_c0"
    columns: list[str] = field(default_factory=list)
    names: set[str] = field(default_factory=set)  # taken from the user's context
    calls: set[str] = field(default_factory=set)
    exotic: bool = False  # uses more than columns, literals, arithmetic and calls by name
    nested_moments: bool = False  # center or scale inside an operation that can give NaN

    @property
    def bare(self) -> bool:
        return self.source == "_c0"

    @property
    def handles_missing(self) -> bool:
        return bool(_HANDLES_MISSING.search(self.source))

    @property
    def moment_depth(self) -> int:
        """How deeply calls such as center() nest. Each level needs its own pass over partitioned data."""

        def depth(node: ast.AST) -> int:
            own = isinstance(node, ast.Call) and _dotted(node.func) == "_stateful"
            return own + max(map(depth, ast.iter_child_nodes(node)), default=0)

        return depth(ast.parse(self.source))

    def only(self, functions: Collection[str]) -> bool:
        return not self.exotic and self.calls <= set(functions) and not self.calls & self.names

    def evaluate(
        self, data: Mapping[str, pd.Series], functions: Mapping[str, Any], stateful: Callable[..., Any]
    ) -> Any:
        scope = {**functions, **_HELPERS, "_stateful": stateful}
        for i, name in enumerate(self.columns):
            column = data[name]
            scope[f"_c{i}"] = (
                column.astype(np.int64) if column.dtype.kind in "iu" and column.dtype.itemsize < 8 else column
            )
        with np.errstate(all="ignore"):
            return eval(self.source, scope)


class _Binder(ast.NodeTransformer):
    def __init__(self, text: str, columns: Collection[str], known: Mapping[str, Any], context: Collection[str]) -> None:
        self.found = Expression(text)
        # Python normalises identifiers, and files differ in how they compose accents.
        self.columns = {unicodedata.normalize("NFKC", c): c for c in columns} | {c: c for c in columns}
        self.known, self.context = known, context
        self.local: set[str] = set()

    def column(self, name: str) -> ast.Name:
        real = self.columns.get(name, self.columns.get(unicodedata.normalize("NFKC", name)))
        if real is None:
            hint = suggest(name, self.columns.values())
            if any(not c.isidentifier() for c in self.columns):
                hint += " Put a name with spaces or symbols in backticks: `living area`."
            raise SGPLError(f"The formula uses {name!r}, but there is no such column. {hint}")
        if real not in self.found.columns:
            self.found.columns.append(real)
        return ast.Name(f"_c{self.found.columns.index(real)}", ast.Load())

    def generic_visit(self, node: ast.AST) -> ast.AST:
        self.found.exotic |= not isinstance(node, _PLAIN)
        return super().generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.local:
            return node
        if node.id not in self.columns:
            if node.id in self.context:
                self.found.names.add(node.id)
                return node
            if node.id in CONTRASTS:
                return node
            if node.id in ("np", "contr", "int", "float", "str", "bool"):
                self.found.exotic = True
                return node
        return self.column(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted(node)
        if name in self.columns:
            return self.column(name)
        return node if name in _CONSTANTS or name in CONTRASTS else self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise SGPLError(f"In {self.found.text!r}, ^ is not a power. Write I(x**2).")
        self.found.exotic |= isinstance(node.op, ast.LShift | ast.RShift | ast.MatMult)
        sides = (node.left, node.right)
        self.found.exotic |= any(
            isinstance(s, ast.List | ast.Tuple) or isinstance(getattr(s, "value", None), str | bytes) for s in sides
        )
        node.left, node.right = (self.visit(side) for side in sides)
        whole_power = isinstance(node.op, ast.Pow) and isinstance(getattr(node.right, "value", None), int)
        if not (whole_power or isinstance(node.op, ast.Add | ast.Sub | ast.Mult)):
            risky = node.right if isinstance(node.op, ast.Div) else node
            self.found.nested_moments |= "_stateful(" in ast.unparse(risky)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr):
            helper = "_real" if isinstance(node.op, ast.Mult | ast.Pow) else "_whole"
            node.left, node.right = _call(helper, node.left), _call(helper, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        node.operand = self.visit(node.operand)
        if isinstance(node.op, ast.USub):  # pandas reads -flag as "not"
            node.operand = _call("_whole", node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, key = _dotted(node.func), ast.unparse(node)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.column(str(node.args[0].value))
        root = (name or "").split(".")[0]
        if name is None or (name != root and root not in ("np", "contr") and root not in self.context):
            self.found.exotic = True  # a method, such as x.mean()
            node.func = self.visit(node.func)
        elif root in self.context or root in self.known or hasattr(builtins, root):
            self.found.calls.add(name)
            self.found.names |= {root} & set(self.context)
        else:
            raise SGPLError(
                f"The formula calls {name!r}, which is not a known function. {suggest(name, sorted(SAFE))} "
                f"Pass a function of your own with context={{{root!r}: ...}}."
            )
        inner = {_dotted(n.func) for n in ast.walk(node) if isinstance(n, ast.Call) and n is not node}
        self.found.nested_moments |= name not in {"I", *MOMENTS} and bool(inner & MOMENTS)
        self.found.exotic |= any(k.arg is None or k.arg == "out" or k.arg[0] == "_" for k in node.keywords)
        node.args = [self.visit(arg) for arg in node.args]
        if name in _NUMERIC and name not in self.context:
            node.args = [_call("_real", arg) for arg in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name in MOMENTS | BASES and name not in self.context:
            node.args = [ast.Constant(key), node.func, *node.args]
            node.func = ast.Name("_stateful", ast.Load())
        return node


def bind(
    text: str, lookup: bool, columns: Collection[str], known: Mapping[str, Any], context: Collection[str]
) -> Expression:
    """Analyse one factor without running it. `lookup` says that the text is a plain column name."""
    binder = _Binder(text, columns, known, context)
    if lookup:
        binder.column(text)
        return binder.found
    source = _QUOTED.sub(lambda m: m[1] or f"Q({m[2]!r})", text)
    try:
        tree = ast.parse(source.strip(), mode="eval").body
    except SyntaxError as error:
        raise SGPLError(f"{text!r} in the formula is not a valid expression ({error.msg}).") from error
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            binder.local.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            binder.local.add(node.id)
    binder.found.source = ast.unparse(binder.visit(tree))
    return binder.found
