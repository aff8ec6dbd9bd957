"""The two PyMC models: the effects integrated out, and the textbook one that samples them."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from multiproc.inference.parameter_map import Free, ParameterMap
from multiproc.inference.posterior import Posterior
from multiproc.inference.pymc_ops import LogTerms, observed, pm, pt
from multiproc.inference.quadrature.likelihood import Likelihood
from multiproc.inference.vine import Vine
from multiproc.model.design import Design
from multiproc.model.hazards import log_likelihood
from multiproc.model.parameters import covariance_keys
from multiproc.model.priors import ResolvedPriors
from multiproc.model.terms import linear_predictor


def _correlation(vine: Vine, partial: Any) -> tuple[Any, Any]:
    """A factor of the correlation matrix, and the matrix, in PyTensor's own operations."""
    square = pt.set_subtensor(pt.eye(vine.effects)[tuple(vine.pairs.T)], partial)
    root = square * pt.exp(pt.log1p(-((square - pt.eye(vine.effects)) ** 2)) @ vine.earlier / 2)
    return root, root @ root.T


def _prior(family: Any, name: str, *arguments: Any, start: np.ndarray | None, **options: Any) -> Any:
    """A start is given as the distribution's support point. PyMC cannot copy or transform a model that has
    initial values."""
    if start is None:
        return family(name, *arguments, **options)
    return pm.CustomDist(
        name,
        start,
        *arguments,
        dist=functools.partial(_of_family, family),
        support_point=_first_argument,
        default_transform={
            pm.HalfNormal: pm.distributions.transforms.log,
            pm.Beta: pm.distributions.transforms.logodds,
        }.get(family),
        class_name=family.__name__,
        **options,
    )


def _of_family(family: Any, _: Any, *arguments: Any) -> Any:
    return family.dist(*arguments[:-1], size=arguments[-1])


def _first_argument(variable: Any, size: Any, start: Any, *_: Any) -> Any:
    return pt.full_like(variable, start)


def _priors(
    design: Design, priors: ResolvedPriors, vine: Vine, start: Free | None = None
) -> tuple[Any, Any, Any, Any]:
    """Add the priors to the current model. Returns the coefficients, sds, partial correlations and a
    factor."""
    model, effects = pm.modelcontext(None), design.spec.effects()
    model.add_coord("coefficient", [f"{equation}: {term}" for equation, term in design.terms])
    # As data rather than constants, so that `pm.set_data` or `pm.do` can replace them.
    mean, spread = (
        pm.Data(f"prior_{name}", getattr(priors, name), dims="coefficient") for name in ("mean", "sd")
    )
    coefficients = priors.uncentring() @ _prior(
        pm.Normal,
        "centred",
        mean,
        spread,
        start=start and priors.centring @ start.coefficients,
        dims="coefficient",
    )
    for equation in design.equations:
        model.add_coord(f"{equation.name}_term", equation.basis.columns)
        pm.Deterministic(
            f"beta_{equation.name}", coefficients[equation.coefficients], dims=f"{equation.name}_term"
        )
    if not effects:
        return coefficients, pt.zeros(0), pt.zeros(0), None
    model.add_coord("effect", effects)
    sd = _prior(pm.HalfNormal, "sd", priors.effect_sd, start=start and start.sd, dims="effect")
    partial, root, correlation = pt.zeros(0), pt.eye(len(effects)), pt.eye(len(effects))
    if len(vine.pairs):
        shapes = vine.beta_shapes(priors.lkj)
        partial = 2 * _prior(pm.Beta, "vine", shapes, shapes, start=start and (start.partial + 1) / 2) - 1
        root, correlation = _correlation(vine, partial)
    for kind, dim, matrix in (
        ("covariance", "entry", correlation * pt.outer(sd, sd)),
        ("correlation", "pair", correlation),
    ):
        places = [(i, j) for i, j, each in covariance_keys(design.spec) if each == kind]
        if places:
            model.add_coord(dim, [f"{effects[i]}, {effects[j]}" for i, j in places])
            pm.Deterministic(kind, matrix[tuple(np.array(places).T)], dims=dim)
    return coefficients, sd, partial, sd[:, None] * root


def _terms(
    likelihood: Likelihood, parameters: ParameterMap, values: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    at, pull_back = parameters.forward(parameters.split(values))
    weighted = likelihood if weights is None else replace(likelihood, weights=weights)
    terms, gradient = weighted.terms_and_gradient(at.point())
    return terms, pull_back(at.gradient(gradient)).joined()


def integrated_model(design: Design, posterior: Posterior) -> Any:
    """Samplers start it at the origin of the posterior's frame."""
    parameters, subjects = posterior.frame.map, len(design.subjects)
    start = parameters.inverse(posterior.origin().point())
    with pm.Model(model=None, coords={"subject": design.subjects}) as model:
        coefficients, sd, partial, _ = _priors(design, posterior.priors, parameters.vine, start)
        plain = replace(posterior.rule.likelihood, weights=None)  # here they are the observed values
        terms = LogTerms(functools.partial(_terms, plain, parameters), subjects)
        observed("events", terms(pt.concatenate(Free(coefficients, sd, partial))), design.counts, "subject")
    return model


def sampled_model(design: Design, priors: ResolvedPriors) -> Any:
    """Dense design matrices and non-centred effects. Like the kernel, it omits the binomial coefficients."""
    with pm.Model(model=None) as model:
        coefficients, _, _, factor = _priors(design, priors, Vine(design.spec.correlated_groups()))
        terms, effects = design.spec.random_terms(), None
        if terms:
            model.add_coord("subject", design.subjects)
            effects = pm.Normal("standardised", dims=("subject", "effect")) @ factor.T
        for block in design.blocks:
            eta = [
                linear_predictor(
                    pt.dot(e.matrix[e.row], coefficients[e.coefficients]),
                    terms,
                    e.name,
                    effects,
                    block.subject,
                )
                for e in block.equations
            ]
            logp = log_likelihood(eta, [e.events for e in block.equations], block.exposure, block.link, pt)
            observed(f"events_{block.equations[0].name}", logp, design.counts[block.subject])
    return model
