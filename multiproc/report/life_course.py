"""The tables and the plot of a life-course fit's rates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from multiproc.histories.partnerships import LIFE_COURSE
from multiproc.render import style
from multiproc.render.panels import ABSENT, Cell, Panel, Row, number
from multiproc.render.table import Table
from multiproc.results.life_course.observed import ALL, margins_at
from multiproc.results.life_course.rates import BIRTH, Simulated, Totals
from multiproc.uncertainty.intervals import critical, percent

Groups = Mapping[str, Totals]
_LABELS = {
    "ever_partnered": "Ever in a union",
    "children": "Children born",
    "births_outside_marriage": "Share of births outside marriage",
    "births_outside_unions": "Share of births while single",
}
_EVERY = 5  # years between the ages that are printed


def _label(name: str) -> str:
    return _LABELS.get(name, name.replace("_", " ").capitalize())


def _frame(
    groups: Groups, keys: list[str], of: Callable[[Totals], tuple[Mapping[Any, Simulated], Any]]
) -> pd.DataFrame:
    """`of` gives a group's quantities, and their ages."""
    tables = {}
    for group, totals in groups.items():
        quantities, ages = of(totals)
        for key, drawn in quantities.items():
            tables[group, *(key if isinstance(key, tuple) else [key])] = drawn.frame(ages, totals.level)
    return pd.concat(tables, names=["group", *keys, None]).droplevel(-1).reset_index()


def _cell(row: Any, places: int = 3) -> Cell:
    if pd.isna(row.estimate):
        return Cell(ABSENT)
    return Cell(f"{number(row.estimate, places)} ({number(row.lower, places)}, {number(row.upper, places)})")


def _by_age(frame: pd.DataFrame, title: str, columns: pd.Series, cell: Callable[[Any], Cell]) -> list[Panel]:
    """A panel for each group, with every fifth age and the last."""
    panels = []
    for group, own in frame.assign(column=columns).groupby("group", sort=False):
        names = list(own["column"].unique())
        shown = own[(own["age"] % _EVERY == 0) | (own["age"] == own["age"].max())]
        rows = []
        for age, each in shown.groupby("age"):
            cells = {row.column: cell(row) for row in each.itertuples()}
            rows.append(Row(str(age), [cells.get(name, Cell(ABSENT)) for name in names]))
        panels.append(Panel(title + f": {group}" * (group != ALL), names, rows))
    return panels


def _table(frame: pd.DataFrame, panels: list[Panel], notes: Sequence[str]) -> Table:
    return Table(frame, [*panels[:-1], replace(panels[-1], notes=list(notes))])


def summary_table(groups: Groups, notes: Sequence[str]) -> Table:
    frame = _frame(groups, ["quantity"], lambda totals: (totals.summary(), totals.ages[-1]))
    rows = [
        Row(_label(name), [_cell(row, 1 if name.startswith("years") else 2) for row in own.itertuples()])
        for name, own in frame.groupby("quantity", sort=False)
    ]
    years, ages = frame["quantity"].str.startswith("years"), groups[ALL].ages
    error = (
        f"The Monte Carlo error is at most {frame['mc_error'][years].max():.2g} years, and "
        f"{frame['mc_error'][~years].max():.2g} for the rest; the intervals include it."
    )
    columns = ["All" if name == ALL else name for name in groups]
    return _table(frame, [Panel(f"From age {ages[0]} to {ages[-1]}", columns, rows)], [*notes, error])


def age_table(groups: Groups, notes: Sequence[str]) -> Table:
    frame = _frame(groups, ["quantity"], lambda totals: (totals.on_birthdays(), totals.ages))
    return _table(frame, _by_age(frame, "On each birthday", frame["quantity"].map(_label), _cell), notes)


def rate_table(groups: Groups, notes: Sequence[str]) -> Table:
    frame = _frame(
        groups,
        ["origin", "destination"],
        lambda totals: (totals.transitions() | totals.fertility(), totals.ages[:-1]),
    )
    moves = frame["origin"].map(_label) + " to " + frame["destination"]
    columns = moves.mask(frame["destination"] == BIRTH, "Births, " + frame["origin"])
    return _table(frame, _by_age(frame, "Events in a person-year, by age", columns, _cell), notes)


def check_table(groups: Groups, observed: pd.DataFrame, notes: Sequence[str]) -> Table:
    """`observed` holds these groups only."""
    model = _frame(groups, ["quantity"], lambda totals: (totals.on_birthdays(as_observed=True), totals.ages))
    frame = model.merge(observed.drop(columns="by"), on=["group", "quantity", "age"])
    level = groups[ALL].level
    margin = margins_at(frame, level)
    frame = frame.drop(columns=["margin", "degrees"], errors="ignore")
    most = frame["quantity"].map({"unions": float("inf"), "children": float("inf")}).fillna(1)
    frame["observed_lower"] = (frame["observed"] - margin).clip(lower=0)
    frame["observed_upper"] = (frame["observed"] + margin).clip(upper=most)
    allowed = (margin**2 + (critical(np.inf, level) * frame["mc_error"]) ** 2) ** 0.5
    # Where all or none are in a state the variance is 0, but the limit is about 3 / n away at 95%.
    allowed = allowed.mask(frame["sd"] < 1e-12, allowed - np.log1p(-level) / frame["women"])
    frame["outside"] = (frame["estimate"] - frame["observed"]).abs() > allowed
    frame = frame.rename(columns={"sd": "observed_sd"})

    def cell(row: Any) -> Cell:
        return Cell(f"{number(row.estimate)} / {number(row.observed)}", "*" * bool(row.outside))

    own = (
        f"* The model lies outside the observed {percent(level)} interval, as it does in "
        f"{frame['outside'].sum():,} of {len(frame):,} cells at all ages. Both are for those still observed "
        "on that birthday."
    )
    panels = _by_age(frame, "Model / observed", frame["quantity"].map(_label), cell)
    return _table(frame, panels, [own, *notes])


def draw_check(frame: pd.DataFrame, level: float, on_screen: bool) -> Any:
    """A row for each group: the shares, and beside them children and unions."""
    groups = list(frame.groupby("group", sort=False))
    axes = style.grid(len(groups), 2, (9, 3.3 * len(groups) + 0.3), on_screen, sharex=True, sharey="col")
    sides = {"Share": [state.label for state in LIFE_COURSE.states], "Mean number": ["children", "unions"]}
    for (group, own), row in zip(groups, axes, strict=True):
        number = 0
        for (side, names), ax in zip(sides.items(), row, strict=True):
            for name in names:
                each = own[own["quantity"] == name]
                if len(each):
                    ax.fill_between(each["age"], each["lower"], each["upper"], **style.band(number))
                    ax.plot(each["age"], each["estimate"], label=_label(name), **style.line(number))
                    limits = each["observed_lower"], each["observed_upper"]
                    ax.vlines(each["age"], *limits, color=style.COLOURS[number], linewidth=0.7)
                    ax.plot(each["age"], each["observed"], linestyle="", **style.marker(number))
                number += 1
            ax.set_ylabel(side)
            ax.set_title(style.plain("All" if group == ALL else group) * (len(groups) > 1), fontsize=10)
    for ax, last in zip(axes[0], axes[-1], strict=True):
        style.legend(ax)
        ax.set_ylim(bottom=0)
        last.set_xlabel("Age")
    figure = axes[0, 0].figure
    figure.suptitle(
        f"The model (lines) and the observed (points), with {percent(level)} intervals", fontsize=10
    )
    return figure
