"""Synthetic records for the richer models, and their likelihood by brute force.

Nothing here comes from the package. Each model is written out again as its two linear predictors.
"""

import brute_force
import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

import multiproc as mp


def model(a, b, **settings):
    equations = {"a": mp.Equation("a", a), "b": mp.Equation("b", b)}
    return mp.Model(**{"id": "person", "exposure": "n", "equations": equations} | settings)


def covariates(rng, subjects, rows, areas=1):
    person = np.repeat(np.arange(subjects), rows)
    size = len(person)
    columns = {
        "x": rng.normal(size=size).round(1),
        "flag": rng.integers(2, size=size),
        "t": 1 + np.arange(size) % rows,
    }
    return pd.DataFrame(
        {"person": person, "area": person % areas, "n": 6, "z": rng.normal(size=size).round(1), **columns}
    )


def with_events(rng, records, **predictors):
    return records.assign(
        **{name: rng.binomial(records["n"], expit(eta)) for name, eta in predictors.items()}
    )


def effects_at(covariance, points):
    """Nodes for the prior, by node and effect, and their log weights. Directions with no variance get
    none."""
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-12]
    z, log_weights = (
        brute_force.normal_grid(root.shape[1], points) if root.size else (np.zeros((1, 0)), np.zeros(1))
    )
    return z @ root.T, log_weights


def by_subject(records, predictors, covariance, points=24):
    """`predictors` takes columns by record, and effects by node, to each event's log-odds."""
    u, log_weights = effects_at(np.asarray(covariance), points)
    columns = {name: values.to_numpy()[:, None] for name, values in records.items()}
    terms = sum(
        columns[event] * eta - columns["n"] * np.logaddexp(0, eta)
        for event, eta in predictors(columns, u.T).items()
    )
    return logsumexp(pd.DataFrame(terms).groupby(records["person"].to_numpy()).sum() + log_weights, axis=1)


def by_area(records, predictors, own, theirs, points=16):
    """Here `predictors` takes the area's effects too. Also returns each subject's term given the others."""
    v, log_weights = effects_at(np.asarray(theirs), points)
    terms = np.array([by_subject(records, lambda c, u, at=at: predictors(c, u, at), own, points) for at in v])
    area = records.groupby("person")["area"].first().to_numpy()
    joint = np.array([np.bincount(area, each) for each in terms]) + log_weights[:, None]
    whole = logsumexp(joint, axis=0)
    return whole, whole[area] - logsumexp(joint[:, area] - terms, axis=0)
