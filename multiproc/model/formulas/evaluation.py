"""What a checked expression is worth in each row: one meaning for conditions, variables and formulas."""

import ast
import operator
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from multiproc.files.source import as_text, per_value
from multiproc.words import loose

ARITY = {"minimum": 2, "maximum": 2, "clip": 3, "where": 3}
_OF_ONE = ("abs", "ceil", "cos", "exp", "floor", "log", "log10", "log1p", "log2", "sin", "sqrt")
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in (*_OF_ONE, *ARITY)}
LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    **LOGIC,
}
ORDER: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
EQUALITY = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)


def is_literal(node: ast.AST) -> bool:
    if isinstance(node, ast.List | ast.Tuple):
        return all(map(is_literal, node.elts))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return isinstance(node.operand, ast.Constant) and isinstance(node.operand.value, int | float)
    return isinstance(node, ast.Constant) and isinstance(node.value, str | int | float | None)


def operands_of(node: ast.expr) -> list[ast.expr]:
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def column_of(node: ast.Name) -> str:
    """In a checked tree, a name that is no identifier keeps its backticks."""
    return node.id.strip("`")


def column_named(node: ast.expr) -> str | None:
    """The column that a node is; None if it is anything more."""
    return column_of(node) if isinstance(node, ast.Name) else None


class TextAsNumberError(ValueError):
    """An expression does arithmetic on text."""


def as_numbers(value: Any) -> np.ndarray:
    """A value as floats, for arithmetic."""
    try:
        return np.asarray(value, float)
    except ValueError:
        raise TextAsNumberError from None


def function_of(node: ast.Call) -> str:
    return ast.unparse(node.func).removeprefix("np.")


def choices_of(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def texts_of(column: pd.Series) -> list[str]:
    """The values that a column can take. Its categories count, whichever rows are at hand."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return [as_text(value) for value in (column.cat.categories if categorical else column.dropna().unique())]


def spellings(choice: Any, present: list[str]) -> list[str]:
    """The values that a choice names: itself if it is there, or else those alike but for case and spacing."""
    text = as_text(choice)
    return [text] if text in present else [each for each in present if loose(each) == loose(text)]


class Evaluator:
    """Computes the nodes of a checked tree. In arithmetic, true is 1 and false is 0."""

    def __init__(self, columns: Mapping[str, pd.Series]) -> None:
        self.columns = columns

    def value(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            column = self.columns[column_of(node)]
            return column.to_numpy(float) if pd.api.types.is_numeric_dtype(column) else column
        if is_literal(node):
            return ast.literal_eval(node)
        if isinstance(node, ast.Call):
            return self.call(node)
        values = self.values(operands_of(node))
        if isinstance(node, ast.Compare):
            return reduce(np.logical_and, map(self._compare, node.ops, values, values[1:]))
        assert isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp)
        function, numbers = OPERATORS[type(node.op)], [as_numbers(each) for each in values]
        return function(numbers[0]) if isinstance(node, ast.UnaryOp) else reduce(function, numbers)

    def values(self, nodes: Iterable[ast.expr]) -> list[Any]:
        return [self.value(node) for node in nodes]

    def call(self, node: ast.Call) -> Any:
        name, values = function_of(node), self.values(node.args)
        if name == "where":  # its branches may be text
            return np.where(as_numbers(values[0]), *values[1:])
        return FUNCTIONS[name](*(as_numbers(each) for each in values))

    def _compare(self, op: ast.cmpop, left: Any, right: Any) -> Any:
        if type(op) in ORDER:
            return ORDER[type(op)](as_numbers(left), as_numbers(right))
        if np.isscalar(left):
            left, right = right, left
        if isinstance(right, np.ndarray | pd.Series) or np.isscalar(left):
            equal = np.asarray(left) == np.asarray(right)
        else:
            equal = self.among(pd.Series(left), choices_of(right))
        return equal if isinstance(op, ast.Eq | ast.In) else ~equal

    def among(self, column: pd.Series, choices: list[Any]) -> np.ndarray:
        if pd.api.types.is_numeric_dtype(column) and not any(isinstance(each, str) for each in choices):
            return np.isin(column.to_numpy(float), choices)
        present = texts_of(column)
        wanted = {text for choice in choices for text in spellings(choice, present)}
        return per_value(column, lambda value: as_text(value) in wanted, float) == 1
