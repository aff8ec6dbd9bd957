"""Where the nodes of an area's effects go, and the derivatives of its integral. Arrays are by area.

This is what the kernel does for a subject, in NumPy: docs/likelihood.md derives both. An area's
log-likelihood F(v) is the sum of its subjects' when their effects have the mean v.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from multiproc.inference.quadrature import rules
from multiproc.inference.quadrature.kernel.placement import JITTER, LEAST_VARIANCE

_POINTS = (3, 5, 7, 9, 13, 21, 35, 61, 101)  # for one effect, by level


@cache
def area_rule(n: int, level: int) -> rules.Nodes:
    """Each node costs a pass over all subjects, and a large area's posterior is close to normal. So the first
    levels have only a pair of opposite nodes, or a pair on each axis."""
    if n == 1:
        return rules.product(1, _POINTS[level])
    if level > 3:
        return rules.rule(n, level - (3 if n == 2 else 4))
    half = np.sqrt(n) * np.eye(n)[: 1 if level < 2 else n]
    return np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half))


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., :, None] * b[..., None, :]


def _through_cholesky(lower: np.ndarray, inverse: np.ndarray, d_lower: np.ndarray) -> np.ndarray:
    """The symmetric gradient of a matrix, from that of its factor (Murray, 2016)."""
    inner = np.tril(lower.mT @ np.tril(d_lower)) * (1 - np.eye(lower.shape[-1]) / 2)
    found = inverse.mT @ inner @ inverse
    return (found + found.mT) / 2


class Placed(NamedTuple):
    """The normal that the prior N(0, LL') and the quadratic h'v - v'Wv/2 make, with CC' = I + L'WL."""

    curvature: np.ndarray
    linear: np.ndarray
    lower: np.ndarray
    factor: np.ndarray
    inverse: np.ndarray  # of the factor
    root: np.ndarray
    mean: np.ndarray
    log_mass: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray, curvature: np.ndarray, linear: np.ndarray) -> "Placed":
        lower = np.linalg.cholesky(covariance + np.diag(np.diag(covariance) * JITTER + LEAST_VARIANCE))
        factor = np.linalg.cholesky(np.eye(len(lower)) + lower.T @ curvature @ lower)
        inverse = np.linalg.inv(factor)
        root = lower @ inverse.mT
        standard = times(root.mT, linear)
        log_mass = (standard**2).sum(axis=1) / 2 - np.log(np.einsum("aii->ai", factor)).sum(axis=1)
        return cls(curvature, linear, lower, factor, inverse, root, times(root, standard), log_mass)

    def effects(self, x: np.ndarray) -> np.ndarray:
        """At standard nodes, which may have a leading axis."""
        return self.mean + times(self.root, x)

    def quadratic(self, v: np.ndarray) -> np.ndarray:
        return ((self.linear - times(self.curvature, v) / 2) * v).sum(axis=-1)

    def residual_slope(self, v: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """The gradient of r = F - quadratic, from that of F."""
        return slope - self.linear + times(self.curvature, v)

    def gradient(self, mass: np.ndarray, x: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the rule's value, exactly: by the covariance, and by each area's h. `slope` is r's, by node."""
        weighted, standard = mass[..., None] * slope, times(self.root.mT, self.linear)
        d_mean = weighted.sum(axis=0)
        d_standard = times(self.root.mT, d_mean) + standard
        d_root = outer(weighted, x).sum(axis=0) + outer(d_mean, standard) + outer(self.linear, d_standard)
        d_lower = d_root @ self.inverse
        d_factor = -d_lower.mT @ self.root - self.inverse * np.eye(len(self.lower))
        d_lower += 2 * self.curvature @ self.lower @ _through_cholesky(self.factor, self.inverse, d_factor)
        d_covariance = _through_cholesky(self.lower, np.linalg.inv(self.lower), d_lower.sum(axis=0))
        return d_covariance, times(self.root, d_standard) - self.effects((mass[..., None] * x).sum(axis=0))

    def score(
        self, mass: np.ndarray, x: np.ndarray, slope: np.ndarray, hessian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same of the true integral, given the mean of F's Hessian. It is regular at any covariance."""
        weighted, variance = mass[..., None] * slope, self.root @ self.root.mT
        a, keep = weighted.sum(axis=0), np.eye(len(self.lower)) - self.curvature @ variance
        total = self.linear - times(self.curvature, self.mean) + times(keep, a)
        residual = outer(weighted, slope).sum(axis=0) - outer(a, a) + self.curvature + hessian
        found = (outer(total, total) + keep @ (residual @ keep.mT - self.curvature)).sum(axis=0)
        return (found + found.T) / 4, times(variance, a) - times(self.root, (mass[..., None] * x).sum(axis=0))
