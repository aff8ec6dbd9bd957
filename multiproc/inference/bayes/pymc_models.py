"""The two PyMC models: the effects integrated out, and the textbook one that samples them."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from multiproc.inference.maps import Reduction
from multiproc.inference.parameter_map import Free, ParameterMap
from multiproc.inference.posterior import Posterior
from multiproc.inference.pymc_ops import LogTerms, observed, pm, pt
from multiproc.inference.quadrature.likelihood import Likelihood
from multiproc.inference.vine import Vine
from multiproc.model.design import Design
from multiproc.model.hazards import log_likelihood
from multiproc.model.parameters import covariance_keys
from multiproc.model.priors import ResolvedPriors
from multiproc.model.structure import Structure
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
    model.add_coord("coefficient", [f"{equation}: {term}" for equation, term in design.reported])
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
    for name in design.spec.equations:
        own = {term: k for k, (equation, term) in enumerate(design.reported) if equation == name}
        model.add_coord(f"{name}_term", list(own))
        pm.Deterministic(f"beta_{name}", coefficients[np.array(list(own.values()))], dims=f"{name}_term")
    if not effects:
        return coefficients, pt.zeros(0), pt.zeros(0), None
    model.add_coord("effect", effects)
    loaded, partial = len(effects) - vine.effects, pt.zeros(0)
    root = correlation = pt.eye(vine.effects)
    if vine.effects:
        name, dims = ("area_sd", None) if loaded else ("sd", "effect")
        sd = _prior(pm.HalfNormal, name, priors.effect_sd[loaded:], start=start and start.sd, dims=dims)
    if len(vine.pairs):
        shapes = vine.beta_shapes(priors.lkj)
        partial = 2 * _prior(pm.Beta, "vine", shapes, shapes, start=start and (start.partial + 1) / 2) - 1
        root, correlation = _correlation(vine, partial)
    factor = sd[:, None] * root if vine.effects else None
    if factors := design.spec.factors:
        loadings = pm.Normal(
            "loadings", 0, priors.effect_sd[:loaded, None] / np.sqrt(factors), shape=(loaded, factors)
        )
        factor = loadings if factor is None else pt.linalg.block_diag(loadings, factor)
        sd = pm.Deterministic("sd", pt.sqrt((factor**2).sum(axis=1)), dims="effect")
        correlation = factor @ factor.T / pt.outer(sd, sd)
    for kind, dim, matrix in (
        ("covariance", "entry", correlation * pt.outer(sd, sd)),
        ("correlation", "pair", correlation),
    ):
        places = [(i, j) for i, j, each in covariance_keys(design.spec) if each == kind]
        if places:
            model.add_coord(dim, [f"{effects[i]}, {effects[j]}" for i, j in places])
            pm.Deterministic(kind, matrix[tuple(np.array(places).T)], dims=dim)
    return coefficients, sd, partial, factor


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
        coefficients, sd, partial, _ = _priors(
            design, posterior.unknowns.model_priors, parameters.vine, start
        )
        assert isinstance(posterior.rule.likelihood, Likelihood)
        plain = replace(posterior.rule.likelihood, weights=None)  # here they are the observed values
        terms = LogTerms(functools.partial(_terms, plain, parameters), subjects)
        observed("events", terms(pt.concatenate(Free(coefficients, sd, partial))), design.counts, "subject")
    return model


def _effects(design: Design, factor: Any) -> Any:
    """By subject: her own, and her area's."""
    spec, model = design.spec, pm.modelcontext(None)
    theirs = sum(term.level != spec.id for term in spec.random_terms())
    own, standard = spec.factors or len(spec.effects()) - theirs, []
    model.add_coord("subject", design.subjects)
    if own:
        dims = ("subject", "effect") if own == len(spec.effects()) else None
        standard.append(pm.Normal("standardised", shape=(len(design.subjects), own), dims=dims))
    if theirs:
        standard.append(pm.Normal("standardised_areas", shape=(len(design.areas), theirs))[design.area])
    return pt.concatenate(standard, axis=1) @ factor.T


def _reduced(reduction: Reduction, coefficients: Any, effects: Any) -> tuple[Any, Any]:
    links, identity = len(reduction.links), pt.eye(reduction.equations)
    inverse = pt.linalg.inv(pt.inc_subtensor(identity[tuple(reduction.links.T)], -coefficients[-links:]))
    rows, columns = reduction.coefficient_equations
    coefficients = (reduction.carrying * inverse[rows][:, columns]) @ coefficients[:-links]
    rows, columns = reduction.effect_equations
    return coefficients, None if effects is None else effects @ (
        reduction.matching * inverse[rows][:, columns]
    ).T


def sampled_model(design: Design, priors: ResolvedPriors, structure: Structure | None = None) -> Any:
    """Dense design matrices and non-centred effects. Like the kernel, it omits the binomial coefficients.

    Loadings are left free to rotate, so judge the chains by the covariance.
    """
    groups = design.spec.correlated_groups()
    loaded = len(groups.pop(0)) if design.spec.factors else 0
    with pm.Model(model=None) as model:
        coefficients, _, _, factor = _priors(
            design, priors, Vine([[k - loaded for k in each] for each in groups])
        )
        effects = None if factor is None else _effects(design, factor)
        if structure:
            coefficients, effects = _reduced(Reduction.of(design, structure), coefficients, effects)
            design = structure.reduced
        terms = design.spec.random_terms()
        for block in design.blocks:
            eta = [
                linear_predictor(
                    pt.dot(e.matrix[e.row], coefficients[e.coefficients]),
                    terms,
                    e.name,
                    effects,
                    block.subject,
                    design.slopes(e.name),
                )
                for e in block.equations
            ]
            logp = log_likelihood(eta, [e.events for e in block.equations], block.exposure, block.link, pt)
            observed(f"events_{block.equations[0].name}", logp, design.counts[block.subject])
    return model
