"""Arithmetic in x, y, z and a mesh's cell data, as typed. The text is parsed, never run."""

import ast
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from npsolver_fenics.cli.array_names import ArrayNames, Arrays

MAX_LENGTH = 2000
MAX_DEPTH = 100

_CONSTANTS = {"pi": np.pi, "e": np.e}
_OF_ONE_ARGUMENT = (
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log log2 log10 sqrt abs sign "
    "floor ceil"
)
# Each function with the number of its arguments; None stands for two or more.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _OF_ONE_ARGUMENT.split()},
    "ln": (np.log, 1),
    "atan2": (np.atan2, 2),
    "pow": (np.power, 2),
    "hypot": (lambda *values: reduce(np.hypot, values), None),
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
    "where": (np.where, 3),
}
_OPERATORS: dict[type[ast.AST], np.ufunc] = {
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
# Replacing ^ in the text gives it the precedence of a power; the rest is what word processors type.
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "×": "*", "·": "*", "π": "pi"})


@dataclass(frozen=True, eq=False)
class Expression:
    """A function of points ``x`` of shape (3, n), as DOLFINx passes them, with n finite values.

    If it uses cell data, `columns` holds their values by name, one for each of the n points.
    """

    text: str
    tree: ast.expr
    columns: Arrays

    def __call__(self, x: np.ndarray) -> np.ndarray:
        variables = {**dict(zip("xyz", x, strict=False)), **self.columns}
        values = np.broadcast_to(_evaluate(self.tree, variables), x.shape[1:]).copy()
        # A comparison turns a missing value into a plain 0, so see whether the value matters.
        if any(np.isnan(column).any() for column in self.columns.values()):
            for guess in (-np.inf, np.inf):
                filled = {name: np.nan_to_num(v, nan=guess) for name, v in self.columns.items()}
                values[_evaluate(self.tree, variables | filled) != values] = np.nan
        if not np.isfinite(values).all():
            site = np.argmin(np.isfinite(values))
            point = ", ".join(f"{c:g}" for c in x[:, site])
            absent = [name for name, column in self.columns.items() if np.isnan(column[site])]
            cause = f", where the file gives no value of {absent[0]}" if absent else ""
            raise ValueError(f"expression {self.text!r} is not finite at ({point}){cause}")
        return values

    def on(self, cells: np.ndarray) -> "Expression":
        """The same expression for one point in each of these `cells`."""
        return replace(self, columns={name: data[cells] for name, data in self.columns.items()})

    def terms(self) -> list["Expression"]:
        """The terms that depend on x, y or z, without their signs.

        A `where` is the sum of its branches, and a constant factor is multiplied out.
        """
        terms = _terms(self.tree)
        return [
            self if len(terms) == 1 else Expression(ast.unparse(term)[:80], term, self.columns)
            for term in terms
            if _names(term) & set("xyz")
        ]


@dataclass(frozen=True)
class Matrix:
    """A square matrix of expressions: a function of ``x`` with values of shape (size, size, n)."""

    rows: list[list[float | Expression]]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.array([[values_at(entry, x) for entry in row] for row in self.rows])

    def on(self, cells: np.ndarray) -> "Matrix":
        """The same matrix for one point in each of these `cells`."""
        return Matrix([[e.on(cells) if callable(e) else e for e in row] for row in self.rows])


def values_at(value: float | Expression | Matrix, x: np.ndarray) -> np.ndarray:
    """What a parsed value comes to at the points ``x``, which are the last axis."""
    return value(x) if callable(value) else np.full(x.shape[1], value)


def parse_expressions(
    text: str, *, matrices: bool = False, arrays: Arrays | None = None
) -> list[float | Expression | Matrix]:
    """Parse comma-separated expressions. One without x, y, z and cell data becomes a number.

    `arrays` are the cell data by name, each (cells, *the shape of a value). With `matrices`, an
    expression may also be ``[[a, b], [c, d]]``, ``diag(a, b)`` or an array of tensors or of their
    diagonals, or a sum of multiples of those.
    """
    if len(text) > MAX_LENGTH:
        raise ValueError(f"an expression may have {MAX_LENGTH} characters, not {len(text)}")
    shown = text if len(text) <= 80 else f"{text[:77]}..."
    names = ArrayNames(arrays or {}, {*"xyz", *_CONSTANTS})

    def value(part: ast.expr) -> float | Expression | Matrix:
        if matrices and (rows := _matrix(part, names)):
            return Matrix([[_checked(shown, entry, names) for entry in row] for row in rows])
        return _checked(shown, part, names)

    try:
        tree = _parse(text)
        return list(map(value, tree.elts if isinstance(tree, ast.Tuple) else [tree]))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"expression {shown!r}: {error}") from None


def may_name_arrays(text: str) -> bool:
    """Whether `text` has words that only a mesh's cell data could give a meaning."""
    words = set(re.findall(r"(?<![\w.])[^\W\d]\w*", text.translate(_SPELLINGS)))
    return bool(words - {*"xyz", *_CONSTANTS, *_FUNCTIONS, "diag", "and", "or", "not"})


def _parse(text: str) -> ast.expr:
    too_deep = ValueError(f"operations may be nested {MAX_DEPTH} deep at most")
    if np.cumsum([(c == "(") - (c == ")") for c in text]).max(initial=0) > MAX_DEPTH:
        raise too_deep
    if "#" in text:
        raise ValueError("'#' is not arithmetic")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(text.translate(_SPELLINGS).split()), mode="eval").body
    except SyntaxError:
        raise ValueError("not valid arithmetic; write, say, 2*sin(pi*x) + y^2") from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH + 2):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep
    return tree


def _matrix(tree: ast.expr, names: ArrayNames) -> list[list[ast.expr]] | None:
    """The entries of `tree`, if it is a tensor."""
    rows: list[list[ast.expr]]
    match tree:
        case ast.Call(ast.Name(id="diag"), diagonal, keywords=[]):
            if len(diagonal) == 1 and (whole := names.matrix(diagonal[0])):
                diagonal = [row[i] for i, row in enumerate(whole)]
            zero, size = ast.Constant(0), len(diagonal)
            rows = [[diagonal[i] if i == j else zero for j in range(size)] for i in range(size)]
        case ast.List(items):
            rows = [item.elts if isinstance(item, ast.List) else [] for item in items]
        case ast.BinOp(left, op, right):
            return _combined(left, op, right, names)
        case _:
            return names.matrix(tree)
    if not rows or any(len(row) != len(rows) for row in rows):
        raise ValueError("a tensor is a square matrix, as in [[3, 1], [1, 2]] or diag(100, 1)")
    return rows


def _combined(
    left: ast.expr, op: ast.operator, right: ast.expr, names: ArrayNames
) -> list[list[ast.expr]] | None:
    match _matrix(left, names), op, _matrix(right, names):
        case None, _, None:
            return None
        case list(rows), ast.Mult() | ast.Div(), None:
            return [[ast.BinOp(entry, op, right) for entry in row] for row in rows]
        case None, ast.Mult(), list(rows):
            return [[ast.BinOp(left, op, entry) for entry in row] for row in rows]
        case list(a), ast.Add() | ast.Sub(), list(b) if len(a) == len(b):
            size = range(len(a))
            return [[ast.BinOp(a[i][j], op, b[i][j]) for j in size] for i in size]
    raise ValueError("a tensor can only be multiplied or divided by a scalar, or added to another")


def _terms(tree: ast.expr) -> list[ast.expr]:
    match tree:
        case ast.UnaryOp(ast.UAdd() | ast.USub(), operand):
            return _terms(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return _terms(left) + _terms(right)
        case ast.BinOp(left, ast.Mult() | ast.Div() as op, right) if _constant(right):
            return [ast.BinOp(term, op, right) for term in _terms(left)]
        case ast.BinOp(left, ast.Mult() as op, right) if _constant(left):
            return [ast.BinOp(left, op, term) for term in _terms(right)]
        case ast.Call(ast.Name(id="where") as where, [test, a, b]) if _constant(test) is None:
            if _constant(a) != 0 and _constant(b) != 0:
                zero = ast.Constant(0)
                return [ast.Call(where, [test, *pair], []) for pair in ((a, zero), (zero, b))]
    return [tree]


def _constant(tree: ast.expr) -> float | None:
    """The value, unless it depends on x, y, z or cell data."""
    # Evaluating on no points visits every node, and gives a scalar if no variable occurs.
    value = _evaluate(tree, defaultdict(lambda: np.empty(0)))
    return None if value.ndim else float(value)


def _names(tree: ast.expr) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _checked(text: str, tree: ast.expr, names: ArrayNames) -> float | Expression:
    tree, columns = names.bind(tree)
    if (value := _constant(tree)) is None:
        return Expression(text, tree, columns)
    if not np.isfinite(value):
        raise ValueError(f"its value is {value}")
    return value


def _evaluate(node: ast.expr, x: Mapping[str, np.ndarray]) -> np.ndarray:
    # Every value is a float, so that 9^9^9 overflows at once instead of filling the memory.
    with np.errstate(all="ignore"):
        return np.asarray(_apply(node, x), dtype=np.float64)


def _apply(node: ast.expr, x: Mapping[str, np.ndarray]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return _CONSTANTS[name] if name in _CONSTANTS else x[name]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(operand, x))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(left, x), _evaluate(right, x))
        case ast.BoolOp(op, operands):
            return reduce(_OPERATORS[type(op)], [_evaluate(operand, x) for operand in operands])
        case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
            sides = [_evaluate(side, x) for side in (left, *rest)]
            holds = [_OPERATORS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops)]
            return reduce(np.logical_and, holds)
        case ast.Call(ast.Name(id=name), arguments, keywords=[]):
            return _call(name, [_evaluate(argument, x) for argument in arguments])
    raise ValueError(
        f"{ast.unparse(node)!r} is not allowed; use numbers, x, y, z, + - * / % ^, < <= > >= "
        "and functions such as sin(x)"
    )


def _call(name: str, arguments: list[np.ndarray]) -> Any:
    if name not in _FUNCTIONS:
        raise ValueError(f"unknown function {name!r}; the functions are {', '.join(_FUNCTIONS)}")
    function, count = _FUNCTIONS[name]
    if len(arguments) != (count or max(len(arguments), 2)):
        raise ValueError(f"{name} takes {count or '2 or more'} argument(s), not {len(arguments)}")
    return function(*arguments)
