"""How the posterior moves when the prior is raised to a power, found by weighting its draws.

This is the power-scaling of Kallioinen, Paananen, Bürkner and Vehtari (2023). Under the power a, a draw's
weight is its prior density to the a - 1, smoothed as in PSIS. ArviZ does the smoothing, and measures the
sensitivity.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from multiproc.errors import FitError
from multiproc.inference.compat import array_statistics
from multiproc.inference.mcmc.importance import smoothed_weights
from multiproc.model.priors.resolved import effect_scales
from multiproc.results.fitted.contents import LOG_PRIOR, Fitted

SENSITIVE = 0.05  # the authors' threshold
PARTS = ("all", "coefficients", "covariance")
_NUDGES = (0.99, 1.01)  # the powers at which `az.psense` measures it


def _covariance_prior(fit: Fitted, covariance: np.ndarray) -> np.ndarray:
    """The log density, less a constant, of the sds and correlation matrices, or of the loadings."""
    spec, variances = fit.spec, np.einsum("sii->si", covariance)
    precision = effect_scales(spec, np.array(fit.about.sizes or 1.0)) ** -2.0
    layout = fit.layout.covariance
    precision[layout.loaded] *= layout.factors  # an effect's variance is the sum of its squared loadings
    found = -variances @ precision / 2
    for group in layout.free_groups:
        determinant = np.linalg.slogdet(covariance[:, group][:, :, group])[1]
        found += (spec.priors.lkj - 1) * (determinant - np.log(variances[:, group]).sum(axis=1))
    return found


def log_prior(fit: Fitted, part: str) -> np.ndarray:
    """The log density of one part of the prior at each draw, less a constant."""
    found = np.zeros(fit.draw_count)
    if part != "coefficients":
        found = _covariance_prior(fit, fit.thinned().covariance)
    if part == "covariance":
        return found
    if LOG_PRIOR not in fit.statistics:
        raise FitError("This fit was saved without the prior density of its draws. Fit the model again.")
    return found + fit.statistics[LOG_PRIOR].ravel()


def _sensitivity(draws: np.ndarray, weaker: np.ndarray, stronger: np.ndarray) -> np.ndarray:
    """Of each column of draws, from their weights under the two nudges. A constant has none."""
    found = np.zeros(draws.shape[1])
    for column in np.flatnonzero(np.ptp(draws, axis=0) > 0):
        one_chain = (each[None] for each in (draws[:, column], weaker, stronger))
        found[column] = array_statistics().power_scale_sense(*one_chain, *_NUDGES)
    return found


def prior_sensitivity(fit: Fitted, part: str, powers: Sequence[float]) -> pd.DataFrame:
    """A row for each quantity and power."""
    draws = fit.drawn.draws
    scaled = (np.array([*_NUDGES, *powers])[:, None] - 1) * log_prior(fit, part)
    weights, pareto_k = smoothed_weights(scaled)
    entries = fit.tables["covariance"].rename(columns={"row": "equation", "column": "term"})
    keys = pd.concat([fit.tables["coefficients"].assign(kind="coefficient"), entries], ignore_index=True)
    table = keys[["kind", "equation", "term", "estimate", "sd"]].assign(
        sensitivity=_sensitivity(draws, *weights[:2])
    )
    means = table["estimate"].to_numpy() + weights[2:] @ draws - draws.mean(axis=0)
    return pd.concat(
        [
            table.assign(
                power=power,
                scaled_estimate=mean,
                shift_in_sd=(mean - table["estimate"]) / table["sd"].where(table["sd"] > 0),
                pareto_k=k,
            )
            for power, mean, k in zip(powers, means, pareto_k[2:], strict=True)
        ],
        ignore_index=True,
    )
