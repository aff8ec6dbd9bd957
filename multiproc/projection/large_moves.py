"""Warnings of flows that consistency moved a long way from what their rates gave."""

from collections.abc import Sequence

import numpy as np

from multiproc.errors import warn
from multiproc.projection.inputs import rate_axes
from multiproc.projection.scenario import Scenario
from multiproc.projection.stepping import Year

_LARGE = 0.25  # of a flow, summed over age
_NOTICEABLE = 1e-4  # of the population


def _cause(plan: Scenario, year: Year, sex: int, origin: int, destination: int) -> str:
    """The constraint on this flow that the rates missed by the most."""
    events, sides = year.before.events, {}
    for name, weights in plan.equalities.items():
        if weights[sex, :, origin, destination].any():
            left, right = events[weights > 0].sum(), events[weights < 0].sum()
            sides[f"'{name}', where the rates give {left:,.0f} against {right:,.0f}"] = left, right
    if plan.national is not None and destination == len(plan.axes["status"]):
        own, theirs = (each.events[sex, ..., -1].sum() for each in (year.before, year.after))
        sides[f"the national deaths, where the rates give {own:,.0f} against {theirs:,.0f}"] = own, theirs
    if not sides:
        return "the need for no stock to be negative"
    return max(sides, key=lambda name: abs(np.subtract(*sides[name])) / (sum(sides[name]) or 1))


def warn_of_large_moves(plan: Scenario, variant: str, years: Sequence[Year]) -> None:
    """Name the flow that moved furthest, if that was far, and the constraint that moved it."""
    before = np.array([year.before.events.sum(axis=1) for year in years])
    after = np.array([year.after.events.sum(axis=1) for year in years])
    counts = (np.abs(after - before) > _NOTICEABLE * plan.population.sum()) & ~plan.derived.any(axis=1)
    shares = np.divide(np.abs(after - before), before, out=np.zeros_like(before), where=counts & (before > 0))
    if shares.max() <= _LARGE:
        return
    at = step, sex, origin, destination = tuple(map(int, np.unravel_index(shares.argmax(), shares.shape)))
    axes = rate_axes(plan.axes)
    warn(
        f"Variant '{variant}', {plan.years[step]}: the flow of {axes['sex'][sex]} {axes['origin'][origin]} "
        f"to {axes['destination'][destination]} was moved from {before[at]:,.0f} to {after[at]:,.0f}. The "
        f"cause is {_cause(plan, years[step], sex, origin, destination)}. Check those rates, and see the "
        "adjustments."
    )
