"""How well a fit predicts each subject when she is left out: PSIS-LOO on the integrated likelihood."""

import hashlib
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core import indexing

from multiproc.inference.inferred import Problem
from multiproc.inference.mcmc.importance import reliable_k, smoothed_weights
from multiproc.machine import in_parallel, require_memory
from multiproc.model.parameter_layout import Point
from multiproc.results.fitted.contents import Fitted
from multiproc.results.fitted.sorted_likelihoods import SortedLikelihoods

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


def _log_likelihoods(problem: Problem, draws: Point) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's at the rule's centre, under a finer rule; and by draw and subject, the difference from
    that, which is small enough for single precision."""
    cheap, centre = problem.likelihood, problem.likelihood.centre.at
    points, base = list(map(Point, *draws)), cheap.by_subject(centre)
    values = np.empty((len(points), len(base)), np.float32)
    in_parallel(
        lambda i: np.subtract(cheap.by_subject(points[i]), base, out=values[i]).size, range(len(points))
    )
    levels = _CORRECTING + 2 * bool(len(problem.design.areas))  # whose first rules are very coarse
    return cheap.finer(levels).by_subject(centre), values


class _OnDemand(xr.backends.BackendArray):
    """An array that is computed when it is first read."""

    def __init__(self, shape: tuple[int, ...], compute: Callable[[], np.ndarray]) -> None:
        self.shape, self.dtype, self._compute = shape, np.dtype(float), cache(compute)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, lambda at: self._compute()[at]
        )


def log_likelihood_group(fit: Fitted, problem: Problem) -> xr.Dataset:
    """For ArviZ: each subject's log-likelihood at every draw. It is large, so it is computed only if read."""
    shape = (*fit.draws.coefficients.shape[:2], len(problem.design.subjects))

    def compute() -> np.ndarray:
        require_memory(12 * math.prod(shape), "The log-likelihood at every draw", "Use `fit.loo()` instead.")
        return np.add(*_log_likelihoods(problem, fit.thinned())).reshape(shape)

    coords = {
        "chain": np.arange(shape[0]),
        "draw": np.arange(shape[1]),
        "subject": problem.design.subjects.to_numpy(),
    }
    values = xr.Variable(tuple(coords), indexing.LazilyIndexedArray(_OnDemand(shape, compute)))
    return xr.Dataset({"events": values}, coords)


def sorted_likelihood_group(likelihoods: SortedLikelihoods) -> xr.Dataset:
    """For `az.loo`, where a fit was loaded without its records.

    These are not the posterior's draws, one for one. They are labelled as a chain of their own, so that
    nothing can pair them with those.
    """
    subjects, draws = likelihoods.rises.shape
    coords = {"chain": [-1], "draw": -1 - np.arange(draws), "subject": np.arange(subjects)}
    lazy = _OnDemand((1, draws, subjects), lambda: likelihoods.values().T[None])
    return xr.Dataset({"events": xr.Variable(tuple(coords), indexing.LazilyIndexedArray(lazy))}, coords)


def _draws_used(fit: Fitted) -> int:
    return min(_DRAWS, fit.draw_count)


def largest_reliable_k(fit: Fitted) -> float:
    """The Pareto k above which one of this fit's LOO terms cannot be trusted."""
    return reliable_k(_draws_used(fit))


def sorted_likelihoods(fit: Fitted, problem: Problem, order: np.ndarray | slice) -> SortedLikelihoods:
    """What LOO needs of each subject. `order` rearranges the subjects from that of their sorted ids."""
    base, differences = _log_likelihoods(problem, fit.thinned(_DRAWS))
    return SortedLikelihoods.of(base[order], np.ascontiguousarray(differences.T[order]))


def loo_terms(fit: Fitted, likelihoods: SortedLikelihoods) -> pd.DataFrame:
    """`elpd`, `p` and `pareto_k` for each subject."""
    efficiency = min(1.0, float(fit.tables["coefficients"]["ess"].mean()) / _draws_used(fit))
    chunks = (slice(start, start + _CHUNK) for start in range(0, len(likelihoods.lowest), _CHUNK))
    return pd.concat([_terms(likelihoods.values(chunk), efficiency) for chunk in chunks], ignore_index=True)


def anonymous_order(problem: Problem) -> np.ndarray:
    """An order of the subjects that every fit to these records shares, but that only the records reveal."""
    key = hashlib.sha256(problem.design.fingerprint(salt="order").encode()).digest()
    subjects = range(len(problem.design.subjects))
    digests = [hashlib.blake2b(str(i).encode(), key=key, digest_size=8).digest() for i in subjects]
    return np.array(sorted(subjects, key=digests.__getitem__))
