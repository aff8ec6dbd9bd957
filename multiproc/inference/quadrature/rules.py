"""A ladder of rules for integrating against a standard normal.

The low levels are sets of nodes that `rule_design` optimised. Above them come products of Gauss-Hermite's
rule in up to three dimensions, and Sobol points in more. Each subject gets her own rotation of the rule, so
that the errors of many subjects largely cancel. None of this depends on the seed of a fit.
"""

from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from scipy.special import gammaincinv, ndtri, roots_hermitenorm

FINEST = 8
DESIGNED = {  # by dimension, the nodes at the first levels
    2: (8, 16, 24, 48, 96),
    3: (16, 24, 48, 96, 192, 384),
    4: (16, 32, 64, 128, 256, 512),
    5: (16, 32, 64, 128, 256, 512),
    **dict.fromkeys((6, 7, 8), (24, 48, 96, 192, 384, 768)),
}
DESIGNS = Path(__file__).with_name("designed_rules.npz")
_POINTS_PER_AXIS = {
    1: (8, 16, 24, 32, 48, 90, 180, 400, 1000),
    2: (18, 28, 45, 80),
    3: (14, 22, 34),
}  # the last levels
_SOBOL_NODES = (64, 128, 256, 512, 1024, 2048, 8192, 32768, 131072)
_SOBOL_SPREAD = (1.05, 1.1, 1.15, 1.2, 1.25, 1.3, 1.35, 1.45, 1.55)
_NEGLIGIBLE = 1e-30

Nodes = tuple[np.ndarray, np.ndarray]  # (nodes, n), and their weights


@lru_cache(maxsize=32)
def rotations(n: int, count: int) -> np.ndarray:
    q, r = np.linalg.qr(np.random.default_rng([n, count]).standard_normal((count, n, n)))
    return q * np.sign(np.einsum("cii->ci", r))[:, None, :]


def product(n: int, points: int) -> Nodes:
    x, w = roots_hermitenorm(points)
    index = np.indices((points,) * n).reshape(n, -1).T
    weights = (w / w.sum())[index].prod(axis=1)
    return x[index][weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]


def _mirrored(half: np.ndarray, weights: np.ndarray) -> Nodes:
    """With their opposites, and rescaled: every polynomial up to a cubic is then integrated exactly."""
    weights = weights / weights.sum()
    values, vectors = np.linalg.eigh((half.T * weights) @ half)
    half = half @ (vectors / np.sqrt(values) @ vectors.T)
    return np.vstack([half, -half]), np.tile(weights / 2, 2)


def _sobol(n: int, level: int) -> Nodes:
    """Points from a wider normal, reweighted.

    An error in the radius is the same for every subject, whatever her rotation. So the radii are replaced by
    evenly spaced quantiles.
    """
    from scipy.stats import qmc

    pairs = _SOBOL_NODES[level] // 2
    spread = 1 + (_SOBOL_SPREAD[level] - 1) * min(1, 5 / n)  # in many dimensions a wide one wastes most nodes
    points = ndtri(qmc.Sobol(n, bits=30, rng=np.random.default_rng([n, level])).random(pairs) + 2.0**-31)
    radii = np.linalg.norm(points, axis=1)
    squares = 2 * spread**2 * gammaincinv(n / 2, (radii.argsort().argsort() + 0.5) / pairs)
    return _mirrored(points * (np.sqrt(squares) / radii)[:, None], np.exp(squares * (1 / spread**2 - 1) / 2))


@cache
def rule(n: int, level: int) -> Nodes:
    if n == 0:
        return np.zeros((1, 0)), np.ones(1)
    if level < len(DESIGNED.get(n, ())):
        with np.load(DESIGNS) as stored:
            table = stored[f"{n}_{DESIGNED[n][level]}"].astype(float)
        return _mirrored(table[:, :n], table[:, n])
    return product(n, _POINTS_PER_AXIS[n][level - FINEST - 1]) if n in _POINTS_PER_AXIS else _sobol(n, level)


def node_count(n: int, level: int) -> int:
    sobol = n > max(_POINTS_PER_AXIS) and level >= len(DESIGNED.get(n, ()))  # which take long to make
    return _SOBOL_NODES[level] if sobol else len(rule(n, level)[1])
