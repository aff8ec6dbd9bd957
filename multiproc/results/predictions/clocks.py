"""The records' columns that move with time, month by month from a subject's entry."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.histories.definitions import calendar_year
from multiproc.records.partnerships import age_column
from multiproc.records.periods import PERIOD, YEAR, Periods

AGE, AGE_IN_MONTHS, AGE_AT_START, MONTH = "age", "age_in_months", "age_at_start", "first_month"
_FOLLOWS = {AGE: AGE_IN_MONTHS, AGE_IN_MONTHS: AGE_IN_MONTHS, MONTH: MONTH, YEAR: MONTH, PERIOD: MONTH}


def _january(year: Any) -> Any:
    return 12 * (year - calendar_year(1)) + 1


def anchors(columns: Collection[str]) -> list[str]:
    """The columns whose values on entry say when those among these will change."""
    found = [_FOLLOWS[name] for name in columns if name in _FOLLOWS]
    return list(dict.fromkeys(found + ["state"] * (AGE in columns)))


@dataclass(frozen=True)
class Clocks:
    """`moving` are the columns that a block of equations uses, and that move."""

    moving: tuple[str, ...]
    width: int
    calendar: Periods | None

    @classmethod
    def of(
        cls, columns: Collection[str], width: int, life_course: bool, periods: Collection[Any]
    ) -> "Clocks":
        """Outside a life course, `age` is the user's own column, and may well be fixed. `periods` are the
        names of the calendar periods."""
        found = [re.match(r"(\d{4}(?:-\d\d)?) (?:to|or later)", str(name)) for name in periods]
        beginnings = [each[1] for each in found if each]
        still = [AGE] * (not life_course) + [PERIOD] * (not beginnings)
        moving = tuple(name for name in columns if name in _FOLLOWS and name not in still)
        return cls(moving, width, Periods.of(beginnings or None))

    @property
    def starts(self) -> list[str]:
        """The columns that say where the clocks start, even if no formula has them."""
        own = [name for name in anchors(self.moving) if name != "state"]
        return own + [AGE_AT_START] * (AGE_IN_MONTHS in own)

    def started(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """What the single values in a profile imply for the moment of entry. A year of age begins at her
        birthday, and a calendar year in January."""
        for name in (name for name in given if name in (*self.moving, *self.starts) and name != PERIOD):
            if isinstance(given[name], str):
                raise ModelError(f"'{name}' must be a number, as it was in the fit, not '{given[name]}'.")
        found = {}
        months = [given[AGE_IN_MONTHS]] if AGE_IN_MONTHS in given else []
        months += [round(12 * given[name]) for name in (AGE, AGE_AT_START) if name in given]
        if months and AGE_IN_MONTHS in self.starts:
            found = {AGE_IN_MONTHS: months[0], AGE_AT_START: months[0] // 12}
        if YEAR in given and YEAR in self.moving:
            found[MONTH] = _january(given[YEAR])
        return found | dict(given)

    def at(self, name: str, entry: pd.DataFrame, elapsed: np.ndarray) -> pd.Series:
        """A column's values so many months after each row of `entry`."""
        if _FOLLOWS[name] in entry:
            start = entry[_FOLLOWS[name]].to_numpy()
        elif name == PERIOD:
            return entry[name]
        else:
            start = 12 * entry[AGE].to_numpy() if name == AGE else _january(entry[YEAR].to_numpy())
        if name == AGE:
            return pd.Series(age_column(start, elapsed, entry.get("state"), self.width))
        if name == PERIOD and self.calendar:
            return pd.Series(self.calendar.column(start + elapsed))
        return pd.Series(calendar_year(start + elapsed) if name == YEAR else start + elapsed)
