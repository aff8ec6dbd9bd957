"""What a Bayesian fit says of its draws: why they cannot be trusted, and what to bear in mind."""

from dataclasses import replace

import numpy as np

from multiproc.inference.checks import LEAST_ESS, MOST_R_HAT
from multiproc.model.checks.cautions import Caution
from multiproc.model.design import Design
from multiproc.model.parameter_layout import Point
from multiproc.model.priors.resolved import ResolvedPriors
from multiproc.words import count

_FAR_OUT = 2.5  # prior sds


def convergence_failures(
    design: Design, ess: np.ndarray, r_hat: np.ndarray, divergences: int, draw_more: str, step_less: str
) -> list[str]:
    """A message for each check of the chains that fails.

    `ess` and `r_hat` are by reported quantity. `draw_more` is a sentence that tells the user how to get more
    draws, and `step_less` a clause that tells how to get smaller steps.
    """
    layout = design.parameter_layout
    names = layout.labels()
    names += [f"the {kind} of {a} and {b}" for a, b, kind in layout.covariance.keys().to_numpy()]
    failures = []
    if np.isnan(r_hat).any():
        failures.append(f"R-hat cannot be computed, as it needs two or more chains that move. {draw_more}")
    elif r_hat.max() > MOST_R_HAT:
        worst = int(np.argmax(r_hat))
        failures.append(
            f"The chains disagree: R-hat is {r_hat[worst]:.3f} for {names[worst]} (at most {MOST_R_HAT} "
            f"is needed). {draw_more}"
        )
    if not (ess >= LEAST_ESS).all():
        worst = int(np.argmin(ess))
        failures.append(
            f"Too few effective draws: bulk ESS is {ess[worst]:.0f} for {names[worst]} (at least "
            f"{LEAST_ESS} is needed). {draw_more}"
        )
    if divergences:
        failures.append(
            f"The sampler had {count(divergences, 'divergence')}, so part of the posterior may be missed. "
            f"{step_less}, tighten the priors, or drop an effect that the data say little about."
        )
    return failures


def prior_conflicts(design: Design, priors: ResolvedPriors, draws: Point) -> list[Caution]:
    """A caution for each parameter that ends up far out in its prior's tail, which then pulls on it."""
    coefficients = np.abs(priors.standardised(*draws).mean(axis=(0, 1)))
    sds = np.sqrt(np.einsum("...ii->...i", draws.covariance)).mean(axis=(0, 1)) / priors.effect_sd
    places = [Caution(f"Equation '{name}', term '{term}'", (name,)) for name, term in design.reported]
    for name in design.spec.effects():
        places.append(Caution(f"Equation '{name}', sd of the effect", covariance=True))
    advice = "so the prior pulls it in. Widen that prior and compare."
    return [
        replace(place, text=f"{place.text}: the estimate lies {far:.1f} prior sds out, {advice}")
        for place, far in zip(places, np.append(coefficients, sds), strict=True)
        if far > _FAR_OUT
    ]
