"""Times that differ only by floating-point error, as 0.1 + 0.2 does from 0.3, are one time."""

import numpy as np

_RELATIVE = float(np.sqrt(np.finfo(float).eps))
# The error of a difference between two ages in single precision, which is how Stata stores a new variable.
# In years it is five minutes. No wider gap is ever closed.
_SINGLE = 1e-5
_ROUND_PLACES = 3


def tolerance(*columns: np.ndarray) -> float:
    """The widest gap that rounding can explain, given the size and the precision of these times."""
    scale = max(float(np.quantile(np.abs(each), 0.75)) for each in columns)
    with np.errstate(over="ignore"):
        single = any((each % 0.25 != 0).any() and (each.astype(np.float32) == each).all() for each in columns)
    return min(_SINGLE, scale * (10 * _SINGLE if single else _RELATIVE))


def tied(times: np.ndarray, within: float) -> np.ndarray:
    """The times, with each run that spans at most `within` made one: a round number if one is that near."""
    rounded = times.round(_ROUND_PLACES) + 0.0  # adding 0 turns -0.0 into 0.0
    if (rounded == times).all() or not np.isfinite(times).all():
        return times
    distinct, place = np.unique(
        np.where(np.abs(rounded - times) <= within, rounded, times), return_inverse=True
    )
    opens = np.append(True, np.diff(distinct) > within)
    run = opens.cumsum() - 1
    lowest, highest = distinct[opens], distinct[np.append(opens[1:], True)]
    return np.where((highest - lowest <= within)[run], lowest[run], distinct)[place]


def moved_onto(times: np.ndarray, marks: np.ndarray, within: float) -> np.ndarray:
    """The times, with those that lie `within` of one of the sorted marks put on it."""
    near = marks[np.searchsorted(marks, times - within).clip(max=len(marks) - 1)]
    return np.where(np.abs(near - times) <= within, near, times)


def almost_tied(times: np.ndarray) -> tuple[float, float] | None:
    """Two times that are far closer than the grid on which the others lie, if there are such.

    They may be one time, printed to seven digits; or someone may have broken a tie on purpose.
    """
    distinct = np.unique(times)
    gaps = np.diff(distinct)
    close = gaps <= _SINGLE
    on_a_grid = len(distinct) < len(times) and not close.all() and gaps[~close].min() > 100 * _SINGLE
    if not (on_a_grid and close.any()):
        return None
    return float(distinct[close.argmax()]), float(distinct[close.argmax() + 1])
