"""The columns of the records that follow the calendar, or her age in months."""

import re
from collections.abc import Iterable

import numpy as np

from multiproc.errors import ModelError
from multiproc.files.dates.months import century_month
from multiproc.histories.definitions import calendar_year
from multiproc.model.parameters import Parameters
from multiproc.records.periods import PERIOD, YEAR

FIRST_MONTH, AGE_IN_MONTHS = "first_month", "age_in_months"  # both as a record opens
DATED = (FIRST_MONTH, YEAR, PERIOD)
TIME_COLUMNS = (*DATED, AGE_IN_MONTHS)
_EARLIEST, _LATEST = -2399, 3600  # the years 1700 to 2199


def period_begins(name: str) -> int:
    """The century month in which a period begins, from the name that `Periods.column` gave it."""
    found = re.match(r"(\d{4})(?:-(\d\d))? (to|or later|or earlier)", name)
    if not found:
        raise ModelError(
            f"'{name}' is not one of the records' calendar periods. Copy one from the fit's table."
        )
    return _EARLIEST if found[3] == "or earlier" else int(century_month(int(found[1]), int(found[2] or 1)))


class Calendar:
    """The values of those among the time columns that are `wanted`, and their codes in any month."""

    def __init__(self, parameters: Parameters, wanted: Iterable[str]) -> None:
        months = np.arange(_EARLIEST, _LATEST + 1)
        periods = {name for basis in parameters._bases.values() for name in basis.levels.get(PERIOD, ())}
        values = {
            FIRST_MONTH: months,
            AGE_IN_MONTHS: np.arange(len(months)),
            YEAR: np.unique(calendar_year(months)),
            PERIOD: np.array(sorted(periods), object),
        }
        self.values = {name: values[name] for name in wanted if len(values.get(name, ()))}
        self._begins = [period_begins(name) for name in self.values.get(PERIOD, ())]

    def cutting(self, month: np.ndarray) -> dict[str, np.ndarray]:
        """The codes, in these century months, of the columns whose change opens a record."""
        found = {}
        if YEAR in self.values:
            found[YEAR] = calendar_year(month) - self.values[YEAR][0]
        if PERIOD in self.values:
            found[PERIOD] = np.searchsorted(self._begins[1:], month, "right")
        return found

    def opening(self, month: np.ndarray, age: np.ndarray) -> dict[str, np.ndarray]:
        """The codes of the others, for records that open in these months at these ages in months."""
        found = {FIRST_MONTH: month - _EARLIEST, AGE_IN_MONTHS: age}
        return {name: codes for name, codes in found.items() if name in self.values}

    def check(self, first: int, last: int) -> None:
        if set(DATED) & set(self.values) and not _EARLIEST <= first <= last <= _LATEST:
            raise ModelError("The simulator's calendar runs from 1700 to 2199. Check the dates.")
