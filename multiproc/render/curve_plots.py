"""Curves by duration, with their bands. Each plot draws on the axes that it is given."""

from typing import Any

import numpy as np
import pandas as pd

from multiproc.render import style

_AXIS_NAMES = {"incidence": "Cumulative incidence", "phase": "Chance of being in the phase"}


def curves(frame: pd.DataFrame, labels: Any, unit: str, ax: Any) -> None:
    """The rows of one quantity. Colour tells the outcomes apart, and dashes the profiles."""
    quantity = frame["quantity"].iloc[0]
    profiles, outcomes = list(frame["profile"].unique()), list(frame["outcome"].unique())
    for (profile, outcome), rows in frame.groupby(["profile", "outcome"], sort=False):
        dash = profiles.index(profile) if len(profiles) > 1 else outcomes.index(outcome)
        colour = outcomes.index(outcome) if len(outcomes) > 1 else dash
        name = ", ".join(filter(None, [labels.get(outcome, outcome), profile]))
        ax.plot(
            rows["time"],
            rows["estimate"],
            label=style.plain(name),
            **style.line(colour) | {"linestyle": style.line(dash)["linestyle"]},
        )
        ax.fill_between(rows["time"], rows["lower"], rows["upper"], **style.band(colour))
    ax.set(xlabel=unit, ylabel=_AXIS_NAMES.get(quantity, quantity.capitalize()), xlim=(0, None))
    if (frame["lower"] < 0).any():
        ax.axhline(0, color=style.GREY, linewidth=0.8)
    else:
        ax.set_ylim(bottom=0)
    style.legend(ax)


def incidence(frame: pd.DataFrame, unit: str, ax: Any, suffix: str = "") -> None:
    """Step functions from 0. Colour tells the outcomes apart, and dashes the groups if there are several.

    With a `suffix` to their names, they lie under other curves, and stay solid.
    """
    frame = frame if "group" in frame else frame.assign(group="")
    groups, outcomes = list(frame["group"].unique()), list(frame["outcome"].unique())
    for (group, outcome), rows in frame.groupby(["group", "outcome"], sort=False):
        colour = outcomes.index(outcome) if len(outcomes) > 1 else groups.index(group)
        time, estimate, lower, upper = (
            np.append(0, rows[name]) for name in ("time", "estimate", "lower", "upper")
        )
        dash = groups.index(group) if len(groups) > 1 or suffix else colour
        look = style.line(colour) | {"linestyle": style.line(dash)["linestyle"]}
        ax.step(
            time,
            estimate,
            where="post",
            label=style.plain(", ".join(filter(None, [outcome, group])) + suffix),
            **look,
        )
        ax.fill_between(time, lower, upper, step="post", **style.band(colour))
    ax.set(xlabel=unit, ylabel="Cumulative incidence", xlim=(0, None), ylim=(0, None))
    style.legend(ax)
