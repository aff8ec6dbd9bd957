"""A multiple-decrement life table, from rates that are constant within intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.settings import checked, one_of
from multiproc.render.panels import Cell, Panel, Row, frame_panel, number
from multiproc.render.table import Table

METHODS = ("exact", "midpoint")
RADIX = 1000.0


def follow(widths: np.ndarray, rates: np.ndarray, method: str) -> tuple[np.ndarray, np.ndarray]:
    """The share that survives to each edge, and its time at risk in each interval.

    `rates` ends in the axes (interval, cause). The exits are the rates times the time at risk.
    """
    leaving = rates.sum(axis=-1) * widths
    if method == "exact":
        lived = np.divide(-np.expm1(-leaving), leaving, out=np.ones_like(leaving), where=leaving > 0)
    else:
        lived = 1 / (1 + leaving / 2)
    survivors = np.concatenate(
        [np.ones_like(leaving[..., :1]), (1 - leaving * lived).cumprod(axis=-1)], axis=-1
    )
    return survivors, survivors[..., :-1] * lived * widths


class LifeTable(Table):
    """A life table for a radix of 1,000, with rates per year. Times are in the data's unit.

    Attributes:
        edges: The bounds of the intervals.
        causes: The ways out.
        rates: By interval and cause.
    """

    def __init__(
        self,
        edges: np.ndarray,
        causes: Sequence[str],
        rates: np.ndarray,
        *,
        method: str,
        per_year: float,
        draws: np.ndarray | None,
        notes: Sequence[str],
    ) -> None:
        self.edges, self.causes, self.rates = edges, list(causes), rates
        self._method, self._per_year, self._years = method, per_year, np.diff(edges) / per_year
        # The estimate first.
        self._all = rates[None] if draws is None else np.concatenate([rates[None], draws])
        if (
            method == "midpoint"
            and (too_wide := np.flatnonzero(rates.sum(axis=1) * self._years > 2 + 1e-9)).size
        ):
            raise DataError(
                f"The midpoint rule loses more than everyone in the interval from {edges[too_wide[0]]:g}. "
                "Split it, or use the exact method."
            )
        survivors, at_risk = follow(self._years, self._all, method)
        exits = self._all * at_risk[..., None]
        tables = []
        for k, cause in enumerate(self.causes):
            alone = follow(self._years, self._all[..., k : k + 1], method)[0]
            columns = {
                "start": edges[:-1],
                "end": edges[1:],
                "cause": cause,
                "survivors": RADIX * survivors[0, :-1],
                "years_at_risk": RADIX * at_risk[0],
                "decrements": RADIX * exits[0, :, k],
                "probability": np.divide(
                    exits[0, :, k],
                    survivors[0, :-1],
                    out=np.full(len(rates), np.nan),
                    where=survivors[0, :-1] > 0,
                ),
            }
            columns |= self._banded("rate", self._all[..., k]) | self._banded(
                "cumulative", exits[..., k].cumsum(axis=1)
            )
            tables.append(pd.DataFrame(columns | self._banded("single_decrement_survival", alone[:, 1:])))
        frame = pd.concat(tables, ignore_index=True)
        panels = [
            self._panel(frame, RADIX * survivors[0, -1], notes),
            *self.eventual()._panels,
            *self.quantiles()._panels,
        ]
        super().__init__(frame, panels)

    def _banded(self, name: str, values: np.ndarray) -> dict[str, np.ndarray]:
        if len(values) == 1:
            return {name: values[0]}
        lower, upper = np.quantile(values[1:], [0.025, 0.975], axis=0, method="inverted_cdf")
        return {name: values[0], f"{name}_lower": lower, f"{name}_upper": upper}

    def _panel(self, frame: pd.DataFrame, remaining: float, notes: Sequence[str]) -> Panel:
        rows = []
        for (start, end), each in frame.groupby(["start", "end"]):
            cells = [Cell(number(each[name].iloc[0], 1)) for name in ("survivors", "years_at_risk")]
            cells += [
                Cell(number(value, n))
                for r in each.itertuples()
                for value, n in ((r.decrements, 1), (r.probability, 4), (r.rate, 4))
            ]
            rows.append(Row(f"{start:g} to {end:g}", cells))
        rows.append(Row(f"{self.edges[-1]:g}", [Cell(number(remaining, 1))]))
        method = (
            "constant rates within intervals"
            if self._method == "exact"
            else "years at risk by the midpoint rule"
        )
        columns, spans = (
            ["Survivors", "Years at risk", *["Exits", "Probability", "Rate"] * len(self.causes)],
            [("", 2), *((name, 3) for name in self.causes)],
        )
        unit = "months" if self._per_year == 12 else "years"
        return Panel(
            f"Life table, by {unit}: {method}", columns, rows, spans, ["Rates are per year.", *notes]
        )

    def _tail(self, tail: str | Mapping[str, float]) -> tuple[np.ndarray, str]:
        """The rates after the last interval, and that assumption in words."""
        after = f"After {self.edges[-1]:g}"
        if isinstance(tail, Mapping):
            given = checked(tail, "`tail`", DataError, dict.fromkeys(self.causes, float))
            if min(given.values()) < 0:
                raise DataError("`tail` holds a negative rate.")
            return np.tile([given[name] for name in self.causes], (len(self._all), 1)).astype(
                float
            ), f"{after}, the rates are {given}."
        one_of(tail, "tail", ("constant", "none"), DataError)
        if tail == "none":
            return 0 * self._all[:, -1], f"{after}, nobody leaves."
        return self._all[:, -1], f"{after}, the last interval's rates hold for ever."

    def _table(
        self, title: str, key: str, labels: Sequence[object], values: np.ndarray, note: str, places: int
    ) -> Table:
        frame = pd.DataFrame({key: labels, **self._banded("estimate", values)}).rename(
            columns=lambda name: name.removeprefix("estimate_")
        )
        panel = frame_panel(title, frame, places, [note])
        return Table(
            frame, [replace(panel, columns=["Estimate", "Lower 95%", "Upper 95%"][: len(panel.columns)])]
        )

    def eventual(self, tail: str | Mapping[str, float] = "constant") -> Table:
        """The chance of ending in each state, with the rates taken as constant within intervals.

        Args:
            tail: After the last interval: "constant" keeps its rates, "none" stops all exits, and a
                dictionary gives each cause's rate per year.

        Returns:
            A table with a row for each cause, and one for never leaving.
        """
        (after, words), (survivors, at_risk) = self._tail(tail), follow(self._years, self._all, "exact")
        total = after.sum(axis=1, keepdims=True)
        later = survivors[:, -1:] * np.divide(after, total, out=np.zeros_like(after), where=total > 0)
        chances = np.hstack(
            [(self._all * at_risk[..., None]).sum(axis=1) + later, survivors[:, -1:] * (total == 0)]
        )
        return self._table(
            "Chance of ending in each state", "state", [*self.causes, "never leaves"], chances, words, 4
        )

    def quantiles(
        self, shares: Sequence[float] = (0.25, 0.5, 0.75), tail: str | Mapping[str, float] = "constant"
    ) -> Table:
        """The times by which these shares have left by any cause; infinite if they never do.

        Args:
            shares: Each between 0 and 1.
            tail: The rates after the last interval, as for `eventual`.

        Returns:
            A table with a row for each share.
        """
        if not all(0 < share < 1 for share in shares):
            raise DataError("`shares` must lie between 0 and 1.")
        after, words = self._tail(tail)
        rates = np.column_stack([self._all.sum(axis=2), after.sum(axis=1)])
        summed = np.column_stack([np.zeros(len(rates)), (rates[:, :-1] * self._years).cumsum(axis=1)])
        times, every = [], np.arange(len(rates))
        for target in -np.log1p(-np.asarray(shares)):
            place = (summed < target).sum(axis=1) - 1
            with np.errstate(divide="ignore"):
                times.append(
                    self.edges[place] + self._per_year * (target - summed[every, place]) / rates[every, place]
                )
        return self._table(
            "Time by which a share has left", "share", list(shares), np.array(times).T, words, 2
        )

    def single_decrement(self, cause: str) -> "LifeTable":
        """The table if this cause acted alone, which assumes that the causes are independent.

        Args:
            cause: One of `causes`.

        Returns:
            A life table with that cause only.
        """
        one_of(cause, "cause", self.causes, DataError)
        own = self._all[..., [self.causes.index(cause)]]
        options: dict[str, Any] = {
            "method": self._method,
            "per_year": self._per_year,
            "draws": own[1:] if len(own) > 1 else None,
        }
        return LifeTable(
            self.edges,
            [cause],
            own[0],
            notes=["The other causes are removed, as if they were independent."],
            **options,
        )  # type: ignore[arg-type]
