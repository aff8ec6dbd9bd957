"""Rows of totals in a published table, which would count everyone twice."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from multiproc.errors import warn
from multiproc.files.ages import Ages, is_total, read_ages
from multiproc.files.source import Source, per_value

_AGREE = 0.005  # the share by which rounding may part a total from its sum


def series_of(source: Source, keys: Sequence[str]) -> np.ndarray:
    """By row, the number of its combination of those keys that the table has."""
    own = [source.codes(key).to_numpy() for key in keys if source.has(key)]
    return pd.MultiIndex.from_arrays(own).factorize()[0] if own else np.zeros(len(source.frame), np.int64)


def _subtotals(ages: Ages, series: np.ndarray) -> np.ndarray:
    """The groups, such as 15-19 or 75+, whose ages are all held by narrower rows of the same series."""
    found = np.zeros(len(series), bool)
    for row in np.flatnonzero(ages.last > ages.first):
        first, last = ages.first[row], ages.last[row]
        inside = (series == series[row]) & (ages.first >= first) & (ages.last <= last)
        inside &= (ages.first > first) | (ages.last < last)
        starts = set(ages.first[inside])
        ends = set(ages.last[inside] + 1)
        found[row] = first in starts and last + 1 in ends and starts - {first} <= ends
    return found


def _compare(source: Source, name: str, stated: np.ndarray, summed: np.ndarray) -> None:
    wrong = np.flatnonzero(np.abs(stated - summed) > _AGREE * np.abs(stated) + 3)
    if len(wrong):
        warn(
            f"{source.name}, row {source.frame.index[wrong[0]]}, column '{name}': the total is "
            f"{stated[wrong[0]]:,.10g}, but its parts add up to {summed[wrong[0]]:,.10g}. The parts were "
            "used. Check whether a row is missing or wrong."
        )


def without_totals(source: Source, keys: Sequence[str], counts: Sequence[str]) -> tuple[Source, int]:
    """The table less its totals over the ages or over any key, and how many rows those were.

    A total over all ages is checked against its parts, in the columns of `counts`. A key whose only value is
    a total, such as a `sex` of "both", is kept.
    """
    over_keys = np.zeros(len(source.frame), bool)
    for key in filter(source.has, keys):
        if not (total := is_total(source, key)).all():
            over_keys |= total
    rows, source = len(over_keys), source.take(np.flatnonzero(~over_keys))
    if not source.has("age") or source.frame.empty:
        return source, int(over_keys.sum())

    ages, series = read_ages(source), series_of(source, keys)
    parts = ~np.isnan(ages.first) & ~_subtotals(ages, series)
    unknown = np.isnan(ages.first) & ~ages.total
    for name in filter(source.has, counts):
        values = per_value(source.column(name), source.number, float)
        values = np.where(np.isfinite(values), values, np.nan)
        source.refuse(
            unknown & (values > 0), name, "is for an age that is not known. Share it among the ages."
        )
        sums = np.bincount(series, np.where(parts, values, 0))
        _compare(source, name, np.where(ages.total, values, np.nan), sums[series])
    return source.take(np.flatnonzero(parts)), rows - int(parts.sum())
