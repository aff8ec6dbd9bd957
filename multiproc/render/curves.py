"""Curves with uncertainty, as predictions and what-if life courses give them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.render.panels import Cell, Panel, Row, decimals, number
from multiproc.render.table import Table
from multiproc.uncertainty.drawn import Drawn
from multiproc.uncertainty.intervals import Limits, critical, limits_of_draws
from multiproc.words import suggestion

Key = tuple[str, str, str]  # profile, quantity, outcome


def band(curve: Drawn, level: float, halves: np.ndarray | None = None) -> Limits:
    """The limits of a curve at each time. They always hold its estimate.

    Draws that were simulated carry `halves`: half the difference between two independent runs, whose
    variance is the simulation's own. The band is narrowed by it.
    """
    estimate = curve.estimate
    draws = curve.arguments
    least, most = estimate, estimate
    if halves is not None:
        total, own = draws.var(axis=0), (halves**2).mean(axis=0)
        noise = np.divide(own, total, out=np.ones_like(total), where=total > 0)
        # An outcome that all but a few draws miss has both quantiles at 0, below its own estimate.
        error = critical(np.inf, level) * np.sqrt(own / len(draws))
        least = np.clip(draws.min(axis=0), estimate - error, estimate)
        most = np.clip(draws.max(axis=0), estimate, estimate + error)
        # The noise's share is itself estimated, so a band keeps at least that estimate's error.
        draws = estimate + (draws - estimate) * np.sqrt(np.maximum(1 - noise, 2 / np.sqrt(len(draws))))
    lower, upper = limits_of_draws(draws, level)
    return Limits(np.minimum(lower, least), np.maximum(upper, most))


@dataclass(frozen=True)
class CurveDraws:
    """Some curves with their uncertainty.

    Attributes:
        times: At which they are given.
        curves: The draws of each, by draw and time.
        level: Of their bands.
        halves: For curves that were simulated, what `band` takes.
    """

    times: np.ndarray
    curves: Mapping[Key, Drawn]
    level: float
    halves: Mapping[Key, np.ndarray] = field(default_factory=dict)

    @property
    def has_bands(self) -> bool:
        """Whether there are draws, and not the estimates alone."""
        return any(len(curve.arguments) > 1 for curve in self.curves.values())

    def summarise(self) -> pd.DataFrame:
        """A row for each curve and time."""
        tables = []
        for key, curve in self.curves.items():
            names = dict(zip(("profile", "quantity", "outcome"), key, strict=True))
            limits = band(curve, self.level, self.halves.get(key))
            columns = {"time": self.times, "estimate": curve.estimate, **limits._asdict()}
            if key in self.halves:
                columns["mc_error"] = np.sqrt((self.halves[key] ** 2).mean(axis=0) / len(curve.draws))
            tables.append(pd.DataFrame(names | columns))
        return pd.concat(tables, ignore_index=True)

    def differences(self, pairs: Sequence[Sequence[str]]) -> "CurveDraws":
        """For each pair of profiles, the first one's curves less the second's."""
        curves = {}
        halves = {}
        for first, second in pairs:
            for (profile, *rest), curve in self.curves.items():
                if profile != first:
                    continue
                quantity, outcome = rest
                own, other = (first, quantity, outcome), (second, quantity, outcome)
                key = (f"{first} − {second}", quantity, outcome)
                curves[key] = curve.with_results(curve.arguments - self.curves[other].arguments)
                if self.halves:
                    halves[key] = self.halves[own] - self.halves[other]
        return replace(self, curves=curves, halves=halves)


class Curves(Table):
    """Curves by duration, with their bands.

    It prints a few times; `to_frame()` and `plots.curves` give them all.
    """

    def __init__(
        self, draws: CurveDraws, labels: Mapping[str, str], notes: Sequence[str], unit: str = "Months"
    ) -> None:
        self._draws, self._labels, self._notes, self._unit = draws, labels, notes, unit
        frame = draws.summarise()
        yearly = draws.times[(draws.times % (12 if unit == "Months" else 1) == 0) & (draws.times > 0)]
        shown = yearly if len(yearly) else draws.times
        shown = np.union1d(shown[:: -(-len(shown) // 10)], draws.times[-1:])
        groups = list(frame[frame["time"].isin(shown)].groupby(["quantity", "profile"], sort=False))
        panels = [self._panel(quantity, profile, rows) for (quantity, profile), rows in groups]
        if "mc_error" in frame:
            worst = frame.groupby("quantity", sort=False)["mc_error"].max()
            errors = " and ".join(f"{error:.2g} for a {quantity}" for quantity, error in worst.items())
            notes = [*notes, f"The Monte Carlo error is at most {errors}."]
        super().__init__(frame, [*panels[:-1], replace(panels[-1], notes=notes)])

    def _panel(self, quantity: str, profile: str, frame: pd.DataFrame) -> Panel:
        def cell(row: Any) -> Cell:
            limits = f" ({number(row.lower, places)}, {number(row.upper, places)})"
            return Cell(number(row.estimate, places) + (limits if self._draws.has_bands else ""))

        places = min(decimals(frame["estimate"].abs().max()), 6)
        rows = [Row(f"{time:g}", list(map(cell, each.itertuples()))) for time, each in frame.groupby("time")]
        title = f"{quantity.capitalize()} by {self._unit.lower()}" + (f": {profile}" if profile else "")
        return Panel(title, [self._labels.get(name, name) for name in frame["outcome"].unique()], rows)

    def contrast(self, first: str, second: str) -> "Curves":
        """The first profile's curves minus the second's, with bands for the difference.

        Args:
            first: The name of a profile or scenario.
            second: The name of the one to subtract.

        Returns:
            The curves of the difference.
        """
        return self._contrasts([(first, second)])

    def _only(self, quantity: str) -> "Curves":
        """The curves of one quantity, with the same notes."""
        curves = {key: curve for key, curve in self._draws.curves.items() if key[1] == quantity}
        return Curves(replace(self._draws, curves=curves), self._labels, self._notes, self._unit)

    def _contrasts(self, pairs: Sequence[Sequence[str]]) -> "Curves":
        known = list(self._frame["profile"].unique())
        for name in (name for pair in pairs for name in pair if name not in known):
            raise ModelError(f"There is no profile '{name}'. {suggestion(name, known)}")
        return Curves(self._draws.differences(pairs), self._labels, self._notes, self._unit)
