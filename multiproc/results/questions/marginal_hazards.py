"""The chances of competing events, averaged over normal effects, with their derivatives.

With e = exp(eta + u) and S its sum over the events, the chance of event k is f_k = e_k r(S), where r is
the family's `chance_per_odds`. With D the identity matrix,

    df_k / d eta_a = D_ka f_k + e_k e_a r'
    d2f_k / d eta_a d eta_b = D_ka D_kb f_k + (D_ka e_k e_b + (D_kb + D_ab) e_k e_a) r' + e_k e_a e_b r''

By Price's (1958) theorem, the mean's derivative by the covariance of u is half the mean of the last.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiproc.model.families.family import Family
from multiproc.results.predictions.prediction import normal_nodes
from multiproc.uncertainty.matrices import matrix_root

_CHUNK = 2**16  # rows times nodes, so that the work stays in the cache
_NEGLIGIBLE = 1e-13  # a node's weight


class Marginal(NamedTuple):
    """After the axes of the rows come those of k, a and b."""

    hazard: np.ndarray
    by_predictor: np.ndarray
    by_covariance: np.ndarray


@dataclass(frozen=True)
class Averager:
    family: Family
    nodes: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, family: Family, covariance: np.ndarray) -> "Averager":
        """With enough nodes for the largest of these covariances of u."""
        variance = np.einsum("...ii->...i", covariance).max()
        points = int(6 + family.nodes_per_variance * variance) if variance else 1
        nodes, weights = normal_nodes(covariance.shape[-1], points)
        return cls(family, nodes[weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE])

    def _moments(self, eta: np.ndarray, root: np.ndarray, orders: int) -> list[np.ndarray]:
        """The means of e_k r, e_k e_a r' and so on, with those axes flattened."""
        odds, frailty = np.exp(eta.clip(-60, 60)), np.exp((self.nodes @ root.mT).clip(-60, 60))
        own, theirs, found = np.ones_like(odds[..., :1]), self.weights[None, :, None], []
        for _, r in zip(range(orders), self.family.chance_per_odds(odds @ frailty.mT), strict=False):
            own, theirs = (
                (so_far[..., None] * each[..., None, :]).reshape(*each.shape[:2], -1)
                for so_far, each in ((own, odds), (theirs, frailty))
            )
            found.append(own * (r @ theirs))
        return found

    def _in_chunks(self, eta: np.ndarray, covariance: np.ndarray, orders: int) -> list[np.ndarray]:
        (batches, rows, events), root = eta.shape, matrix_root(covariance)
        across = max(1, _CHUNK // len(self.weights))
        down = max(1, across // rows)
        found = [np.empty((batches, rows, events ** (order + 1))) for order in range(orders)]
        for batch in range(0, batches, down):
            for row in range(0, rows, across):
                at = slice(batch, batch + down), slice(row, row + across)
                for whole, part in zip(found, self._moments(eta[at], root[at[0]], orders), strict=True):
                    whole[at] = part
        return [each.reshape(-1, *[events] * order) for order, each in enumerate(found, 1)]

    def hazards(self, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """`eta` is by batch, row and event; a batch shares its covariance. The rows come back in one axis."""
        return self._in_chunks(eta, covariance, 1)[0]

    def with_derivatives(self, eta: np.ndarray, covariance: np.ndarray) -> Marginal:
        (first, second, third), same = self._in_chunks(eta, covariance, 3), np.eye(eta.shape[-1])
        slope = same * first[..., None] + second
        bend = same[:, :, None] * slope[:, :, None] + (same[:, None] + same) * second[..., None] + third
        return Marginal(first, slope, bend / 2)
