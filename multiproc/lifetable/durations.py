"""A table of durations, each with its outcome."""

from dataclasses import dataclass, replace

import numpy as np

from multiproc.errors import DataError, warn
from multiproc.files.outcomes import Outcomes, read_outcomes
from multiproc.files.source import Source
from multiproc.files.tables import AnyTable, open_table
from multiproc.lifetable import ties
from multiproc.lifetable.groups import By, read_groups, read_subset
from multiproc.lifetable.sampling import Sampling, read_sampling, subject_column
from multiproc.lifetable.timing import COMPLETED, INTERVAL, last_possible
from multiproc.lifetable.unused import NO_ENTRY, report_unused_entry, unused_weights
from multiproc.records.frequencies import written_out
from multiproc.uncertainty.design import Survey
from multiproc.words import count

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
    read_as: Outcomes | None = None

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

    def own_notes(self) -> list[str]:
        """The notes of a group, which count its own outcomes and not the whole file's."""
        if self.read_as is None:
            return list(self.notes)
        censored = {"' or '".join(self.read_as.censored): int((self.outcome < 0).sum())}
        own = replace(self.read_as, codes=self.outcome, censored=censored if self.read_as.censored else {})
        return [note.replace(self.read_as.describe(), own.describe()) for note in self.notes]

    def groups(self, by: By) -> dict[str, "Durations"]:
        return {level: self.take(rows) for level, rows in read_groups(self.source, by).items() if rows.any()}


def _times(
    source: Source, duration: str, entry: str | None, timing: str | None
) -> tuple[np.ndarray, np.ndarray | None, float]:
    """The durations and the entries, tied within and between the two, and the tolerance that tied them."""
    columns = [source.numbers(name) for name in (duration, entry) if name is not None]
    tolerance = ties.tolerance(*columns)
    every = ties.tied(np.concatenate(columns), tolerance)
    time, entered = every[: len(source.frame)], None if entry is None else every[len(source.frame) :]
    source.refuse(time < 0, duration, "is negative. If it is a code for missing, remove the row.")
    source.refuse(
        np.isin(time, (9998, 9999)), duration, "looks like a code for missing. Remove the row, or correct it."
    )
    if timing in (INTERVAL, COMPLETED):
        remedy = "If the times are exact, say so with timing 'exact'."
        source.refuse(time % 1 != 0, duration, f"is not a whole number. {remedy}")
    if entry is not None and entered is not None:
        source.refuse(
            (entered < 0) | (entered >= time + 0.5 * (timing == COMPLETED)),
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
    timing: str | None = None,
) -> Durations:
    """The rows in the subset that have a weight above 0.

    Unless the `timing` is exact or unknown, an event's time is the end of the unit in which it fell.
    """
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
    time, entered, tolerance = _times(source, duration, None if no_entry else entry, timing)
    known = source.frame.attrs.get(KNOWN_CAUSES)
    ours = known is not None and source.column(outcome).isin(known).all()
    found = read_outcomes(source, outcome, censored, expect_censored=not ours)
    if not found.names:
        raise DataError(f"{source.name}: every '{outcome}' is censored, so there is nothing to estimate.")
    if timing == INTERVAL:
        remedy = "Count the unit of the event, so that 1 is the least; or say timing 'completed'."
        source.refuse((time < 1) & (found.codes >= 0), duration, f"is no month or year. {remedy}")
    elif timing == COMPLETED:
        time = last_possible(time, found.codes < 0)
    unused = source.others([duration, outcome, entry, survey.weight, frequency])
    if entry is None:
        report_unused_entry(source, unused, duration, time)
    counted = sampling.sample.weights > 0
    if not counted.any():
        raise DataError(f"{source.name}: every weight is 0 where `{subset}`. Check the condition.")
    notes = [found.describe()]
    if not counted.all():
        notes.append(f"Left out for a weight of 0: {count((~counted).sum(), 'row')} in all.")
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
    whole = Durations(
        source, time, entered, found.codes, found.names, sampling, tolerance, tuple(notes), found
    )
    return whole.take(counted)
