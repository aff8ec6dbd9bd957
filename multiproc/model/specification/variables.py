"""Declared variables: derived from columns, cut into categories, and named for the tables."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.settings import Kind, checked, is_kind
from multiproc.files.single_precision import as_typed
from multiproc.files.source import as_text, per_value
from multiproc.model.formulas.evaluation import Codes, codes_of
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

    def values(
        self, name: str, columns: Mapping[str, pd.Series], rows: int, codes: Codes | None = None
    ) -> pd.Series:
        """Compute it. Categories come back as a pandas Categorical whose first level is the reference.

        Args:
            name: The variable's name in the model.
            columns: The columns that it is computed from, by name.
            rows: The number of rows.
            codes: The model's `codes`.

        Returns:
            A value for each row, which is missing where it cannot be known.
        """
        levels = self.categories()
        values = self._computed(name, columns, rows, codes or {})
        if levels is None and self.reference is None:
            return values
        if self.breaks is not None and levels is not None:
            if not pd.api.types.is_numeric_dtype(values):
                raise ModelError(
                    f"Variable '{name}' has `breaks`, but holds text such as '{values.iloc[0]}'."
                )
            numbers = as_typed(values.to_numpy(float, na_value=np.nan))
            places = np.searchsorted(self.breaks, numbers, side="right")
            values = pd.Series(pd.Categorical.from_codes(np.where(np.isnan(numbers), -1, places), levels))

        levels = levels or natural_levels(values)
        reference = self._reference(levels, (codes or {}).get(self.source(name).plain_column or "", {}))
        return as_categories(values, [reference, *(level for level in levels if level != reference)], name)

    def _computed(self, name: str, columns: Mapping[str, pd.Series], rows: int, codes: Codes) -> pd.Series:
        """Its values before they are cut or ordered. Labels give way to their codes where those are named."""
        source = self.source(name)
        if self.expression is None:
            values = columns[name]
        else:
            values = pd.Series(source.evaluate(columns, rows, codes, typed=self.categories() is not None))
        if pd.api.types.is_bool_dtype(values):
            return values.astype(float if values.hasnans else np.int64)
        if pd.api.types.is_float_dtype(values) and np.isinf(values).any():
            raise ModelError(f"Variable '{name}' is not a finite number in every row. Check its expression.")

        own = codes.get(source.plain_column or "")
        if own and not pd.api.types.is_numeric_dtype(values):
            by_label = any(match_level(level, list(own)) for level in self.categories() or own)
            if self.breaks is not None or not by_label:
                with source.computing():
                    return pd.Series(codes_of(values, own))
        return values

    def _reference(self, levels: Sequence[str], codes: Mapping[str, float]) -> str:
        """The reference category. Unless `levels` are declared, the rows at hand need not have it."""
        if self.reference is None:
            return levels[0]
        coded = (label for label, code in codes.items() if code == self.reference)
        return match_level(self.reference, [*levels, *codes]) or next(coded, as_text(self.reference))


def natural_levels(values: pd.Series) -> list[str]:
    """The categories that occur: in their declared order if they have one, else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        found = list(values.cat.remove_unused_categories().cat.categories)
    else:
        found = sorted(
            values.dropna().unique(), key=None if pd.api.types.is_numeric_dtype(values) else as_text
        )
    return list(dict.fromkeys(map(as_text, found)))


def match_level(value: Any, levels: Sequence[str]) -> str | None:
    """The level that a value spells, exactly or but for case and spacing."""
    text = as_text(value)
    if isinstance(value, float | np.floating) and text not in levels:
        text = as_text(as_typed(np.array([value]))[0])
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

    places = np.nan_to_num(per_value(values, code, float), nan=-1).astype(np.int64)
    return pd.Series(pd.Categorical.from_codes(places, list(levels)))
