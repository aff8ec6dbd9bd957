"""Calendar periods, at which records are cut so that each lies within one."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import pandas as pd

from multiproc.errors import DataError, MultiprocError
from multiproc.files.dates.months import century_month
from multiproc.files.source import as_text
from multiproc.histories.definitions import calendar_year

Calendar: TypeAlias = str | Sequence[int | str] | None
YEAR, PERIOD = "calendar_year", "calendar_period"


@dataclass(frozen=True)
class Periods:
    """Periods that begin in the century months `breaks`. With no breaks, each year is one."""

    breaks: tuple[int, ...]

    @classmethod
    def of(cls, calendar: Calendar, error: type[MultiprocError] = DataError) -> "Periods | None":
        """From "year", or from the years or months in which periods begin."""
        if calendar is None:
            return None
        if isinstance(calendar, str) and calendar == "year":
            return cls(())
        several = isinstance(calendar, Iterable) and not isinstance(calendar, str)
        texts = map(as_text, calendar) if several else str(calendar).split(",")
        found = [re.fullmatch(r"(\d{4})(?:-(\d\d?))?", text.strip()) for text in texts]
        months = [century_month(int(each[1]), int(each[2] or 1)) if each else np.inf for each in found]
        if not months or np.isinf(months).any():
            raise error(
                f"`calendar` cannot be {calendar!r}. Give 'year', or the years or months in which periods "
                "begin, such as 1980 and '1992-07'."
            )
        return cls(tuple(sorted({int(month) for month in months})))

    @property
    def name(self) -> str:
        return PERIOD if self.breaks else YEAR

    def beginnings(self, first: int, last: int) -> np.ndarray:
        """Sorted months in which a period begins, among them all from `first` to `last`."""
        return np.array(self.breaks) if self.breaks else np.arange(first - (first - 1) % 12, last + 1, 12)

    def column(self, months: np.ndarray) -> np.ndarray | pd.Series:
        """The period of each month. Names sort in order of time, so a file gives the same reference."""
        if not self.breaks:
            return calendar_year(months)
        whole_years = all(month % 12 == 1 for month in self.breaks)

        def shown(month: int) -> str:
            return f"{calendar_year(month)}" + ("" if whole_years else f"-{(month - 1) % 12 + 1:02}")

        names = [
            f"{shown(self.breaks[0] - 1)} or earlier",
            *(f"{shown(first)} to {shown(following - 1)}" for first, following in pairwise(self.breaks)),
            f"{shown(self.breaks[-1])} or later",
        ]
        return pd.Series(names).take(np.searchsorted(self.breaks, months, "right")).reset_index(drop=True)
