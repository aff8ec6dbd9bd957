"""Logistic fits, pooling and margins done plainly. Nothing here comes from the package."""

import numpy as np
import pandas as pd
from scipy.special import expit


def logits(records, matrices, design):
    """Independent binomial logits by event: all their coefficients, and the covariance of those.

    Under a design it is the sandwich, with the scores summed by cluster and centred within strata.
    """
    w, n = records["w"].to_numpy() if design else 1.0, records["n"].to_numpy()
    found, breads, scores = [], [], []
    for event, x in matrices.items():
        beta, y = np.zeros(x.shape[1]), records[event].to_numpy()
        for _ in range(25):
            p = expit(x @ beta)
            bread = np.linalg.inv(x.T * (w * n * p * (1 - p)) @ x)
            score = x * (w * (y - n * p))[:, None]
            beta += bread @ score.sum(axis=0)
        found.append(beta), breads.append(bread), scores.append(score)
    bread = np.block([[a if a is b else np.zeros((len(a), len(b))) for b in breads] for a in breads])
    if not design:
        return np.concatenate(found), bread
    totals = (
        pd.DataFrame(np.hstack(scores)).groupby([records[c].to_numpy() for c in ("stratum", "psu")]).sum()
    )
    meat = sum(len(each) * np.cov(each.T) for _, each in totals.groupby(level=0))
    return np.concatenate(found), bread @ meat @ bread


def delta(function, at, covariance):
    """A function's values, and their covariance by central differences."""
    steps = 1e-5 * np.eye(len(at))
    jacobian = np.array([function(at + h) - function(at - h) for h in steps]).T / 2e-5
    return function(at), jacobian @ covariance @ jacobian.T


def rubin(each):
    """From each imputation's values and covariance: their mean, and the covariance within and between."""
    values = np.array([value for value, _ in each])
    between = (1 + 1 / len(each)) * np.cov(values.T) if len(each) > 1 else 0
    within = np.mean([covariance for _, covariance in each], axis=0)
    return values.mean(axis=0), within, between + 0 * within


def normal_grid(covariance, points=20):
    """Effects by dimension and node, and the nodes' weights."""
    x, w = np.polynomial.hermite_e.hermegauss(points)
    index = np.indices((points,) * len(covariance)).reshape(len(covariance), -1)
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0)) @ x[index], (w / w.sum())[index].prod(axis=0)
