"""How an average over simulated lives would move with the parameters, from the one simulation.

For any function f of a life, with log-likelihood l given the woman's effects u, normal with covariance V:

    d E[f] / d coefficients = E[f dl/dcoefficients]        (the likelihood-ratio identity)
    d E[f] / d V = E[f (s s' + H)] / 2, with s = dl/du and H = d²l/du du'        (Price's theorem)

The second holds even where V is singular. Terms for the months after f is known have mean 0, so are left out.
"""

from itertools import combinations_with_replacement, product

import numpy as np

from multiproc.model.families.family import Family
from multiproc.model.specification.spec import family_of
from multiproc.model.specification.terms import entering
from multiproc.simulator.partnerships.courses import Courses

_STEP = 1e-3


def _derivatives(
    eta: np.ndarray, events: np.ndarray, months: np.ndarray, family: Family
) -> tuple[np.ndarray, np.ndarray]:
    """Of records' log-likelihood along a block's linear predictors, by central differences."""
    size = len(eta)
    steps, first, second = _STEP * np.eye(size)[..., None], np.zeros_like(eta), np.zeros((size, *eta.shape))
    for j, k in combinations_with_replacement(range(size), 2):
        up, across, back, down = (
            family.log_likelihood(list(eta + a * steps[j] + b * steps[k]), list(events), months)
            for a, b in product((1, -1), repeat=2)
        )
        second[j, k] = second[k, j] = (up - across - back + down) / (4 * _STEP**2)
        if j == k:
            first[j] = (up - down) / (4 * _STEP)
    return first, second


def as_vector(coefficients: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Parameters, along the last axis, in the order of `Scores.so_far`."""
    rows, columns = np.triu_indices(covariance.shape[-1])
    return np.concatenate([coefficients, covariance[..., rows, columns]], axis=-1)


class Scores:
    """Each woman's factor of f in those two expectations, summed over her records as they close."""

    def __init__(self, courses: Courses, month: int) -> None:
        self.courses, self.hazards = courses, courses.hazards
        n, effects = self.hazards.effects.shape
        self.opened = np.full(n, month)
        self.events = {name: np.zeros(n) for name in self.hazards.predictors}
        self.by_coefficient = {
            name: np.zeros((n, each.coefficients.shape[1]), np.float32)
            for name, each in self.hazards.predictors.items()
        }
        self.by_effect, self.curvature = np.zeros((effects, n)), np.zeros((effects, effects, n), np.float32)
        courses.closing = self.close

    def count_events(self) -> None:
        """Call it after each month's events are drawn."""
        for name, who in self.courses.drawn.items():
            self.events[name][who] += 1

    def _loadings(self, name: str, who: np.ndarray) -> dict[int, np.ndarray]:
        """What each of an equation's effects is multiplied by."""
        unit, zero = np.eye(len(self.hazards.terms)), np.zeros(len(who))
        return {
            k: self.hazards.with_effects(name, zero, unit[k], who) for k in entering(self.hazards.terms, name)
        }

    def close(self, women: np.ndarray, month: int) -> None:
        """Add what these women's open records hold before `month`."""
        hazards, women = self.hazards, women[self.opened[women] < month]
        for block in hazards.blocks:
            who = women[hazards.at_risk[block][women]]
            events = np.array([self.events[name][who] for name in block])
            family = family_of(hazards.spec, block[0])
            eta = hazards.eta[block][:, who].clip(-50, 50)
            first, second = _derivatives(eta, events, month - self.opened[who], family)
            loadings = [
                (j, *each) for j, name in enumerate(block) for each in self._loadings(name, who).items()
            ]
            for name, residual in zip(block, first.astype(np.float32), strict=True):
                rows = hazards.predictors[name].matrix(hazards.codes, who)
                self.by_coefficient[name][who] += rows * residual[:, None]
                self.events[name][who] = 0
            for j, k, loading in loadings:
                self.by_effect[k, who] += first[j] * loading
                for other_j, other_k, other in loadings:
                    self.curvature[k, other_k, who] += second[j, other_j] * loading * other
        self.opened[women] = month

    def so_far(self, month: int) -> np.ndarray:
        """By woman and parameter, for the months before this one."""
        self.close(np.arange(len(self.opened)), month)
        rows, columns = np.triu_indices(len(self.by_effect))
        spread = self.by_effect[rows] * self.by_effect[columns] + self.curvature[rows, columns]
        spread[rows == columns] /= 2
        return np.hstack([*self.by_coefficient.values(), spread.T], dtype=np.float32)
