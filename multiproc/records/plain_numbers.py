"""Times that arrive as plain numbers: counts of months, or calendar dates in disguise."""

import numpy as np

from multiproc.errors import warn
from multiproc.files.dates.months import packed_form
from multiproc.files.source import Source, per_value

_LAST_MONTH = 1_799  # the century month of late 2049
_LONGEST_SPELL = 1_200
_EARLIEST_IN_CALENDAR = 120


def packing(source: Source, *names: str) -> str | None:
    """The form of the first of these columns that holds packed dates, such as 199811."""
    columns = (source.column(name) for name in names if source.has(name))
    return next(filter(None, (packed_form(per_value(each, source.number, float)) for each in columns)), None)


def question_unit(source: Source, name: str, start: np.ndarray, end: np.ndarray) -> None:
    """Warn of plain numbers that are too large for months, as counts of days and calendar years are."""
    large = (start > _LAST_MONTH) | (end - start > _LONGEST_SPELL)
    if large.any():
        row = np.flatnonzero(large)[0]
        warn(
            f"{source.name}, row {source.frame.index[row]}, column '{name}': {start[row]:.0f} to "
            f"{end[row]:.0f} was counted as months, but looks like days or years. For days, give dates, or "
            "set `numbers` under [spells.dates] to stata_daily, excel or another form. If each unit is "
            "meant to be one period, set `plain_times` to true."
        )


def question_calendar(source: Source, name: str, start: np.ndarray) -> None:
    """Warn where plain numbers must be century months, but look like time since some origin."""
    if start.min() < _EARLIEST_IN_CALENDAR:
        warn(
            f"{source.name}, column '{name}': for `calendar`, {start.min():.0f} was read as a century month "
            "(January 1900 is 1). If the numbers count from another origin, give dates."
        )
