"""The Bayesian fit: find the mode, check the rule, sample until converged, and check the rule again."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multiproc.inference.accuracy import (
    MOST_SHIFT,
    MOST_SPREAD,
    IntegrationError,
    checking_rule,
    posterior_error,
    reported,
)
from multiproc.inference.chains import Chains
from multiproc.inference.compat import ess_and_r_hat, quick_trajectories
from multiproc.inference.coordinates import PosteriorCoordinates
from multiproc.inference.estimate import LEAST_ESS, MOST_R_HAT, Estimate, integration_failure
from multiproc.inference.mode import Search
from multiproc.inference.problem import Problem, Rule, in_parallel
from multiproc.inference.progress import Reporter
from multiproc.inference.whitening import Whitening
from multiproc.model.parameters import covariance_frame
from multiproc.model.priors import ResolvedPriors
from multiproc.words import count

STAGES = (500, 625, 750, 875, 1000, 1250, 1500, 2000, 3000, 4000)  # draws a chain at which to look
_QUICK_ACCEPT = 0.75
_LEAST_EFFICIENCY = 0.1  # with fewer effective draws for each draw, short trajectories do not pay
TARGET_ACCEPTS = (0.85, 0.95, 0.99)  # the next is tried after a divergence


@dataclass(frozen=True)
class Sampling:
    """The sampler's settings. Where one is None, the fit chooses it."""

    seed: int
    chains: int
    tune: int
    draws: int | None
    target_accept: float | None


@dataclass(frozen=True)
class _Run:
    positions: np.ndarray
    natural: np.ndarray
    quantities: np.ndarray
    statistics: dict[str, np.ndarray]
    ess: np.ndarray
    r_hat: np.ndarray
    target_accept: float

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())

    @property
    def mixed(self) -> bool:
        return bool((self.r_hat <= MOST_R_HAT).all() and (self.ess >= LEAST_ESS).all())


def _probe_count(problem: Problem) -> int:
    """At how many points to compare two rules. Their gap varies with each parameter of the covariance."""
    return max(32, 6 * (problem.size - problem.sds.start))


def _balanced_normals(problem: Problem) -> np.ndarray:
    """Standard normal points in mirrored pairs, spread evenly over the coordinates of the covariance."""
    half = np.random.default_rng(0).standard_normal((_probe_count(problem) // 2, problem.size))
    left, _, right = np.linalg.svd(half[:, problem.sds.start :], full_matrices=False)
    half[:, problem.sds.start :] = left @ right * np.sqrt(max(len(half), right.shape[1]))
    return np.vstack([half, -half])


def _around_the_mean(whitening: Whitening, search: Search, probes: np.ndarray) -> np.ndarray:
    """Move probes from the mode to about the posterior's mean, where their gradients average to zero."""
    density, offset = whitening.density(search.of_natural), np.zeros(probes.shape[1])

    def gradient(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return density(x)[1]

    for _ in range(3):
        pull = np.mean(in_parallel(gradient, probes + offset), axis=0)
        if not np.abs(pull).max() < 3:  # too far from normal for this to help
            return probes
        offset = (offset + 0.7 * pull).clip(-1, 1)
    return probes + offset


def prepare(search: Search, reporter: Reporter) -> tuple[Whitening, Rule]:
    """Settle on the mode under the cheapest rule that is accurate around it. Also returns the checking
    rule."""
    problem = search.problem
    probes = _balanced_normals(problem)
    while True:
        search.settle(problem.level + 2, tolerance=0.01, enough=0.5)
        search.whiten(floor=0.05)
        whitening, finer = Whitening(search), checking_rule(problem)
        # Agreement on average over the posterior removes more of the error than agreement at the mode.
        typical = whitening.natural(_around_the_mean(whitening, search, probes))
        problem.rule = problem.corrected(problem.rule, finer, list(typical))
        assert problem.rule.correction is not None
        if problem.rule.correction.spread <= 0.8 * MOST_SPREAD or not problem.refine():
            return whitening, finer
        reporter.say("Refining the integration rule")


def find_mode(problem: Problem, priors: ResolvedPriors) -> Search:
    from multiproc.inference.pymc_models import compile_density, integrated_model

    density = compile_density(integrated_model(problem, priors), problem, priors)
    return Search.begin(problem, density, PosteriorCoordinates)


def _attempts(settings: Sampling) -> list[dict[str, Any]]:
    """nutpie's settings, from the quickest to the most careful. Choosing a target or the draws rules some
    out."""
    if settings.target_accept is not None:
        return [{"target_accept": settings.target_accept}]
    careful: list[dict[str, Any]] = [{"target_accept": target} for target in TARGET_ACCEPTS]
    return careful if settings.draws else [{"target_accept": _QUICK_ACCEPT, **quick_trajectories()}, *careful]


def _sample(search: Search, whitening: Whitening, settings: Sampling, reporter: Reporter) -> _Run:
    problem, density = search.problem, whitening.density(search.of_natural)
    stages, attempts = STAGES if settings.draws is None else (settings.draws,), _attempts(settings)
    options = {
        "chains": settings.chains,
        "tune": settings.tune,
        "most_draws": stages[-1],
        "seed": settings.seed,
    }
    for tuning in attempts:
        with Chains(density, problem.size, **options, **tuning) as chains, reporter.chains(settings.chains):
            for draws in stages:
                positions, statistics = chains.draw(draws, reporter)
                natural = whitening.natural(positions)
                ess, r_hat = ess_and_r_hat(quantities := reported(problem, natural))
                run = _Run(positions, natural, quantities, statistics, ess, r_hat, tuning["target_accept"])
                crawling = "maxdepth" in tuning and ess.min() < _LEAST_EFFICIENCY * draws * settings.chains
                if run.mixed or crawling or (run.divergences and tuning is not attempts[-1]):
                    break
        if tuning is attempts[-1] or not (run.divergences or ("maxdepth" in tuning and not run.mixed)):
            break
        reporter.say("The posterior is far from normal: sampling again with more, smaller steps")
    return run


def _failures(problem: Problem, run: _Run, error: IntegrationError) -> list[str]:
    names = [f"{equation}: {term}" for equation, term in problem.design.terms]
    names += [f"the {kind} of {a} and {b}" for a, b, kind in covariance_frame(problem.design.spec).to_numpy()]
    more = f"Run again with more than {run.natural.shape[1]:,} draws (--draws), or simplify the model."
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
    if run.divergences:
        failures.append(
            f"The sampler had {count(run.divergences, 'divergence')}, so part of the posterior may be "
            f"missed. Raise --target-accept above {run.target_accept}, tighten the priors, or drop an effect "
            "that the data say little about."
        )
    return (
        failures if error.within() else [*failures, integration_failure(max(error.shift, error.spread), "sd")]
    )


def _summary(run: _Run) -> pd.DataFrame:
    draws = run.quantities.reshape(-1, run.quantities.shape[-1])
    lower, upper, lower_99, upper_99 = np.quantile(draws, [0.025, 0.975, 0.005, 0.995], axis=0)
    columns = {
        "estimate": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(
        {**columns, "ess": run.ess, "r_hat": run.r_hat, "lower_99": lower_99, "upper_99": upper_99}
    )


def _prior_conflicts(problem: Problem, priors: ResolvedPriors, natural: np.ndarray) -> list[str]:
    """The parameters that end up far out in their prior's tail, which then pulls on them."""
    mean = natural.mean(axis=(0, 1))
    distance = np.abs(priors.centring @ mean[problem.coefficients] - priors.mean) / priors.sd
    names = [f"Equation '{equation}', term '{term}'" for equation, term in problem.design.terms]
    names += [f"Equation '{name}', sd of the effect" for name in problem.design.spec.effects()]
    return [
        f"{name}: the estimate lies {far:.1f} prior sds out, so the prior pulls it in. Widen that prior and "
        "compare."
        for name, far in zip(names, np.append(distance, mean[problem.sds] / priors.effect_sd), strict=True)
        if far > 2.5
    ]


def _integration_error(whitening: Whitening, finer: Rule, run: _Run) -> IntegrationError:
    """Few probes give a noisy shift, so a close call is decided by more."""
    draws = run.positions.reshape(-1, run.positions.shape[-1])
    least = _probe_count(whitening.problem)
    for probes in (least, 3 * least):
        chosen = draws[np.linspace(0, len(draws) - 1, probes).astype(int)]
        error = posterior_error(whitening, finer, draws[:: 1 + len(draws) // 2000], chosen)
        if error.shift < 0.8 * MOST_SHIFT and error.spread < 0.8 * MOST_SPREAD:
            break
    return error


def fit_nuts(problem: Problem, priors: ResolvedPriors, settings: Sampling, reporter: Reporter) -> Estimate:
    reporter.say("Finding the mode")
    search = find_mode(problem, priors)
    while True:
        whitening, finer = prepare(search, reporter)
        reporter.say(f"Sampling {count(settings.chains, 'chain')}")
        run = _sample(search, whitening, settings, reporter)
        error = _integration_error(whitening, finer, run)
        if error.within() or not problem.refine():
            break
        reporter.say("Refining the integration rule, and sampling again")
    checks = {
        "max_r_hat": float(run.r_hat.max()),
        "min_ess": float(run.ess.min()),
        "divergences": run.divergences,
        "chains": settings.chains,
        "draws": run.natural.shape[1],
        "tune": settings.tune,
        "target_accept": run.target_accept,
        "integration_level": problem.level,
        "integration_nodes": problem.rule.likelihood.nodes,
        "integration_shift": error.shift,
        "integration_spread": error.spread,
    }
    cautions = _prior_conflicts(problem, priors, run.natural)
    return Estimate(
        _summary(run),
        run.natural[..., problem.coefficients],
        problem.covariance(run.natural),
        checks,
        _failures(problem, run, error),
        cautions,
        run.statistics,
    )
