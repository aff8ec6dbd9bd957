"""Makes designed_rules.npz: python -m multiproc.inference.quadrature.rule_design

A rule of mirrored pairs is chosen to minimise its worst error over the unit ball of Mehler's kernel, in which
a Hermite polynomial of degree d counts rho^d. That is the variance of the error for a random smooth function.
Errors in the radius count extra, since the subjects' rotations do not cancel them. In five dimensions, 512
such nodes are more accurate than 2,048 Sobol points.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import eval_genlaguerre, gammaln, softmax

from multiproc.inference.quadrature.rules import DESIGNED, DESIGNS

_RADIAL_WEIGHT, _RADIAL_DECAY = 30.0, 0.7
_TAPER = 0.15  # weights start as exp(-_TAPER * radius²)


def design(n: int, count: int) -> np.ndarray:
    """One node of each pair, followed by the pair's weight."""
    pairs, orders = count // 2, np.arange(1, 9)[:, None]
    rho = max(0.15, 0.95 - 1.8 / (count ** (1 / n) + 0.6))  # more nodes can follow rougher functions
    a = rho / (1 - rho**2)
    norms = np.exp((gammaln(orders + 1) + gammaln(n / 2) - gammaln(orders + n / 2)) / 2)
    norms *= max(_RADIAL_DECAY, rho) ** orders * np.sqrt(_RADIAL_WEIGHT)

    def unpack(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = values[: pairs * n].reshape(pairs, n)
        squares = (x * x).sum(axis=1)
        return x, squares, softmax(values[pairs * n :] - _TAPER * squares)

    def log_error(values: np.ndarray) -> tuple[float, np.ndarray]:
        x, squares, w = unpack(values)
        inner = a * x @ x.T
        envelope = (1 - rho**2) ** (-n / 2) * np.exp(-rho * a / 2 * (squares[:, None] + squares))
        kernel_means = envelope * np.cosh(inner) @ w
        radial = norms * eval_genlaguerre(orders, n / 2 - 1, squares / 2)
        d_radial = -norms * eval_genlaguerre(orders - 1, n / 2, squares / 2)
        misses = radial @ w
        error = w @ kernel_means - 1 + misses @ misses
        d_w = 2 * (kernel_means + misses @ radial)
        d_logit = w * (d_w - w @ d_w)
        outwards = w * (misses @ d_radial - rho * a * kernel_means) - _TAPER * d_logit
        d_x = 2 * (a * w[:, None] * ((envelope * np.sinh(inner) * w) @ x) + outwards[:, None] * x)
        return np.log(error), np.append(d_x, d_logit) / error

    start = np.append(1.1 * np.random.default_rng([n, count]).standard_normal(pairs * n), np.zeros(pairs))
    x, _, weights = unpack(
        minimize(log_error, start, jac=True, method="L-BFGS-B", options={"maxiter": 2000}).x
    )
    return np.column_stack([x, weights]).astype(np.float32)


if __name__ == "__main__":
    tables: Any = {f"{n}_{count}": design(n, count) for n, counts in DESIGNED.items() for count in counts}
    np.savez(DESIGNS, **tables)
