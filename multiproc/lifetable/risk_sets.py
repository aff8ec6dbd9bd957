"""Who is at risk at each time, and the Aalen-Johansen estimate with its linearised variance."""

import itertools
from dataclasses import dataclass

import numpy as np

from multiproc.lifetable.durations import Durations
from multiproc.lifetable.sampling import Sampling


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """0 where the bottom is not positive."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0.0)


@dataclass(frozen=True)
class RiskSets:
    """On a grid that holds every duration. A row is at risk from the place `first` through `last`.

    The other arrays are by time, and weighted. `before` is the survival just before each time.
    """

    data: Durations
    first: np.ndarray
    last: np.ndarray
    at_risk: np.ndarray
    hazard: np.ndarray
    before: np.ndarray
    survival: np.ndarray

    @classmethod
    def of(cls, data: Durations, times: np.ndarray) -> "RiskSets":
        size, w, last = len(times), data.weight, np.searchsorted(times, data.time)
        first = np.zeros_like(last) if data.entry is None else np.searchsorted(times, data.entry, "right")

        def staying(values: np.ndarray | None) -> np.ndarray:
            return (np.bincount(first, values, size) - np.bincount(last, values, size)).cumsum()

        at_risk = np.bincount(last, w, size) + np.where(staying(None) > 0, staying(w), 0)
        hazard = ratio(np.bincount(last, w * (data.outcome >= 0), size), at_risk)
        survival = np.cumprod(1 - hazard)
        return cls(data, first, last, at_risk, hazard, np.append(1.0, survival[:-1]), survival)

    def events(self, outcome: int, weighted: bool = True) -> np.ndarray:
        own = self.data.outcome == outcome
        return np.bincount(self.last[own], self.data.weight[own] if weighted else None, len(self.at_risk))

    def rise(self, outcome: int) -> np.ndarray:
        """The steps of an outcome's cumulative incidence."""
        return self.before * ratio(self.events(outcome), self.at_risk)

    def variance(self, outcome: int) -> np.ndarray:
        """Of the incidence F, by the infinitesimal jackknife.

        With A and B the running sums below, a row's influence at time t is her weight times
        a - F(t) b - (A(t) - F(t) B(t)) c. She starts with (a, b, c) at 0; at her entry it becomes (A, B, 1);
        at her exit it takes in her event and the sums so far, and c is 0 again.
        """
        first, last, rise = self.first, self.last, self.rise(outcome)
        f, own, failed = rise.cumsum(), self.data.outcome == outcome, self.data.outcome >= 0
        per_survivor = ratio(1, self.at_risk * (1 - self.hazard))
        a = np.append(0, (ratio(rise, self.at_risk) + f * self.hazard * per_survivor).cumsum())
        b = np.append(0, (self.hazard * per_survivor).cumsum())
        at_entry = [a[first], b[first], np.ones(len(first))]
        at_exit = [
            own * ratio(self.before, self.at_risk)[last] + failed * (f * per_survivor)[last] - a[last + 1],
            failed * per_survivor[last] - b[last + 1],
            -np.ones(len(last)),
        ]
        jumps = np.hstack([at_entry, at_exit]) * np.tile(self.data.weight, 2)
        factors = np.array([np.ones(len(f)), -f, f * b[1:] - a[1:]])
        return _variance(self.data.sampling, np.append(first, last), jumps, factors).clip(0)


def _squares(
    owner: np.ndarray, scale: np.ndarray, place: np.ndarray, jumps: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """By time, the sum over owners of scale * (factors . the sum of the owner's jumps so far) ** 2.

    Each jump changes one owner's products alone, so nothing is ever held by owner and time.
    """
    order = np.lexsort((place, owner))
    owner, place, jumps = owner[order], place[order], jumps.take(order, axis=1)
    running = np.hstack([np.zeros((len(jumps), 1)), jumps.cumsum(axis=1)])
    start = running.take(np.searchsorted(owner, owner), axis=1)
    before, after, total = running[:, :-1] - start, running[:, 1:] - start, np.zeros(factors.shape[1])
    scale = scale[owner]
    for j, k in itertools.combinations_with_replacement(range(len(jumps)), 2):
        change = scale * (after[j] * after[k] - before[j] * before[k])
        total += (1 + (j != k)) * factors[j] * factors[k] * np.bincount(place, change, len(total)).cumsum()
    return total


def _variance(sampling: Sampling, place: np.ndarray, jumps: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """`Sample.covariance` for influence values that are step functions: a stratum of n clusters with totals z
    gives (n sum(z ** 2) - sum(z) ** 2) / (n - 1). Rows that were drawn one by one give sum(z ** 2), as in R's
    survfit."""
    stratum, cluster = sampling.sample.stratum, np.tile(sampling.sample.cluster, 2)
    if not sampling.clustered:
        return _squares(cluster, np.ones(len(stratum)), place, jumps, factors)
    n = np.bincount(stratum)
    within = _squares(cluster, ratio(n, n - 1)[stratum], place, jumps, factors)
    return within - _squares(stratum[cluster], ratio(1, n - 1), place, jumps, factors)
