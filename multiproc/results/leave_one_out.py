"""How well a fit predicts each subject when she is left out: PSIS-LOO on the integrated likelihood."""

import hashlib

import numpy as np
import pandas as pd

from multiproc.inference.estimate import Problem
from multiproc.inference.mcmc.importance import smoothed_weights
from multiproc.inference.quadrature.evaluation import Point
from multiproc.machine import in_parallel
from multiproc.results.fitted import Fitted

_DRAWS = 1000
_CHUNK = 500  # subjects that are smoothed at a time
_CORRECTING = 3  # each subject's term is corrected by the rule this many levels finer


def _terms(log_likelihood: np.ndarray, efficiency: float) -> pd.DataFrame:
    """From an array by subject and draw."""
    weights, pareto_k = smoothed_weights(-log_likelihood, efficiency)
    highest = log_likelihood.max(axis=1)
    relative = np.exp(log_likelihood - highest[:, None])
    left_out, fitted = np.log((weights * relative).sum(axis=1)), np.log(relative.mean(axis=1))
    return pd.DataFrame({"elpd": highest + left_out, "p": fitted - left_out, "pareto_k": pareto_k})


def by_subject(fit: Fitted, problem: Problem) -> pd.DataFrame:
    """`elpd`, `p` and `pareto_k` for each subject, in the order of the sorted ids."""
    cheap, centre = problem.likelihood, problem.likelihood.centre.at
    points, base = list(map(Point, *fit.thinned(_DRAWS))), cheap.by_subject(centre)
    values = np.empty((len(points), len(base)), np.float32)  # less those at the centre, so they are small
    in_parallel(
        lambda i: np.subtract(cheap.by_subject(points[i]), base, out=values[i]).size, range(len(points))
    )
    efficiency = min(1.0, float(fit.tables["coefficients"]["ess"].mean()) / len(points))
    chunks = (values[:, start : start + _CHUNK] for start in range(0, len(base), _CHUNK))
    table = pd.concat(
        in_parallel(lambda each: _terms(each.T.astype(float, order="C"), efficiency), chunks),
        ignore_index=True,
    )
    return table.assign(elpd=table["elpd"] + cheap.finer(_CORRECTING).by_subject(centre))


def anonymous(table: pd.DataFrame, problem: Problem) -> pd.DataFrame:
    """Shuffled in an order that every fit to these records shares, but that only the records reveal."""
    key = hashlib.sha256(problem.design.fingerprint(salt="order").encode()).digest()
    order = [hashlib.blake2b(str(i).encode(), key=key, digest_size=8).digest() for i in range(len(table))]
    return table.iloc[sorted(range(len(table)), key=order.__getitem__)].reset_index(drop=True)
