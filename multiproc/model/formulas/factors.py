"""The values of a formula's factors.

Formulaic supplies the transforms, and turns the values into columns. The expressions around the transforms
are computed here, so that they mean what they do in `at_risk`, and so that every call has its state.
"""

import ast
import re
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from multiproc.errors import ModelError
from multiproc.model.formulas.evaluation import (
    ARITY,
    CODE,
    FUNCTIONS,
    LOGIC,
    Codes,
    Evaluator,
    as_numbers,
    column_of,
    function_of,
    is_literal,
    operands_of,
)
from multiproc.model.formulas.expressions import Expression
from multiproc.model.formulas.unknown import UnknownValueError, is_unknown
from multiproc.words import listing

_CUBIC_SPLINES = ("cr", "cs", "cc")
_SPLINES = {"bs": "raise"} | dict.fromkeys(_CUBIC_SPLINES, "extend")  # with what each does beyond its bounds
_TYPES: tuple[type, ...] = (bool, int, float)  # each holds those before it


def _option(node: ast.expr) -> Any:
    """A literal, or a coding such as `contr.treatment('a')`."""
    if is_literal(node):
        return ast.literal_eval(node)
    if isinstance(node, ast.Call):
        return _option(node.func)(*map(_option, node.args), **_keywords(node))
    first, *rest = ast.unparse(node).split(".")
    return reduce(getattr, rest, TRANSFORMS[first])


def _keywords(node: ast.Call) -> dict[str, Any]:
    return {str(word.arg): _option(word.value) for word in node.keywords}


def _check_range(node: ast.Call, values: np.ndarray, state: Mapping[str, Any]) -> None:
    low, high = state.get("lower_bound", -np.inf), state.get("upper_bound", np.inf)
    if len(outside := values[(values < low) | (values > high)]):
        raise ModelError(
            f"`{ast.unparse(node)}` cannot be evaluated where {ast.unparse(node.args[0])} is {outside[0]:g}: "
            f"the spline was fitted from {low:g} to {high:g}, and says nothing beyond. Stay within that "
            "range, as by asking for fewer months; or fit again with cr(), which goes on in a straight line."
        )


class FactorEvaluator(Evaluator):
    """Computes factors on a frame of the formula's variables.

    Args:
        state: What each call of a transform learned from the records. Without it, they learn from `frame`.
    """

    def __init__(
        self, frame: pd.DataFrame, state: Mapping[str, Any] | None = None, codes: Codes | None = None
    ) -> None:
        super().__init__(dict(frame.items()), codes)
        self.rows = len(frame)
        self.learning = state is None
        self.state = dict(state or {})

    def known(self, node: ast.expr) -> Any:
        """A node's value, which must be known in every row. Formulaic would take NaN for the reference."""
        value = self.value(node)
        if isinstance(value, FactorValues | dict) or np.ndim(value) == 2:
            return value
        rows = np.broadcast_to(is_unknown(value), self.rows)
        if rows.any():
            named = (column_of(each) for each in ast.walk(node) if isinstance(each, ast.Name))
            names = dict.fromkeys(name for name in named if name in self.columns)
            shown = listing(f"{name} = {self.columns[name].iloc[rows.argmax()]}" for name in names)
            term = ast.unparse(node)
            message = f"`{term}` is missing or infinite where {shown}. Change the term, or those values."
            raise UnknownValueError(message, term, list(names), rows)
        return value

    def factor(self, expression: Expression) -> Any:
        with expression.computing():
            value = self.known(expression.tree)
        if isinstance(value, FactorValues | dict | pd.Series) or np.ndim(value) == 2:
            return value
        column = np.broadcast_to(value, self.rows)
        return column.astype(float) if column.dtype.kind in "bif" else pd.Series(column, dtype=object)

    def values(self, nodes: Iterable[ast.expr]) -> list[Any]:
        values = super().values(nodes)
        shapes = {np.ndim(each) for each in values if not isinstance(each, list | tuple)}
        if {1, 2} <= shapes or any(isinstance(each, dict) for each in values):
            raise ValueError("a spline or polynomial has several columns; to multiply them by x, write `:x`")
        return values

    def call(self, node: ast.Call) -> Any:
        name = function_of(node)
        if name in FUNCTIONS or name == CODE:
            return super().call(node)
        if name == "I":
            return self.value(node.args[0])
        options, keywords = [_option(each) for each in node.args[1:]], _keywords(node)
        if name == "C":
            return TRANSFORMS[name](self.categories(node.args[0]), *options, **keywords)
        data = self.known(node.args[0])
        state = self.state.setdefault(self.key(node), {})
        known = self.learning or bool(state)
        if name in _SPLINES and keywords.get("extrapolation", _SPLINES[name]) == "raise":
            _check_range(node, as_numbers(data), state)
        value = TRANSFORMS[name](
            data if isinstance(data, dict) else as_numbers(data), *options, **keywords, _state=state
        )
        if state and not known:
            raise ModelError(
                f"The fit does not hold what `{ast.unparse(node)}` learned from its records, so it cannot "
                "predict. Fit the model again."
            )
        sums_to_one = name in _CUBIC_SPLINES and state.get("constraints") is None
        if sums_to_one and keywords.get("extrapolation") != "zero" and isinstance(value, FactorValues):
            # Like a set of categories, it then gives up its first column where the constant is already there.
            return FactorValues(value, spans_intercept=True, drop_field=1)
        return value

    def key(self, node: ast.Call) -> str:
        return ast.unparse(node)

    def categories(self, node: ast.expr) -> pd.Series:
        """The argument of C(), typed so that its levels are named True and 2, not 1.0 and 2.0."""
        value = self.known(node)
        if isinstance(value, pd.Series):
            return value
        column = np.broadcast_to(value, self.rows)
        if column.dtype.kind in "bif" and (column % 1 == 0).all():
            column = column.astype(self.type_of(node))
        return pd.Series(column)

    def type_of(self, node: ast.expr) -> type:
        """The type that Python would give a numeric node."""
        if isinstance(node, ast.Name):
            return int if pd.api.types.is_integer_dtype(self.columns[column_of(node)]) else float
        if isinstance(node, ast.Constant):
            return type(node.value) if type(node.value) in _TYPES else float
        op = type(getattr(node, "op", None))
        if isinstance(node, ast.Compare) or op in LOGIC:
            return bool
        if isinstance(node, ast.Call):
            name = function_of(node)
            if name == CODE:
                return int
            if name not in ("I", "abs", "floor", "ceil", *ARITY):
                return float
            types = [self.type_of(each) for each in node.args[name == "where" :]]
        else:
            least = float if op is ast.Div else bool if op is ast.Mult else int
            types = [least, *map(self.type_of, operands_of(node))]
        return max(types, key=_TYPES.index)


class FirstEditionEvaluator(FactorEvaluator):
    """For saved fits whose factors formulaic computed: their coefficients belong to its reading.

    There & and | bound tightly, text was compared exactly, and a state was filed under Python names.
    """

    def __init__(self, frame: pd.DataFrame, state: Mapping[str, Any], codes: Codes | None = None) -> None:
        super().__init__(frame, state, codes)
        self._calls: dict[str, str] = {}

    def factor(self, expression: Expression) -> Any:
        expression = Expression(expression.text, expression.where, in_formula=True, tight_logic=True)
        for node in ast.walk(expression.tree):
            counts = isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, ast.Add | ast.USub)
            if counts and all(self.type_of(each) is bool for each in operands_of(node)):  # type: ignore[arg-type]
                raise ModelError(
                    f"{expression.where}: when this fit was made, `{ast.unparse(node)}` was computed as "
                    "true or false, not as a number. Fit the model again."
                )
        return super().factor(expression)

    def key(self, node: ast.Call) -> str:
        call = ast.unparse(node)
        key = re.sub(r"`([^`]+)`", lambda name: re.sub(r"\W|^(?=\d)", "_", name[1]), call)
        if self._calls.setdefault(key, call) != call:
            raise ModelError(
                f"The fit does not tell `{call}` from `{self._calls[key]}`, so it cannot predict. Fit the "
                "model again."
            )
        return key

    def among(self, column: pd.Series, choices: list[Any]) -> np.ndarray:
        return column.isin(choices).to_numpy()
