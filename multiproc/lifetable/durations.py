"""A table of durations, each with its outcome."""

from dataclasses import dataclass, replace

import numpy as np

from multiproc.errors import DataError, warn
from multiproc.files.outcomes import read_outcomes
from multiproc.files.settings import one_of
from multiproc.files.source import Source
from multiproc.files.tables import AnyTable, open_table
from multiproc.lifetable import ties
from multiproc.lifetable.groups import By, read_groups, read_subset
from multiproc.lifetable.sampling import Sampling, read_sampling, subject_column
from multiproc.lifetable.unused import NO_ENTRY, report_unused_entry, unused_weights
from multiproc.uncertainty.design import Survey
from multiproc.uncertainty.frequencies import written_out
from multiproc.words import count

PER_YEAR = {"months": 12.0, "years": 1.0}
# The key under which a table made here lists its causes, in `attrs`. Such a table may well censor nobody.
KNOWN_CAUSES = "multiproc_causes"


@dataclass(frozen=True)
class Durations:
    """Each subject is at risk after `entry`, through `time`. `outcome` points into `outcomes`, or is -1.

    Times within `tolerance` of each other are one time. `notes` say how the table was read.
    """

    source: Source
    time: np.ndarray
    entry: np.ndarray | None
    outcome: np.ndarray
    outcomes: list[str]
    sampling: Sampling
    tolerance: float = 0.0
    notes: tuple[str, ...] = ()

    @property
    def weight(self) -> np.ndarray:
        return self.sampling.sample.weights

    def take(self, chosen: np.ndarray) -> "Durations":
        """The rows where `chosen` is true, in the whole design."""
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        return replace(
            self,
            source=self.source.take(rows),
            time=self.time[rows],
            entry=None if self.entry is None else self.entry[rows],
            outcome=self.outcome[rows],
            sampling=self.sampling.take(rows),
        )

    def imputations(self) -> list["Durations"]:
        copies = [self.take(self.sampling.copy == number) for number in range(self.sampling.copies)]
        if not all(len(each.time) for each in copies):
            raise DataError(
                f"{self.source.name}: a group or subset is empty in some imputations, so it cannot be "
                "pooled. Merge it with another."
            )
        return copies

    def groups(self, by: By) -> dict[str, "Durations"]:
        return {level: self.take(rows) for level, rows in read_groups(self.source, by).items() if rows.any()}


def per_year(unit: str) -> float:
    one_of(unit, "unit", PER_YEAR, DataError)
    return PER_YEAR[unit]


def _times(source: Source, duration: str, entry: str | None) -> tuple[np.ndarray, np.ndarray | None, float]:
    """The durations and the entries, tied within and between the two, and the tolerance that tied them."""
    columns = [source.numbers(name) for name in (duration, entry) if name is not None]
    tolerance = ties.tolerance(*columns)
    every = ties.tied(np.concatenate(columns), tolerance)
    time, entered = every[: len(source.frame)], None if entry is None else every[len(source.frame) :]
    source.refuse(time < 0, duration, "is negative. If it is a code for missing, remove the row.")
    source.refuse(
        np.isin(time, (9998, 9999)), duration, "looks like a code for missing. Remove the row, or correct it."
    )
    if entry is not None and entered is not None:
        source.refuse(
            (entered < 0) | (entered >= time),
            entry,
            f"must lie from 0 to just under '{duration}'. Correct it, or remove the row.",
        )
    if pair := ties.almost_tied(every):
        warn(
            f"{source.name}, column '{duration}': {pair[0]!r} and {pair[1]!r} were taken as two times. If "
            "they differ only by rounding error, round the times."
        )
    return time, entered, tolerance


def read_durations(
    data: AnyTable,
    duration: str,
    outcome: str,
    entry: str | None = None,
    censored: object | None = None,
    survey: Survey | None = None,
    subject: str | None = None,
    subset: str | None = None,
    frequency: str | None = None,
) -> Durations:
    """The rows in the subset that have a weight above 0."""
    source, survey = open_table(data, "the durations"), survey or Survey()
    if source.frame.empty:
        raise DataError(f"{source.name} has no rows.")
    subject = subject_column(source, subject)
    source = written_out(source, frequency, subject)
    sampling = read_sampling(source, survey, subject)
    if subset is not None:
        rows = read_subset(source, subset)
        source, sampling = source.take(rows), sampling.take(rows)
    no_entry = entry == NO_ENTRY and not source.has(NO_ENTRY)
    time, entered, tolerance = _times(source, duration, None if no_entry else entry)
    known = source.frame.attrs.get(KNOWN_CAUSES)
    ours = known is not None and source.column(outcome).isin(known).all()
    found = read_outcomes(source, outcome, censored, expect_censored=not ours)
    if not found.names:
        raise DataError(f"{source.name}: every '{outcome}' is censored, so there is nothing to estimate.")
    unused = source.others([duration, outcome, entry, survey.weight, frequency])
    if entry is None:
        report_unused_entry(source, unused, duration, time)
    counted = sampling.sample.weights > 0
    if not counted.any():
        raise DataError(f"{source.name}: every weight is 0 where `{subset}`. Check the condition.")
    notes = [found.describe()]
    if not counted.all():
        notes.append(f"Left out for a weight of 0: {count((~counted).sum(), 'row')}.")
    if sampling.copies > 1:
        notes[-1] += " These counts are sums over the imputations."
    if subset is not None:
        notes.append(f"Only where {subset}.")
    if frequency is not None:
        notes.append(
            f"Each row counts as often as '{frequency}' says, here and in the numbers of rows above."
        )
    elif survey.weight is None:
        notes += unused_weights(unused)
    whole = Durations(source, time, entered, found.codes, found.names, sampling, tolerance, tuple(notes))
    return whole.take(counted)
