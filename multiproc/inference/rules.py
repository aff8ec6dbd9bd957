"""A ladder of rules for integrating against a standard normal.

Up to three dimensions the rules are products of Gauss-Hermite's. In more, those grow too fast, so the low
levels put nodes on spheres and the high ones use Sobol points. Each subject gets her own rotation or
shift of the rule, so that the errors of many subjects largely cancel. These are fixed: they do not
depend on the seed of a fit.

Maximum likelihood often ends on a singular covariance matrix, where the last axes carry next to no variance.
A rule's error then has a kink that misleads the optimiser, unless the rule is even in those axes. So it uses
`symmetric` Sobol rules, which hold the mirror images in the last two axes and are rotated only in the others.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri, roots_genlaguerre, roots_hermitenorm

from multiproc.inference.kernel.simd import LANES, by_batch

FINEST = 6
_POINTS_PER_AXIS = {  # by dimension and level; 0 where spheres are used instead
    1: (7, 11, 17, 27, 43, 71, 121),
    2: (0, 7, 10, 15, 23, 35, 55),
    3: (0, 5, 7, 10, 15, 22, 32),
}
_FRAMES_PER_SPHERE = ((2, 2, 1), (4, 5, 2, 1))
_SOBOL = {2: (256, 1.2), 3: (1024, 1.3), 4: (4096, 1.4), 5: (16384, 1.5), 6: (65536, 1.6)}  # nodes, spread
_MOST_STORED_NODES = 2**14
_NEGLIGIBLE = 1e-30

Rule = tuple[np.ndarray, np.ndarray]  # nodes (variants, nodes, n) and weights (variants, nodes)


def _rotations(n: int, count: int, rng: np.random.Generator, fixed: int = 0) -> np.ndarray:
    """Random rotations that leave the last `fixed` axes in place, but for their signs."""
    normals = rng.standard_normal((count, n, n))
    normals[:, n - fixed :, : n - fixed] = normals[:, : n - fixed, n - fixed :] = 0
    normals[:, n - fixed :, n - fixed :] *= np.eye(fixed)
    q, r = np.linalg.qr(normals)
    return q * np.sign(np.einsum("cii->ci", r))[:, None, :]


@lru_cache
def _product(n: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    x, w = roots_hermitenorm(points)
    index = np.indices((points,) * n).reshape(n, -1).T
    weights = (w / w.sum())[index].prod(axis=1)
    return x[index][weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]


def _spheres(n: int, frames: tuple[int, ...], count: int, rng: np.random.Generator) -> Rule:
    """Gauss-Laguerre in the radius; on each sphere, both ends of the axes of random frames."""
    half_squares, masses = roots_genlaguerre(len(frames), n / 2 - 1)
    radii, shares = (
        np.repeat(np.sqrt(2 * half_squares), frames),
        np.repeat(masses / masses.sum() / frames, frames),
    )
    half = np.concatenate([radius * _rotations(n, count, rng) for radius in radii], axis=1)
    return np.concatenate([half, -half], axis=1), np.tile(np.repeat(shares / (2 * n), n), (count, 2))


def _sobol(n: int, nodes: int, spread: float, count: int, rng: np.random.Generator) -> Rule:
    """Mirrored Sobol points from a wider normal, reweighted, and rescaled to have unit covariance."""
    from scipy.stats import qmc

    spread = 1 + (spread - 1) * min(1, 5 / n)  # in many dimensions a wide spread wastes most nodes
    digits = (qmc.Sobol(n, bits=30, rng=rng).random(nodes // 2) * 2**30).astype(np.int64)
    half = spread * ndtri(((digits ^ rng.integers(2**30, size=(count, 1, n))) + 0.5) / 2**30)
    weights = np.exp((half**2).sum(axis=-1) * (1 / spread**2 - 1) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh((half * weights[..., None]).swapaxes(1, 2) @ half)
    half = half @ (vectors / np.sqrt(values)[:, None, :] @ vectors.swapaxes(1, 2))
    return np.concatenate([half, -half], axis=1), np.tile(weights / 2, 2)


def _points_per_axis(n: int, level: int) -> int:
    return _POINTS_PER_AXIS[n][level] if n in _POINTS_PER_AXIS else 0


def node_count(n: int, level: int, symmetric: bool = False) -> int:
    if n == 0:
        return 1
    if points := _points_per_axis(n, level):
        return len(_product(n, points)[1])
    return _SOBOL[level][0] * (1 + symmetric) if level in _SOBOL else 2 * n * sum(_FRAMES_PER_SPHERE[level])


@lru_cache(maxsize=32)
def rule_bank(n: int, level: int, batches: int, symmetric: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Variants of a rule as the kernel takes them, (variants, n + 1, nodes, lanes), and rotations.

    The last row is the log weight, divided by the normal's density. Where there are too many nodes to
    store each subject's own, the kernel turns shared ones by her rotation: (batches, n, n, lanes).
    """
    symmetric = symmetric and n > 3 and level in _SOBOL
    stored = batches * LANES * node_count(n, level, symmetric) <= _MOST_STORED_NODES and n > 1
    count, rng = LANES * (batches if stored else 1), np.random.default_rng([n, level])
    if n == 0:
        nodes, weights = np.zeros((LANES, 1, 0)), np.ones((LANES, 1))
    elif points := _points_per_axis(n, level):
        grid, masses = _product(n, points)
        nodes, weights = grid @ _rotations(n, count, rng), np.tile(masses, (count, 1))
    elif symmetric:
        nodes, weights = _sobol(n, _SOBOL[level][0] // 2, _SOBOL[level][1], count, rng)
        mirrors = [np.append(np.ones(n - 2), signs) for signs in ((1, 1), (1, -1), (-1, 1), (-1, -1))]
        nodes, weights = np.concatenate([nodes * each for each in mirrors], axis=1), np.tile(weights / 4, 4)
    elif level in _SOBOL:
        nodes, weights = _sobol(n, *_SOBOL[level], count, rng)
    else:
        nodes, weights = _spheres(n, _FRAMES_PER_SPHERE[level], count, rng)
    table = np.concatenate([nodes, (np.log(weights) + (nodes**2).sum(axis=-1) / 2)[..., None]], axis=-1)
    turns = np.zeros((0, n, n)) if stored or n < 2 else _rotations(n, batches * LANES, rng, 2 * symmetric)
    return by_batch(table.swapaxes(1, 2)), by_batch(turns)
