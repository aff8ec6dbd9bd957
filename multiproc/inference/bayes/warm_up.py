"""Learning, from the chains' first draws, where the posterior lies and what shape it has.

In a small sample the mode is no guide. With few events for each coefficient, the effects' sds can lie several
posterior sds above their mode.
"""

from dataclasses import replace

import numpy as np

from multiproc.inference.bayes.accuracy import spaced, with_enough_nodes
from multiproc.inference.correction import Corrected
from multiproc.inference.mcmc.chains import Chains, Draws, Transition, fitted_normal
from multiproc.inference.mode import rough_posterior, whitened
from multiproc.inference.posterior import Posterior
from multiproc.machine import in_parallel
from multiproc.model.parameter_layout import Point
from multiproc.progress import Reporter

_WINDOWS = (12, 24, 64, 100)  # iterations; the later ones only where the posterior is far from normal
_NEARLY_NORMAL = 0.08  # of the misfit
_ROUGH_SPREAD = 0.6  # of the rule's error; with more, the chains would learn the wrong shape
_FAR = 1.0  # a mean this many sds from the origin calls for new coordinates


def _misfit(draws: Draws) -> float:
    """Fisher's divergence from a standard normal, in each dimension."""
    return float(np.mean((draws.positions + draws.gradients) ** 2))


def mean_point(posterior: Posterior, positions: np.ndarray) -> Point:
    return posterior.frame.parameters(positions).point().mean()


def adapt(
    posterior: Posterior, chains: Chains, draws: Draws, reporter: Reporter
) -> tuple[Posterior, np.ndarray]:
    """Centre the rule and the frame on these draws, and carry the chains and the draws over."""
    old, size = posterior.frame, posterior.frame.size
    x, gradients = draws.positions.reshape(-1, size), draws.gradients.reshape(-1, size)
    points, last = old.parameters(x).point(), old.parameters(chains.positions).point()
    likelihood = posterior.rule.likelihood.recentred(mean_point(posterior, x))
    posterior = replace(posterior, rule=Corrected(likelihood))
    if np.abs((x + gradients).mean(axis=0)).max() > _FAR and _misfit(draws) > 2 * _NEARLY_NORMAL:
        likelihood = with_enough_nodes(
            likelihood, old.parameters(spaced(x, 12)).each(), _ROUGH_SPREAD, reporter
        )[0]
        posterior = whitened(rough_posterior(posterior.unknowns, likelihood, old.map))
        x, density = posterior.frame.position(points), posterior.density()
        gradients = np.array(in_parallel(lambda at: density(at)[1], x))
    frame = posterior.frame.moved(*fitted_normal(x, gradients))
    chains.positions = frame.position(last)
    return replace(posterior, frame=frame), frame.position(points)


def warm_up(
    posterior: Posterior,
    chains: Chains,
    transition: Transition,
    target_accept: float,
    tune: int | None,
    reporter: Reporter,
) -> tuple[Posterior, np.ndarray, int]:
    """Returns the posterior in its new frame, the last window's draws, and the iterations of each chain."""
    windows = _WINDOWS if tune is None else (tune // 6, tune // 3, tune - tune // 6 - tune // 3)
    count, done = len(chains.positions), 0
    with reporter.stage("Warming up", count * (tune or sum(windows[:2]))) as stage:
        for number, window in enumerate(windows):
            done += window
            stage.total = max(stage.total, count * done)
            draws = chains.run(posterior.density(), transition, window, stage.advance, target_accept)
            draws = draws.since(window // (3 if number == 0 else 6))
            posterior, positions = adapt(posterior, chains, draws, reporter)
            if tune is None and number and _misfit(draws) < _NEARLY_NORMAL:
                break
    return posterior, positions, done
