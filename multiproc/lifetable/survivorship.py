"""The arithmetic of a life table: what follows from the rates in its intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

_FOR_EVER = 1e9  # years, as the width of an open interval


def follow(widths: np.ndarray, rates: np.ndarray, linear: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
    """The share that survives to each edge, and its time at risk in each interval.

    `rates` ends in the axes (interval, cause). The exits are the rates times the time at risk. In the
    intervals that are `linear`, survivors fall in a straight line; in the others, at a constant rate.
    """
    widths = np.minimum(widths, _FOR_EVER)
    leaving = rates.sum(axis=-1) * widths
    lived = np.divide(-np.expm1(-leaving.clip(0)), leaving, out=np.ones_like(leaving), where=leaving > 0)
    lived = np.where(linear, 1 / (1 + leaving / 2), lived)
    staying = (1 - leaving * lived).cumprod(axis=-1)
    survivors = np.concatenate([np.ones_like(leaving[..., :1]), staying], axis=-1)
    return survivors, survivors[..., :-1] * lived * widths


@dataclass(frozen=True)
class Survivorship:
    """Follows one person through some intervals. Each method takes rates by set, interval and cause.

    Where one takes `after` too, those are the constant rates from the last edge on, by set and cause.

    Attributes:
        years: The width of each interval. The last may be infinite.
        method: "exact" or "midpoint".
        closed: Whether everyone has left by the end of the last interval, which no constant rate can bring
            about. That interval then follows the midpoint rule.
    """

    years: np.ndarray
    method: str
    closed: bool = False

    @property
    def linear(self) -> np.ndarray:
        """By interval, whether it follows the midpoint rule."""
        found = np.full(len(self.years), self.method == "midpoint")
        found[-1] |= self.closed
        return found & np.isfinite(self.years)

    def survivors(self, rates: np.ndarray) -> np.ndarray:
        """The share that is left at each edge."""
        return follow(self.years, rates, self.linear)[0]

    def time_at_risk(self, rates: np.ndarray) -> np.ndarray:
        """The years lived in each interval."""
        return follow(self.years, rates, self.linear)[1]

    def exits(self, rates: np.ndarray) -> np.ndarray:
        """The share that leaves in each interval by each cause."""
        return rates * self.time_at_risk(rates)[..., None]

    def until(self, years: float) -> "Survivorship":
        """The same, with no time passing after so many years."""
        edges = np.append(0, self.years.cumsum())
        return self if years >= edges[-1] else replace(self, years=np.diff(edges.clip(max=years)))

    def by_the_last_edge(self, rates: np.ndarray) -> np.ndarray:
        """The share that has left by each cause, and then the share that has not."""
        return np.hstack([self.exits(rates).sum(axis=1), self._left(rates)[:, None]])

    def _left(self, rates: np.ndarray) -> np.ndarray:
        """At the last edge, where rounding must not leave anyone in a table that all have left."""
        left = self.survivors(rates)[:, -1]
        return np.where(np.abs(left) < 1e-7, 0.0, left)

    def in_the_end(self, rates: np.ndarray, after: np.ndarray) -> np.ndarray:
        """As `by_the_last_edge`, but for ever."""
        so_far = self.by_the_last_edge(rates)
        gone, left = so_far[:, :-1], so_far[:, -1:]
        total = after.sum(axis=1, keepdims=True)
        later = left * np.divide(after, total, out=np.zeros_like(after), where=total > 0)
        return np.hstack([gone + later, left * (total == 0)])

    def expectation(self, rates: np.ndarray, after: np.ndarray) -> np.ndarray:
        """By set and interval, the mean years still to come for those who reach its start."""
        left, leaving = self._left(rates), after.sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            later = np.where(left > 0, left / leaving, 0.0)
            lived = self.time_at_risk(rates)[:, ::-1].cumsum(axis=1)[:, ::-1]
            return (lived + later[:, None]) / self.survivors(rates)[:, :-1]

    def _pieces(self, rates: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each interval and then the tail: its start, survivors then, total rate and slope of survivors.

        The slope is NaN where the rate is constant.
        """
        survivors = self.survivors(rates)
        leaving = np.column_stack([rates.sum(axis=2), after.sum(axis=1)])
        slopes = np.where(self.linear, np.diff(survivors) / self.years, np.nan)
        starts = np.append(0, self.years.cumsum())
        return starts, survivors, leaving, np.column_stack([slopes, np.full(len(rates), np.nan)])

    def gone_by(self, years: np.ndarray, rates: np.ndarray, after: np.ndarray) -> np.ndarray:
        """By set and time, the share that has left by any cause."""
        starts, survivors, leaving, slopes = self._pieces(rates, after)
        piece = np.searchsorted(starts, years, side="right") - 1
        within, alive, slope = years - starts[piece], survivors[:, piece], slopes[:, piece]
        return 1 - np.where(
            np.isnan(slope), alive * np.exp(-leaving[:, piece] * within), alive + slope * within
        )

    def years_until(self, shares: Sequence[float], rates: np.ndarray, after: np.ndarray) -> np.ndarray:
        """By set and share, the years by which that share has left; infinite if it never does."""
        starts, survivors, leaving, slopes = self._pieces(rates, after)
        found = []
        for remaining in 1 - np.asarray(shares):
            piece = (survivors > remaining + 1e-12).sum(axis=1).clip(1) - 1
            at = np.arange(len(rates)), piece
            with np.errstate(divide="ignore", invalid="ignore"):
                at_a_constant_rate = np.log(survivors[at] / remaining) / leaving[at]
                in_a_line = (remaining - survivors[at]) / slopes[at]
            found.append(starts[piece] + np.where(np.isnan(slopes[at]), at_a_constant_rate, in_a_line))
        return np.array(found).T
