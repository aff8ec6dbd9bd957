"""Whether a condition can be true when only some of its columns are known."""

import ast
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from multiproc.model.formulas.evaluation import Evaluator, as_numbers, column_of


class Possible(NamedTuple):
    """By row, the values that a condition can take."""

    may_be_true: Any
    may_be_false: Any


def possible_truth(node: ast.expr, known: Mapping[str, pd.Series]) -> Possible:
    """Kleene's logic: "false and unknown" is false, and "true or unknown" is true."""
    columns = {column_of(each) for each in ast.walk(node) if isinstance(each, ast.Name)}
    if columns <= set(known):
        true = as_numbers(Evaluator(known).value(node)) != 0
        return Possible(true, ~true)

    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
        inner = possible_truth(node.operand, known)
        return Possible(inner.may_be_false, inner.may_be_true)

    if isinstance(node, ast.BoolOp):
        trues, falses = zip(*(possible_truth(each, known) for each in node.values), strict=True)
        if isinstance(node.op, ast.And):
            return Possible(reduce(np.logical_and, trues), reduce(np.logical_or, falses))
        return Possible(reduce(np.logical_or, trues), reduce(np.logical_and, falses))
    return Possible(True, True)
