"""Cumulative incidence under competing risks, with infinitesimal-jackknife standard errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.tables import AnyTable
from multiproc.lifetable.durations import Durations, read_durations
from multiproc.lifetable.gray import gray_test
from multiproc.lifetable.risk_sets import RiskSets
from multiproc.lifetable.ties import moved_onto
from multiproc.lifetable.unused import named_unit
from multiproc.render.panels import Cell, Panel, Row, number
from multiproc.render.table import Table
from multiproc.uncertainty.design import Survey
from multiproc.uncertainty.intervals import USUAL_LEVEL, checked_level, log_log_scale
from multiproc.uncertainty.pooling import MISSING_INFORMATION, pool


def _estimate(data: Durations, level: float) -> pd.DataFrame:
    times, tables = np.unique(data.time), []
    copies = [RiskSets.of(each, times) for each in data.imputations()]
    for ended in [each for each in copies if each.at_risk[each.before == 0].any()][:1]:
        warn(
            f"Everyone at risk at time {times[ended.survival.argmin()]:g} had an event, so the curves end "
            "there and ignore later entrants. Start the clock later, where more are at risk."
        )
    for k, name in enumerate(data.outcomes):
        pooled = pool(
            np.array([each.rise(k).cumsum() for each in copies]),
            np.array([each.variance(k) for each in copies]),
            data.sampling.degrees,
        )
        lower, upper = pooled.limits(level, log_log_scale)
        counts = [each.events(k, weighted=False) for each in copies]
        columns = {
            "estimate": pooled.estimate,
            "se": np.sqrt(pooled.variance),
            "lower": lower,
            "upper": upper,
            "at_risk": np.mean([each.at_risk for each in copies], axis=0),
            "survival": np.mean([each.survival for each in copies], axis=0),
            "events": (events := np.mean(counts, axis=0) if len(copies) > 1 else counts[0]),
            "cumulative_events": events.cumsum(),
        }
        if len(copies) > 1:
            columns["missing_information"] = pooled.missing_information
        tables.append(pd.DataFrame({"time": times, "outcome": name, **columns}))
    return pd.concat(tables, ignore_index=True)


def _panel(curves: pd.DataFrame, shown: pd.DataFrame, note: str) -> Panel:
    pooled = "missing_information" in curves
    columns = ["Estimate", "(SE)", "Events", *["FMI"] * pooled]

    def cells(r: Any) -> list[str]:
        texts = [number(r.estimate), f"({number(r.se)})", number(r.cumulative_events, 0)]
        return [*texts, number(r.missing_information, 2)] if pooled else texts

    body = [
        Row(f"{time:g}", [Cell(text) for r in each.itertuples() for text in cells(r)])
        for time, each in shown.groupby("time")
    ]
    spans = [(name, len(columns)) for name in curves["outcome"].unique()]
    notes = [note, *[MISSING_INFORMATION] * pooled]
    return Panel("Cumulative incidence (Aalen-Johansen)", columns * len(spans), body, spans, notes)


def _group_panel(group: str, curves: pd.DataFrame, shown: pd.DataFrame, note: str) -> Panel:
    panel, totals = _panel(curves, shown, note), curves.groupby("outcome", sort=False)["events"].sum()
    events = ", ".join(f"{name}: {n:,.0f}" for name, n in totals.items())
    notes = [f"Events in this group: {events}.", *panel.notes]
    return replace(panel, title=f"{panel.title}: {group}", notes=notes)


class Incidence(Table):
    """Aalen-Johansen estimates at every observed time, with pointwise bands. It prints a few of them.

    `events` and `cumulative_events` count rows, whatever their weights; under imputation they are means.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        notes: Sequence[str] = (),
        tolerance: float = 0.0,
        *,
        designs: Mapping[str, str] | None = None,
        unit: str | None = None,
        test: Table | None = None,
    ) -> None:
        self._frame, self._tolerance, self._unit, self._test = frame, tolerance, unit, test
        last = frame["time"].max()
        step = next((size for size in (1, 12, 24, 60) if 1 <= last / size <= 16), last / 10 or 1)
        shown = self.at(np.unique(np.minimum(step * np.arange(1, max(last // step, 1) + 1), last))).dropna()

        def note(group: str) -> str:
            time = f"Time is in {unit or 'the unit of the durations'}."
            return f"{time} {(designs or {}).get(group, '')}".strip()

        if "group" in frame:
            panels = [
                _group_panel(str(group), curves, shown[shown["group"] == group], note(str(group)))
                for group, curves in frame.groupby("group", sort=False)
            ]
        else:
            panels = [_panel(frame, shown, note(""))]
        panels[-1] = replace(panels[-1], notes=[*panels[-1].notes, *notes])
        super().__init__(frame, [*panels, *(test._panels if test else ())])

    def test(self) -> Table:
        """Gray's test that each outcome's incidence is the same in all groups.

        Under a design, repeated spells or late entry, it is a Wald test of Gray's scores.

        Returns:
            A table with a row for each outcome, with `statistic`, `df` and `p`.
        """
        if self._test is None:
            raise DataError("There are no groups to compare. Give `by` a column with two or more.")
        return self._test

    def at(self, times: Sequence[float] | np.ndarray) -> pd.DataFrame:
        """The step functions at these times.

        Past the last observation they are unknown, unless nobody was left.

        Args:
            times: Durations, in the data's unit.

        Returns:
            A row for each group, outcome and time, with `estimate`, `se`, `lower`, `upper` and `survival`.
        """
        wanted, tables = np.atleast_1d(np.asarray(times, float)), []
        for _, curve in self._frame.groupby(
            [key for key in ("group", "outcome") if key in self._frame], sort=False
        ):
            meant = moved_onto(wanted, curve["time"].to_numpy(), self._tolerance)
            place = np.searchsorted(curve["time"], meant, side="right") - 1
            rows = curve.iloc[place].assign(time=wanted).reset_index(drop=True)
            rows = rows.drop(columns=["at_risk", "events"])
            rows.loc[place < 0, rows.columns.intersection(["cumulative_events", "missing_information"])] = 0
            numbers = ["estimate", "se", "lower", "upper", "survival"]
            rows.loc[place < 0, numbers] = [0.0, 0.0, 0.0, 0.0, 1.0]
            rows.loc[(meant > curve["time"].iloc[-1]) & (curve["survival"].iloc[-1] > 0), numbers] = np.nan
            tables.append(rows)
        return pd.concat(tables, ignore_index=True)


def incidence_of(
    data: Durations,
    by: str | Sequence[str] | None = None,
    unit: str | None = None,
    level: float = USUAL_LEVEL,
) -> Incidence:
    """The estimates from durations that have been read, for everyone or for each group."""
    groups = {"": data} if by is None else data.groups(by)
    tables = [
        _estimate(each, level) if by is None else _estimate(each, level).assign(group=name)
        for name, each in groups.items()
    ]
    return Incidence(
        pd.concat(tables, ignore_index=True),
        data.notes,
        data.tolerance,
        designs={name: each.sampling.note() for name, each in groups.items()},
        unit=unit,
        test=gray_test(data, list(groups.values())) if len(groups) > 1 else None,
    )


def incidence(
    data: AnyTable,
    duration: str = "months",
    outcome: str = "outcome",
    *,
    entry: str | None = None,
    weight: str | None = None,
    by: str | Sequence[str] | None = None,
    censored: object | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    subject: str | None = None,
    subset: str | None = None,
    frequency: str | None = None,
    unit: str | None = None,
    level: float = USUAL_LEVEL,
) -> Incidence:
    """The Aalen-Johansen estimate of each outcome's cumulative incidence.

    Args:
        data: A DataFrame or file with a row for each spell; `episodes` makes one from histories. Copies
            that are numbered in `_imputation` are pooled by Rubin's rules.
        duration: The column of durations. Times that differ only by floating-point error are one time.
        outcome: The column of outcomes. Those censored at a time are at risk of the events at that time.
        entry: For late entry, the duration after which she is observed. "none" says that there is no late
            entry, whatever the columns are called.
        weight: The column of survey weights. A weight of 0 leaves a row out, and keeps the design whole.
        by: A column of groups, or several to cross. The result calls them `group`.
            Its `test()` compares them.
        censored: The outcome that means no event, or a list of them, by code or label; "nobody" if there is
            none. By default, "censored" in its usual spellings, 0 and a logical false.
        strata: The column of the design's strata.
        cluster: The column of its clusters, which are numbered within strata.
        subject: The column that says whose spell a row is, so that errors allow for her having several. By
            default `woman_id`, if there is one; "none" takes the rows as independent.
        subset: A condition, such as "race == 'black'". The other rows still count in the design.
        frequency: The column that says how many identical rows, or subjects, each stands for.
        unit: The unit of time, for notes and axes. By default the one in the name of `duration`.
        level: Of the bands, such as 0.9.

    Returns:
        The estimates at every observed time, with pointwise bands.

    Example:
        >>> import pandas as pd
        >>> import multiproc as mp
        >>> data = pd.DataFrame({"months": [3, 6, 9, 12], "outcome": ["marriage", "censored"] * 2})
        >>> mp.incidence(data).at([3, 9])["estimate"].round(3).tolist()
        [0.25, 0.625]
    """
    survey = Survey(weight, strata, cluster)
    found = read_durations(data, duration, outcome, entry, censored, survey, subject, subset, frequency)
    return incidence_of(found, by, unit or named_unit(duration), checked_level(level))
