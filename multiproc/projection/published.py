"""A scenario's tables as statistical offices publish them, brought to single years of age and plain rows."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from multiproc.errors import warn
from multiproc.files.ages import Ages, read_ages
from multiproc.files.published_numbers import amounts, plain_numbers
from multiproc.files.source import Source, per_value
from multiproc.files.totals import series_of, without_totals
from multiproc.words import count

KEYS = ("draw", "year", "sex", "status", "origin", "destination")
_COUNTS = ("count", "population", "deaths", "migrants", "exposure", "events")  # `events` follow `exposure`
_RATIOS = ("rate", "proportion")
_SEXES = {
    **dict.fromkeys(("m", "males", "men"), "male"),
    **dict.fromkeys(("f", "females", "women"), "female"),
}


def _with_usual_sexes(source: Source, sexes: list[str]) -> Source:
    """With M, F and the like spelled out, unless the scenario has them as they are."""
    if not source.has("sex"):
        return source
    codes = source.codes("sex")
    usual = {
        code: sex for code, sex in _SEXES.items() if code not in sexes and set(sexes) & {"male", "female"}
    }
    if not codes.isin(usual).any():
        return source
    return source.with_columns(
        {source.column("sex").name: per_value(codes, lambda code: usual.get(code, code))}
    )


def split_counts(first: np.ndarray, last: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The counts of adjoining groups of ages, in single years that keep each group's total.

    The cumulated counts are interpolated by a monotone cubic (Fritsch and Butland, 1984).
    """
    edges = np.append(first, last[-1] + 1)
    curve = PchipInterpolator(edges, np.append(0, counts.cumsum()))
    single = np.diff(curve(np.arange(edges[0], edges[-1] + 1)))
    return single if (counts < 0).any() else single.clip(0)


def _split(source: Source, ages: Ages, widths: np.ndarray, name: str) -> np.ndarray:
    """A column of counts for the rows as they will be repeated. An open group stays whole."""
    values = amounts(source, name, signed=True)
    found, offsets = np.repeat(values / widths, widths), np.cumsum(widths) - widths
    closed = np.isfinite(ages.last)
    for rows in pd.Series(np.flatnonzero(closed)).groupby(series_of(source, KEYS)[closed]).agg(list):
        rows = np.array(rows)[np.argsort(ages.first[rows])]
        adjoin = (ages.first[rows[1:]] == ages.last[rows[:-1]] + 1).all()  # if not, a later check says so
        if adjoin and (widths[rows] > 1).any():
            places = np.concatenate([offsets[row] + np.arange(widths[row]) for row in rows])
            found[places] = split_counts(ages.first[rows], ages.last[rows], values[rows])
    return found


def _in_single_years(source: Source, oldest: int | None) -> tuple[Source, bool]:
    """With a row for each age; and whether any group was split.

    A rate or proportion holds at every age of its group, and that of an open group up to the `oldest`.
    """
    ages = read_ages(source)
    counts = [name for name in _COUNTS if source.has(name) and not source.has("rate")]
    reach = ages.first if counts or oldest is None else np.maximum(ages.first, oldest)
    widths = (np.where(np.isfinite(ages.last), ages.last, reach) - ages.first + 1).astype(np.int64)
    rows = np.repeat(np.arange(len(widths)), widths)
    columns = {"age": ages.first[rows] + np.arange(len(rows)) - (np.cumsum(widths) - widths)[rows]}
    grouped = bool((np.isfinite(ages.last) & (widths > 1)).any())
    for name in counts if grouped else ():
        if name == "events" and "exposure" in columns:  # at the group's own rate
            exposure = amounts(source, "exposure")[rows]
            share = np.divide(columns["exposure"], exposure, out=1 / widths[rows], where=exposure > 0)
            columns[name] = amounts(source, name)[rows] * share
        else:
            columns[name] = _split(source, ages, widths, name)
    named = {source.column(name).name: values for name, values in columns.items()}
    single = source.take(rows).with_columns(named)
    return replace(
        single, labels={key: each for key, each in single.labels.items() if key not in named}
    ), grouped


def plain_table(
    source: Source, sexes: list[str], decimal: str | None, oldest: int | None, notes: list[str]
) -> Source:
    """A table with plain numbers, no totals and single years of age. What was done is added to the `notes`.

    `oldest` is the scenario's last age; None while that is still to be taken from the population.
    """
    source = plain_numbers(source, _COUNTS, _RATIOS, decimal)
    source, totals = without_totals(_with_usual_sexes(source, sexes), KEYS, _COUNTS)
    file = Path(source.name).name
    if totals:
        notes.append(f"In {file}, totals were passed over: {count(totals, 'row')}.")
    if not source.has("age") or source.frame.empty:
        return source
    if oldest is None:
        _question_last_age(source)
    source, grouped = _in_single_years(source, oldest)
    if grouped:
        notes.append(
            f"In {file}, groups of ages were split into single years: counts by a monotone cubic through "
            "their cumulated totals, and rates and proportions as constants."
        )
    return source


def _question_last_age(population: Source) -> None:
    ages = read_ages(population)
    last = ages.first.argmax()
    if ages.first[last] < ages.last[last] < np.inf:
        warn(
            f"{population.name}, row {population.frame.index[last]}: the oldest group is closed, but its "
            f"last age, {ages.last[last]:g}, is taken as open. Label the group {ages.first[last]:g}+ if it "
            "is open; otherwise set `ages`, so that those who pass it leave."
        )
