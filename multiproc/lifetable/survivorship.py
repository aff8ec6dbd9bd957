"""The arithmetic of a life table: what follows from rates that are constant within intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np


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


@dataclass(frozen=True)
class Survivorship:
    """Follows one person through some intervals. Each method takes rates by set, interval and cause.

    Attributes:
        years: The width of each interval.
        method: "exact" or "midpoint".
    """

    years: np.ndarray
    method: str

    def survivors(self, rates: np.ndarray) -> np.ndarray:
        """The share that is left at each edge."""
        return follow(self.years, rates, self.method)[0]

    def time_at_risk(self, rates: np.ndarray) -> np.ndarray:
        """The years lived in each interval."""
        return follow(self.years, rates, self.method)[1]

    def exits(self, rates: np.ndarray) -> np.ndarray:
        """The share that leaves in each interval by each cause."""
        return rates * self.time_at_risk(rates)[..., None]

    def by_the_last_edge(self, rates: np.ndarray) -> np.ndarray:
        """The share that has left by each cause, and then the share that has not."""
        return np.hstack([self.exits(rates).sum(axis=1), self.survivors(rates)[:, -1:]])

    def in_the_end(self, rates: np.ndarray, after: np.ndarray) -> np.ndarray:
        """As `by_the_last_edge`, but for ever. `after` are the rates from that edge on, by set and cause."""
        so_far = replace(self, method="exact").by_the_last_edge(rates)
        gone, left = so_far[:, :-1], so_far[:, -1:]
        total = after.sum(axis=1, keepdims=True)
        later = left * np.divide(after, total, out=np.zeros_like(after), where=total > 0)
        return np.hstack([gone + later, left * (total == 0)])

    def years_until(self, shares: Sequence[float], rates: np.ndarray, after: np.ndarray) -> np.ndarray:
        """By set and share, the years by which that share has left; infinite if it never does."""
        leaving = np.column_stack([rates.sum(axis=2), after.sum(axis=1)])
        cumulated = np.column_stack([np.zeros(len(rates)), (leaving[:, :-1] * self.years).cumsum(axis=1)])
        starts = np.append(0, self.years.cumsum())
        sets = np.arange(len(rates))
        found = []
        for target in -np.log1p(-np.asarray(shares)):
            interval = (cumulated < target).sum(axis=1) - 1
            with np.errstate(divide="ignore"):
                within = (target - cumulated[sets, interval]) / leaving[sets, interval]
            found.append(starts[interval] + within)
        return np.array(found).T
