"""Spells that were under way when observation began: what their records say of the time before."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.records.spell_times import Times, earlier_values

INTERVAL_MONTHS = "interval_months"  # the column that holds the width of `t`
_BEFORE = "before_entry_"
_UNOBSERVED, _ENTERS = "unobserved months of the spell", "month of entry to the spell"  # working columns


def before_entry_column(event: str) -> str:
    """The column with the months for which a subject is known to have lasted, unobserved, without `event`."""
    return _BEFORE + event


def is_entry_column(name: object) -> bool:
    """Whether a column of the records is one of those that describe late entry."""
    return name == INTERVAL_MONTHS or str(name).startswith(_BEFORE)


def unobserved_months(who: Sequence[np.ndarray], times: Times) -> np.ndarray:
    """By row of spells, the months from its start to its entry.

    A row has none if the subject was already under observation at its start or later: it carries a spell on.
    """
    order = np.lexsort((times.end, times.entry))
    carries_on = earlier_values(times.end, order, who) >= times.start
    return np.where(carries_on, 0, times.entry - times.start).astype(np.int64)


def unobserved_durations(who: Sequence[np.ndarray], times: Times, censored: np.ndarray) -> np.ndarray:
    """The same for rows of durations. One carries a spell on if it enters where the last was censored."""
    months = (times.entry - times.start).astype(np.int64)
    censored_at = np.where(censored, times.end - times.start + 1, np.nan)
    carries_on = earlier_values(censored_at, np.arange(len(months)), who) == months
    return np.where(carries_on, 0, months)


def working_columns(unobserved: np.ndarray, entry: np.ndarray) -> dict[str, np.ndarray]:
    """Columns that the records inherit from the spells, for `with_entry_columns`. None if nobody is late."""
    return {_UNOBSERVED: unobserved, _ENTERS: entry} if unobserved.any() else {}


def with_entry_columns(
    records: pd.DataFrame, ending: Collection[str], other_events: Collection[str], width: int
) -> pd.DataFrame:
    """The records with their columns for late entry in place of the working ones.

    Args:
        records: Cut from spells that had the `working_columns`.
        ending: The events that end a spell, and so cannot have happened before entry.
        other_events: Those that may have.
        width: The months in each interval of `t`.
    """
    if _UNOBSERVED not in records:
        return records
    is_first = records["first_month"] == records[_ENTERS]
    months = records[_UNOBSERVED].where(is_first, 0).astype(np.int64)
    columns = {before_entry_column(event): 0 * months for event in sorted(other_events)}
    columns |= {before_entry_column(event): months for event in sorted(ending)}
    for name in (name for name in (*columns, INTERVAL_MONTHS) if name in records):
        raise DataError(f"The records need the name '{name}' to describe late entry. Rename your column.")
    return records.drop(columns=[_UNOBSERVED, _ENTERS]).assign(**columns, **{INTERVAL_MONTHS: width})
