"""A table of durations, each with its outcome."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.settings import one_of
from multiproc.files.source import Source, as_text
from multiproc.files.tables import AnyTable, open_table
from multiproc.histories.reading import Histories
from multiproc.records.partnerships import expand
from multiproc.records.spells import is_censored
from multiproc.words import loose

PER_YEAR = {"months": 12.0, "years": 1.0}
_MOST_OUTCOMES = 50


@dataclass(frozen=True)
class Durations:
    """Each subject is at risk after `entry`, through `time`. `outcome` points into `outcomes`, or is -1."""

    source: Source
    time: np.ndarray
    entry: np.ndarray | None
    outcome: np.ndarray
    outcomes: list[str]
    weight: np.ndarray

    def take(self, rows: np.ndarray) -> "Durations":
        entry = None if self.entry is None else self.entry[rows]
        return Durations(
            self.source, self.time[rows], entry, self.outcome[rows], self.outcomes, self.weight[rows]
        )


def per_year(unit: str) -> float:
    one_of(unit, "unit", PER_YEAR, DataError)
    return PER_YEAR[unit]


def _outcomes(source: Source, name: str) -> tuple[np.ndarray, list[str]]:
    column = source.column(name)
    codes, values = pd.factorize(column)
    source.refuse(codes < 0, name, "is not allowed. Write 'censored' where no event was seen.")
    if len(values) > _MOST_OUTCOMES:
        raise DataError(f"{source.name}: '{name}' has over {_MOST_OUTCOMES} values. Is it the right column?")
    labels, spelling = source.labels.get(column.name, {}), dict[str, str]()
    texts = []
    for code, value in enumerate(values):
        number = source.number(value)
        if loose(value) in ("na", "nan", "."):
            source.refuse(codes == code, name, "looks like a missing outcome. Fill it in.")
        text = as_text(number if np.isfinite(number) else value)
        texts.append(text if is_censored(text) else as_text(labels.get(value, text)))
    for text in sorted(texts, reverse=True):  # of spellings that differ in case, the lower one is kept
        spelling.setdefault(loose(text), text)
    outcomes = sorted(text for text in spelling.values() if not is_censored(text))
    if not outcomes:
        raise DataError(f"{source.name}: every '{name}' is censored, so there is nothing to estimate.")
    return np.array([-1 if is_censored(text) else outcomes.index(spelling[loose(text)]) for text in texts])[
        codes
    ], outcomes


def read_durations(
    data: AnyTable, duration: str, outcome: str, entry: str | None = None, weight: str | None = None
) -> Durations:
    source = open_table(data, "the durations")
    if source.frame.empty:
        raise DataError(f"{source.name} has no rows.")
    time = source.numbers(duration)
    source.refuse(time < 0, duration, "is negative. If it is a code for missing, remove the row.")
    source.refuse(
        np.isin(time, (9998, 9999)), duration, "looks like a code for missing. Remove the row, or correct it."
    )
    entered = None if entry is None else source.numbers(entry)
    if entry is not None and entered is not None:
        source.refuse(
            (entered < 0) | (entered >= time),
            entry,
            f"must lie from 0 to just under '{duration}'. Correct it, or remove the row.",
        )
    weights = np.ones(len(time)) if weight is None else source.numbers(weight)
    if weight is not None:
        source.refuse(weights < 0, weight, "is negative. Correct it.")
    return Durations(source, time, entered, *_outcomes(source, outcome), weights)


def episodes(histories: Histories, state: str = "cohabitation", *, first_only: bool = False) -> pd.DataFrame:
    """One row for each cohabitation or marriage, with `months`, `outcome` and her covariates as it began.

    A marriage's months count from the wedding, not from the start of the union.

    Args:
        state: "cohabitation" or "marriage".
        first_only: Keep only each woman's first episode of that kind.
    """
    one_of(state, "state", ("cohabitation", "marriage"), DataError)
    records = expand(histories, width=1200)
    records = records[records["state"] == state]
    keys = ["woman_id", "union"]
    totals = (
        records.groupby(keys, sort=False)[["months", "separated", "married"]].sum().reset_index(drop=True)
    )
    table = (
        records.drop_duplicates(keys)
        .drop(columns=["t", "separated", "married", "conceived"])
        .reset_index(drop=True)
    )
    if "outcome" in table:
        raise DataError(
            "The histories have a covariate called 'outcome', a name that is needed here. Rename it."
        )
    table["months"] = totals["months"]
    table.insert(
        4,
        "outcome",
        np.select([totals["separated"] > 0, totals["married"] > 0], ["separation", "marriage"], "censored"),
    )
    table.attrs = {}
    return table.drop_duplicates("woman_id", ignore_index=True) if first_only else table
