"""A life table, and the tables that follow from it, as they print."""

import math
from collections.abc import Sequence

import pandas as pd

from multiproc.render.panels import Cell, Panel, Row, number
from multiproc.uncertainty.intervals import percent
from multiproc.uncertainty.pooling import MISSING_INFORMATION


def _notes(frame: pd.DataFrame, notes: Sequence[str]) -> list[str]:
    return [*notes, *[MISSING_INFORMATION] * ("missing_information" in frame)]


def _cells(row: pd.Series, names: Sequence[str], places: int) -> list[Cell]:
    return [Cell(number(row[name], 2 if name.endswith("missing_information") else places)) for name in names]


def decrements(frame: pd.DataFrame, remaining: float, method: str, unit: str, notes: Sequence[str]) -> Panel:
    shared = ["survivors", "years_at_risk"]
    pooled = "missing_information" in frame
    own, rows = ["probability", "rate", *["missing_information"] * pooled], []
    for (start, end), each in frame.groupby(["start", "end"]):
        cells = _cells(each.iloc[0], shared, 1)
        for _, row in each.iterrows():
            cells += [*_cells(row, ["decrements"], 1), *_cells(row, own, 4)]
        rows.append(Row(f"{start:g} to {end:g}" if end < math.inf else f"{start:g} and over", cells))
    if frame["end"].max() < math.inf:
        rows.append(Row(f"{frame['end'].max():g}", [Cell(number(remaining, 1))]))
    causes, headings = frame["cause"].unique(), ["Exits", "Probability", "Rate", *["FMI"] * pooled]
    how = "constant rates within intervals" if method == "exact" else "years at risk by the midpoint rule"
    return Panel(
        f"Life table, by {unit}: {how}",
        ["Survivors", "Years at risk", *headings * len(causes)],
        rows,
        [("", len(shared)), *((name, len(headings)) for name in causes)],
        _notes(frame, [f"Intervals are in {unit}. Rates are per year.", *notes]),
    )


def _chance(row: pd.Series, name: str, prefix: str) -> Cell:
    text = number(row[name], 4)
    if f"{prefix}lower" in row:
        text += f" ({number(row[f'{prefix}lower'], 4)}, {number(row[f'{prefix}upper'], 4)})"
    if f"{prefix}missing_information" in row:
        text += f", FMI {number(row[f'{prefix}missing_information'], 2)}"
    return Cell(text)


def eventual(
    frame: pd.DataFrame, end: str | None, tail: str, design: Sequence[str], level: float | None
) -> Panel:
    """`end` is where observation ends; None if everyone has left by then."""
    brackets = [] if level is None else [f"{percent(level)} intervals are in brackets."]
    if end is None:
        shares = [Row(row["state"], [_chance(row, "estimate", "")]) for _, row in frame[:-1].iterrows()]
        return Panel(
            "Chance of leaving by each cause", ["Chance"], shares, notes=_notes(frame, [*brackets, *design])
        )
    rows = []
    for label, (_, row) in zip([*frame["state"][:-1], "has not left"], frame.iterrows(), strict=True):
        later = Cell(f"{row['estimate']:.0f}, assumed") if row["assumed"] else _chance(row, "estimate", "")
        rows.append(Row(label, [_chance(row, "observed", "observed_"), later]))
    notes = [*brackets, f"The extrapolation rests on this assumption: {tail[0].lower()}{tail[1:]}", *design]
    return Panel(
        "Chance of ending in each state",
        [f"Observed, by {end}", "Extrapolated, in the end"],
        rows,
        notes=_notes(frame, notes),
    )


def _headings(frame: pd.DataFrame, level: float | None) -> dict[str, str]:
    headings = {"estimate": "Estimate"}
    if level is not None:
        headings |= {"lower": f"Lower {percent(level)}", "upper": f"Upper {percent(level)}"}
    if "missing_information" in frame:
        headings["missing_information"] = "FMI"
    return headings


def expectation(frame: pd.DataFrame, unit: str, notes: Sequence[str], level: float | None) -> Panel:
    headings = _headings(frame, level)
    rows = [Row(f"{row['start']:g}", _cells(row, list(headings), 2)) for _, row in frame.iterrows()]
    title = f"Expectation of life: the {unit} still to come"
    return Panel(title, list(headings.values()), rows, notes=_notes(frame, notes))


def quantiles(frame: pd.DataFrame, end: float, unit: str, notes: Sequence[str], level: float | None) -> Panel:
    headings = _headings(frame, level)
    rows = []
    for _, row in frame.iterrows():
        basis = "upper limit extrapolated" if row.get("upper", 0) > end else "observed"
        basis = "extrapolated" if row["extrapolated"] else basis
        rows.append(Row(f"{row['share']:g}", [*_cells(row, list(headings), 2), Cell(basis, numeric=False)]))
    return Panel(
        "Time by which a share has left",
        [*headings.values(), "Basis"],
        rows,
        notes=_notes(frame, [f"Times are in {unit}.", *notes]),
    )
