"""Where a subject's nodes go: the normal that her prior and her stored quadratic make together.

Every symbol here has a lane for each of LANES subjects.
"""

from typing import Any, NamedTuple

import numpy as np

from multiproc.inference.quadrature.kernel.elementary import inverse_root, log

JITTER = 1e-10  # each variance is raised by this share, so that a singular covariance has a factor
LEAST_VARIANCE = 1e-30


class Normal(NamedTuple):
    mean: np.ndarray
    root: np.ndarray  # A: the nodes are the mean plus A x
    log_mass: Any  # the log of the integral of the prior times exp(quadratic)


def _cholesky(matrix: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """The lower factor, from the lower triangle; and the inverses of its diagonal."""
    lower, inverses = np.zeros(matrix.shape, object), []
    for j in range(len(matrix)):
        column = matrix[j:, j] - lower[j:, :j] @ lower[j, :j] if j else matrix[:, 0]
        inverses.append(inverse_root(column[0]))
        lower[j:, j] = column * inverses[j]
    return lower, inverses


def place(covariance: np.ndarray, curvature: np.ndarray, linear: np.ndarray) -> Normal:
    """For the prior N(0, LL') and the quadratic h'u - u'Wu/2.

    With CC' = I + L'WL, the root is A = L inv(C'), the mean is AA'h, and the log mass is
    |A'h|²/2 - log det C. Nothing here inverts the covariance.
    """
    n = len(linear)
    if not n:
        return Normal(linear, covariance, 0.0)
    jittered = covariance + np.diag(np.diag(covariance) * JITTER + LEAST_VARIANCE)
    lower, _ = _cholesky(jittered)
    factor, inverses = _cholesky(np.eye(n) + lower.T @ (curvature @ lower))
    root = np.zeros((n, n), object)
    for j in range(n):
        root[:, j] = (lower[:, j] - root[:, :j] @ factor[j, :j] if j else lower[:, 0]) * inverses[j]
    standard = linear @ root
    return Normal(root @ standard, root, 0.5 * (standard @ standard) + log(np.prod(np.array(inverses))))
