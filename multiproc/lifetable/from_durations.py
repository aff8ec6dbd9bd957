"""A life table from individual durations."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from multiproc.errors import DataError
from multiproc.files.settings import one_of
from multiproc.files.tables import AnyTable
from multiproc.lifetable.decrements import METHODS, LifeTable
from multiproc.lifetable.durations import per_year, read_durations
from multiproc.lifetable.ties import moved_onto, tied
from multiproc.lifetable.unused import report_other_unit
from multiproc.words import count

_DRAWS = 4000
_MOST_INTERVALS = 500


def life_table(
    data: AnyTable,
    duration: str = "months",
    outcome: str = "outcome",
    *,
    breaks: Sequence[float] | None = None,
    method: str = "exact",
    entry: str | None = None,
    weight: str | None = None,
    unit: str = "months",
    censored: object | None = None,
) -> LifeTable:
    """A multiple-decrement life table, with 95% intervals.

    Args:
        data: A DataFrame or file with a row for each subject, as for `incidence`.
        duration: The column of durations.
        outcome: The column of outcomes.
        breaks: The ends of the intervals, which start from 0; an interval includes its end. By default, each
            year while ten or more are at risk.
        method: "exact" divides events by the time observed. "midpoint" has everyone who enters or leaves an
            interval do so in its middle.
        entry: The column of durations at late entry, as for `incidence`.
        weight: A column of survey weights, as for `incidence`.
        unit: Of the durations and breaks: "months" or "years".
        censored: The outcome that means no event, as for `incidence`.

    Returns:
        The life table, with rates per year.

    Example:
        >>> import pandas as pd
        >>> import multiproc as mp
        >>> data = pd.DataFrame({"months": [3, 6, 9, 12], "outcome": ["marriage", "censored"] * 2})
        >>> mp.life_table(data, breaks=[12]).rates.round(2).tolist()  # 2 events in 2.5 years
        [[0.8]]
    """
    one_of(method, "method", METHODS, DataError)
    found, year = read_durations(data, duration, outcome, entry, weight, censored), per_year(unit)
    report_other_unit(found.source, duration, unit)
    if breaks is None:
        years = max(1.0, np.ceil(np.sort(found.time)[-min(10, len(found.time))] / year))
        breaks = list(year * np.arange(1, min(years, _MOST_INTERVALS) + 1))
    ends = tied(np.array(list(breaks), float), found.tolerance)
    edges = np.array([0.0, *(each for i, each in enumerate(ends) if i or each)])
    if (
        not 1 < len(edges) <= _MOST_INTERVALS + 1
        or not (np.diff(edges) > 0).all()
        or not np.isfinite(edges).all()
    ):
        raise DataError(f"`breaks` must be 1 to {_MOST_INTERVALS} positive numbers in rising order.")
    found = replace(found, time=moved_onto(found.time, edges, found.tolerance))
    entered = (
        np.zeros(len(found.time)) if found.entry is None else moved_onto(found.entry, edges, found.tolerance)
    )
    place = np.searchsorted(edges[1:], found.time)
    exposure, events, squares = [], [], []
    for i, (low, high) in enumerate(itertools.pairwise(edges)):
        if method == "exact":
            lived = (np.minimum(found.time, high) - np.maximum(entered, low)).clip(0)
        else:  # one who is censored at the very end has lived the whole interval
            leaves = (place == i) & ((found.outcome >= 0) | (found.time < high))
            lived = (high - low) * ((place >= i) & (entered < high)) * 0.5 ** (1 * leaves + (entered > low))
        exposure.append(found.weight @ lived / year)
        if not exposure[-1]:
            raise DataError(f"Nobody is at risk from {low:g} to {high:g}. Choose other `breaks`.")
        ended = (place == i) & (found.outcome >= 0)
        events.append(np.bincount(found.outcome[ended], found.weight[ended], len(found.outcomes)))
        squares.append(found.weight**2 @ lived / (found.weight @ lived))
    # Jeffreys' interval for a Poisson count, on the effective number of events where there are weights.
    typical, at_risk = np.array(squares)[:, None], np.array(exposure)[:, None]
    draws = np.random.default_rng(0).gamma(
        np.array(events) / typical + 0.5, typical / at_risk, (_DRAWS, *np.shape(events))
    )
    notes = [f"From {count(len(found.time), 'duration')}."]
    if later := int(((found.time > edges[-1]) & (found.outcome >= 0)).sum()):
        notes[0] += f" {count(later, 'event')} after {edges[-1]:g} lie beyond the table."
    return LifeTable(
        edges,
        found.outcomes,
        np.array(events) / at_risk,
        method=method,
        per_year=year,
        draws=draws,
        notes=[*notes, *found.notes],
    )
