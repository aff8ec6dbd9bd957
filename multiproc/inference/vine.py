"""Covariance matrices from sds and partial correlations, each of which is free between -1 and 1.

Independent beta priors on these give the LKJ prior (Lewandowski, Kurowicka and Joe, 2009).
"""

from collections.abc import Callable, Sequence

import numpy as np

_PullBack = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Vine:
    """The partial correlations within groups of effects. Each is given the effects earlier in its group."""

    def __init__(self, groups: Sequence[Sequence[int]]) -> None:
        self.groups = groups
        self.effects = sum(map(len, groups))
        places = [(group, a, b) for group in groups for a in range(len(group)) for b in range(a)]
        self.pairs = np.array([(group[a], group[b]) for group, a, b in places], np.int64).reshape(-1, 2)
        self._excess = np.array([(len(group) - 2 - b) / 2 for group, _, b in places])
        self._places, self._identity = (
            self.pairs[:, 0] * self.effects + self.pairs[:, 1],
            np.eye(self.effects),
        )
        self.earlier = np.zeros((self.effects, self.effects))  # 1 where the row precedes the column
        self.earlier[*self.pairs[:, ::-1].T] = 1

    def beta_shapes(self, lkj: float) -> np.ndarray:
        return lkj + self._excess

    def factor(self, sd: np.ndarray, partial: np.ndarray) -> tuple[np.ndarray, _PullBack]:
        """Cholesky's factor of the covariance in the groups' order, for one matrix or along leading axes.

        Each entry takes its partial correlation's share of the length that is left in its row. The function
        carries one factor's gradient back to the sds and the partial correlations.
        """
        shares = np.zeros((*sd.shape[:-1], self.effects**2))
        shares[..., self._places] = partial
        shares = shares.reshape(*sd.shape, self.effects)
        unused = 1 - shares * shares
        left = np.exp(np.log(unused) @ self.earlier / 2)
        unit = (shares + self._identity) * left

        def pull_back(d_factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weighted = d_factor * unit
            d_shares = sd[:, None] * (d_factor * left - shares / unused * (weighted @ self.earlier.T))
            return weighted.sum(axis=1), d_shares.take(self._places)

        return sd[..., None] * unit, pull_back

    def split(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sds and partial correlations of one positive definite matrix, or of many."""
        sd, found = np.sqrt(np.einsum("...ii->...i", covariance)), [np.zeros((*covariance.shape[:-2], 0))]
        for group in self.groups:
            root = np.linalg.cholesky(covariance[..., list(group), :][..., list(group)])
            left = np.sqrt((root**2)[..., ::-1].cumsum(axis=-1)[..., ::-1])
            below = np.tril_indices(len(group), -1)
            found.append(root[..., *below] / left[..., *below])
        return sd, np.concatenate(found, axis=-1)
