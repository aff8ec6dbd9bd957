"""How well a fit predicts each subject when she is left out: PSIS-LOO on the integrated likelihood."""

import hashlib

import numpy as np
import pandas as pd

from multiproc.inference.accuracy import CORRECTING
from multiproc.inference.compat import psis_loo
from multiproc.inference.likelihood import Point
from multiproc.inference.problem import Problem, in_parallel
from multiproc.results.record import FitRecord

_DRAWS = 1000
_CHUNK = 5000  # subjects given to ArviZ at a time


def by_subject(fit: FitRecord, problem: Problem) -> pd.DataFrame:
    """`elpd`, `p` and `pareto_k` for each subject, in the order of the sorted ids."""
    cheap, centre = problem.rule.likelihood, problem.point(problem.centre)
    error = problem.at_level(problem.level + CORRECTING).likelihood.by_subject(centre) - cheap.by_subject(
        centre
    )
    points = [Point.of(*draw) for draw in zip(*fit.thinned(_DRAWS), strict=True)]
    values = np.empty((len(points), len(error)))
    in_parallel(lambda i: np.add(cheap.by_subject(points[i]), error, out=values[i]).size, range(len(points)))
    efficiency = min(1.0, float(fit.tables["coefficients"]["ess"].mean()) / len(points))
    parts = []
    for start in range(0, len(error), _CHUNK):
        chunk = values[:, start : start + _CHUNK]
        elpd, pareto_k = psis_loo(chunk, efficiency)
        fitted = chunk.max(axis=0) + np.log(np.exp(chunk - chunk.max(axis=0)).mean(axis=0))
        parts.append(pd.DataFrame({"elpd": elpd, "p": fitted - elpd, "pareto_k": pareto_k}))
    return pd.concat(parts, ignore_index=True)


def anonymous(table: pd.DataFrame, problem: Problem) -> pd.DataFrame:
    """Shuffled in an order that every fit to these records shares, but that only the records reveal."""
    key = hashlib.sha256(problem.design.fingerprint(salt="order").encode()).digest()
    order = [hashlib.blake2b(str(i).encode(), key=key, digest_size=8).digest() for i in range(len(table))]
    return table.iloc[sorted(range(len(table)), key=order.__getitem__)].reset_index(drop=True)
