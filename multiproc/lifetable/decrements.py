"""A multiple-decrement life table, from rates that are constant within intervals."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.files.settings import checked, one_of
from multiproc.lifetable import intervals, printing
from multiproc.lifetable.linearised import Linearised
from multiproc.render.table import Table
from multiproc.uncertainty.pooling import Pooled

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
        groups: With `by`, each group's own table; `rates` then has the groups as its first axis.
    """

    groups: Mapping[str, "LifeTable"] = {}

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
        errors: Linearised | None = None,
        design: Sequence[str] = (),
    ) -> None:
        """`draws` are random rates, or else those that `errors` reads. `design` goes under every table."""
        self._errors, self._design, self._unit = errors, design, "months" if per_year == 12 else "years"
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
            alive, gone = self._estimate(survivors)[:-1], self._estimate(exits[..., k])
            columns = {
                "start": edges[:-1],
                "end": edges[1:],
                "cause": cause,
                "survivors": RADIX * alive,
                "years_at_risk": RADIX * self._estimate(at_risk),
                "decrements": RADIX * gone,
                "probability": np.divide(gone, alive, out=np.full(len(rates), np.nan), where=alive > 0),
                **self._banded("rate", self._all[..., k], intervals.of_positive),
                **self._banded("cumulative", exits[..., k].cumsum(axis=1)),
                **self._banded("single_decrement_survival", alone[:, 1:]),
            }
            if errors:
                columns["rate_upper"] = np.where(rates[:, k] > 0, columns["rate_upper"], errors.unseen)
            tables.append(pd.DataFrame(columns))
        frame = pd.concat(tables, ignore_index=True)
        frame = frame.rename(columns={"rate_missing_information": "missing_information"})
        remaining = RADIX * self._estimate(survivors)[-1]
        self._main = printing.decrements(frame, remaining, method, self._unit, [*design, *notes])
        super().__init__(frame, [])
        self._print_with("constant")

    def _print_with(self, tail: str) -> None:
        self._panels = [self._main, *self.eventual(tail)._panels, *self.quantiles(tail=tail)._panels]

    def _estimate(self, values: np.ndarray) -> np.ndarray:
        return self._errors.pooled(values[1:]).estimate if self._errors else values[0]

    def _banded(
        self,
        name: str,
        values: np.ndarray,
        interval: Callable[[Pooled], tuple[np.ndarray, np.ndarray]] = intervals.of_share,
    ) -> dict[str, np.ndarray]:
        columns = {}
        if self._errors:
            pooled = self._errors.pooled(values[1:])
            columns["lower"], columns["upper"] = interval(pooled)
            columns["se"] = np.sqrt(pooled.variance)
            if self._errors.copies > 1:
                columns["missing_information"] = pooled.missing_information
        elif len(values) > 1:
            limits = np.quantile(values[1:], [0.025, 0.975], axis=0, method="inverted_cdf")
            columns["lower"], columns["upper"] = limits
        prefix = "" if name == "estimate" else f"{name}_"
        return {name: self._estimate(values), **{prefix + key: each for key, each in columns.items()}}

    def _tail(self, tail: str | Mapping[str, float]) -> tuple[np.ndarray, str]:
        """The rates after the last interval, and that assumption in words."""
        after = f"After {self.edges[-1]:g} {self._unit}"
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

    def eventual(self, tail: str | Mapping[str, float] = "constant") -> Table:
        """The chance of ending in each state, with the rates taken as constant within intervals.

        Args:
            tail: After the last interval: "constant" keeps its rates, "none" stops all exits, and a
                dictionary gives each cause's rate per year.

        Returns:
            A table with a row for each cause, and one for never leaving. `observed` is the chance by the end
            of the last interval. `estimate` adds the tail, and `assumed` marks a 0 or 1 that only the tail
            gives.
        """
        (after, words), (survivors, at_risk) = self._tail(tail), follow(self._years, self._all, "exact")
        total = after.sum(axis=1, keepdims=True)
        later = survivors[:, -1:] * np.divide(after, total, out=np.zeros_like(after), where=total > 0)
        chances = np.hstack(
            [(self._all * at_risk[..., None]).sum(axis=1) + later, survivors[:, -1:] * (total == 0)]
        )
        survivors, at_risk = follow(self._years, self._all, self._method)
        observed = np.hstack([(self._all * at_risk[..., None]).sum(axis=1), survivors[:, -1:]])
        frame = pd.DataFrame(
            {
                "state": [*self.causes, "never leaves"],
                **self._banded("estimate", chances),
                **self._banded("observed", observed),
            }
        )
        certain = frame["estimate"].round(9).isin([0, 1])
        frame["assumed"] = certain & (frame["estimate"].round(9) != frame["observed"].round(9))
        end = f"{self.edges[-1]:g} {self._unit}"
        return Table(frame, [printing.eventual(frame, end, words, self._design)])

    def quantiles(
        self, shares: Sequence[float] = (0.25, 0.5, 0.75), tail: str | Mapping[str, float] = "constant"
    ) -> Table:
        """The times by which these shares have left by any cause; infinite if they never do.

        Args:
            shares: Each between 0 and 1.
            tail: The rates after the last interval, as for `eventual`.

        Returns:
            A table with a row for each share. `extrapolated` marks a time after the last interval.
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
        columns = self._banded("estimate", np.array(times).T, intervals.of_positive)
        frame = pd.DataFrame({"share": list(shares), **columns})
        frame["extrapolated"] = frame["estimate"] > self.edges[-1]
        return Table(frame, [printing.quantiles(frame, self.edges[-1], self._unit, [words, *self._design])])

    def single_decrement(self, cause: str) -> "LifeTable":
        """The table if this cause acted alone, which assumes that the causes are independent.

        Args:
            cause: One of `causes`.

        Returns:
            A life table with that cause only.
        """
        one_of(cause, "cause", self.causes, DataError)
        own = self._all[..., [self.causes.index(cause)]]
        return LifeTable(
            self.edges,
            [cause],
            own[0],
            method=self._method,
            per_year=self._per_year,
            draws=own[1:] if len(own) > 1 else None,
            notes=["The other causes are removed, as if they were independent."],
            errors=self._errors,
            design=self._design,
        )
