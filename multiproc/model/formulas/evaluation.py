"""What a checked expression is worth in each row: one meaning for conditions, variables and formulas."""

import ast
import copy
import operator
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from multiproc.files.single_precision import as_typed
from multiproc.files.source import as_text, per_value
from multiproc.model.formulas import unknown
from multiproc.words import loose

Codes: TypeAlias = Mapping[str, Mapping[str, float]]  # by column, the number behind each label

CODE = "code"  # the function that gives those numbers
ARITY = {"minimum": 2, "maximum": 2, "clip": 3, "where": 3}
_OF_ONE = ("abs", "ceil", "cos", "exp", "floor", "log", "log10", "log1p", "log2", "sin", "sqrt")
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in (*_OF_ONE, *ARITY)}
LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: unknown.both,
    ast.BitOr: unknown.either,
    ast.And: unknown.both,
    ast.Or: unknown.either,
    ast.Not: unknown.negation,
    ast.Invert: unknown.negation,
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


class NoCodesError(ValueError):
    """An expression asks for the codes of a column that has none. Its argument is the column."""


def as_numbers(value: Any) -> np.ndarray:
    """A value as floats, for arithmetic."""
    try:
        if isinstance(value, pd.Series) and value.hasnans:
            value = value.astype(object).where(value.notna(), np.nan)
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


def spellings(choice: Any, present: list[str], codes: Mapping[str, float] | None = None) -> list[str]:
    """The values that a choice names.

    That is itself if it is there; or else those alike but for case and spacing; or else, for a number, the
    label that has this code.
    """
    text = as_text(choice)
    if text in present:
        return [text]
    alike = [each for each in present if loose(each) == loose(text)]
    return alike or [label for label, code in (codes or {}).items() if code == choice and label in present]


def codes_of(column: pd.Series, codes: Mapping[str, float]) -> np.ndarray:
    """The number behind each label. A value that is no label may be one of the codes itself."""

    def code(value: Any) -> float:
        labels = spellings(value, list(codes), codes)
        if not labels:
            raise NoCodesError(f"'{as_text(value)}'")
        return codes[labels[0]]

    return per_value(column, code, float)


def _has_steps(node: ast.expr) -> bool:
    """Whether the least change in a number can change the node's value by much."""
    if isinstance(node, ast.Call):
        return function_of(node) in ("floor", "ceil")
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod)


class Evaluator:
    """Computes the nodes of a checked tree. In arithmetic, true is 1, false is 0 and unknown is NaN.

    Args:
        columns: By name.
        codes: Those of the columns that hold labels.
        typed: Whether every single-precision number is taken as the decimal that was typed. Those that are
            compared or rounded always are.
    """

    def __init__(
        self, columns: Mapping[str, pd.Series], codes: Codes | None = None, typed: bool = False
    ) -> None:
        self.columns = columns
        self.codes = codes or {}
        self.typed = typed

    def value(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return self._column(column_of(node))
        if is_literal(node):
            return ast.literal_eval(node)
        if _has_steps(node) and not self.typed:
            exact = copy.copy(self)
            exact.typed = True
            return exact.value(node)
        if isinstance(node, ast.Call):
            return self.call(node)
        if isinstance(node, ast.Compare):
            return self._comparisons(node)

        assert isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp)
        function = OPERATORS[type(node.op)]
        numbers = [as_numbers(each) for each in self.values(operands_of(node))]
        return function(numbers[0]) if isinstance(node, ast.UnaryOp) else reduce(function, numbers)

    def values(self, nodes: Iterable[ast.expr]) -> list[Any]:
        return [self.value(node) for node in nodes]

    def _column(self, name: str) -> Any:
        column = self.columns[name]
        if not pd.api.types.is_numeric_dtype(column):
            return column.rename(name)
        numbers = column.to_numpy(float, na_value=np.nan)
        return as_typed(numbers) if self.typed else numbers

    def call(self, node: ast.Call) -> Any:
        name, values = function_of(node), self.values(node.args)
        if name == CODE:
            return self._code(values[0])
        if name == "where":
            return unknown.chosen(as_numbers(values[0]), *values[1:])
        return FUNCTIONS[name](*(as_numbers(each) for each in values))

    def _code(self, value: Any) -> Any:
        """A column of numbers is its own code."""
        if not isinstance(value, pd.Series):
            return value
        if value.name not in self.codes:
            raise NoCodesError(f"'{value.name}'")
        return codes_of(value, self.codes[value.name])

    def _comparisons(self, node: ast.Compare) -> Any:
        values = self.values(operands_of(node))
        truths = []
        for op, left, right in zip(node.ops, values, values[1:], strict=False):
            open_rows = unknown.is_unknown(left) | unknown.is_unknown(right)
            truths.append(unknown.known_unless(open_rows, self._compare(op, left, right)))
        return reduce(unknown.both, truths)

    def _ranked(self, value: Any) -> np.ndarray:
        """What < and > compare: a number, or else the code behind a label."""
        try:
            return as_numbers(value)
        except TextAsNumberError:
            if isinstance(value, pd.Series) and value.name in self.codes:
                return codes_of(value, self.codes[value.name])
            raise

    def _compare(self, op: ast.cmpop, left: Any, right: Any) -> Any:
        if type(op) in ORDER:
            return ORDER[type(op)](self._ranked(left), self._ranked(right))
        if np.isscalar(left):
            left, right = right, left
        if isinstance(right, np.ndarray | pd.Series) or np.isscalar(left):
            equal = _plain(left) == _plain(right)
        else:
            equal = self.among(pd.Series(left), choices_of(right))
        return equal if isinstance(op, ast.Eq | ast.In) else ~equal

    def among(self, column: pd.Series, choices: list[Any]) -> np.ndarray:
        if pd.api.types.is_numeric_dtype(column) and not any(isinstance(each, str) for each in choices):
            return np.isin(column.to_numpy(float), as_typed(np.array(choices, float)))
        present = texts_of(column)
        codes = self.codes.get(column.name)
        wanted = {text for choice in choices for text in spellings(choice, present, codes)}
        return per_value(column, lambda value: as_text(value) in wanted, float) == 1


def _plain(value: Any) -> np.ndarray:
    """An array that == can take, which one with pandas' own NA is not."""
    return value.to_numpy(object, na_value=np.nan) if isinstance(value, pd.Series) else np.asarray(value)
