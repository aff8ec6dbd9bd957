"""What a table of durations holds that the analysis was not told about."""

import re
from collections.abc import Sequence

import numpy as np

from multiproc.errors import warn
from multiproc.files.near_spellings import words_of
from multiproc.files.source import Source
from multiproc.uncertainty.design_columns import likely_weights
from multiproc.words import count

NO_ENTRY = "none"  # as `entry`, says that everyone was observed from 0
# These patterns read a column's name as words, joined by single spaces.
_ENTRY = re.compile(r"\b(entry|enter|entered|entrytime|trunc\w*|ltrunc|t ?start)\b|^(t|time) 0$")
_START = re.compile(r"\b(start|begin|from)\b|^time( 1)?$")
_STOP = re.compile(r"\b(t?stop|end|exit|to)\b|^time 2$")
_FREQUENCY = re.compile(r"freq(uency)?|count")
_UNIT = re.compile(r"\b(day|week|month|year|yr)s?\b")


def _words(name: object) -> str:
    return " ".join(words_of(str(name)))


def report_unused_entry(source: Source, unused: Sequence[str], duration: str, time: np.ndarray) -> None:
    """Warn of a column that, by its name and its values, gives the times of late entry."""
    for name in unused:
        words = _words(name)
        if not (_ENTRY.search(words) or (_START.search(words) and _STOP.search(_words(duration)))):
            continue
        values = source.floats(source.column(name))
        late = (values != 0) & ~np.isnan(values)
        if late.any() and (words == "entry" or (values[late] <= time[late]).mean() > 0.9):
            warn(
                f"{source.name}: the column '{name}' was not used, so everyone counts as at risk from 0. It "
                f"is not 0 in {count(late.sum(), 'row')}. If it gives late entry, say --entry {name} "
                f"(`entry` in Python); if not, say --entry {NO_ENTRY}."
            )
            return


def unused_weights(unused: Sequence[str]) -> list[str]:
    """A note on a column of weights. Leaving them out is an ordinary choice, so it is no warning."""
    for name in (name for name in unused if _FREQUENCY.fullmatch(_words(name))):
        return [f"Each row counts once: the column '{name}' was not used as a weight, or as --frequency."]
    names = likely_weights(unused)
    return [f"Each row counts once: the column '{name}' was not used as a weight." for name in names[:1]]


def named_unit(duration: str) -> str | None:
    """The unit of time that a column's name gives, if it gives one."""
    named = {f"{each}s".replace("yrs", "years") for each in _UNIT.findall(_words(duration))}
    return named.pop() if len(named) == 1 else None


def report_other_unit(source: Source, duration: str, unit: str) -> None:
    """Warn if the name of the durations gives another unit than the one that the rates rest on."""
    if (other := named_unit(duration)) not in (None, unit):
        warn(
            f"{source.name}: the column '{duration}' was read as {unit}, and the yearly rates rest on that. "
            f"If it holds {other}, say --unit {other} (`unit` in Python); if not, rename it."
        )
