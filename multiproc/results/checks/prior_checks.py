"""What the priors imply by themselves, and how far the data moved them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from multiproc.inference.parameter_map import square
from multiproc.inference.vine import Vine
from multiproc.model.design import Design
from multiproc.model.parameter_layout import CovarianceLayout
from multiproc.model.priors.resolved import effect_scales, resolve_priors
from multiproc.model.specification.spec import ModelSpec
from multiproc.model.specification.terms import linear_predictor
from multiproc.results.fitted.contents import Fitted

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
BARELY_LEARNED = 0.8  # a posterior sd above this share of the prior's
_DRAWS = 4000
_LARGEST_PARTIAL = 1 - 1e-12


def prior_covariances(
    spec: ModelSpec, count: int, rng: np.random.Generator, sizes: Sequence[float] = ()
) -> np.ndarray:
    """`sizes` are those of what the random terms multiply, if any is not 1."""
    return square(_prior_factors(spec, count, rng, np.array(sizes or 1.0)))


def _prior_factors(spec: ModelSpec, count: int, rng: np.random.Generator, sizes: np.ndarray) -> np.ndarray:
    vine, scales = Vine(spec.correlated_groups()), effect_scales(spec, sizes)
    sd = np.abs(rng.normal(0, scales, (count, len(scales))))
    shapes = vine.beta_shapes(spec.priors.lkj)
    partial = (2 * rng.beta(shapes, shapes, (count, len(shapes))) - 1).clip(
        -_LARGEST_PARTIAL, _LARGEST_PARTIAL
    )
    found = vine.factor(sd, partial)[0]
    layout = CovarianceLayout.of(spec)
    if layout.factors:
        shape = (count, len(layout.loaded), layout.factors)
        found[:, layout.loaded] = 0.0
        found[:, layout.loaded, : layout.factors] = rng.normal(
            0, scales[layout.loaded, None] / np.sqrt(layout.factors), shape
        )
    return found


def prior_hazards(design: Design) -> pd.DataFrame:
    """Quantiles of the hazard of a random period at risk, under the priors alone, beside the observed
    rate."""
    rng, priors = np.random.default_rng(0), resolve_priors(design)
    factors = _prior_factors(design.spec, _DRAWS, rng, design.sizes)
    coefficients = priors.drawn_coefficients(square(factors), rng)
    effects, terms = (
        np.einsum("sij,sj->si", factors, rng.standard_normal(factors.shape[:2])),
        design.spec.random_terms(),
    )
    rows = {}
    for block in design.blocks:
        chosen = rng.choice(len(block.exposure), _DRAWS, p=block.exposure / block.exposure.sum())
        eta = [
            linear_predictor(
                (e.matrix[e.row[chosen]] * coefficients[:, e.coefficients]).sum(axis=1),
                terms,
                e.name,
                effects,
                covariates=design.slopes(e.name, chosen),
            )
            for e in block.equations
        ]
        for equation, hazards in zip(block.equations, block.family.chances(np.array(eta)), strict=True):
            rows[equation.name] = (
                equation.events.sum() / block.exposure.sum(),
                *np.quantile(hazards, QUANTILES),
            )
    columns = ["equation", "observed", *(f"{each:.0%}" for each in QUANTILES)]
    return pd.DataFrame([(name, *rows[name]) for name in design.spec.equations], columns=columns)


def covariance_draws(fit: Fitted) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The keys of the sds and correlations, with their prior and posterior draws in columns."""
    keys = fit.layout.covariance.keys()
    variance = (keys["row"] == keys["column"]).to_numpy()
    kept = variance | (keys["kind"] == "correlation").to_numpy()
    draws = []
    for matrices in (
        prior_covariances(fit.spec, _DRAWS, np.random.default_rng(0), fit.about.sizes),
        fit.thinned(_DRAWS).covariance,
    ):
        entries = fit.layout.covariance.pack(matrices)
        draws.append(np.where(variance, np.sqrt(np.abs(entries)), entries)[:, kept])
    return (
        keys.assign(kind=keys["kind"].mask(variance, "sd"))[kept].reset_index(drop=True),
        draws[0],
        draws[1],
    )


def prior_against_posterior(fit: Fitted) -> pd.DataFrame:
    keys, prior, posterior = covariance_draws(fit)
    table = keys.assign(prior_sd=prior.std(axis=0), posterior_sd=posterior.std(axis=0))
    return table.assign(informed=table["posterior_sd"] < BARELY_LEARNED * table["prior_sd"])
