"""A multiple-decrement life table, and what follows from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.settings import checked, one_of
from multiproc.lifetable import printing
from multiproc.lifetable.rates import UncertainRates, crossing_limits
from multiproc.lifetable.survivorship import Survivorship
from multiproc.lifetable.units import per_year
from multiproc.render.table import Table
from multiproc.uncertainty.estimates import Estimates
from multiproc.uncertainty.intervals import Limits, Scale, log_scale, logit_scale
from multiproc.uncertainty.linearised import Linearised
from multiproc.words import listing

METHODS = ("exact", "midpoint")
RADIX = 1000.0
_CROSSING_TIMES = 400  # at which a band is worked out, for the limits of a quantile
OfRates = Callable[[np.ndarray], np.ndarray]  # from rates by set, interval and cause, to figures by set


def _with_no_events(upper: np.ndarray | float) -> Callable[[np.ndarray, Limits], Limits]:
    """Gives this upper limit to the shares of causes that had no events, whose own errors are 0."""
    return lambda shares, limits: limits._replace(upper=np.where(shares == 0, upper, limits.upper))


class LifeTable(Table):
    """A life table for a radix of 1,000, with rates per year. Times are in the data's unit.

    Attributes:
        edges: The bounds of the intervals. The last is infinite if that interval is open.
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
        unit: str,
        notes: Sequence[str],
        design: Sequence[str] = (),
        followed: float = np.inf,
        closed: bool = False,
    ) -> None:
        """`notes` go under the main table, and `design` under every table.

        `followed` is the longest time for which anyone was observed. What comes later is extrapolated.
        `closed` says that everyone has left by a last edge that is finite.
        """
        self.edges = edges
        self.causes = list(causes)
        self.rates = rates.estimates.estimate.reshape(len(edges) - 1, len(causes))
        self._uncertain = rates
        self._unit = unit
        self._per_year = per_year(unit)
        self._life = Survivorship(np.diff(edges) / self._per_year, method, closed)
        self._design = design
        self._followed = min(followed, edges[-1])
        self._check_midpoints()

        survivors = RADIX * self._of(self._life.survivors).estimate.clip(0)
        frame = pd.concat([self._rows(cause, survivors[:-1]) for cause in self.causes], ignore_index=True)
        frame = frame.rename(columns={"rate_missing_information": "missing_information"})
        frame["extrapolated"] = frame["end"] > self._followed
        if self._followed < edges[-1]:
            notes = [
                *notes,
                f"Nobody was followed past {followed:g} {unit}, so later figures are extrapolated.",
            ]
        self._complete = bool(survivors[-1] < 1e-4)  # everyone has left, so the tail plays no part
        self._main = printing.decrements(frame, survivors[-1], method, unit, [*design, *notes])
        super().__init__(frame, [])
        self._print_with("constant")

    @property
    def _observed_until(self) -> float:
        """The midpoint rule knows only whole intervals, so it stops at the last that anyone completed."""
        completed = self.edges[1:][self.edges[1:] <= self._followed]
        return float(completed[-1] if self._life.method == "midpoint" and len(completed) else self._followed)

    def _check_midpoints(self) -> None:
        life = self._life
        too_wide = np.flatnonzero(self.rates.sum(axis=1) * np.where(life.linear, life.years, 0) > 2 + 1e-6)
        if too_wide.size:
            raise DataError(
                "The midpoint rule loses more than everyone in the interval from "
                f"{self.edges[too_wide[0]]:g}. Split it, or use the exact method."
            )

    def _of(self, function: OfRates) -> Estimates:
        """The estimates of any function of the rates."""
        return self._uncertain.estimates.of(lambda rates: function(rates.reshape(-1, *self.rates.shape)))

    def _columns(
        self,
        name: str,
        function: OfRates,
        scale: Scale = logit_scale,
        mend: Callable[[np.ndarray, Limits], Limits] | None = None,
    ) -> dict[str, np.ndarray]:
        """A function of the rates as the column `name`, with the columns of its uncertainty.

        `mend` takes the estimates and their usual limits, and gives better ones.
        """
        found = self._of(function)
        estimate = found.estimate.clip(0, 1) if scale is logit_scale else found.estimate
        level = self._uncertain.level
        if level is None:
            return {name: estimate}
        limits = found.limits(level, scale)
        limits = limits if mend is None else mend(estimate, limits)
        limits = limits.holding(estimate)
        prefix = "" if name == "estimate" else f"{name}_"
        beside = limits._asdict() | found.sampling_columns()
        return {name: estimate, **{prefix + key: values for key, values in beside.items()}}

    def _unseen(self, life: Survivorship) -> np.ndarray:
        return self._uncertain.unseen_share(life.time_at_risk(self.rates))

    def _rows(self, cause: str, alive: np.ndarray) -> pd.DataFrame:
        """The main table's rows for one cause. `alive` are the survivors as each interval opens."""
        life = self._life
        k = self.causes.index(cause)
        gone = RADIX * self._of(lambda rates: life.exits(rates)[..., k]).estimate
        alone = replace(life, closed=life.closed and len(self.causes) == 1)
        unseen_alone = self._uncertain.unseen_share(np.minimum(life.years, 1e3))
        columns = {
            "start": self.edges[:-1],
            "end": self.edges[1:],
            "cause": cause,
            "survivors": alive,
            "years_at_risk": RADIX * self._of(life.time_at_risk).estimate,
            "decrements": gone,
            "probability": np.divide(gone, alive, out=np.full(len(gone), np.nan), where=alive > 0),
            **self._columns("rate", lambda rates: rates[..., k], log_scale, self._uncertain.limits_of_rates),
            **self._columns(
                "cumulative",
                lambda rates: life.exits(rates)[..., k].cumsum(axis=1),
                mend=_with_no_events(self._unseen(life)),
            ),
            **self._columns(
                "single_decrement_survival",
                lambda rates: alone.survivors(rates[..., [k]])[:, 1:],
                mend=lambda share, limits: limits._replace(
                    lower=np.where(share == 1, 1 - unseen_alone, limits.lower)
                ),
            ),
        }
        return pd.DataFrame(columns)

    def _print_with(self, tail: str) -> None:
        self._panels = [self._main, *self.eventual(tail)._panels, *self.quantiles(tail=tail)._panels]
        if self._complete:
            self._panels += self.expectation(tail)._panels

    def _tail(self, tail: str | Mapping[str, float]) -> tuple[OfRates, str]:
        """What gives the rates after the last interval, and that assumption in words."""
        after = f"After {self.edges[-1]:g} {self._unit}"
        if self._complete and not isinstance(tail, Mapping):
            one_of(tail, "tail", ("constant", "none"), DataError)
            return lambda rates: rates[:, -1], "Everyone leaves within the table."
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
        """The chance of ending in each state.

        Args:
            tail: After the last interval: "constant" keeps its rates, "none" stops all exits, and a
                dictionary gives each cause's rate per year.

        Returns:
            A table with a row for each cause, and one for never leaving. `observed` is the chance by the end
            of the last interval, or of the longest follow-up if that is sooner. `estimate` adds the rest and
            the tail, and `assumed` marks a 0 or 1 that only those give.
        """
        after, words = self._tail(tail)
        seen = self._life.until((self._observed_until - self.edges[0]) / self._per_year)
        mend = _with_no_events(np.append(np.full(len(self.causes), self._unseen(seen)[-1]), 0))
        frame = pd.DataFrame(
            {
                "state": [*self.causes, "never leaves"],
                **self._columns(
                    "estimate", lambda rates: self._life.in_the_end(rates, after(rates)), mend=mend
                ),
                **self._columns("observed", seen.by_the_last_edge, mend=mend),
            }
        )
        certain = frame["estimate"].round(9).isin([0, 1])
        frame["assumed"] = certain & (frame["estimate"].round(9) != frame["observed"].round(9))
        whole = self._complete and self._observed_until == self.edges[-1]
        end = None if whole else f"{self._observed_until:g} {self._unit}"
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

        def gone_by(years: np.ndarray) -> Estimates:
            return self._of(lambda rates: self._life.gone_by(years, rates, after(rates)))

        def by_crossing(estimate: np.ndarray, usual: Limits) -> Limits:
            level = self._uncertain.level
            if level is None or not isinstance(self._uncertain.estimates, Linearised):
                return usual
            years = crossing_limits(gone_by, self._crossing_years(), np.asarray(shares), level)
            return Limits(*(self.edges[0] + self._per_year * each for each in years))

        columns = self._columns("estimate", times, log_scale, by_crossing)
        frame = pd.DataFrame({"share": list(shares), **columns})
        frame["extrapolated"] = frame["estimate"] > self._observed_until
        notes = [words, *self._design]
        return Table(
            frame, [printing.quantiles(frame, self._observed_until, self._unit, notes, self._uncertain.level)]
        )

    def _crossing_years(self) -> np.ndarray:
        """Times that lie close together within the table, and ever further apart after it."""
        edges = (self.edges[np.isfinite(self.edges)] - self.edges[0]) / self._per_year
        steps = max(1, _CROSSING_TIMES // len(edges))
        within = np.interp(np.arange((len(edges) - 1) * steps + 1) / steps, np.arange(len(edges)), edges)
        return np.append(
            within, edges[-1] + max(edges[-1], 1) * np.geomspace(1e-3, 1e3, _CROSSING_TIMES // 2)
        )

    def expectation(self, tail: str | Mapping[str, float] = "constant") -> Table:
        """The mean time still to come, for those who reach the start of each interval.

        With death as the way out, this is the expectation of life. It is infinite if some never leave.

        Args:
            tail: The rates after the last interval, as for `eventual`.

        Returns:
            A table with a row for each `start`. Its `estimate` is in the data's unit.
        """
        after, words = self._tail(tail)

        def to_come(rates: np.ndarray) -> np.ndarray:
            return self._per_year * self._life.expectation(rates, after(rates))

        frame = pd.DataFrame({"start": self.edges[:-1], **self._columns("estimate", to_come, log_scale)})
        notes = [words, *self._design]
        return Table(frame, [printing.expectation(frame, self._unit, notes, self._uncertain.level)])

    def _with_causes(self, kept: list[str], note: str) -> "LifeTable":
        places = [self.causes.index(cause) for cause in kept]
        if np.isinf(self.edges[-1]) and not self.rates[-1, places].any():
            raise DataError(
                f"Nobody leaves the open last interval by {listing(kept)}, so that table would never end. "
                "Begin the open interval at a lower age."
            )
        own = self._of(lambda rates: rates[..., places].reshape(len(rates), -1))
        return LifeTable(
            self.edges,
            kept,
            replace(self._uncertain, estimates=own),
            method=self._life.method,
            unit=self._unit,
            notes=[note],
            design=self._design,
            followed=self._followed,
        )

    def single_decrement(self, cause: str) -> "LifeTable":
        """The table if this cause acted alone, which assumes that the causes are independent.

        Args:
            cause: One of `causes`.

        Returns:
            A life table with that cause only.
        """
        one_of(cause, "cause", self.causes, DataError)
        return self._with_causes([cause], "The other causes are removed, as if they were independent.")

    def without(self, cause: str) -> "LifeTable":
        """The cause-deleted table, which assumes that the causes are independent.

        Args:
            cause: One of `causes`.

        Returns:
            A life table with all the other causes, at their own rates.
        """
        one_of(cause, "cause", self.causes, DataError)
        if len(self.causes) == 1:
            raise DataError(f"'{cause}' is the only cause, so there is no table without it.")
        others = [each for each in self.causes if each != cause]
        return self._with_causes(others, f"'{cause}' is removed, as if the causes were independent.")
