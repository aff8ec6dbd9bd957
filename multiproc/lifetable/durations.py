"""A table of durations, each with its outcome."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.outcomes import read_outcomes
from multiproc.files.settings import one_of
from multiproc.files.source import Source
from multiproc.files.tables import AnyTable, open_table
from multiproc.histories.reading import Histories
from multiproc.histories.states import COHABITATION, PARTNERSHIPS
from multiproc.lifetable import ties
from multiproc.lifetable.unused import NO_ENTRY, report_unused_entry, unused_weights
from multiproc.records.partnerships import expand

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
    weight: np.ndarray
    tolerance: float = 0.0
    notes: tuple[str, ...] = ()

    def take(self, rows: np.ndarray) -> "Durations":
        entry = None if self.entry is None else self.entry[rows]
        return replace(
            self, time=self.time[rows], entry=entry, outcome=self.outcome[rows], weight=self.weight[rows]
        )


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
    weight: str | None = None,
    censored: object | None = None,
) -> Durations:
    source = open_table(data, "the durations")
    if source.frame.empty:
        raise DataError(f"{source.name} has no rows.")
    no_entry = entry == NO_ENTRY and not source.has(NO_ENTRY)
    time, entered, tolerance = _times(source, duration, None if no_entry else entry)
    weights = np.ones(len(time)) if weight is None else source.numbers(weight)
    if weight is not None:
        source.refuse(weights < 0, weight, "is negative. Correct it.")
    known = source.frame.attrs.get(KNOWN_CAUSES)
    ours = known is not None and source.column(outcome).isin(known).all()
    found = read_outcomes(source, outcome, censored, expect_censored=not ours)
    if not found.names:
        raise DataError(f"{source.name}: every '{outcome}' is censored, so there is nothing to estimate.")
    unused = source.others([duration, outcome, entry, weight])
    if entry is None:
        report_unused_entry(source, unused, duration, time)
    notes = (found.describe(), *(unused_weights(unused) if weight is None else ()))
    return Durations(source, time, entered, found.codes, found.names, weights, tolerance, notes)


def episodes(
    histories: Histories, state: str = COHABITATION.name, *, first_only: bool = False
) -> pd.DataFrame:
    """One row for each cohabitation or marriage, with `months`, `outcome` and her covariates as it began.

    A marriage's months count from the wedding, not from the start of the union.

    Args:
        histories: From `read_histories` or `simulate`.
        state: "cohabitation" or "marriage".
        first_only: Keep only each woman's first episode of that kind.

    Returns:
        A table of durations for `incidence`, `life_table` and `fit_phasetype`. Its `outcome` is
        "separation", "marriage" or "censored".

    Example:
        >>> import multiproc as mp
        >>> marriages = mp.episodes(mp.simulate(100, seed=1), "marriage")
        >>> sorted(set(marriages["outcome"]))
        ['censored', 'separation']
    """
    one_of(state, "state", PARTNERSHIPS.names, DataError)
    exits = PARTNERSHIPS.state(state).exits
    records = expand(histories, width=1200)
    records = records[records["state"] == state]
    keys = ["woman_id", "union"]
    totals = records.groupby(keys, sort=False)[["months", *PARTNERSHIPS.events]].sum().reset_index(drop=True)
    table = records.drop_duplicates(keys).drop(columns=["t", *PARTNERSHIPS.events]).reset_index(drop=True)
    if "outcome" in table:
        raise DataError(
            "The histories have a covariate called 'outcome', a name that is needed here. Rename it."
        )
    table["months"] = totals["months"]
    table.insert(
        4,
        "outcome",
        np.select([totals[way.event] > 0 for way in exits], [way.outcome for way in exits], "censored"),
    )
    table.attrs = {KNOWN_CAUSES: sorted(way.outcome for way in PARTNERSHIPS.transitions)}
    return table.drop_duplicates("woman_id", ignore_index=True) if first_only else table
