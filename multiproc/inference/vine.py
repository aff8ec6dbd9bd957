"""Correlation matrices from partial correlations, each free between -1 and 1.

Independent beta priors on these give the LKJ prior (Lewandowski, Kurowicka and Joe, 2009).
"""

from collections.abc import Sequence

import numpy as np

from multiproc.inference.kernel.simd import allocating

_SHRINK = 1 - 1e-9  # keeps the matrix invertible in floating point, however near 1 the partials come


@allocating
def _factor(n: int, pairs: np.ndarray, partial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A factor of the correlation matrix, and the length left in its row as each pair is reached."""
    root, left, before = np.zeros((n, n)), np.ones(n), np.empty(len(pairs))
    for k in range(len(pairs)):
        i, j = pairs[k, 0], pairs[k, 1]
        before[k], root[i, j] = left[i], partial[k] * left[i]
        left[i] *= np.sqrt(1 - partial[k] ** 2)
    for i in range(n):
        root[i, i] = left[i]
    return root, before


@allocating
def _correlation(n: int, pairs: np.ndarray, partial: np.ndarray) -> np.ndarray:
    root, result = _factor(n, pairs, partial)[0], np.zeros((n, n))
    for i in range(n):
        for j in range(n):
            for k in range(n):
                result[i, j] += root[i, k] * root[j, k] * (1.0 if i == j else _SHRINK)
    return result


@allocating
def _pull_back(n: int, pairs: np.ndarray, partial: np.ndarray, d_correlation: np.ndarray) -> np.ndarray:
    root, before = _factor(n, pairs, partial)
    d_root, d_left, result = np.zeros((n, n)), np.empty(n), np.empty(len(pairs))
    for i in range(n):
        for j in range(n):
            for k in range(n):
                d_root[i, k] += (d_correlation[i, j] + d_correlation[j, i]) * root[j, k] * _SHRINK
        d_left[i] = d_root[i, i]
    for k in range(len(pairs) - 1, -1, -1):
        i, j, rest = pairs[k, 0], pairs[k, 1], np.sqrt(1 - partial[k] ** 2)
        result[k] = before[k] * (d_root[i, j] - d_left[i] * partial[k] / max(rest, 1e-150))
        d_left[i] = d_left[i] * rest + d_root[i, j] * partial[k]
    return result


class Vine:
    """The partial correlations within groups of effects. Each is given the effects earlier in its group."""

    def __init__(self, groups: Sequence[Sequence[int]]) -> None:
        self.groups = groups
        self.effects = sum(map(len, groups))
        places = [(group, a, b) for group in groups for a in range(len(group)) for b in range(a)]
        self.pairs = np.array([(group[a], group[b]) for group, a, b in places], np.int64).reshape(-1, 2)
        self._excess = np.array([(len(group) - 2 - b) / 2 for group, _, b in places])

    def beta_shapes(self, lkj: float) -> np.ndarray:
        return lkj + self._excess

    def correlation(self, partial: np.ndarray) -> np.ndarray:
        return _correlation(self.effects, self.pairs, partial)

    def partials(self, correlation: np.ndarray) -> np.ndarray:
        found = [np.zeros(0)]
        for group in self.groups:
            root = np.linalg.cholesky(correlation[np.ix_(group, group)])
            left = np.sqrt((root**2)[:, ::-1].cumsum(axis=1)[:, ::-1])
            below = np.tril_indices(len(group), -1)
            found.append(root[below] / left[below])
        return np.concatenate(found)

    def pull_back(self, partial: np.ndarray, d_correlation: np.ndarray) -> np.ndarray:
        return _pull_back(self.effects, self.pairs, partial, d_correlation)
