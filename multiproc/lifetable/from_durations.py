"""A life table from individual durations."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammaincinv

from multiproc.errors import DataError
from multiproc.files.settings import one_of
from multiproc.files.tables import AnyTable
from multiproc.lifetable.by_group import GroupedLifeTable
from multiproc.lifetable.decrements import METHODS, LifeTable, UncertainRates
from multiproc.lifetable.durations import Durations, per_year, read_durations
from multiproc.lifetable.ties import moved_onto, tied
from multiproc.lifetable.unused import report_other_unit
from multiproc.uncertainty.design import Survey
from multiproc.uncertainty.drawn import Drawn
from multiproc.uncertainty.intervals import USUAL_LEVEL, checked_level, tails
from multiproc.uncertainty.linearised import Linearised
from multiproc.words import count

_DRAWS = 4000
_MOST_INTERVALS = 500


def _years_observed(data: Durations, year: float) -> int:
    """How many years begin with ten or more at risk, in every imputation."""
    tenth = min(np.sort(each.time)[-min(10, len(each.time))] for each in data.imputations())
    return int(np.clip(np.ceil(tenth / year), 1, _MOST_INTERVALS))


def _edges(breaks: Sequence[float], tolerance: float) -> np.ndarray:
    ends = tied(np.array(list(breaks), float), tolerance)
    edges = np.array([0.0, *(each for i, each in enumerate(ends) if i or each)])
    if (
        not 1 < len(edges) <= _MOST_INTERVALS + 1
        or not (np.diff(edges) > 0).all()
        or not np.isfinite(edges).all()
    ):
        raise DataError(f"`breaks` must be 1 to {_MOST_INTERVALS} positive numbers in rising order.")
    return edges


def _intervals(
    data: Durations, edges: np.ndarray, method: str, year: float, where: str
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each interval, each row's years at risk, and her events by cause."""
    entered = np.zeros(len(data.time)) if data.entry is None else data.entry
    place, own = np.searchsorted(edges[1:], data.time), data.outcome[:, None] == np.arange(len(data.outcomes))
    for i, (low, high) in enumerate(itertools.pairwise(edges)):
        if method == "exact":
            lived = (np.minimum(data.time, high) - np.maximum(entered, low)).clip(0)
        else:  # one who is censored at the very end has lived the whole interval
            leaves = (place == i) & ((data.outcome >= 0) | (data.time < high))
            lived = (high - low) * ((place >= i) & (entered < high)) * 0.5 ** (1 * leaves + (entered > low))
        if not lived.any():
            raise DataError(f"Nobody{where} is at risk from {low:g} to {high:g}. Choose other `breaks`.")
        yield lived / year, own & (place == i)[:, None]


def _jeffreys(rows: Iterable[tuple[np.ndarray, np.ndarray]], level: float) -> UncertainRates:
    """The rates, with draws that give Jeffreys' interval for a Poisson count."""
    at_risk, events = map(
        np.array, zip(*(([lived.sum()], ended.sum(axis=0)) for lived, ended in rows), strict=True)
    )
    draws = np.random.default_rng(0).gamma(events + 0.5, 1 / at_risk, (_DRAWS, *events.shape))
    return UncertainRates(Drawn(draws.reshape(_DRAWS, -1), (events / at_risk).ravel(), by_rank=True), level)


def _under_design(
    data: Durations, rows: Iterable[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One imputation's rates, their covariance, and each interval's effective exposure.

    A rate is a ratio of totals, on which a row's influence is w (events - rate * years) / sum(w years).
    """
    sample = data.sampling.sample
    weight = data.weight
    rates, deviations, effective = [], [], []
    for lived, ended in rows:
        exposure = weight @ lived
        rates.append(weight @ ended / exposure)
        influence = (weight / exposure)[:, None] * (ended - np.outer(lived, rates[-1]))
        deviations.append(sample.deviations(sample.totals(influence)))
        effective.append(exposure**2 / (weight**2 @ lived))
    together = np.hstack(deviations)
    return np.concatenate(rates), together.T @ together, np.array(effective)


def _table(
    data: Durations, edges: np.ndarray, method: str, year: float, level: float, where: str = ""
) -> LifeTable:
    sampling = data.sampling
    if sampling.designed or sampling.copies > 1:
        copies = [
            _under_design(each, _intervals(each, edges, method, year, where)) for each in data.imputations()
        ]
        estimates, covariances, effective = map(np.array, zip(*copies, strict=True))
        unseen = gammaincinv(0.5, tails(level)[1]) / effective  # Jeffreys' upper limit with no events
        rates = UncertainRates(
            Linearised(estimates, covariances, sampling.degrees), level, unseen.mean(axis=0)
        )
    else:
        rates = _jeffreys(_intervals(data, edges, method, year, where), level)
    size = f"From {count(len(data.time) / sampling.copies, 'duration')}."
    if later := round(((data.time > edges[-1]) & (data.outcome >= 0)).sum() / sampling.copies):
        size += f" {count(later, 'event')} after {edges[-1]:g} lie beyond the table."
    return LifeTable(
        edges,
        data.outcomes,
        rates,
        method=method,
        per_year=year,
        notes=[size, *data.notes],
        design=[sampling.note()],
        followed=min(each.time.max() for each in data.imputations()),
    )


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
    by: str | Sequence[str] | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    subject: str | None = None,
    subset: str | None = None,
    frequency: str | None = None,
    level: float = USUAL_LEVEL,
) -> LifeTable:
    """A multiple-decrement life table, with intervals.

    Args:
        data: A DataFrame or file with a row for each spell, as for `incidence`.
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
        by: A column of groups, or several to cross, which the result calls `group`. Each group's table
            ends where its own durations do, and is in the result's `groups`.
        strata: The column of the design's strata.
        cluster: The column of its clusters, which are numbered within strata.
        subject: The column that says whose spell a row is, as for `incidence`.
        subset: A condition on the rows, as for `incidence`.
        frequency: The column that says how many identical rows, or subjects, each stands for.
        level: Of the intervals, such as 0.9.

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
    level = checked_level(level)
    survey, year = Survey(weight, strata, cluster), per_year(unit)
    found = read_durations(data, duration, outcome, entry, censored, survey, subject, subset, frequency)
    report_other_unit(found.source, duration, unit)
    yearly = list(year * np.arange(1, _years_observed(found, year) + 1))
    edges = _edges(yearly if breaks is None else breaks, found.tolerance)
    entered = None if found.entry is None else moved_onto(found.entry, edges, found.tolerance)
    found = replace(found, time=moved_onto(found.time, edges, found.tolerance), entry=entered)
    if by is None:
        return _table(found, edges, method, year, level)
    tables = {}
    for name, group in found.groups(by).items():
        reached = np.searchsorted(edges, min(each.time.max() for each in group.imputations()))
        size = _years_observed(group, year) if breaks is None else max(int(reached), 1)
        tables[name] = _table(group, edges[: size + 1], method, year, level, f" in the group '{name}'")
    return GroupedLifeTable(tables)
