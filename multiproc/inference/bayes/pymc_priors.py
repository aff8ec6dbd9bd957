"""The priors in PyMC, with the quantities that a fit reports. `log_prior.py` has the same prior in NumPy."""

import functools
from typing import Any, NamedTuple

import numpy as np

from multiproc.inference.pymc_ops import pm, pt
from multiproc.inference.vine import Vine
from multiproc.model.design import Design
from multiproc.model.priors.resolved import ResolvedPriors

Starts = dict[str, np.ndarray]  # where samplers start, by the name of a variable


class Parameters(NamedTuple):
    """The model's parameters as PyTensor variables.

    Attributes:
        coefficients: In the order of the design's reported terms.
        covariance: The effects' covariance matrix.
        factor: A matrix whose product with its transpose is that covariance; None if there are no effects.
    """

    coefficients: Any
    covariance: Any
    factor: Any


def _of_family(family: Any, _: Any, *arguments: Any) -> Any:
    return family.dist(*arguments[:-1], size=arguments[-1])


def _first_argument(variable: Any, size: Any, start: Any, *_: Any) -> Any:
    return pt.full_like(variable, start)


def _prior(family: Any, name: str, *arguments: Any, starts: Starts, **options: Any) -> Any:
    """Add one variable to the current model.

    Its start is given as the distribution's support point, because PyMC cannot copy or transform a model that
    has initial values.
    """
    if name not in starts:
        return family(name, *arguments, **options)
    transforms = {
        pm.HalfNormal: pm.distributions.transforms.log,
        pm.Beta: pm.distributions.transforms.logodds,
    }
    return pm.CustomDist(
        name,
        starts[name],
        *arguments,
        dist=functools.partial(_of_family, family),
        support_point=_first_argument,
        default_transform=transforms.get(family),
        class_name=family.__name__,
        **options,
    )


def _correlation_root(vine: Vine, lkj: float, starts: Starts) -> Any:
    """Add the partial correlations, and return a factor of the correlation matrix as `Vine.factor` does."""
    identity = pt.eye(vine.effects)
    if not len(vine.pairs):
        return identity
    shapes = vine.beta_shapes(lkj)
    partial = 2 * _prior(pm.Beta, "vine", shapes, shapes, starts=starts) - 1
    shares = pt.set_subtensor(identity[tuple(vine.pairs.T)], partial)
    return shares * pt.exp(pt.log1p(-((shares - identity) ** 2)) @ vine.earlier / 2)


def _add_covariance(design: Design, priors: ResolvedPriors, vine: Vine, starts: Starts) -> tuple[Any, Any]:
    """Add the priors of the effects' covariance. Returns that matrix, and a factor of it."""
    model = pm.modelcontext(None)
    layout = design.parameter_layout.covariance
    model.add_coord("effect", layout.effects)
    loaded = len(layout.loaded)
    factor = None
    if vine.effects:
        name, dims = ("area_sd", None) if loaded else ("sd", "effect")
        sd = _prior(pm.HalfNormal, name, priors.effect_sd[loaded:], starts=starts, dims=dims)
        root = _correlation_root(vine, priors.lkj, starts)
        correlation = root @ root.T
        factor = sd[:, None] * root
    if factors := layout.factors:
        scale = priors.effect_sd[:loaded, None] / np.sqrt(factors)
        loadings = _prior(pm.Normal, "loadings", 0, scale, starts=starts, shape=(loaded, factors))
        factor = loadings if factor is None else pt.linalg.block_diag(loadings, factor)
        sd = pm.Deterministic("sd", pt.sqrt((factor**2).sum(axis=1)), dims="effect")
        correlation = factor @ factor.T / pt.outer(sd, sd)
    covariance = correlation * pt.outer(sd, sd)
    for name, dim, matrix, pairs in (
        ("covariance", "entry", covariance, layout.covariances),
        ("correlation", "pair", correlation, layout.correlations),
    ):
        if pairs:
            model.add_coord(dim, layout.names(pairs))
            pm.Deterministic(name, matrix[tuple(np.array(pairs).T)], dims=dim)
    return covariance, factor


def _add_coefficients(design: Design, priors: ResolvedPriors, covariance: Any, starts: Starts) -> Any:
    """Add the coefficients' priors, and return the coefficients."""
    model = pm.modelcontext(None)
    model.add_coord("coefficient", design.parameter_layout.labels())
    # These are data and not constants, so that `pm.set_data` or `pm.do` can replace them.
    mean = pm.Data("prior_mean", priors.mean, dims="coefficient")
    sd = pm.Data("prior_sd", priors.sd, dims="coefficient")
    if priors.widening is not None:
        widened = sd * pt.sqrt(priors.widening.squared_factors(covariance))
        sd = pt.where(pt.eq(sd, priors.sd), widened, sd)  # an sd that the user puts in stands as it is
    centred = _prior(pm.Normal, "centred", mean, sd, starts=starts, dims="coefficient")
    coefficients = priors.uncentring() @ centred
    by_equation = []
    order: list[int] = []
    for name in design.spec.equations:
        own = {term: k for k, (equation, term) in enumerate(design.reported) if equation == name}
        model.add_coord(f"{name}_term", list(own))
        beta = pm.Deterministic(f"beta_{name}", coefficients[np.array([*own.values()])], dims=f"{name}_term")
        by_equation.append(beta)
        order += own.values()
    # The likelihood reads the reported variables, so it follows a user who replaces one of them.
    return pt.concatenate(by_equation)[np.argsort(order)]


def add_priors(design: Design, priors: ResolvedPriors, vine: Vine, starts: Starts) -> Parameters:
    """Add every prior to the current model. `vine` holds the effects that have no loadings."""
    covariance, factor = pt.zeros((0, 0)), None
    if design.spec.effects():
        covariance, factor = _add_covariance(design, priors, vine, starts)
    return Parameters(_add_coefficients(design, priors, covariance, starts), covariance, factor)
