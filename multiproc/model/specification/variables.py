"""Declared variables: derived from columns, cut into categories, and named for the tables."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.settings import Kind, checked, is_kind
from multiproc.files.source import as_text, per_value
from multiproc.model.formulas.expressions import Expression
from multiproc.words import listing, loose

VARIABLE_KEYS: dict[str, Kind] = {
    "expression": str,
    "breaks": list,
    "levels": (list, dict),
    "reference": (str, int),
    "label": str,
    "section": str,
}


@dataclass(frozen=True)
class Variable:
    """A variable that formulas can use by name.

    Attributes:
        expression: How to compute it from columns; by default, the column of the same name.
        breaks: Cut it into categories, each of which after the first begins at a break.
        levels: The categories in order: a list, or a dictionary from each to its label in tables.
        reference: The reference category; by default the first.
        label: Its name in tables.
        section: The heading under which tables group it.

    Example:
        >>> import multiproc as mp
        >>> mp.Variable(expression="age", breaks=[20, 25]).categories()
        ['<20', '20 to <25', '25+']
    """

    _: KW_ONLY
    expression: str | None = None
    breaks: Sequence[float] | None = None
    levels: Sequence[Any] | Mapping[Any, str] | None = None
    reference: str | int | None = None
    label: str | None = None
    section: str | None = None

    def check(self, name: str) -> None:
        """Raise a `ModelError` if the settings are malformed.

        Args:
            name: The variable's name in the model.
        """
        where = f"Variable '{name}'"
        checked(
            {k: v for k, v in vars(self).items() if v is not None}, where, ModelError, None, VARIABLE_KEYS
        )
        self.source(name)
        if self.breaks is not None:
            numbers = all(is_kind(each, float) for each in self.breaks)
            if not self.breaks or not numbers or any(a >= b for a, b in pairwise(self.breaks)):
                raise ModelError(f"{where}: `breaks` must be numbers in rising order.")
            if self.levels is not None and len(self.levels) != len(self.breaks) + 1:
                raise ModelError(f"{where}: {len(self.breaks)} breaks need {len(self.breaks) + 1} levels.")
        levels = self.categories()
        if levels is not None and (len(set(levels)) < len(levels) or len(levels) < 2):
            raise ModelError(f"{where}: `levels` must list two or more different categories.")
        if levels and self.reference is not None and as_text(self.reference) not in levels:
            raise ModelError(f"{where}: the reference '{self.reference}' is not among: {listing(levels)}.")

    def source(self, name: str) -> Expression:
        """How the variable is computed.

        Args:
            name: The variable's name in the model.

        Returns:
            Its parsed expression, or else that of the column of this name.
        """
        return Expression(self.expression or f"`{name}`", f"Variable '{name}'")

    def categories(self) -> list[str] | None:
        """The declared categories in their order.

        Returns:
            Their names, or None if it has neither `levels` nor `breaks`.
        """
        if self.levels is not None:
            return [as_text(level) for level in self.levels]
        if self.breaks is None:
            return None
        edges = [f"{edge:g}" for edge in self.breaks]
        return [f"<{edges[0]}", *(f"{low} to <{high}" for low, high in pairwise(edges)), f"{edges[-1]}+"]

    def level_label(self, level: str) -> str:
        """A category's name in tables.

        Args:
            level: The category.

        Returns:
            Its label, or the category itself if it has none.
        """
        if isinstance(self.levels, Mapping):
            return str({as_text(key): text for key, text in self.levels.items()}.get(level, level))
        return level

    def values(self, name: str, columns: Mapping[str, pd.Series], rows: int) -> pd.Series:
        """Compute it. Categories come back as a pandas Categorical whose first level is the reference.

        Args:
            name: The variable's name in the model.
            columns: The columns that it is computed from, by name.
            rows: The number of rows.

        Returns:
            A value for each row.
        """
        values = (
            columns[name] if self.expression is None else pd.Series(self.source(name).evaluate(columns, rows))
        )
        if pd.api.types.is_bool_dtype(values):
            values = values.astype(np.int64)
        if pd.api.types.is_float_dtype(values) and not np.isfinite(values).all():
            raise ModelError(f"Variable '{name}' is not a finite number in every row. Check its expression.")
        levels = self.categories()
        if levels is None and self.reference is None:
            return values
        if self.breaks is not None and levels is not None:
            if not pd.api.types.is_numeric_dtype(values):
                raise ModelError(
                    f"Variable '{name}' has `breaks`, but holds text such as '{values.iloc[0]}'."
                )
            values = pd.Series(
                pd.Categorical.from_codes(np.searchsorted(self.breaks, values, side="right"), levels)
            )
        levels = levels or natural_levels(values)
        reference = match_level(self.reference, levels) if self.reference is not None else levels[0]
        if reference is None:
            raise ModelError(
                f"Variable '{name}': the reference '{self.reference}' is not among: {listing(levels)}."
            )
        return as_categories(values, [reference, *(level for level in levels if level != reference)], name)


def natural_levels(values: pd.Series) -> list[str]:
    """The categories that occur: in their declared order if they have one, else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        found = list(values.cat.remove_unused_categories().cat.categories)
    else:
        found = sorted(values.unique(), key=None if pd.api.types.is_numeric_dtype(values) else as_text)
    return list(dict.fromkeys(map(as_text, found)))


def match_level(value: Any, levels: Sequence[str]) -> str | None:
    """The level that a value spells, exactly or but for case and spacing."""
    text = as_text(value)
    return text if text in levels else next((each for each in levels if loose(each) == loose(text)), None)


def as_categories(values: pd.Series, levels: Sequence[str], name: str) -> pd.Series:
    """Code values by the given levels. An unseen category is an error, never the reference."""

    def code(value: Any) -> int:
        level = match_level(value, levels)
        if level is None:
            raise ModelError(
                f"'{name}' has the category '{as_text(value)}', which the model does not know. "
                f"It knows: {listing(levels, 30)}. Recode it, or add it to the variable's `levels`."
            )
        return levels.index(level)

    return pd.Series(pd.Categorical.from_codes(per_value(values, code, float).astype(np.int64), list(levels)))
