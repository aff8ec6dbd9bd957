"""The arithmetic of cutting spells into records, on integer arrays."""

from dataclasses import dataclass

import numpy as np

from multiproc.errors import DataError
from multiproc.limits import MAX_ROWS

_SPAN = 2**33  # a power of 2 beyond any range of months, so that one integer holds a subject and a month


def moment(subject: np.ndarray, month: np.ndarray) -> np.ndarray:
    """One sortable integer for a subject's month. Adding 1 gives the month after."""
    return subject.astype(np.int64) * _SPAN + month + _SPAN // 2


def month_of(moments: np.ndarray) -> np.ndarray:
    return moments % _SPAN - _SPAN // 2


def same_subject(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first ^ second).view(np.uint64) < _SPAN  # the bits above the month agree


def interval(elapsed: np.ndarray, width: int) -> np.ndarray:
    """The duration `t` of the month that lies `elapsed` months after the clock started."""
    return elapsed // width + 1


@dataclass(frozen=True)
class Stretches:
    """Spans of moments, both ends included, sorted and not overlapping."""

    first: np.ndarray
    last: np.ndarray

    def holding(self, moments: np.ndarray) -> np.ndarray:
        """The position of the span that holds each moment, or -1."""
        if not len(self.first):
            return np.full(len(moments), -1)
        at = np.searchsorted(self.first, moments, side="right") - 1
        return np.where((at >= 0) & (moments <= self.last[at]), at, -1)

    def crossing(self, months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Wherever a span reaches one of these sorted months: the span's position, and the moment."""
        low, high = (np.searchsorted(months, month_of(each), "right") for each in (self.first, self.last))
        span, step = _steps(high - low, "Use fewer calendar periods")
        return span, (self.first - month_of(self.first))[span] + months[low[span] + step]


def _steps(cuts: np.ndarray, remedy: str) -> tuple[np.ndarray, np.ndarray]:
    """For spans with so many cuts each: every cut's span, and its number within that span from 0."""
    if cuts.sum() + len(cuts) > MAX_ROWS:
        raise DataError(
            f"These spells would make over {cuts.sum():,} records; the limit is {MAX_ROWS:,}. "
            f"{remedy}, or a sample of subjects."
        )
    span = np.repeat(np.arange(len(cuts)), cuts)
    return span, np.arange(len(span)) - (np.cumsum(cuts) - cuts)[span]


def split(spells: Stretches, clock: np.ndarray, width: int, cuts: np.ndarray) -> tuple[np.ndarray, Stretches]:
    """Open a record at each entry, each new interval of the spell's clock, and each moment in `cuts`.

    Returns each record's spell, and the records.
    """
    first_t = interval(spells.first - clock, width)
    crossed, step = _steps(interval(spells.last - clock, width) - first_t, "Use a larger width")
    boundaries = (clock + first_t * width)[crossed] + step * width
    first = np.sort(np.concatenate([spells.first, boundaries, cuts[spells.holding(cuts) >= 0]]))
    first = first[np.diff(first, prepend=-1) > 0]
    spell = spells.holding(first)
    last = np.minimum(np.append(first[1:] - 1, spells.last[-1:]), spells.last[spell])
    return spell, Stretches(first, last)
