"""A calendar series: covariates, such as the unemployment rate, that change for everyone at once."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.dates.months import DateSettings, read_months, year_and_month
from multiproc.files.source import Source
from multiproc.words import loose

SERIES = "calendar_series"
_ID = re.compile(r"(.*[_.])?(p|case|woman|person|subject)?id|subject|person|woman|respondent")


def _months(source: Source, read: Callable[[Source], np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """The month from which each row holds, and the columns that give it."""
    if source.has("year") and not source.has("month"):
        dated, used = source.with_columns({"month": 1}), ["year"]
    elif source.has("year") and not (source.floats(source.column("month")) > 12).any():
        dated, used = source, ["year", "month"]
        if source.column("month").astype(str).str.contains(r"\d{4}").any():  # whole dates, beside their years
            return read(source), ["month"]
    else:
        return read(source), ["month", "month_year", "month_month"]
    joined = dated.derived({"month": year_and_month(dated, "year", "month")}, {"month": " and ".join(used)})
    return read_months(joined, "month", DateSettings()), used


def read_series(source: Source, subject: str, read: Callable[[Source], np.ndarray]) -> pd.DataFrame:
    """A table without ids, as `month` and its covariates in order of time. `read` gives a table's `month`.

    The rows may be dated by `month`, by `year` and `month`, or by `year` alone, which means January.
    """
    remedy = f"If the rows belong to subjects, call the column of their ids '{subject}'."
    months, used = _months(source, read)
    source.refuse(~np.isfinite(months), used[0], "is no date. Correct it, or remove the row.")
    values = source.covariates(source.others(used)).reset_index(drop=True)
    for name, column in values.items():
        if _ID.fullmatch(loose(name)) or loose(name) == loose(subject):
            raise DataError(
                f"{source.name} is read as a calendar series for everyone, but '{name}' looks like an id. "
                f"{remedy} Put them in `changes`."
            )
        source.refuse(
            column.groupby(months).transform("nunique") > 1,
            str(name),
            f"differs from another value for the same month, and a table without '{subject}' holds for "
            f"everyone. Keep one of them. {remedy}",
        )
    values.insert(0, "month", months.astype(np.int64))
    return values.sort_values("month", kind="stable", ignore_index=True)


def split_series(tables: dict[str, Source], subject: str) -> Source | None:
    """Take the calendar series out of `tables`: the one of that name, or `changes` if it has no ids."""
    if "changes" not in tables or tables["changes"].has(subject):
        return tables.pop(SERIES, None)
    if SERIES in tables:
        raise DataError(
            f"{tables['changes'].name} has no column '{subject}'. Add it, or move its columns to "
            f"{tables[SERIES].name}."
        )
    return tables.pop("changes")
