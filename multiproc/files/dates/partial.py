"""Dates that name a year, a season or a quarter but no month, as the first and last month they allow."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.dates.months import (
    UNREADABLE,
    DateSettings,
    century_month,
    date_cells,
    is_year,
    read_months,
)
from multiproc.files.source import Source, as_text, per_value
from multiproc.words import count, loose

Span = tuple[int, int]  # a first and a last month, counted from the January of the year that is named
_YEAR: Span = (1, 12)
_UNKNOWN = (np.nan, np.nan)
_SEASONS: dict[str, Span] = {
    "winter": (0, 2),
    "spring": (3, 5),
    "summer": (6, 8),
    "autumn": (9, 11),
    "fall": (9, 11),
    **{f"q{n}": (3 * n - 2, 3 * n) for n in range(1, 5)},
    **{f"h{n}": (6 * n - 5, 6 * n) for n in range(1, 3)},
}
_NO_MONTH = re.compile(r"\?*|x+|dk|0+|-\d+|77|88|9[6-9]|99+\d")
_YEAR_FIRST = re.compile(r"(\d{4})[ /.-]*(\?+|\w*)(?:[/.-](?:\?+|xx|00|9[6-9]))?")
_YEAR_LAST = re.compile(r"(?:(?:\?+|xx|00|9[6-9])[/.-])?(.+?)(?: of)?[ /.-]+(\d{4})")
_JOINED = re.compile(r"(\d{1,3}|[^/\d]+)/\d{4}")  # two columns: the year stands, whatever the month's code
_PACKED = {"yyyymm": re.compile(r"(\d{4})(\d\d)"), "yyyymmdd": re.compile(r"(\d{4})(\d\d)(?:00|9[6-9])")}


class Dates(NamedTuple):
    month: np.ndarray  # as from `read_months`, so UNREADABLE for a partial date
    earliest: np.ndarray  # NaN if nothing is known; both bounds equal `month` if that is known
    latest: np.ndarray


def checked_seasons(seasons: Mapping[Any, Any]) -> dict[str, Span]:
    """A survey's codes. Each names a season, or gives two months; [12, 2] begins in the year before."""
    spans = {}
    for code, meaning in seasons.items():
        pair = isinstance(meaning, list | tuple) and len(meaning) == 2
        if isinstance(meaning, str) and loose(meaning) in _SEASONS:
            span = _SEASONS[loose(meaning)]
        elif pair and all(isinstance(month, int) and 1 <= month <= 12 for month in meaning):
            span = (meaning[0] - 12 * (meaning[0] > meaning[1]), meaning[1])
        else:
            raise DataError(
                f"[dates.seasons]: {code} must be a first and a last month, such as [3, 5], or one of "
                f"{', '.join(_SEASONS)}; not {meaning!r}."
            )
        if as_text(code).isdigit() and 1 <= int(code) <= 12:
            raise DataError(f"[dates.seasons]: {code} is a month. Recode the seasons to numbers above 12.")
        spans[loose(as_text(code))] = span
    return spans


def _year_and_rest(text: str, form: str | None) -> tuple[str, str] | None:
    if text.isdigit() and len(text) > 4:
        found = _PACKED[form].fullmatch(text) if form in _PACKED else None
    elif found := _YEAR_LAST.fullmatch(text):
        return found[2], found[1]
    else:
        found = _YEAR_FIRST.fullmatch(text)
    return (found[1], found[2]) if found else None


def _bounds(text: str, settings: DateSettings) -> tuple[float, float]:
    parts = _year_and_rest(text.lower(), settings.numbers)
    if parts is None or not is_year(int(parts[0])):
        return _UNKNOWN
    rest = loose(parts[1])
    span = {**_SEASONS, **settings.seasons}.get(rest)
    if span is None and rest.isdigit() and 1 <= int(rest) <= 12:  # only the day is not known
        span = (int(rest), int(rest))
    if span is None and (_JOINED.fullmatch(text) or _NO_MONTH.fullmatch(rest)):
        span = _YEAR
    before = century_month(int(parts[0]), 1) - 1
    return _UNKNOWN if span is None else (before + span[0], before + span[1])


def _doubt_winters(source: Source, name: str, cells: pd.Series, partial: np.ndarray) -> None:
    rows = np.flatnonzero(partial)[["winter" in str(cell).lower() for cell in cells[partial]]]
    if len(rows):
        row, column = source.places(name, rows[:1])[0]
        warn(
            f"{source.name}, row {row}, column '{column}': winter was read as the December before that year "
            f"to its February ({count(len(rows), 'row')} in all). To settle it, give `winter = [12, 2]` or "
            "other months under [dates.seasons] in a mapping file."
        )


def _cell_bounds(source: Source, value: Any, settings: DateSettings) -> tuple[float, float]:
    if isinstance(value, pd.Period):
        first, last = (century_month(day.year, day.month) for day in (value.start_time, value.end_time))
        return first, last
    number = source.number(value)
    if np.isfinite(number):
        return _UNKNOWN if number % 1 else _bounds(as_text(number), settings)
    return _bounds(as_text(value), settings)


def read_dates(source: Source, name: str, settings: DateSettings) -> Dates:
    """A column of dates, of which some may be partly known."""
    month = read_months(source, name, settings, years=True)
    earliest, latest = np.where(np.isinf(month), np.nan, [month, month])
    source, cells, settings = date_cells(source, name, settings, years=True)
    rows = np.isinf(month) | (per_value(cells, lambda value: isinstance(value, pd.Period), float) == 1)
    codes, values = pd.factorize(cells[rows])
    found = np.reshape([_cell_bounds(source, value, settings) for value in values], (-1, 2))
    earliest[rows], latest[rows] = found[codes].T
    partial = earliest < latest
    if partial.any() and "winter" not in settings.seasons:
        _doubt_winters(source, name, cells, partial)
    month = np.where(earliest == latest, earliest, np.where(partial, UNREADABLE, month))
    return Dates(month, earliest, latest)
