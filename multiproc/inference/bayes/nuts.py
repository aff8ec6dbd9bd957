"""The Bayesian fit: find the mode, warm up, choose the rule, sample until converged, and check the rule."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from multiproc.inference.bayes.accuracy import IntegrationError, calibrated
from multiproc.inference.bayes.adjustment import Adjuster
from multiproc.inference.bayes.mixing import Adjust, Mixer, missing_information
from multiproc.inference.bayes.sampling import Sample, Sampler
from multiproc.inference.bayes.warm_up import adapt, warm_up
from multiproc.inference.checks import LEAST_ESS, MOST_R_HAT, SamplerChecks
from multiproc.inference.correction import Corrected
from multiproc.inference.estimate import Estimate, reported, summary_of
from multiproc.inference.mcmc.chains import Chains, Transition
from multiproc.inference.mcmc.hamiltonian import no_u_turn, quarter_turn
from multiproc.inference.mode import find_mode, whitened
from multiproc.inference.posterior import Posterior
from multiproc.inference.quadrature.evaluation import Point
from multiproc.inference.quadrature.likelihood import Likelihood
from multiproc.model.design import Design
from multiproc.model.imputations import Prepared
from multiproc.model.parameters import covariance_frame
from multiproc.model.priors import ResolvedPriors
from multiproc.progress import Reporter
from multiproc.words import count

_QUICK_ACCEPT = 0.75
TARGET_ACCEPTS = (0.85, 0.95, 0.99)  # the next is tried after a divergence


@dataclass(frozen=True)
class Sampling:
    """The sampler's settings. Where one is None, the fit chooses it."""

    seed: int
    chains: int
    tune: int | None
    draws: int | None
    target_accept: float | None


def _attempts(settings: Sampling) -> list[tuple[Transition, float]]:
    """From the quickest to the most careful. Choosing a target or the draws rules some out."""
    if settings.target_accept is not None:
        return [(no_u_turn, settings.target_accept)]
    careful: list[tuple[Transition, float]] = [(no_u_turn, target) for target in TARGET_ACCEPTS]
    return careful if settings.draws else [(quarter_turn, _QUICK_ACCEPT), *careful]


def _begin(mode: Posterior, chains: int, seed: int) -> tuple[Posterior, Chains]:
    """The chains carry the areas' effects along, which is far cheaper than integrating them out."""
    design, likelihood = mode.unknowns.design, mode.rule.likelihood
    if len(design.areas) and not isinstance(likelihood, Likelihood):
        reduced = mode.unknowns.reduced.spec
        shape = len(design.areas), sum(term.level != reduced.id for term in reduced.random_terms())
        mode = replace(
            mode, rule=Corrected(likelihood.given(np.random.default_rng(0).standard_normal(shape)))
        )
    posterior = whitened(mode)
    return posterior, Chains.started(posterior.density(), posterior.frame.size, chains, seed)


def prepared(design: Design, priors: ResolvedPriors) -> Posterior:
    """For another sampler, whose draws nothing will check: so with the rule that would check ours."""
    posterior, chains = _begin(find_mode(design, priors), chains=4, seed=0)
    posterior, draws, _ = warm_up(posterior, chains, quarter_turn, _QUICK_ACCEPT, None, Reporter(False))
    return replace(posterior, rule=Corrected(calibrated(posterior, draws, Reporter(False))[1].likelihood))


def _failures(
    design: Design, run: Sample, divergences: int, target_accept: float, error: IntegrationError
) -> list[str]:
    names = [f"{equation}: {term}" for equation, term in design.reported]
    names += [f"the {kind} of {a} and {b}" for a, b, kind in covariance_frame(design.spec).to_numpy()]
    more = f"Run again with more than {run.length:,} draws (--draws), or simplify the model."
    failures = []
    if not (run.r_hat <= MOST_R_HAT).all():
        worst = int(np.argmax(run.r_hat))
        failures.append(
            f"The chains disagree: R-hat is {run.r_hat[worst]:.3f} for {names[worst]} (at most {MOST_R_HAT} "
            f"is needed). {more}"
        )
    if not (run.ess >= LEAST_ESS).all():
        worst = int(np.argmin(run.ess))
        failures.append(
            f"Too few effective draws: bulk ESS is {run.ess[worst]:.0f} for {names[worst]} (at least "
            f"{LEAST_ESS} is needed). {more}"
        )
    if divergences:
        failures.append(
            f"The sampler had {count(divergences, 'divergence')}, so part of the posterior may be "
            f"missed. Raise --target-accept above {target_accept}, tighten the priors, or drop an effect "
            "that the data say little about."
        )
    if not error.within():
        unmended = "The integration rule failed its check, and is mended only once the chains have converged."
        failures.append(error.failure() if run.mixed else unmended)
    return failures


def _prior_conflicts(design: Design, priors: ResolvedPriors, draws: Point) -> list[str]:
    """The parameters that end up far out in their prior's tail, which then pulls on them."""
    sd = np.sqrt(np.einsum("...ii->...i", draws.covariance)).mean(axis=(0, 1))
    distance = np.abs(priors.centring @ draws.coefficients.mean(axis=(0, 1)) - priors.mean) / priors.sd
    names = [f"Equation '{equation}', term '{term}'" for equation, term in design.reported]
    names += [f"Equation '{name}', sd of the effect" for name in design.spec.effects()]
    return [
        f"{name}: the estimate lies {far:.1f} prior sds out, so the prior pulls it in. Widen that prior and "
        "compare."
        for name, far in zip(names, np.append(distance, sd / priors.effect_sd), strict=True)
        if far > 2.5
    ]


def _adjusting(design: Design, posterior: Posterior, sample: Sample, seed: int) -> Adjust:
    if design.sample is None:
        return lambda _, __, positions: positions
    return partial(Adjuster.of(posterior, sample.draws).adjusted, rng=np.random.default_rng([seed, 1]))


def fit_nuts(records: Prepared, priors: ResolvedPriors, settings: Sampling, reporter: Reporter) -> Estimate:
    reporter.say("Finding the mode")
    design, structure, designs = records
    posterior, chains = _begin(find_mode(design, priors, structure), settings.chains, settings.seed)
    attempts = _attempts(settings)
    for attempt in attempts:
        transition, target_accept = attempt
        posterior, draws, tuned = warm_up(posterior, chains, *attempt, settings.tune, reporter)
        posterior, checking = calibrated(posterior, draws, reporter)
        last = attempt is attempts[-1]
        sampler = Sampler(chains, transition, posterior, posterior, checking, reporter, settings.draws, last)
        sample, error = sampler.run()
        if error is not None:
            break
        reporter.say("The posterior is far from normal: going on with more, smaller steps")
        posterior = adapt(sampler.target, chains, sample.draws, reporter)[0]
    assert error is not None
    likelihood, divergences = sampler.target.rule.likelihood, sampler.divergences
    failures = _failures(design, sample, divergences, target_accept, error)
    adjust = _adjusting(design, sampler.target, sample, settings.seed)
    if len(designs) > 1:
        careful = attempts[attempts.index(attempt) + 1 :]
        sample, later = Mixer(sampler, sample, careful, adjust).mixed(designs)
        target_accept = attempts[-1 - len(careful)][1]
        error = IntegrationError(max(error.shift, later.shift), max(error.spread, later.spread))
        divergences = max(divergences, sample.draws.divergences)
        failures = failures or _failures(design, sample, divergences, target_accept, error)
    elif design.sample:
        points = sampler.target.published(adjust(design, likelihood, sample.draws.positions))
        sample = replace(sample, points=points, quantities=reported(design.spec, points))
    summary = summary_of(sample.quantities, sample.ess, sample.r_hat)
    if len(designs) > 1:
        summary["missing_information"] = missing_information(sample, len(designs))
    checks = SamplerChecks(
        max_r_hat=float(sample.r_hat.max()),
        min_ess=float(sample.ess.min()),
        divergences=divergences,
        chains=settings.chains,
        draws=sample.length,
        tune=tuned,
        target_accept=target_accept,
        integration_level=likelihood.level,
        integration_nodes=likelihood.nodes,
        integration_shift=error.shift,
        integration_spread=error.spread,
        reweighting_pareto_k=sampler.pareto_k,
    )
    return Estimate(
        summary,
        *sample.points,
        checks,
        failures,
        posterior.unknowns.for_results(likelihood),
        _prior_conflicts(design, priors, sample.points),
        sample.draws.statistics,
    )
