"""Informative, clustered samples from one synthetic population: do the intervals cover its true values?"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit
from scripted import estimates, run, true_values

import multiproc as mp

STRATA, CLUSTERS, WOMEN = 20, 60, 150  # the clusters in each stratum, and the women in each of those
DRAWN = 3  # clusters from each stratum, with replacement
YEARS = 8
BETA = {"separation": (-4.2, 0.5, -0.3, -0.05), "conception": (-3.8, -0.3, 0.2, 0.04)}
COVARIANCE = np.array([[0.8, 0.3], [0.3, 0.5]])
TRUTH = true_values(
    {name: dict(zip(("Intercept", "urban", "x", "t"), values, strict=True)) for name, values in BETA.items()},
    pd.DataFrame(COVARIANCE, list(BETA), list(BETA)),
)
MODEL = mp.Model(
    id="woman", exposure="months", equations={name: mp.Equation(name, "urban + x + t") for name in BETA}
)


@cache
def population() -> tuple[pd.DataFrame, dict[str, np.ndarray], np.ndarray]:
    """The women, their events by year, and each cluster's members.

    Women who are alike live together, so clusters differ in their effects and their covariates.
    """
    rng, size = np.random.default_rng(0), STRATA * CLUSTERS * WOMEN
    women = pd.DataFrame({"urban": rng.integers(2, size=size), "x": rng.normal(size=size).round(1)})
    u, t = rng.multivariate_normal([0, 0], COVARIANCE, size, method="cholesky"), np.arange(1, YEARS + 1)
    events = {
        name: rng.binomial(12, expit((b[0] + women.to_numpy() @ b[1:3] + u[:, k])[:, None] + b[3] * t))
        for k, (name, b) in enumerate(BETA.items())
    }
    likeness = u.sum(axis=1) * (1 + women["urban"]) + women["x"] + rng.normal(0, 4, size)
    clusters = rng.permutation(np.argsort(likeness.to_numpy()).reshape(-1, WOMEN))
    return women, events, clusters.reshape(STRATA, CLUSTERS, WOMEN)


def sample(seed: int) -> pd.DataFrame:
    """Women who separated are drawn more often, the urban ones above all."""
    (women, events, clusters), rng = population(), np.random.default_rng(seed)
    members = clusters[np.arange(STRATA)[:, None], rng.integers(CLUSTERS, size=(STRATA, DRAWN))]
    separated = events["separation"][members].any(axis=-1)
    chance = 0.08 * (1 + separated * (1 + women["urban"].to_numpy()[members]))
    stratum, cluster, _ = taken = np.nonzero(rng.random(members.shape) < chance)
    drawn = women.iloc[members[taken]].assign(
        woman=np.arange(len(stratum)), stratum=stratum, cluster=cluster, weight=1 / chance[taken]
    )
    records = drawn.iloc[np.repeat(np.arange(len(drawn)), YEARS)].reset_index(drop=True)
    counts = {name: each[members[taken]].ravel() for name, each in events.items()}
    return records.assign(months=12, t=np.tile(np.arange(1, YEARS + 1), len(drawn)), **counts)


def replication(kind: str, method: str, seed: int) -> pd.DataFrame:
    survey = {"weight": "weight", "strata": "stratum", "cluster": "cluster"} if kind == "weighted" else {}
    return estimates(MODEL.fit(sample(seed), method=method, seed=seed, progress=False, **survey), TRUTH)


if __name__ == "__main__":
    run("survey", replication, {("weighted", "ml"): 200, ("weighted", "bayes"): 50, ("unweighted", "ml"): 20})
