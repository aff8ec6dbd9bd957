"""Cumulative incidence under competing risks, with infinitesimal-jackknife standard errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.tables import AnyTable
from multiproc.lifetable.durations import Durations, read_durations
from multiproc.lifetable.groups import read_groups
from multiproc.lifetable.ties import moved_onto
from multiproc.render.panels import Cell, Panel, Row, number
from multiproc.render.table import Table
from multiproc.words import count


def _estimate(data: Durations) -> pd.DataFrame:
    times, last = np.unique(data.time, return_inverse=True)
    size, w = len(times), data.weight
    first = np.zeros(len(w), int) if data.entry is None else np.searchsorted(times, data.entry, side="right")

    def left_by(values: np.ndarray) -> np.ndarray:
        return np.bincount(last, values, size).cumsum()

    def still_in(values: np.ndarray) -> np.ndarray:
        """The sum over those who have entered by each time, and are there after it."""
        return (np.bincount(first, values, size) - np.bincount(last, values, size)).cumsum()

    ending = np.bincount(last, w, size)
    at_risk = ending + np.where(still_in(np.ones(len(w))) > 0, still_in(w), 0)
    failed = data.outcome >= 0
    hazard = np.bincount(last, w * failed, size) / at_risk
    survival = np.cumprod(1 - hazard)
    before = np.append(1.0, survival[:-1])
    if (survival[:-1] == 0).any():
        warn(
            f"Everyone at risk at time {times[survival.argmin()]:g} had an event, so the curves end there "
            "and ignore later entrants. Start the clock later, where more are at risk."
        )
    per_survivor = np.divide(1, at_risk * (1 - hazard), out=np.zeros(size), where=hazard < 1)

    # A subject's influence on the incidence F at time t is a - F b: a jump at her exit, less a running sum
    # over her time at risk. Squares of it are summed apart for those who have left and those still in.
    running_b = np.append(0, (hazard * per_survivor).cumsum())
    b_entry, squares = running_b[first], w**2
    b = failed * per_survivor[last] - running_b[last + 1] + b_entry
    tables = []
    for k, name in enumerate(data.outcomes):
        own = data.outcome == k
        rise = before * np.bincount(last, w * own, size) / at_risk
        f = rise.cumsum()
        running_a = np.append(0, (rise / at_risk + f * hazard * per_survivor).cumsum())
        a_entry = running_a[first]
        a = own * (before / at_risk)[last] + failed * (f * per_survivor)[last] - running_a[last + 1] + a_entry
        now = running_a[1:] - f * running_b[1:]
        variance = (
            left_by(squares * a * a) - 2 * f * left_by(squares * a * b) + f * f * left_by(squares * b * b)
        )
        variance += now**2 * still_in(squares)
        if data.entry is not None:
            sa, sb = squares * a_entry, squares * b_entry
            variance += (
                still_in(sa * a_entry) - 2 * f * still_in(sa * b_entry) + f * f * still_in(sb * b_entry)
            )
            variance -= 2 * now * (still_in(sa) - f * still_in(sb))
        se = np.sqrt(variance.clip(0))
        with np.errstate(all="ignore"):  # on the log(-log) scale, which keeps the band between 0 and 1
            power = np.where((f > 0) & (f < 1 - 1e-12), np.exp(-1.959964 * se / (f * np.log(f))), 1)
        columns = {
            "estimate": f,
            "se": se,
            "lower": f**power,
            "upper": f ** (1 / power),
            "at_risk": at_risk,
            "survival": survival,
            "events": (events := np.bincount(last[own], minlength=size)),
            "cumulative_events": events.cumsum(),
        }
        tables.append(pd.DataFrame({"time": times, "outcome": name, **columns}))
    return pd.concat(tables, ignore_index=True)


def _panel(curves: pd.DataFrame, shown: pd.DataFrame) -> Panel:
    body = [
        Row(
            f"{time:g}",
            [
                Cell(text)
                for r in each.itertuples()
                for text in (number(r.estimate), f"({number(r.se)})", number(r.cumulative_events, 0))
            ],
        )
        for time, each in shown.groupby("time")
    ]
    spans = [(name, 3) for name in curves["outcome"].unique()]
    columns = ["Estimate", "(SE)", "Events"] * len(spans)
    return Panel("Cumulative incidence (Aalen-Johansen)", columns, body, spans)


def _group_panel(group: str, curves: pd.DataFrame, shown: pd.DataFrame) -> Panel:
    panel, totals = _panel(curves, shown), curves.groupby("outcome", sort=False)["events"].sum()
    events = ", ".join(f"{name}: {n:,}" for name, n in totals.items())
    return replace(panel, title=f"{panel.title}: {group}", notes=[f"Events in this group: {events}."])


class Incidence(Table):
    """Aalen-Johansen estimates at every observed time, with pointwise 95% bands. It prints a few of them.

    `events` and `cumulative_events` count rows, whatever their weights.
    """

    def __init__(self, frame: pd.DataFrame, notes: Sequence[str] = (), tolerance: float = 0.0) -> None:
        self._frame, self._tolerance = frame, tolerance
        last = frame["time"].max()
        step = next((size for size in (1, 12, 24, 60) if 1 <= last / size <= 16), last / 10 or 1)
        shown = self.at(np.unique(np.minimum(step * np.arange(1, max(last // step, 1) + 1), last))).dropna()
        if "group" in frame:
            panels = [
                _group_panel(str(group), curves, shown[shown["group"] == group])
                for group, curves in frame.groupby("group", sort=False)
            ]
        else:
            panels = [_panel(frame, shown)]
        panels[-1] = replace(panels[-1], notes=[*panels[-1].notes, *notes])
        super().__init__(frame, panels)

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
            rows.loc[place < 0, "cumulative_events"] = 0
            numbers = ["estimate", "se", "lower", "upper", "survival"]
            rows.loc[place < 0, numbers] = [0.0, 0.0, 0.0, 0.0, 1.0]
            rows.loc[(meant > curve["time"].iloc[-1]) & (curve["survival"].iloc[-1] > 0), numbers] = np.nan
            tables.append(rows)
        return pd.concat(tables, ignore_index=True)


def incidence_of(data: Durations, by: str | None = None) -> Incidence:
    counted = data.weight > 0
    if not counted.any():
        raise DataError(f"{data.source.name}: every weight is 0.")
    notes = list(data.notes)
    if not counted.all():
        notes.append(f"Left out for a weight of 0: {count((~counted).sum(), 'row')}.")
    if by is None:
        return Incidence(_estimate(data if counted.all() else data.take(counted)), notes, data.tolerance)
    tables = [
        _estimate(data.take(rows & counted)).assign(group=level)
        for level, rows in read_groups(data.source, by).items()
        if (rows & counted).any()
    ]
    return Incidence(pd.concat(tables, ignore_index=True), notes, data.tolerance)


def incidence(
    data: AnyTable,
    duration: str = "months",
    outcome: str = "outcome",
    *,
    entry: str | None = None,
    weight: str | None = None,
    by: str | None = None,
    censored: object | None = None,
) -> Incidence:
    """The Aalen-Johansen estimate of each outcome's cumulative incidence.

    Args:
        data: A DataFrame or file with a row for each subject; `episodes` makes one from histories.
        duration: The column of durations. Times that differ only by floating-point error are one time.
        outcome: The column of outcomes. Those censored at a time are at risk of the events at that time.
        entry: For late entry, the duration after which she is observed. "none" says that there is no late
            entry, whatever the columns are called.
        weight: Survey weights. The standard errors allow for them, but not for clusters or strata.
        by: A column of groups, which the result calls `group`.
        censored: The outcome that means no event, or a list of them, by code or label; "nobody" if there is
            none. By default, "censored" in its usual spellings, 0 and a logical false.

    Returns:
        The estimates at every observed time, with pointwise 95% bands.

    Example:
        >>> import pandas as pd
        >>> import multiproc as mp
        >>> data = pd.DataFrame({"months": [3, 6, 9, 12], "outcome": ["marriage", "censored"] * 2})
        >>> mp.incidence(data).at([3, 9])["estimate"].round(3).tolist()
        [0.25, 0.625]
    """
    return incidence_of(read_durations(data, duration, outcome, entry, weight, censored), by)
