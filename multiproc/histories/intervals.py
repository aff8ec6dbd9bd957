"""Partly known dates that a survey's files hold beside its own months, which only "impute" takes up."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from multiproc.files.dates.months import UNREADABLE
from multiproc.histories.parsing import Parsed
from multiproc.words import count

# By table and date: the columns `earliest`, `latest` and `given`, indexed by the rows' positions.
Intervals = Mapping[tuple[str, str], pd.DataFrame]
_Parsed = TypeVar("_Parsed", bound=Parsed)


def with_intervals(parsed: _Parsed, intervals: Intervals) -> _Parsed:
    """The tables with these dates partial. The check shows them as they were given."""
    for (name, date), found in intervals.items():
        table, source = getattr(parsed, name).copy(), parsed.sources[name]
        table.loc[found.index, date] = UNREADABLE
        for bound in ("earliest", "latest"):
            table.loc[found.index, f"{date}_{bound}"] = found[bound]
        cells = source.column(date).to_numpy(object, copy=True)
        cells[found.index] = found["given"]
        sources = {**parsed.sources, name: source.with_columns({date: cells})}
        parsed = replace(parsed, sources=sources, **{name: table})
    return parsed


def describe_stand_ins(parsed: Parsed, intervals: Intervals) -> tuple[str, ...]:
    """A caution, if the survey's months were taken in place of any of these intervals."""
    cells = set()
    for (name, date), found in intervals.items():
        filled = found.index[np.isfinite(getattr(parsed, name)[date].to_numpy()[found.index])]
        cells |= {(name, *place) for place in parsed.sources[name].places(date, filled)}
    if not cells:
        return ()
    return (
        f"For {count(len(cells), 'date')} given only as a season or a year, the month that the survey filled "
        "in was taken as known; 'impute' draws it instead.",
    )
