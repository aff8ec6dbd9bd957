"""What a margin compares: a covariate at each of its levels, or a small step either side of its values."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from multiproc.errors import ModelError
from multiproc.files.source import as_text
from multiproc.model.basis import Columns
from multiproc.model.formulas.evaluation import function_of
from multiproc.model.labels import term_labels
from multiproc.model.specification.variables import natural_levels
from multiproc.results.predictions.block_inputs import Covariates
from multiproc.results.questions.steps import either_side

DERIVATIVE, UNIT = "dy/dx", "+1"
_MOST_LEVELS = 50
_STEPPING = (ast.Compare, ast.BoolOp, ast.FloorDiv, ast.Mod)


@dataclass(frozen=True)
class Setting:
    """Values that replace the records' own: one for all, or a Series."""

    columns: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, covariates: Covariates, name: str, value: Any) -> "Setting":
        return cls({}, {name: value}) if covariates.sets_variable(name, value) else cls({name: value})

    def __or__(self, other: "Setting") -> "Setting":
        return Setting(self.columns | other.columns, self.variables | other.variables)


@dataclass(frozen=True)
class Change:
    """`sums` has, for each label, the margins that are added up: each a setting's place and its factor."""

    term: str
    settings: list[Setting]
    sums: dict[str, list[tuple[int, float]]]
    per: np.ndarray | float = 1.0  # what each row's hazards are divided by


def _is_flag(values: pd.Series) -> bool:
    return is_numeric_dtype(values) and bool(values.dropna().isin([0, 1]).all())


def _factors(covariates: Covariates) -> Iterator[Any]:
    for name in covariates.block:
        yield from covariates.fit.spec.equations[name].parsed(name).factors.values()


def levels_of(covariates: Covariates, name: str, columns: Columns, rows: int) -> list[Any] | None:
    """Those that occur, with the reference first; None for an amount."""
    whole = name in covariates.names and not (name in covariates.columns and covariates.sharing(name))
    values = covariates.values(name, columns, rows) if whole else columns[name]
    coded = (ast.unparse(node).strip("`") for each in _factors(covariates) for node in each.categorised)
    levels: list[Any]
    if not is_numeric_dtype(values):
        seen = natural_levels(values)
        levels = [level for level in dict.fromkeys(covariates.categories(name)) if level in seen] or seen
    elif _is_flag(values):
        levels = [0, 1]
    elif name in coded:
        levels = sorted(values.dropna().unique().tolist())
    else:
        return None
    reference = _reference(covariates, name)
    return sorted(levels, key=lambda level: as_text(level) != reference)


def _reference(covariates: Covariates, name: str) -> str | None:
    """The category that its coefficients are measured from, wherever that was chosen."""
    for equation in covariates.block:
        parsed = covariates.fit.spec.equations[equation].parsed(equation)
        if any(factor.plain_column == name for factor in parsed.factors.values()):
            for label in term_labels(covariates.fit.spec, covariates.fit.bases[equation]):
                if label.variable == name and label.reference is not None:
                    return label.reference
    return None


def _is_smooth(covariates: Covariates, column: str) -> bool:
    """Whether the column is nowhere cut, compared or rounded."""
    names = {name for name in covariates.names if column in covariates.behind(name)}
    declared = {name: each for name, each in covariates.fit.spec.variables.items() if name in names}
    expressions = [each.source(name) for name, each in declared.items()]
    expressions += [each for each in _factors(covariates) if names & set(each.columns)]

    def steps(node: ast.AST) -> bool:
        own = any(isinstance(n, ast.Name) and n.id.strip("`") in {*names, column} for n in ast.walk(node))
        rounds = isinstance(node, ast.Call) and function_of(node) in ("C", "floor", "ceil")
        return own and (
            rounds or isinstance(node, _STEPPING) or isinstance(getattr(node, "op", 0), _STEPPING)
        )

    return not any(each.categories() or each.reference is not None for each in declared.values()) and not any(
        steps(node) for each in expressions for node in ast.walk(each.tree)
    )


def every_covariate(covariates: Covariates, columns: Columns, rows: int) -> list[str]:
    """A variable stands for itself if it has levels, and columns of its own. Otherwise its columns do."""
    found = []
    for name in covariates.names:
        alone = not covariates.sharing(name) and levels_of(covariates, name, columns, rows) is not None
        found += [name] if alone else covariates.behind(name)
    return list(dict.fromkeys(found))


def at_levels(covariates: Covariates, name: str, columns: Columns, rows: int) -> Change:
    """For predictive margins."""
    levels = levels_of(covariates, name, columns, rows)
    if levels is None:
        raise ModelError(
            f"'{name}' is an amount, and has no levels. Ask for dydx='{name}', or give values as in "
            f"at={{'{name}': [1, 2]}}."
        )
    if len(levels) > _MOST_LEVELS:
        raise ModelError(f"'{name}' has {len(levels):,} levels; the limit is {_MOST_LEVELS}. Use `at`.")
    settings = [Setting.of(covariates, name, level) for level in levels]
    return Change(name, settings, {as_text(level): [(k, 1.0)] for k, level in enumerate(levels)})


def effect_of(covariates: Covariates, name: str, columns: Columns, rows: int, at: Setting) -> Change:
    """For marginal effects."""
    if levels_of(covariates, name, columns, rows) is not None:
        each = at_levels(covariates, name, columns, rows)
        reference, *others = each.sums
        sums = {f"{level} - {reference}": [(k, 1.0), (0, -1.0)] for k, level in enumerate(others, 1)}
        return Change(name, each.settings, sums)
    if name not in covariates.columns:
        raise ModelError(
            f"'{name}' is computed. Ask for the effect of {' or '.join(covariates.behind(name))}."
        )
    if isinstance(at.columns.get(name), str):
        raise ModelError(f"'{name}' must be a number, as it was in the fit, not '{at.columns[name]}'.")
    own = columns[name].to_numpy(float, na_value=np.nan)
    values = np.full(rows, float(at.columns[name])) if name in at.columns else own
    label, high, low = UNIT, values + 1, values
    if _is_smooth(covariates, name):
        label = DERIVATIVE
        high, low = either_side(covariates, name, columns, values)
    settings = [Setting({name: pd.Series(each)}) for each in (high, low)]
    return Change(name, settings, {label: [(0, 1.0), (1, -1.0)]}, np.nan_to_num(high - low, nan=1.0))
