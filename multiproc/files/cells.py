"""Single cells and column names: their spelling, and a quick way to convert a column of them."""

import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from multiproc.words import loose

_SCIENTIFIC = re.compile(r"\d(\.\d+)?[eE]\+\d\d")  # as programs write it: 12e3 is somebody's id


def per_value(column: pd.Series, convert: Callable[[Any], Any], dtype: Any = object) -> np.ndarray:
    """Apply `convert` once to each distinct value; missing cells give NaN."""
    codes, values = pd.factorize(column)
    return np.array([*map(convert, values), np.nan], dtype=dtype)[codes]


def find_column(columns: Iterable[Any], name: str) -> Any | None:
    """The column called `name`, or else the only one that differs from it in case or spacing alone."""
    names = list(columns)
    if name in names:
        return name
    alike = [column for column in names if loose(column) == loose(name)]
    return alike[0] if len(alike) == 1 else None


def as_text(value: Any) -> str:
    """Spell a code the same way whether it was stored as 7, 7.0 or "7"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def _id_text(value: Any) -> str:
    """An id that a program wrote as 7.0 or 1e+05, in plain digits."""
    text = as_text(value)
    if _SCIENTIFIC.fullmatch(text) and (number := Decimal(text)) == number.to_integral_value():
        return str(int(number))
    return re.sub(r"^(-?\d+)\.0$", r"\1", text)


def tidy_ids(ids: pd.Series) -> pd.Series:
    """Give ids as integers when that loses nothing, and as text otherwise, so that 007 stays 007."""
    if pd.api.types.is_integer_dtype(ids):
        return ids
    codes, values = pd.factorize(ids)
    texts = [_id_text(value) for value in values]
    whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", text) for text in texts)
    return pd.Series(np.array([int(t) for t in texts] if whole else texts)[codes], ids.index, name=ids.name)
