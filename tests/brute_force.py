"""The integrated likelihood the slow, plain way, sharing no code with the kernel."""

import numpy as np
from scipy.special import logsumexp, roots_hermitenorm
from scipy.stats import norm, qmc


def normal_grid(n, points):
    """Gauss-Hermite's product rule for the prior itself, not centred on anyone."""
    x, w = roots_hermitenorm(points)
    index = np.indices((points,) * n).reshape(n, -1).T
    log_weights = np.log(w / w.sum())[index].sum(axis=1)
    return x[index][log_weights > -28], log_weights[log_weights > -28]


def even_grid(n, points, reach=7.0):
    """The trapezoidal rule, for likelihoods too sharp for the other."""
    x = np.linspace(-reach, reach, points)
    z = x[np.indices((points,) * n).reshape(n, -1).T]
    z = z[(z**2).sum(axis=1) <= reach**2]
    log_weights = -(z**2).sum(axis=1) / 2
    return z, log_weights - logsumexp(log_weights)


def sobol_grid(n, points):
    """Quasi-random draws from the prior, for many dimensions."""
    return norm.ppf(qmc.Sobol(n, rng=0).random(points)), np.full(points, -np.log(points))


def by_subject(design, coefficients, covariance, grid, subjects=None):
    z, log_weights = grid
    values, vectors = np.linalg.eigh(covariance)
    # The last is "no effect".
    u = np.column_stack([z @ (vectors * np.sqrt(values.clip(0))).T, np.zeros(len(z))])
    result, place = [], {name: k for k, name in enumerate(design.spec.effects())}
    for subject in range(len(design.subjects)) if subjects is None else subjects:
        total = log_weights.copy()
        for block in design.blocks:
            own = block.subject == subject
            eta = np.array(
                [
                    (e.matrix[e.row[own]] @ coefficients[e.coefficients])[:, None]
                    + u[:, place.get(e.name, -1)]
                    for e in block.equations
                ]
            )
            events = np.array([e.events[own] for e in block.equations])
            if block.family.link == "logit":
                log_none = -np.logaddexp(0, np.logaddexp.reduce(eta))
                log_each = eta + log_none
            else:
                log_none = -np.exp(eta).sum(axis=0)
                log_each = eta - np.log(-log_none) + np.log(-np.expm1(log_none))
            total += (
                np.einsum("kr,krj->j", events, log_each)
                + (block.exposure[own] - events.sum(axis=0)) @ log_none
            )
        result.append(logsumexp(total))
    return np.array(result)
