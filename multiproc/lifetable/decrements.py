"""A multiple-decrement life table, from rates that are constant within intervals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.settings import checked, one_of
from multiproc.lifetable import printing
from multiproc.lifetable.survivorship import Survivorship
from multiproc.render.table import Table
from multiproc.uncertainty.estimates import Estimates
from multiproc.uncertainty.intervals import Scale, log_scale, logit_scale

METHODS = ("exact", "midpoint")
RADIX = 1000.0
OfRates = Callable[[np.ndarray], np.ndarray]  # from rates by set, interval and cause, to figures by set


@dataclass(frozen=True)
class UncertainRates:
    """A table's rates per year.

    Attributes:
        estimates: By interval and cause, along one axis.
        level: Of the intervals; None if nothing is known of the rates' uncertainty.
        unseen: By interval, the upper limit of a rate with no events, where its own error would be 0.
    """

    estimates: Estimates
    level: float | None
    unseen: np.ndarray | None = None


class LifeTable(Table):
    """A life table for a radix of 1,000, with rates per year. Times are in the data's unit.

    Attributes:
        edges: The bounds of the intervals.
        causes: The ways out.
        rates: By interval and cause.
        groups: With `by`, each group's own table; `rates` then has the groups as its first axis.
    """

    groups: Mapping[str, "LifeTable"] = {}

    def __init__(
        self,
        edges: np.ndarray,
        causes: Sequence[str],
        rates: UncertainRates,
        *,
        method: str,
        per_year: float,
        notes: Sequence[str],
        design: Sequence[str] = (),
        followed: float = np.inf,
    ) -> None:
        """`notes` go under the main table, and `design` under every table.

        `followed` is the longest time for which anyone was observed. What comes later is extrapolated.
        """
        self.edges = edges
        self.causes = list(causes)
        self.rates = rates.estimates.estimate.reshape(len(edges) - 1, len(causes))
        self._uncertain = rates
        self._life = Survivorship(np.diff(edges) / per_year, method)
        self._per_year = per_year
        self._unit = "months" if per_year == 12 else "years"
        self._design = design
        self._followed = min(followed, edges[-1])
        self._check_midpoints()

        survivors = RADIX * self._of(self._life.survivors).estimate
        frame = pd.concat([self._rows(cause, survivors[:-1]) for cause in self.causes], ignore_index=True)
        frame = frame.rename(columns={"rate_missing_information": "missing_information"})
        frame["extrapolated"] = frame["end"] > self._followed
        if self._followed < edges[-1]:
            beyond = f"Nobody was followed past {followed:g} {self._unit}, so later figures are extrapolated."
            notes = [*notes, beyond]
        self._main = printing.decrements(frame, survivors[-1], method, self._unit, [*design, *notes])
        super().__init__(frame, [])
        self._print_with("constant")

    @property
    def _observed_until(self) -> float:
        """The midpoint rule knows only whole intervals, so it stops at the last that anyone completed."""
        completed = self.edges[1:][self.edges[1:] <= self._followed]
        return float(completed[-1] if self._life.method == "midpoint" and len(completed) else self._followed)

    def _check_midpoints(self) -> None:
        too_wide = np.flatnonzero(self.rates.sum(axis=1) * self._life.years > 2 + 1e-9)
        if self._life.method == "midpoint" and too_wide.size:
            raise DataError(
                "The midpoint rule loses more than everyone in the interval from "
                f"{self.edges[too_wide[0]]:g}. Split it, or use the exact method."
            )

    def _of(self, function: OfRates) -> Estimates:
        """The estimates of any function of the rates."""
        return self._uncertain.estimates.of(lambda rates: function(rates.reshape(-1, *self.rates.shape)))

    def _columns(self, name: str, function: OfRates, scale: Scale = logit_scale) -> dict[str, np.ndarray]:
        """A function of the rates as the column `name`, with the columns of its uncertainty."""
        found = self._of(function)
        level = self._uncertain.level
        if level is None:
            return {name: found.estimate}
        prefix = "" if name == "estimate" else f"{name}_"
        beside = found.limits(level, scale)._asdict() | found.sampling_columns()
        return {name: found.estimate, **{prefix + key: values for key, values in beside.items()}}

    def _rows(self, cause: str, alive: np.ndarray) -> pd.DataFrame:
        """The main table's rows for one cause. `alive` are the survivors as each interval opens."""
        life = self._life
        k = self.causes.index(cause)
        gone = RADIX * self._of(lambda rates: life.exits(rates)[..., k]).estimate
        columns = {
            "start": self.edges[:-1],
            "end": self.edges[1:],
            "cause": cause,
            "survivors": alive,
            "years_at_risk": RADIX * self._of(life.time_at_risk).estimate,
            "decrements": gone,
            "probability": np.divide(gone, alive, out=np.full(len(gone), np.nan), where=alive > 0),
            **self._columns("rate", lambda rates: rates[..., k], log_scale),
            **self._columns("cumulative", lambda rates: life.exits(rates)[..., k].cumsum(axis=1)),
            **self._columns(
                "single_decrement_survival", lambda rates: life.survivors(rates[..., [k]])[:, 1:]
            ),
        }
        if self._uncertain.unseen is not None:
            seen = self.rates[:, k] > 0
            columns["rate_upper"] = np.where(seen, columns["rate_upper"], self._uncertain.unseen)
        return pd.DataFrame(columns)

    def _print_with(self, tail: str) -> None:
        self._panels = [self._main, *self.eventual(tail)._panels, *self.quantiles(tail=tail)._panels]

    def _tail(self, tail: str | Mapping[str, float]) -> tuple[OfRates, str]:
        """What gives the rates after the last interval, and that assumption in words."""
        after = f"After {self.edges[-1]:g} {self._unit}"
        if isinstance(tail, Mapping):
            given = checked(tail, "`tail`", DataError, dict.fromkeys(self.causes, float))
            if min(given.values()) < 0:
                raise DataError("`tail` holds a negative rate.")
            fixed = np.array([given[name] for name in self.causes], float)
            return lambda rates: np.tile(fixed, (len(rates), 1)), f"{after}, the rates are {given}."
        one_of(tail, "tail", ("constant", "none"), DataError)
        if tail == "none":
            return lambda rates: 0 * rates[:, -1], f"{after}, nobody leaves."
        return lambda rates: rates[:, -1], f"{after}, the last interval's rates hold for ever."

    def eventual(self, tail: str | Mapping[str, float] = "constant") -> Table:
        """The chance of ending in each state, with the rates taken as constant within intervals.

        Args:
            tail: After the last interval: "constant" keeps its rates, "none" stops all exits, and a
                dictionary gives each cause's rate per year.

        Returns:
            A table with a row for each cause, and one for never leaving. `observed` is the chance by the end
            of the last interval, or of the longest follow-up if that is sooner. `estimate` adds the rest and
            the tail, and `assumed` marks a 0 or 1 that only those give.
        """
        after, words = self._tail(tail)
        seen = replace(self._life, years=np.diff(self.edges.clip(max=self._observed_until)) / self._per_year)
        frame = pd.DataFrame(
            {
                "state": [*self.causes, "never leaves"],
                **self._columns("estimate", lambda rates: self._life.in_the_end(rates, after(rates))),
                **self._columns("observed", seen.by_the_last_edge),
            }
        )
        certain = frame["estimate"].round(9).isin([0, 1])
        frame["assumed"] = certain & (frame["estimate"].round(9) != frame["observed"].round(9))
        end = f"{self._observed_until:g} {self._unit}"
        return Table(frame, [printing.eventual(frame, end, words, self._design, self._uncertain.level)])

    def quantiles(
        self, shares: Sequence[float] = (0.25, 0.5, 0.75), tail: str | Mapping[str, float] = "constant"
    ) -> Table:
        """The times by which these shares have left by any cause; infinite if they never do.

        Args:
            shares: Each between 0 and 1.
            tail: The rates after the last interval, as for `eventual`.

        Returns:
            A table with a row for each share. `extrapolated` marks a time after the last interval, or
            after the longest follow-up.
        """
        if not all(0 < share < 1 for share in shares):
            raise DataError("`shares` must lie between 0 and 1.")
        after, words = self._tail(tail)

        def times(rates: np.ndarray) -> np.ndarray:
            return self.edges[0] + self._per_year * self._life.years_until(shares, rates, after(rates))

        frame = pd.DataFrame({"share": list(shares), **self._columns("estimate", times, log_scale)})
        frame["extrapolated"] = frame["estimate"] > self._observed_until
        notes = [words, *self._design]
        return Table(
            frame, [printing.quantiles(frame, self._observed_until, self._unit, notes, self._uncertain.level)]
        )

    def single_decrement(self, cause: str) -> "LifeTable":
        """The table if this cause acted alone, which assumes that the causes are independent.

        Args:
            cause: One of `causes`.

        Returns:
            A life table with that cause only.
        """
        one_of(cause, "cause", self.causes, DataError)
        own = self._of(lambda rates: rates[..., self.causes.index(cause)])
        return LifeTable(
            self.edges,
            [cause],
            replace(self._uncertain, estimates=own),
            method=self._life.method,
            per_year=self._per_year,
            notes=["The other causes are removed, as if they were independent."],
            design=self._design,
            followed=self._followed,
        )
