"""What a recorded duration says about when its event happened."""

import numpy as np

from multiproc.errors import warn
from multiproc.files.source import Source

EXACT = "exact"  # an event at d happened at d
INTERVAL = "interval"  # after d - 1, and by d
COMPLETED = "completed"  # from d to just under d + 1
TIMINGS = (EXACT, INTERVAL, COMPLETED)
_ENOUGH = 20  # durations that are all whole do not happen by chance


def last_possible(completed: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """From completed units: the end of each event's unit, and the middle of each censored spell's.

    If nobody has an event in the last unit, observation is taken to have ended as it began.
    """
    ended = censored & (completed == completed.max()) & (completed > completed[~censored].max())
    return completed + np.where(censored, 0.5 * ~ended, 1.0)


def question_timing(
    source: Source, duration: str, time: np.ndarray, events: np.ndarray, exact_years: bool
) -> None:
    """Warn of whole numbers whose timing was not given. `exact_years` says that they were taken as such."""
    if (time % 1 != 0).any():
        return
    where = f"{source.name}, column '{duration}'"
    if (time[events] == 0).any():
        warn(
            f"{where}: there are events at 0, so these look like completed units, but 0 and 1 were put in "
            "one interval. If 0 is the first unit, say --timing completed (`timing` in Python). If the "
            "events were at the very start, say --timing exact."
        )
    elif exact_years and len(time) >= _ENOUGH:
        warn(
            f"{where}: every duration is a whole number of years, and was taken as an exact time. If an "
            "event at 1 fell at some time in the first year, say --timing interval (`timing` in Python); "
            "if in the second, --timing completed. If the times are exact, say --timing exact."
        )
