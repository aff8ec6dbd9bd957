"""The units in which durations may be counted."""

from multiproc.errors import DataError
from multiproc.files.settings import one_of

PER_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12.0, "years": 1.0}


def per_year(unit: str) -> float:
    """How many of this unit make a year."""
    one_of(unit, "unit", PER_YEAR, DataError)
    return PER_YEAR[unit]
