"""Cholesky's factor of the covariance of some of the effects, and its gradient."""

import numpy as np

from multiproc.inference.kernel.simd import allocating

_LEAST_PIVOT = 1e-12


@allocating
def factor(sd: np.ndarray, correlation: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors of the correlations and of the covariance. An sd may be zero or negative."""
    n = len(effects)
    unit, lower = np.zeros((n, n)), np.zeros((n, n))
    for j in range(n):
        for i in range(j, n):
            entry = 1.0 if i == j else correlation[effects[i], effects[j]]
            for k in range(j):
                entry -= unit[i, k] * unit[j, k]
            unit[i, j] = np.sqrt(max(entry, _LEAST_PIVOT)) if i == j else entry / unit[j, j]
            lower[i, j] = sd[effects[i]] * unit[i, j]
    return unit, lower


@allocating
def factor_gradient(
    sd: np.ndarray,
    effects: np.ndarray,
    unit: np.ndarray,
    d_lower: np.ndarray,
    d_sd: np.ndarray,
    d_correlation: np.ndarray,
) -> None:
    """Add to the gradients for the sds and for the correlations below the diagonal. Overwrites `d_lower`."""
    n = len(effects)
    for i in range(n):
        for j in range(i + 1):
            d_sd[effects[i]] += d_lower[i, j] * unit[i, j]
            d_lower[i, j] *= sd[effects[i]]
    for j in range(n - 1, -1, -1):
        for i in range(n - 1, j - 1, -1):
            if i == j:
                d_entry = d_lower[j, j] / (2 * unit[j, j])
            else:
                d_entry = d_lower[i, j] / unit[j, j]
                d_lower[j, j] -= d_entry * unit[i, j]
                d_correlation[effects[i], effects[j]] += d_entry
            for k in range(j):
                d_lower[i, k] -= d_entry * unit[j, k]
                d_lower[j, k] -= d_entry * unit[i, k]
