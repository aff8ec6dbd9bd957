"""The demographer's life table: from deaths and exposures by age, or from a published column."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.ages import read_ages
from multiproc.files.published_numbers import amounts, plain_numbers
from multiproc.files.settings import one_of
from multiproc.files.source import Source, as_text
from multiproc.files.tables import AnyTable, ReadOptions, open_table
from multiproc.files.totals import without_totals
from multiproc.lifetable.by_group import GroupedLifeTable
from multiproc.lifetable.decrements import METHODS, LifeTable
from multiproc.lifetable.groups import read_groups
from multiproc.lifetable.rates import UncertainRates
from multiproc.lifetable.survivorship import Survivorship
from multiproc.uncertainty.drawn import Drawn
from multiproc.uncertainty.intervals import USUAL_LEVEL, checked_level
from multiproc.words import count

DEATH = "death"  # the cause, in a table that names none
_COUNTS = ("deaths", "exposure", "lx")
_COLUMNS = ("lx", "qx", "mx")  # of a published table, the most precise first
_MOST_RATE = 5.0
_FEW_SURVIVORS = 0.01  # so few in the open interval that its rate hardly matters


def holds_ages(source: Source) -> bool:
    """Whether a table is one by age, and not one of durations."""
    figures = (source.has("deaths") and source.has("exposure")) or any(map(source.has, _COLUMNS))
    return source.has("age") and figures and not source.has("outcome")


def _intervals(source: Source, causes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges, and each row's interval. A plain age runs up to the next one, and the last is open."""
    ages = read_ages(source)
    starts, place = np.unique(ages.first, return_inverse=True)
    source.refuse(
        pd.MultiIndex.from_arrays([place, causes]).duplicated(),
        "age",
        "stands in an earlier row too. If the table has several sexes or years, name that column with --by.",
    )
    grouped = ages.last > ages.first
    end = ages.last[place == len(starts) - 1].max() + 1 if grouped[place == len(starts) - 1].any() else np.inf
    edges = np.append(starts, end)
    widths = np.diff(starts)
    abridged = not grouped[np.isfinite(ages.last)].any() and (np.diff(widths) >= 0).all()
    follows = (ages.last + 1 == edges[place + 1]) | (~grouped & (abridged | np.isinf(edges[place + 1])))
    source.refuse(
        ~follows, "age", "is not followed by the next age. Add the missing row, or correct the label."
    )
    return edges, place


def _from_deaths(source: Source, level: float) -> tuple[np.ndarray, list[str], UncertainRates]:
    named = source.covariate("cause") if source.has("cause") else pd.Series(DEATH, source.frame.index)
    if source.has("cause"):
        source.refuse(named.isna(), "cause", "is no cause. Give it one, such as 'other'.")
    cause, causes = pd.factorize(named.astype(object).map(as_text), sort=True)
    edges, place = _intervals(source, cause)
    deaths, exposure = amounts(source, "deaths"), amounts(source, "exposure")
    source.refuse(exposure == 0, "exposure", "gives no rate. Merge this age with the one before.")
    source.refuse(deaths > _MOST_RATE * exposure + 3, "deaths", "is too many for its exposure. Correct one.")
    years = exposure[np.unique(place, return_index=True)[1]]
    source.refuse(
        exposure != years[place],
        "exposure",
        "differs from that of another cause at this age. Make them agree.",
    )
    events = np.full((len(years), len(causes)), np.nan)
    events[place, cause] = deaths
    for interval, k in np.argwhere(np.isnan(events))[:1]:
        raise DataError(
            f"{source.name} has no row for '{causes[k]}' at age {edges[interval]:g}. Add it, with 0 deaths "
            "if there were none."
        )
    return edges, list(causes), UncertainRates.of_counts(events, years, level)


def _chances(source: Source, column: str) -> np.ndarray:
    """Of dying in each interval, from `lx` or `qx`. The last is NaN if the column does not give it."""
    if column == "qx":
        chances = amounts(source, "qx")
        source.refuse(chances > 1, "qx", "is above 1. Divide figures per 1,000 by 1,000.")
        source.refuse(np.append(chances[:-1] == 1, False), "qx", "leaves nobody. Remove the rows after it.")
        return chances
    survivors = amounts(source, "lx")
    source.refuse(
        np.append(False, np.diff(survivors) > 0), "lx", "is above that of the age before. Correct it."
    )
    source.refuse(np.append(survivors[:-1] == 0, False), "lx", "leaves nobody. Remove the rows after it.")
    return np.append(1 - survivors[1:] / survivors[:-1], np.nan)


def _open_rate(source: Source, life: Survivorship, rates: np.ndarray, notes: list[str]) -> float:
    """That of the open interval, which `lx` and `qx` do not give."""
    last = source.take(np.array([len(source.frame) - 1]))
    for column in filter(source.has, ("mx", "ex")):
        value = amounts(last, column)[0]
        last.refuse([value == 0], column, "cannot be that of the open age. Correct it.")
        return float(value if column == "mx" else 1 / value)
    if len(rates) < 2:
        raise DataError(f"{source.name} needs at least two ages.")
    notes.append("The table gives no rate for its open age, so that of the interval before goes on.")
    left = life.survivors(np.append(rates[:-1], 0)[:, None])[-2]
    if left > _FEW_SURVIVORS:
        warn(
            f"{source.name}: {left:.0%} reach the open age, for which `lx` and `qx` give no rate. That of "
            "the interval before was used, which overstates the expectation of life. Add the column `ex` "
            "or `mx`."
        )
    return float(rates[-2])


def _from_column(source: Source, method: str, notes: list[str]) -> tuple[np.ndarray, np.ndarray, bool]:
    """The edges and the rates, and whether everyone has died by a last edge that is finite."""
    source = source.take(np.argsort(read_ages(source).first, kind="stable"))
    edges, _ = _intervals(source, np.zeros(len(source.frame)))
    column = next(filter(source.has, _COLUMNS))
    notes.append(f"From the column {column}.")
    if column == "mx":
        rates = amounts(source, "mx")
        source.refuse(rates > _MOST_RATE, "mx", "is too high for a year. Divide figures per 1,000 by 1,000.")
        return edges, rates, False

    chances = _chances(source, column)
    if (column == "lx" and (chances[-2:-1] == 1).any()) or (
        np.isfinite(edges[-1]) and np.isnan(chances[-1])
    ):  # a last row of 0 only says where the table ends
        edges, chances = edges[:-1], chances[:-1]
    closed = bool(np.isfinite(edges[-1]) and chances[-1] == 1)
    life = Survivorship(np.diff(edges), method, closed)
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.where(life.linear, chances / (1 - chances / 2), -np.log1p(-chances)) / life.years
    if np.isinf(edges[-1]):
        rates[-1] = _open_rate(source, life, rates, notes)
    return edges, rates, closed


def _table(source: Source, method: str, level: float, notes: Sequence[str]) -> LifeTable:
    notes, closed = list(notes), False
    if source.has("deaths") and source.has("exposure"):
        edges, causes, rates = _from_deaths(source, level)
        notes.append("The intervals take the deaths as Poisson counts.")
    else:
        edges, values, closed = _from_column(source, method, notes)
        causes, rates = [DEATH], UncertainRates(Drawn(np.zeros((0, len(values))), values), None)
    if np.isinf(edges[-1]) and not rates.estimates.estimate[-len(causes) :].any():
        raise DataError(
            f"{source.name}: nobody dies at the open age, {edges[-2]:g} and over, so the table would never "
            "end. Merge it with the ages before."
        )
    return LifeTable(edges, causes, rates, method=method, unit="years", notes=notes, closed=closed)


def life_table_by_age(
    data: AnyTable,
    *,
    by: str | Sequence[str] | None = None,
    method: str = "exact",
    decimal: str | None = None,
    level: float = USUAL_LEVEL,
) -> LifeTable:
    """A period life table from a table by age, single or abridged, from any first age.

    Args:
        data: A DataFrame or file with `age`, and either `deaths` and `exposure` (in person-years, perhaps by
            `cause`) or one of `lx`, `qx` and `mx`. Ages may be labels such as "15-19" and "85+". A plain last
            age is open. Rows of totals are passed over.
        by: A column of groups, such as the sex, or several to cross. Each gets its own table.
        method: "exact" holds each rate constant within its interval. "midpoint" has people die in its middle.
        decimal: The decimal mark, "." or ",". The other is then read as marking thousands.
        level: Of the intervals, which it has if it is made from deaths.

    Returns:
        The life table. See its `expectation()`, `eventual()` and `without(cause)`.

    Example:
        >>> import pandas as pd
        >>> import multiproc as mp
        >>> data = pd.DataFrame({"age": ["80-84", "85+"], "deaths": [100, 100], "exposure": [1000, 500]})
        >>> mp.life_table_by_age(data).expectation().to_frame()["estimate"].round(2).tolist()
        [6.97, 5.0]
    """
    one_of(method, "method", METHODS, DataError)
    level = checked_level(level)
    source = open_table(data, "the table", ReadOptions(decimal=decimal))
    if not holds_ages(source) or source.frame.empty:
        raise DataError(
            f"{source.name} needs rows with the column `age`, and either `deaths` and `exposure` or one of "
            "`lx`, `qx` and `mx`; and no `outcome`. Rename your columns."
        )
    source = plain_numbers(source, _COUNTS, (), decimal)
    parts = {"": np.ones(len(source.frame), bool)} if by is None else read_groups(source, by)
    tables = {}
    for name, rows in parts.items():
        own, totals = without_totals(source.take(np.flatnonzero(rows)), ["cause"], _COUNTS[:2])
        notes = [f"Passed over as totals: {count(totals, 'row')}."] if totals else []
        tables[name] = _table(own, method, level, notes)
    if len({tuple(each.causes) for each in tables.values()}) > 1:
        raise DataError(f"{source.name}: the groups have different causes. Add those that one lacks, with 0.")
    return tables[""] if by is None else GroupedLifeTable(tables)
