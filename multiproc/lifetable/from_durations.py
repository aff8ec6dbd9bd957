"""A life table from individual durations."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from multiproc.errors import DataError
from multiproc.files.settings import one_of
from multiproc.files.tables import AnyTable
from multiproc.lifetable.by_group import GroupedLifeTable
from multiproc.lifetable.decrements import METHODS, LifeTable
from multiproc.lifetable.durations import Durations, read_durations
from multiproc.lifetable.rates import UncertainRates
from multiproc.lifetable.ties import moved_onto, tied
from multiproc.lifetable.timing import COMPLETED, EXACT, INTERVAL, TIMINGS, question_timing
from multiproc.lifetable.units import per_year
from multiproc.lifetable.unused import report_other_unit
from multiproc.uncertainty.design import Survey
from multiproc.uncertainty.intervals import USUAL_LEVEL, checked_level
from multiproc.uncertainty.linearised import Linearised
from multiproc.words import count

_MOST_INTERVALS = 500


def _yearly_breaks(data: Durations, year: float) -> list[float]:
    """The end of each year that begins with ten or more still to leave, in every imputation."""
    tenth = min(np.sort(each.time)[-min(10, len(each.time))] for each in data.imputations())
    first = _start(data) // year + 1
    last = np.clip(np.ceil(tenth / year), first, first + _MOST_INTERVALS - 1)
    return list(year * np.arange(first, last + 1))


def _start(data: Durations) -> float:
    """Where observation begins, in whole units, in every imputation."""
    entries = [0.0 if each.entry is None else each.entry.min() for each in data.imputations()]
    return float(np.floor(max(entries) + data.tolerance))


def _own_edges(data: Durations, edges: np.ndarray, where: str) -> np.ndarray:
    """From where observation begins. Nothing is known of the time before, so nobody can survive it."""
    start = _start(data)
    if data.entry is not None:  # a break such as 0.5 may lie between that and the first entry
        start = max(start, edges[edges <= data.entry.min()].max())
    if start >= edges[-1]:
        raise DataError(f"Nobody{where} is observed before {start:g}. Choose later `breaks`.")
    return np.append(start, edges[edges > start])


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


def _counted(rows: Iterable[tuple[np.ndarray, np.ndarray]], level: float) -> UncertainRates:
    """The rates of a simple random sample."""
    totals = [(ended.sum(axis=0), lived.sum()) for lived, ended in rows]
    events, exposure = map(np.array, zip(*totals, strict=True))
    return UncertainRates.of_counts(events, exposure, level)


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


@dataclass(frozen=True)
class _Plan:
    """How every group's table is made. `spread` is half the unit if events are known only to the unit."""

    method: str
    unit: str
    level: float
    spread: float

    def rates(self, data: Durations, edges: np.ndarray, where: str) -> UncertainRates:
        """The rates in these intervals."""
        sampling, year = data.sampling, per_year(self.unit)
        if not sampling.designed and sampling.copies == 1:
            return _counted(_intervals(data, edges, self.method, year, where), self.level)
        copies = [
            _under_design(each, _intervals(each, edges, self.method, year, where))
            for each in data.imputations()
        ]
        estimates, covariances, effective = map(np.array, zip(*copies, strict=True))
        return UncertainRates(
            Linearised(estimates, covariances, sampling.degrees), self.level, 1 / (1 / effective).mean(axis=0)
        )

    def table(self, data: Durations, edges: np.ndarray, notes: Sequence[str], where: str = "") -> LifeTable:
        """The table of these durations, from where their observation begins."""
        edges, copies = _own_edges(data, edges, where), data.sampling.copies
        size = f"From {count(len(data.time) / copies, 'duration')}."
        if later := round(((data.time > edges[-1]) & (data.outcome >= 0)).sum() / copies):
            size += f" {count(later, 'event')} after {edges[-1]:g} lie beyond the table."
        if edges[0] > 0:
            size += (
                f" Nobody was observed before {edges[0]:g}, so the table is for those who lasted until then."
            )
        longest = min(each.time.max() for each in data.imputations())
        return LifeTable(
            edges,
            data.outcomes,
            self.rates(data, edges, where),
            method=self.method,
            unit=self.unit,
            notes=[size, *notes],
            design=[data.sampling.note()],
            followed=np.ceil(longest) if self.spread else longest,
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
    timing: str | None = None,
    level: float = USUAL_LEVEL,
) -> LifeTable:
    """A multiple-decrement life table, with intervals.

    Args:
        data: A DataFrame or file with a row for each spell, as for `incidence`.
        duration: The column of durations.
        outcome: The column of outcomes.
        breaks: The ends of the intervals, each of which includes its end. The first begins where
            observation does. By default, each year while ten or more are at risk.
        method: "exact" divides events by the time observed. "midpoint" has everyone who enters or leaves an
            interval do so in its middle.
        entry: The column of durations at late entry, as for `incidence`.
        weight: A column of survey weights, as for `incidence`.
        unit: Of the durations and breaks: "days", "weeks", "months" or "years".
        censored: The outcome that means no event, as for `incidence`.
        by: A column of groups, or several to cross, which the result calls `group`. Each group's table
            ends where its own durations do, and is in the result's `groups`.
        strata: The column of the design's strata.
        cluster: The column of its clusters, which are numbered within strata.
        subject: The column that says whose spell a row is, as for `incidence`.
        subset: A condition on the rows, as for `incidence`.
        frequency: The column that says how many identical rows, or subjects, each stands for.
        timing: When an event at duration d fell. "exact", the default: at d. "interval": after d - 1,
            and by d. "completed": from d to just under d + 1, so that 0 is the first unit.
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
    one_of(timing or EXACT, "timing", TIMINGS, DataError)
    survey, year = Survey(weight, strata, cluster), per_year(unit)
    found = read_durations(
        data, duration, outcome, entry, censored, survey, subject, subset, frequency, timing
    )
    report_other_unit(found.source, duration, unit)
    events = found.outcome >= 0
    if timing is None:
        question_timing(found.source, duration, found.time, events, unit == "years" and method == "exact")

    plan = _Plan(method, unit, level, 0.5 if timing in (INTERVAL, COMPLETED) else 0.0)
    edges = _edges(_yearly_breaks(found, year) if breaks is None else breaks, found.tolerance)
    if plan.spread and breaks is not None and (edges % 1).any():
        raise DataError(f"With timing '{timing}', events are known only to the unit. Give whole `breaks`.")
    time = moved_onto(found.time - plan.spread * events, edges, found.tolerance)
    entered = None if found.entry is None else moved_onto(found.entry, edges, found.tolerance)
    if entered is not None and plan.spread:  # she may have entered during the unit of her event
        time = np.where(events, np.maximum(time, (entered + found.time) / 2), time)
    found = replace(found, time=time, entry=entered)
    if by is None:
        return plan.table(found, edges, found.notes)

    tables = {}
    for name, group in found.groups(by).items():
        if breaks is None:
            own = _edges(_yearly_breaks(group, year), found.tolerance)
        else:
            reached = np.searchsorted(edges, min(each.time.max() for each in group.imputations()))
            own = edges[: max(int(reached), 1) + 1]
        tables[name] = plan.table(group, own, group.own_notes(), f" in the group '{name}'")
    return GroupedLifeTable(tables)
