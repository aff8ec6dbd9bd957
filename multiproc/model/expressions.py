"""The small language of `at_risk`, derived variables and the inside of formulas.

Model files are passed between people, so an expression may hold only columns, literals, operators and
the functions listed here.
"""

import ast
import io
import operator
import re
import tokenize
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.source import as_text, per_value
from multiproc.limits import MAX_EXPRESSION_LENGTH
from multiproc.words import listing, loose

_ARITY = {"minimum": 2, "maximum": 2, "clip": 3, "where": 3}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in (
        "abs",
        "ceil",
        "cos",
        "exp",
        "floor",
        "log",
        "log10",
        "log1p",
        "log2",
        "sin",
        "sqrt",
        *_ARITY,
    )
}
TRANSFORMS = ("bs", "cc", "cr", "cs", "poly", "center", "scale")  # these learn from the data
_CODINGS = {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")}
_CODINGS |= {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_MOST_DEGREES = 100

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
}
_ORDER = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_EQUALITY = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)


def _is_literal(node: ast.AST) -> bool:
    if isinstance(node, ast.List | ast.Tuple):
        return all(map(_is_literal, node.elts))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        node = node.operand
    return isinstance(node, ast.Constant) and isinstance(node.value, str | int | float | None)


class Expression:
    """A checked expression. `in_formula` admits formulaic's transforms, which formulaic then evaluates."""

    def __init__(self, text: str, where: str, in_formula: bool = False) -> None:
        self.text, self.where, self._in_formula = text, where, in_formula
        self.columns: list[str] = []
        self.learns = False
        self.categorised: list[ast.expr] = []  # the first argument of each C()
        self.unmatched: list[str] = []  # a complaint for each quoted text that `evaluate` met in no row
        self._aliases: dict[str, str] = {}
        if len(text) > MAX_EXPRESSION_LENGTH:
            raise ModelError(f"{where} is longer than the limit of {MAX_EXPRESSION_LENGTH:,} characters.")
        try:
            self.tree = ast.parse(self._as_python(text.strip()), mode="eval").body
            self._check(self.tree)
        except (SyntaxError, tokenize.TokenError, RecursionError, MemoryError, ValueError) as error:
            if isinstance(error, ModelError):
                raise
            raise self._refusal(
                "cannot be read. Check its brackets and quotes, and compare with ==."
            ) from None

    def _refusal(self, complaint: str) -> ModelError:
        return ModelError(f"{self.where}: `{self.text}` {complaint}")

    def _as_python(self, text: str) -> str:
        def alias(match: re.Match[str]) -> str:
            name = f"quoted_column_{len(self._aliases)}"
            self._aliases[name] = match[1]
            return f" {name} "

        # formulaic pastes parts of an expression into Python source, where these could end a string.
        if self._in_formula and ("\\" in text or "#" in text):
            raise self._refusal("holds a backslash or a #, which a formula cannot.")
        text = re.sub(r"`([^`'\"]+)`", alias, text.replace("\n", " ")).strip()
        if self._in_formula:
            return text
        # As in Stata, R and pandas, & and | bind more loosely than comparisons.
        words = {"&": "and", "|": "or"}
        tokens = tokenize.generate_tokens(io.StringIO(text).readline)
        return " ".join(words.get(token.string, token.string) for token in tokens).strip()

    def _check(self, node: ast.expr) -> None:
        if isinstance(node, ast.Name):
            name = self._aliases.get(node.id, node.id)
            if name.startswith("__"):
                raise self._refusal(f"uses '{name}', which is not allowed.")
            self.columns += [name] if name not in self.columns else []
        elif _is_literal(node):
            self._check_texts(node)
        elif isinstance(node, ast.Call):
            self._check_call(node)
        elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp) and type(node.op) in _ARITHMETIC:
            operands = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
            if any(
                _is_literal(each) and not isinstance(ast.literal_eval(each), int | float) for each in operands
            ):
                raise self._refusal("does arithmetic on text or a list. Put each comparison in brackets.")
            constant = not any(isinstance(child, ast.Name) for child in ast.walk(node))
            small = all(_is_literal(each) and abs(ast.literal_eval(each)) <= 100 for each in operands)
            if isinstance(node.op, ast.Pow) and constant and not small:
                raise self._refusal("raises a constant to a large power. Write the number out.")
            for operand in operands:
                self._check(operand)
        elif isinstance(node, ast.Compare) and all(type(op) in (*_ORDER, *_EQUALITY) for op in node.ops):
            for operand in (node.left, *node.comparators):
                self._check(operand)
        else:
            raise self._refusal(
                f"uses `{ast.unparse(node)}`, which is not allowed. Use only columns, numbers, text, "
                "operators and the listed functions."
            )

    def _check_texts(self, node: ast.expr) -> None:
        texts = [n.value for n in ast.walk(node) if isinstance(n, ast.Constant) and isinstance(n.value, str)]
        if any("quoted_column_" in text or (self._in_formula and set(text) & set("\"'`")) for text in texts):
            raise self._refusal("has a quote mark inside quoted text. Declare the levels under [variables].")

    def _check_call(self, node: ast.Call) -> None:
        name = ast.unparse(node.func)
        plain = name.removeprefix("np.")
        if plain in FUNCTIONS:
            if node.keywords or len(node.args) != _ARITY.get(plain, 1):
                raise self._refusal(f"must give {plain}() exactly {_ARITY.get(plain, 1)} plain argument(s).")
            for argument in node.args:
                self._check(argument)
            return
        allowed = ("I", "C", *TRANSFORMS) if self._in_formula else ()
        if name not in allowed or not node.args:
            raise self._refusal(
                f"calls {name}(), which is not allowed. Use: {listing([*allowed, *FUNCTIONS], 40)}."
            )
        self.learns |= name in TRANSFORMS
        if name == "C":
            self.categorised.append(node.args[0])
        self._check(node.args[0])
        self._check_options(name, node.args[1:], node.keywords)

    def _check_options(self, name: str, args: list[ast.expr], keywords: list[ast.keyword]) -> None:
        for key, value in [(None, arg) for arg in args] + [
            (word.arg or "_", word.value) for word in keywords
        ]:
            coding = value.func if isinstance(value, ast.Call) else value
            if name == "C" and ast.unparse(coding) in _CODINGS:
                if isinstance(value, ast.Call):
                    self._check_options("coding", value.args, value.keywords)
                continue
            if not _is_literal(value) or (key or "").startswith("_"):
                raise self._refusal(
                    f"gives {name}() the option `{ast.unparse(value)}`, which is not allowed."
                )
            self._check_texts(value)
            size = ast.literal_eval(value)
            sized = name in TRANSFORMS[:5] and key in (None, "df", "degree")
            if sized and isinstance(size, int | float) and size > _MOST_DEGREES:
                raise self._refusal(f"asks for more than the limit of {_MOST_DEGREES} degrees of freedom.")

    def evaluate(
        self, columns: Mapping[str, pd.Series], rows: int, node: ast.expr | None = None
    ) -> np.ndarray:
        """The value in every row. Text is compared without regard to case or spacing."""
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_to(self._value(node or self.tree, columns), rows)
        except (TypeError, ValueError, OverflowError) as error:
            if isinstance(error, ModelError):
                raise
            raise self._refusal("treats text as a number. Compare text with == or `in`.") from None

    def _value(self, node: ast.expr, columns: Mapping[str, pd.Series]) -> Any:
        if isinstance(node, ast.Name):
            column = columns[self._aliases.get(node.id, node.id)]
            return column.to_numpy(float) if pd.api.types.is_numeric_dtype(column) else column
        if _is_literal(node):
            return ast.literal_eval(node)
        if isinstance(node, ast.Compare):
            values = [self._value(each, columns) for each in (node.left, *node.comparators)]
            return reduce(np.logical_and, map(self._compare, node.ops, values, values[1:]))
        if isinstance(node, ast.Call):
            function = FUNCTIONS.get(ast.unparse(node.func).removeprefix("np."))
            values = [self._value(each, columns) for each in (node.args if function else node.args[:1])]
            return function(*values) if function else values[0]
        assert isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp)
        operands = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        values = [np.asarray(self._value(each, columns), float) for each in operands]
        function = _ARITHMETIC[type(node.op)]
        return function(values[0]) if isinstance(node, ast.UnaryOp) else reduce(function, values)

    def _compare(self, op: ast.cmpop, left: Any, right: Any) -> Any:
        if type(op) in _ORDER:
            return _ORDER[type(op)](np.asarray(left, float), np.asarray(right, float))  # type: ignore[index]
        if np.isscalar(left):
            left, right = right, left
        if isinstance(right, np.ndarray | pd.Series) or np.isscalar(left):
            equal = np.asarray(left) == np.asarray(right)
        else:
            choices = list(right) if isinstance(right, list | tuple) else [right]
            equal = self._among(pd.Series(left), choices)
        return equal if isinstance(op, ast.Eq | ast.In) else ~equal

    def _among(self, column: pd.Series, choices: list[Any]) -> np.ndarray:
        if pd.api.types.is_numeric_dtype(column) and not any(isinstance(each, str) for each in choices):
            return np.isin(column.to_numpy(float), choices)
        present = [as_text(value) for value in column.unique()]
        wanted = set()
        for choice in map(as_text, choices):
            matches = [choice] if choice in present else [v for v in present if loose(v) == loose(choice)]
            if not matches:
                self.unmatched.append(f"{self.where}: '{choice}' never occurs among: {listing(present)}.")
            wanted.update(matches)
        return per_value(column, lambda value: as_text(value) in wanted, float) == 1
