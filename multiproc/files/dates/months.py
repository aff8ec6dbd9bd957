"""Dates in the forms that surveys store them, as century months (January 1900 is 1)."""

import calendar
import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.gaps import UNKNOWN_DATE
from multiproc.files.settings import Kind, one_of
from multiproc.files.source import Source, as_text, per_value

UNREADABLE = np.inf  # something is written, but it is no date
NUMBER_FORMS = ("century_month", "stata_monthly", "stata_daily", "excel", "yyyymm", "yyyymmdd")
_LAST_MONTH = 1_799  # a bare number beyond this (late 2049) is a year or a code, not a century month
_FIRST_YEAR, _LAST_YEAR = 1_500, 2_200
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_EPOCHS = {"stata_daily": datetime.date(1960, 1, 1), "excel": datetime.date(1899, 12, 30)}
_TIME = re.compile(r"[t ]\d{1,2}:\d\d(:\d\d(\.\d+)?)?\s*([ap]m)?\s*(z|utc|[+-]\d\d:?\d\d)?$")
_NINES = re.compile(r"9{3,}[0-9]")
DATE_KEYS: dict[str, Kind] = {"numbers": str, "day_first": bool, "earliest_year": int}
_WHERE = "under [dates] in a mapping file"


@dataclass(frozen=True)
class DateSettings:
    """What decides the forms that are ambiguous by themselves."""

    numbers: str | None = None
    day_first: bool | None = None
    earliest_year: int | None = None  # a two-digit year falls in the hundred years from this one
    seasons: Mapping[str, tuple[int, int]] = field(default_factory=dict, hash=False)  # for partial dates

    def __post_init__(self) -> None:
        if self.numbers is not None:
            one_of(self.numbers, "numbers", NUMBER_FORMS, DataError)


class _Ambiguous(Exception):
    """A date with two readings; the message names the setting that decides."""


def century_month(year: int, month: int, day: int = 1) -> float:
    """The century month of a calendar date, or UNREADABLE if there is no such date."""
    if not (_FIRST_YEAR <= year <= _LAST_YEAR and 1 <= month <= 12):
        return UNREADABLE
    return (year - 1900) * 12.0 + month if 1 <= day <= calendar.monthrange(year, month)[1] else UNREADABLE


def is_year(number: Any) -> Any:
    """Whether a bare number can only be a year, being too large for a century month."""
    return (number > _LAST_MONTH) & (number <= _LAST_YEAR)


def month_number(text: str) -> int | None:
    """The number of a month from its English name or the start of it."""
    text = text.lower().rstrip(".")
    return next((i for i, name in enumerate(_MONTHS, 1) if len(text) > 2 and name.startswith(text)), None)


def full_year(digits: str, settings: DateSettings) -> int:
    if len(digits) != 2:
        return int(digits)
    if settings.earliest_year is None:
        raise _Ambiguous(f"has a two-digit year. Write four digits, or set `earliest_year` {_WHERE}.")
    return settings.earliest_year + (int(digits) - settings.earliest_year) % 100


def _from_number(number: float, form: str | None) -> float:
    if not np.isfinite(number) or abs(number) > 1e9 or (number % 1 and form != "excel"):
        return UNREADABLE
    whole = int(number)
    if _NINES.fullmatch(str(abs(whole))) and form not in _EPOCHS:
        return UNREADABLE
    if form in _EPOCHS:
        if abs(whole) > 150_000 or (form == "excel" and whole < 1):
            return UNREADABLE
        date = _EPOCHS[form] + datetime.timedelta(whole)
        return century_month(date.year, date.month)
    if form == "yyyymm":
        return century_month(*divmod(whole, 100))
    if form == "yyyymmdd":
        return century_month(whole // 10_000, whole // 100 % 100, whole % 100)
    month = whole + 721 if form == "stata_monthly" else whole
    return float(month) if 1 <= month <= _LAST_MONTH else UNREADABLE


def _parts(text: str) -> list[str]:
    """Split a written date into its numbers and words; empty if it holds anything else."""
    text = _TIME.sub("", text.strip().lower().lstrip("'"))
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|(?<=^\d{4})m(?=\d)", " ", text)
    if len(text) > 40 or not re.fullmatch(r"[a-z0-9][a-z0-9 ,./-]*", text):
        return []
    return re.findall(r"[a-z]+|\d+", text)


def _from_text(text: str, settings: DateSettings) -> float:
    parts = _parts(text)
    digits = [part for part in parts if part.isdigit()]
    words = [part for part in parts if not part.isdigit()]
    if len(parts) not in (2, 3) or len(words) > 1:
        return UNREADABLE
    year_first = len(digits[0]) == 4
    year, *rest = digits if year_first else [digits[-1], *digits[:-1]]
    if len(year) not in (2, 4) or any(len(part) > 2 for part in rest):
        return UNREADABLE
    numbers = [int(part) for part in rest]
    if words:
        numbers.insert(0, month_number(words[0]) or 0)
    elif len(numbers) == 2 and not year_first and numbers[0] != numbers[1]:
        full_year(year, settings)
        if settings.day_first is None and max(numbers) <= 12:
            raise _Ambiguous(
                f"may have the day or the month first. Write it as YYYY-MM-DD, or set `day_first` {_WHERE}."
            )
        if settings.day_first or (settings.day_first is None and numbers[0] > 12):
            numbers.reverse()
    return century_month(full_year(year, settings), *numbers)


def _evident_order(values: Any) -> bool | None:
    """Whether the day comes first, if this column's own dates (such as 25/03/1980) prove it."""
    evidence = set()
    for parts in (_parts(value) for value in values if isinstance(value, str)):
        if len(parts) == 3 and all(map(str.isdigit, parts)) and len(parts[2]) == 4:
            first, second = int(parts[0]), int(parts[1])
            if min(first, second) <= 12 < max(first, second) <= 31:
                evidence.add(first > 12)
    return evidence.pop() if len(evidence) == 1 else None


def _not_codes(numbers: np.ndarray) -> np.ndarray:
    """Which of these are numbers, and none of the usual codes for missing."""
    is_code = np.isin(numbers, [*range(-9, 1), -99, -98, -97, -88, -77, -999, -9999])
    nines = per_value(pd.Series(numbers), lambda n: bool(_NINES.fullmatch(as_text(n))), float) == 1
    return np.isfinite(numbers) & ~is_code & ~nines


def packed_form(numbers: np.ndarray) -> str | None:
    """The form of a column most of whose numbers are calendar dates such as 199811 or 19981130."""
    real = numbers[_not_codes(numbers)]
    for form, scale in (("yyyymm", 100), ("yyyymmdd", 10_000)):
        candidates = real[(real >= 1_800 * scale) & (real < 2_100 * scale)]
        months = per_value(pd.Series(candidates), partial(_from_number, form=form), float)
        if np.isfinite(months).sum() * 2 > len(real):
            return form
    return None


def _check_bare_numbers(source: Source, name: str, numbers: np.ndarray) -> None:
    """Refuse a column of bare numbers that is evidently not in century months."""
    real = _not_codes(numbers)
    outside = real & ((numbers < 0) | (numbers > _LAST_MONTH))
    if outside.sum() * 2 > real.sum() or len(np.unique(numbers[outside & (numbers < 0)])) > 2:
        years = np.all(is_year(numbers[outside]))
        guess = "It looks like a year, but a month is needed too. " if years else ""
        source.refuse(
            outside,
            name,
            f"is not a century month. {guess}If these numbers count from another epoch, set `numbers` "
            f"{_WHERE} to one of: {', '.join(NUMBER_FORMS[1:])}.",
        )


def has_date(source: Source, name: str) -> bool:
    return source.has(name) or source.has(f"{name}_year")


def year_and_month(source: Source, year: str, month: str) -> np.ndarray:
    """Two columns as one of written dates. If only one of them is filled, the result is no date."""

    def part(value: Any) -> str:
        number = source.number(value)
        return "?" if np.isnan(number) else as_text(number if np.isfinite(number) else value)

    def parts(column: pd.Series) -> np.ndarray:
        return np.where(column.isna(), "?", per_value(column, part))

    real_month = np.isin(source.listed(month), range(1, 13))  # whatever 9 may mean in other columns
    years = parts(_written(source, year))
    months = parts(_written(source, month).astype(object).mask(real_month, source.listed(month)))
    blank = (years == "?") & ((months == "?") | real_month)
    unknown = source.unknown(year) | source.unknown(month)
    return np.where(blank, np.where(unknown, UNKNOWN_DATE, np.array(np.nan, object)), months + "/" + years)


def _written(source: Source, name: str) -> pd.Series:
    """A column without the codes that stand for no date, such as a 997 that is labelled "Refused"."""
    column, coded = source.column(name), source.gaps(name).notna().to_numpy()
    return column.mask(coded) if coded.any() else column


def _dated(source: Source, name: str, spans: bool = False) -> Source:
    """The source, with a date's two columns joined if it has two. Without `spans`, each needs a month."""
    if not source.has(name) and source.has(f"{name}_year") and source.has(f"{name}_month"):
        joined = year_and_month(source, f"{name}_year", f"{name}_month")
        return source.derived({name: joined}, {name: f"{name}_year and {name}_month"})
    column = source.column(name)
    if (form := source.formats.get(column.name)) and not form.gives_month:
        if spans and form.gives_span:
            texts = per_value(column, lambda number: np.nan if pd.isna(number) else form.span(number))
            return source.with_columns({column.name: texts})
        source.refuse(
            column.notna(),
            name,
            f"counts {form.unit}, by its format, so it gives no month. Convert it to months.",
        )
    return source


def unknown_dates(source: Source, name: str) -> np.ndarray:
    """Which of the dates that are read as blank are in truth marked as not known."""
    return _dated(source, name, spans=True).unknown(name)


def read_times(source: Source, name: str, settings: DateSettings, blanks: bool = False) -> np.ndarray:
    """The months of spells: dates, or bare numbers on any one scale. A cell that holds neither is refused."""
    source = _dated(source, name)
    numbers = per_value(_written(source, name), source.number, float)
    if blanks:
        source.refuse_unknown(name)
    if (
        settings.numbers is None
        and np.array_equal(numbers.round(), numbers, equal_nan=True)
        and not np.isinf(numbers).any()
    ):
        if blanks:
            source.doubt_listed(name, 0, numbers.max(initial=0, where=~np.isnan(numbers)))
        months = np.where((numbers < 0) | np.isin(numbers, range(9990, 10000)), UNREADABLE, numbers)
    else:
        months = read_months(source, name, settings)
    source.refuse(
        np.isinf(months),
        name,
        "is no date. If it is a code for missing, fill in the month or remove the spell.",
    )
    source.refuse(
        np.isnan(months) & (not blanks),
        name,
        "is not allowed. For a spell that is still open, give the last month seen.",
    )
    return months


def _bare(source: Source, value: Any) -> float:
    if isinstance(value, bool | np.bool_) or re.fullmatch(r"\d\d?\.\d{4}", str(value)):
        return np.inf  # 03.1980 is a month and a year, not a fraction
    return source.number(value)


def date_cells(
    source: Source, name: str, settings: DateSettings, years: bool = False
) -> tuple[Source, pd.Series, DateSettings]:
    """A date's table and its cells, and the settings with what those cells prove about their own form."""
    source = _dated(source, name, spans=years)
    column = _written(source, name)
    if settings.day_first is None:
        settings = replace(settings, day_first=_evident_order(column.unique()))
    if settings.numbers is None:
        numbers = per_value(column, partial(_bare, source), float)
        settings = replace(settings, numbers=packed_form(numbers[~(years & is_year(numbers))]))
    return source, column, settings


def read_months(source: Source, name: str, settings: DateSettings, years: bool = False) -> np.ndarray:
    """A column of dates as century months: NaN where blank or marked as not known, UNREADABLE where it holds
    something else. With `years`, a column of bare years is not refused."""
    source, column, settings = date_cells(source, name, settings, years)

    def convert(value: Any) -> float:
        if isinstance(value, datetime.date | pd.Period):
            return century_month(value.year, value.month)
        number = _bare(source, value)
        if np.isnan(number):
            return np.nan
        if np.isfinite(number):
            return _from_number(number, settings.numbers)
        try:
            return _from_text(str(value), settings)
        except _Ambiguous as reason:
            source.refuse(column == value, name, str(reason))
            raise

    numbers = per_value(column, partial(_bare, source), float)
    months = per_value(column, convert, float)
    if settings.numbers in (None, "century_month") and not np.isinf(numbers).any():
        source.doubt_listed(name, 240, _LAST_MONTH)  # 999 is March 1983
    if settings.numbers is None:
        stray = _not_codes(numbers) & (numbers > _LAST_YEAR)  # among which 1985 may be a count of days
        year = years & is_year(numbers) & (stray.sum() * 10 <= is_year(numbers).sum())
        _check_bare_numbers(source, name, np.where(year, _LAST_MONTH, numbers))
        # 97, 98 and 99 are months of 1908, but far from all other dates they are codes for "not known".
        codes = np.isin(numbers, (97, 98, 99))
        others = months[np.isfinite(months) & ~codes]
        if (len(others) or year.any()) and others.min(initial=np.inf) > 240:
            months[codes] = UNREADABLE
    return months
