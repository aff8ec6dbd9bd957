"""The two PyMC models: the effects integrated out, and the textbook one that samples them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from multiproc.inference.bayes.pymc_priors import add_priors
from multiproc.inference.bayes.pymc_traces import CONDITIONAL, INTEGRATED, STAMP, likelihood_stamp
from multiproc.inference.integrals import Integral, back_through, through
from multiproc.inference.maps import Map, Reduction
from multiproc.inference.parameter_map import Free
from multiproc.inference.posterior import Posterior
from multiproc.inference.pymc_ops import LogTerms, observed, pm, pt
from multiproc.inference.unknowns import Unknowns
from multiproc.inference.vine import Vine
from multiproc.model.design import Design
from multiproc.model.parameter_layout import Point
from multiproc.model.priors.resolved import ResolvedPriors
from multiproc.model.specification.terms import linear_predictor
from multiproc.model.structure import Structure


def free_values(unknowns: Unknowns, free: Free) -> tuple[dict[str, Any], Any]:
    """The values of the PyMC model's variables, by name, at a search's free parameters (PyTensor vectors).

    Also returns the log of the volume that they stand for, less a constant. That matters only for loadings:
    the search fixes their rotation, so one of its points stands for every rotation of them.
    """
    count = unknowns.coefficients
    first = unknowns.first_effect
    sizes = unknowns.design.sizes
    values = {
        "centred": unknowns.model_priors.centring @ free.coefficients[:count],
        "area_sd" if unknowns.loadings else "sd": free.sd / sizes[first:],
        "vine": (free.partial + 1) / 2,
    }
    if unknowns.loadings is None:
        return values, 0.0
    places = unknowns.loadings.free
    loadings = pt.set_subtensor(
        pt.zeros(places.shape)[np.nonzero(places)], free.coefficients[unknowns.loadings.blocks["loadings"]]
    )
    values["loadings"] = loadings / sizes[:first, None]
    factors = np.arange(places.shape[1])
    pivots = loadings[np.array(unknowns.loadings.pivots), factors]
    return values, (factors[::-1] * pt.log(pt.abs(pivots))).sum()


@dataclass(frozen=True)
class _Terms:
    """The log-likelihood's terms, as a function of one vector: the coefficients, then the covariance matrix.

    Attributes:
        likelihood: That of the reduced form.
        reduction: The map to that form, if the model has structural effects.
        effects: The size of the covariance matrix.
    """

    likelihood: Integral
    reduction: list[Map]
    effects: int

    def __call__(self, values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        at = Point.from_flat(values, self.effects)
        terms, gradient = self.likelihood.terms_and_gradient(through(self.reduction, at), weights)
        gradient = back_through(self.reduction, at, gradient)
        return terms, gradient.flat()


def _record_total(name: str, total: Any, design: Design) -> None:
    """Have every trace hold the log-likelihood of its draws, labelled with a digest of what that is."""
    pm.modelcontext(None).add_coord(STAMP, [likelihood_stamp(design)])
    pm.Deterministic(name, total[None], dims=STAMP)


def integrated_model(posterior: Posterior) -> Any:
    """The model that `fit` samples, under the posterior's rule. Samplers start at the origin of its frame."""
    unknowns = posterior.unknowns
    design = unknowns.design
    parameters = posterior.frame.map
    start = parameters.inverse(posterior.origin().point())
    starts, _ = free_values(unknowns, Free(*map(pt.as_tensor_variable, start)))
    starts = {name: value.eval(mode="FAST_COMPILE") for name, value in starts.items()}
    reduction: list[Map] = [Reduction.of(design, unknowns.structure)] if unknowns.structure else []
    terms_of = _Terms(unknowns.for_results(posterior.rule.likelihood), reduction, len(design.sizes))
    # The subjects of an area are not independent, so a model with areas has a single term.
    weights, dims = (np.ones(1), None) if len(design.areas) else (design.counts, "subject")
    with pm.Model(model=None, coords={"subject": design.subjects}) as model:
        coefficients, covariance, _ = add_priors(design, unknowns.model_priors, parameters.vine, starts)
        terms = LogTerms(terms_of, len(weights))(pt.concatenate([coefficients, covariance.ravel()]))
        observed("events", terms, weights, dims)
        _record_total(INTEGRATED, terms @ weights, design)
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
    parts = reduction.blocks.unpack(coefficients)
    identity = pt.eye(reduction.equations)
    inverse = pt.linalg.inv(pt.inc_subtensor(identity[tuple(reduction.links.T)], -parts["structural"]))
    rows, columns = reduction.coefficient_equations
    coefficients = (reduction.carrying * inverse[rows][:, columns]) @ parts["terms"]
    rows, columns = reduction.effect_equations
    return coefficients, None if effects is None else effects @ (
        reduction.matching * inverse[rows][:, columns]
    ).T


def sampled_model(design: Design, priors: ResolvedPriors, structure: Structure | None = None) -> Any:
    """Dense design matrices and non-centred effects. Like the kernel, it omits the binomial coefficients.

    Loadings are left free to rotate, so judge the chains by the covariance.
    """
    layout = design.parameter_layout.covariance
    vine = Vine([[effect - len(layout.loaded) for effect in group] for group in layout.free_groups])
    reduced = structure.reduced if structure else design
    terms = reduced.spec.random_terms()
    with pm.Model(model=None) as model:
        coefficients, _, factor = add_priors(design, priors, vine, {})
        effects = None if factor is None else _effects(design, factor)
        if structure:
            coefficients, effects = _reduced(Reduction.of(design, structure), coefficients, effects)
        totals = []
        for block in reduced.blocks:
            eta = [
                linear_predictor(
                    pt.dot(e.matrix[e.row], coefficients[e.coefficients]),
                    terms,
                    e.name,
                    effects,
                    block.subject,
                    reduced.slopes(e.name),
                )
                for e in block.equations
            ]
            logp = block.family.log_likelihood(eta, [e.events for e in block.equations], block.exposure, pt)
            weights = reduced.counts[block.subject]
            observed(f"events_{block.equations[0].name}", logp, weights)
            totals.append(logp @ weights)
        _record_total(CONDITIONAL, pt.sum(totals), design)
    return model
