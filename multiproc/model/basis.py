"""An equation's columns: learned from the records once, and then the same for any other rows."""

import ast
import copy
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from multiproc.errors import ModelError
from multiproc.files.source import Source
from multiproc.limits import MAX_FORMULA_COLUMNS
from multiproc.machine import require_memory
from multiproc.model.formulas.evaluation import function_of
from multiproc.model.formulas.factors import FactorEvaluator, FirstEditionEvaluator
from multiproc.model.formulas.unknown import UnknownValueError
from multiproc.model.specification.spec import ModelSpec
from multiproc.model.specification.variables import Variable, as_categories, natural_levels
from multiproc.words import listing

Columns = Mapping[str, pd.Series]
_EDITION = {"edition": 2}  # of the rules for computing factors; a state saved under the first has no mark


def raw_columns(spec: ModelSpec, names: list[str]) -> list[str]:
    """The columns of the records that lie behind these formula names."""
    behind = (spec.variables[n].source(n).columns if n in spec.variables else [n] for n in names)
    return list(dict.fromkeys(column for columns in behind for column in columns))


def columns_read(spec: ModelSpec) -> list[str]:
    """The columns of the records that a model's formulas and conditions read."""
    names = [name for key, equation in spec.equations.items() for name in equation.parsed(key).names]
    conditions = [spec.condition(), *(each.condition(key) for key, each in spec.equations.items())]
    for condition in filter(None, conditions):
        names += condition.columns
    return raw_columns(spec, names)


def distinct_rows(columns: list[Any], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows. Returns each row's number, and one row that has each number."""
    key, size = np.zeros(rows, np.int64), 1
    for column in columns:
        codes, values = pd.factorize(column, sort=isinstance(column, np.ndarray), use_na_sentinel=False)
        if size * len(values) >= 2**62:
            key, kept = pd.factorize(key, sort=True)
            size = len(kept)
        key, size = key * len(values) + codes, size * len(values)
    number, kept = pd.factorize(key, sort=True)
    example = np.empty(len(kept), np.int64)
    example[number[::-1]] = np.arange(rows)[::-1]
    return number, example


def _plain(value: Any) -> Any:
    """Formulaic's state as JSON holds it. Arrays and integer keys are tagged, so that they come back."""
    if isinstance(value, np.ndarray):
        return {"__array__": value.tolist()}
    if isinstance(value, Mapping):
        return {"__items__": [[key, _plain(each)] for key, each in value.items()]}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        if "__array__" in value:
            return np.array(value["__array__"])
        return {key: _restored(each) for key, each in value["__items__"]}
    return [_restored(each) for each in value] if isinstance(value, list) else value


@dataclass(frozen=True)
class Basis:
    """Everything needed to build an equation's columns again, in values that JSON can hold.

    Attributes:
        levels: The categories of each categorical name in the formula.
        categories: The categories of each categorical factor, such as `C(t)`.
        state: What splines and other transforms learned, and the edition of the rules that they followed.
        terms: For each term of the formula, in order, the columns that it makes.
        empty: Columns that were zero in every record, and so have no coefficient.
    """

    equation: str
    levels: dict[str, list[str]]
    categories: dict[str, list[Any]]
    state: Any
    terms: list[list[str]]
    empty: list[str]

    @property
    def columns(self) -> list[str]:
        return [column for term in self.terms for column in term if column not in self.empty]

    def transforms(self, spec: ModelSpec, column: str | None = None) -> list[tuple[ast.Call, dict[str, Any]]]:
        """Each call of a transform, with what it learned from the records: of one column, or of all."""
        parsed = spec.equations[self.equation].parsed(self.equation)
        states = dict(self.state.get("__items__", []))
        factors = [
            parsed.factors[factor.expr]
            for term, columns in zip(parsed.formula, self.terms, strict=True)
            for factor in term.factors
            if factor.expr in parsed.factors and column in (None, *columns)
        ]
        calls = [call for factor in factors for call in factor.calls if ast.unparse(call) in states]
        return [(call, dict(states[ast.unparse(call)]["__items__"])) for call in calls]

    def learned(self, spec: ModelSpec, column: str) -> list[dict[str, Any]]:
        """What gives a coefficient its meaning, such as knots or a scale. A centre changes no slope."""
        return [state for call, state in self.transforms(spec, column) if function_of(call) != "center"]

    def slopes(self, spec: ModelSpec) -> dict[str, int]:
        """The place among `columns` of each term that has a random slope."""
        made, found = (
            dict(zip(spec.equations[self.equation].parsed(self.equation).terms, self.terms, strict=True)),
            {},
        )
        for term in spec.random_terms():
            if term.covariate is not None and self.equation in term.equations:
                own = [column for column in made[term.covariate] if column not in self.empty]
                if len(own) != 1:
                    raise ModelError(
                        f"Equation '{self.equation}': a random slope needs one number or flag, but "
                        f"'{term.covariate}' makes {len(own)} columns. Give each slope a term such as "
                        "I(group == 'a')."
                    )
                found[term.covariate] = self.columns.index(own[0])
        return found

    def matrix(self, spec: ModelSpec, columns: Columns, rows: int) -> np.ndarray:
        """The columns for new rows. A category that the fit never saw is an error."""
        frame = formula_inputs(spec, self.equation, columns, rows)
        for name in frame.columns:
            if name in self.levels:
                frame[name] = as_categories(frame[name], self.levels[name], name)
            elif not is_numeric_dtype(frame[name]):
                raise ModelError(
                    f"'{name}' must be a number, as it was in the fit, not '{frame[name].iloc[0]}'."
                )
        encoders = {
            expr: (Factor.Kind.CATEGORICAL, {"categories": list(c)}) for expr, c in self.categories.items()
        }
        reading = FactorEvaluator if "edition" in self.state else FirstEditionEvaluator
        full = _materialise(
            spec, self.equation, frame, reading(frame, _restored(self.state), spec.codes), encoders
        )
        names = list(full.columns)
        if names != [column for term in self.terms for column in term]:
            raise ModelError(f"Equation '{self.equation}': these rows give other terms than the fit has.")
        values = full.to_numpy(float)
        for column in self.empty:
            if values[:, names.index(column)].any():
                raise ModelError(
                    f"Equation '{self.equation}': '{column}' never occurred in the records, so the model has "
                    "no coefficient for it. Use another value."
                )
        return values[:, [name not in self.empty for name in names]]


def values_of(spec: ModelSpec, name: str, columns: Columns, rows: int) -> pd.Series:
    """The values of a name in a formula, which is a declared variable or else a column."""
    variable = spec.variables.get(name)
    return columns[name] if variable is None else variable.values(name, columns, rows, spec.codes)


def formula_inputs(spec: ModelSpec, equation: str, columns: Columns, rows: int) -> pd.DataFrame:
    """The formula's variables. Numbers become floats, since a power of a small integer type overflows."""
    parsed = spec.equations[equation].parsed(equation)
    coded = {name for factor in parsed.factors.values() if factor.categorised for name in factor.columns}
    frame = pd.DataFrame(index=pd.RangeIndex(rows))
    for name in parsed.names:
        values = values_of(spec, name, columns, rows).reset_index(drop=True)
        if is_numeric_dtype(values) or is_bool_dtype(values):
            values = values.astype(float)
            if name in coded and (values % 1 == 0).all():
                values = values.astype(np.int64)  # so that C(t) has the level 2, not 2.0
        frame[name] = values
    return frame


def _materialise(
    spec: ModelSpec, equation: str, frame: pd.DataFrame, evaluator: FactorEvaluator, encoders: dict[str, Any]
) -> Any:
    parsed = spec.equations[equation].parsed(equation)
    formula, computed = copy.deepcopy(parsed.formula), {}
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.PYTHON:  # formulaic is to look its value up
            factor.eval_method, computed[factor.expr] = Factor.EvalMethod.LOOKUP, parsed.factors[factor.expr]
    for name, expression in parsed.factors.items():
        if name not in computed:
            evaluator.known(expression.tree)
    model_spec = formulaic.ModelSpec(formula=formula, na_action="ignore", encoder_state=encoders)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", DataMismatchWarning)
        context = {name: evaluator.factor(expression) for name, expression in computed.items()}
        try:
            matrix = model_spec.get_model_matrix(frame, context=context)
            values = matrix.to_numpy(float)
        except DataMismatchWarning as error:
            found = re.search(r"\{.*\}", str(error))
            raise ModelError(
                f"Equation '{equation}': the categories {found[0] if found else ''} are not among those "
                "that the formula knows. Recode them."
            ) from None
        except (FormulaicError, ValueError, TypeError, ArithmeticError) as error:
            raise ModelError(f"Equation '{equation}': the formula cannot be evaluated. {error}") from None
    broken = ~np.isfinite(values)
    if broken.any():
        row, column = np.argwhere(broken)[0]
        shown = listing(f"{name} = {value}" for name, value in frame.iloc[row].items())
        raise ModelError(
            f"Equation '{equation}', term '{matrix.columns[column]}' is missing or infinite where {shown}. "
            "Change the term (such as log(x + 1) for log(x)), or those rows."
        )
    return matrix


def _check_width(spec: ModelSpec, equation: str, frame: pd.DataFrame) -> int:
    """Refuse too many columns before making them; return a bound on their number."""
    parsed = spec.equations[equation].parsed(equation)

    def width(expr: str) -> int:
        factor = parsed.factors.get(expr)
        if factor is None:
            return 1
        if factor.categorised:
            with factor.computing():
                return FactorEvaluator(frame, codes=spec.codes).categories(factor.categorised[0]).nunique()
        if factor.learns:
            return factor.most_columns
        return frame[expr].nunique() if expr in frame and not is_numeric_dtype(frame[expr]) else 1

    widths = {str(term): math.prod(width(factor.expr) for factor in term.factors) for term in parsed.formula}
    if sum(widths.values()) > MAX_FORMULA_COLUMNS:
        widest = max(widths, key=lambda term: widths[term])
        raise ModelError(
            f"Equation '{equation}' would have about {sum(widths.values()):,} columns ({widths[widest]:,} "
            f"from '{widest}'); the limit is {MAX_FORMULA_COLUMNS:,}. Group its categories, or treat it as a "
            "number."
        )
    return sum(widths.values())


def _check_not_numbers(equation: str, name: str, values: pd.Series) -> None:
    """A stray word turns a column of numbers into categories; that is never what was meant."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    reader = Source(name, pd.DataFrame(), decimal_comma=True)
    texts = list(values.dropna().unique())
    words = [text for text in texts if not np.isfinite(reader.number(text))]
    if len(texts) - len(words) > max(len(words), 1) or (len(texts) > 1 and len(words) == 0):
        such = f"also '{words[0]}'" if words else f"stored as text, such as '{texts[0]}'"
        raise ModelError(
            f"Equation '{equation}', term '{name}': the column holds numbers, but {such}. Make it numeric; "
            f"or, if these are categories, list them as `levels` under [variables.{name}]."
        )


def _categorise(spec: ModelSpec, equation: str, frame: pd.DataFrame) -> dict[str, list[str]]:
    """Turn the frame's columns of text into categories, and return the levels of each."""
    parsed = spec.equations[equation].parsed(equation)
    coded = {name for factor in parsed.factors.values() if factor.categorised for name in factor.columns}
    levels = {}
    for name in [name for name in frame.columns if not is_numeric_dtype(frame[name])]:
        if name not in coded:
            _check_not_numbers(equation, name, frame[name])
        variable = spec.variables.get(name, Variable())
        if variable.categories():
            levels[name] = list(frame[name].cat.categories)
        elif variable.reference is not None:
            levels[name] = natural_levels(frame[name])
            if levels[name][0] != frame[name].cat.categories[0]:
                raise ModelError(
                    f"Variable '{name}': the reference '{variable.reference}' is not among: "
                    f"{listing(levels[name])}."
                )
        else:
            if frame[name].nunique() > MAX_FORMULA_COLUMNS:
                _check_width(spec, equation, frame)
            levels[name] = natural_levels(frame[name])
        frame[name] = as_categories(frame[name], levels[name], name)
    return levels


def learn_basis(
    spec: ModelSpec, equation: str, columns: Columns, rows: int, like: Sequence[Basis] = ()
) -> tuple[Basis, np.ndarray, np.ndarray]:
    """Build an equation's columns on its records. Transforms keep what they learned in the bases `like`.

    Returns the basis, the distinct rows of the design matrix, and each record's position among them.
    """
    parsed = spec.equations[equation].parsed(equation)
    number, example = distinct_rows(list(columns.values()), rows)
    # A spline's knots and a mean depend on how often each row occurs; all else needs each row once.
    learns = any(factor.learns for factor in parsed.factors.values())
    used = np.arange(rows) if learns else example
    frame = formula_inputs(
        spec, equation, {n: c.iloc[used].reset_index(drop=True) for n, c in columns.items()}, len(used)
    )
    levels = _categorise(spec, equation, frame)
    if not learns:  # cutting into categories has made many of the rows alike
        merged, example = distinct_rows([frame[name] for name in frame.columns], len(frame))
        number, frame = merged[number], frame.iloc[example].reset_index(drop=True)

    evaluator = FactorEvaluator(frame, codes=spec.codes)
    for known in reversed(like):
        evaluator.state |= _restored(known.state)
    try:
        require_memory(4 * 8 * len(frame) * _check_width(spec, equation, frame), f"Equation '{equation}'")
        full = _materialise(spec, equation, frame, evaluator, {})
    except UnknownValueError as error:
        error.rows = error.rows if learns else error.rows[number]
        raise
    values = full.to_numpy(float)[example] if learns else full.to_numpy(float)
    learned = full.model_spec
    filled = values.any(axis=0)
    basis = Basis(
        equation,
        levels,
        {
            expr: _plain(list(state["categories"]))
            for expr, (_, state) in learned.encoder_state.items()
            if "categories" in state
        },
        _plain({key: state for key, state in evaluator.state.items() if state}) | _EDITION,
        [list(term.columns) for term in learned.structure],
        [name for name, used_at_all in zip(full.columns, filled, strict=True) if not used_at_all],
    )
    return basis, np.ascontiguousarray(values[:, filled]), number
