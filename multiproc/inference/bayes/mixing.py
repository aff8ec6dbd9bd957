"""Mixing the draws of several imputations.

The first is sampled until it has converged. Each later one goes on from those chains, in the first's frame
moved to its own mean, so it needs no warm-up and few draws.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from multiproc.inference.bayes.accuracy import IntegrationError, assessed, errors_at, probe_count, spaced
from multiproc.inference.bayes.engines import Attempt
from multiproc.inference.bayes.sampling import Sample, Sampler
from multiproc.inference.correction import Corrected, Gaps
from multiproc.inference.integrals import Integral
from multiproc.inference.mcmc.chains import Draws
from multiproc.inference.mcmc.convergence import ess_and_r_hat
from multiproc.inference.posterior import Posterior
from multiproc.machine import in_parallel
from multiproc.model.design import Design
from multiproc.uncertainty.pooling import pool

Adjust = Callable[[Design, Integral, np.ndarray], np.ndarray]  # from one imputation's positions to others
_LEAST_DRAWS = 50  # in each chain, for each imputation
_SETTLING = 6  # iterations that are discarded
_PROBES, _NEWTON_STEPS = 10, 3


class _Share(NamedTuple):
    """What one imputation adds."""

    draws: Draws  # in its own frame, which is the first's moved by `offset`
    offset: np.ndarray
    adjusted: np.ndarray  # positions in the first's frame


def _offset(first: Posterior, other: Posterior, probes: np.ndarray) -> np.ndarray:
    """The move after which the other's mean gradient is the first's. The curvature here is about 1."""

    def mean_gradient(posterior: Posterior, offset: np.ndarray) -> np.ndarray:
        density = posterior.density()
        return np.mean(in_parallel(lambda x: density(x + offset)[1], probes), axis=0)

    offset = np.zeros(first.frame.size)
    wanted = mean_gradient(first, offset)
    for _ in range(_NEWTON_STEPS):
        offset += np.nan_to_num(mean_gradient(other, offset) - wanted).clip(-2, 2)
    return offset


@dataclass
class Mixer:
    sampler: Sampler
    first: Sample
    careful: list[Attempt]  # what is left to try after a divergence
    adjust: Adjust

    def _moved(self, design: Design) -> tuple[Posterior, Corrected, np.ndarray]:
        """Its posterior, the rule that checks it, and its offset. Its rule is the first's with a plane of its
        own, since the subjects' nodes are turned differently."""
        first, fine = self.sampler.target, self.sampler.checking
        probes = spaced(self.first.draws.positions.reshape(-1, first.frame.size), _PROBES)
        likelihood = first.rule.likelihood.on(design, first.rule.likelihood.centre.at)
        offset = _offset(first, replace(first, rule=replace(first.rule, likelihood=likelihood)), probes)
        frame = first.frame.moved(offset)
        checking = replace(fine, likelihood=replace(likelihood, level=fine.likelihood.level))
        gaps = Gaps.between(checking, Corrected(likelihood), frame.parameters(probes).each())
        return Posterior(first.unknowns, Corrected(likelihood).towards(gaps), frame), checking, offset

    def _draws(self, posterior: Posterior, length: int) -> Draws:
        engine = self.sampler.engine
        while True:
            draws = engine.draw(posterior, _SETTLING + length, lambda: None).since(_SETTLING)
            if not draws.divergences or not self.careful:
                return draws
            engine.retune(posterior, self.careful.pop(0))

    def _quantities(self, positions: np.ndarray) -> np.ndarray:
        return self.sampler.target.unknowns.reported(self.sampler.target.frame.parameters(positions).point())

    def mixed(self, designs: Sequence[Design]) -> tuple[Sample, IntegrationError]:
        """Together the imputations have twice the draws that the first needed. R-hat and ESS are those of
        the draws about their own imputation's mean, and the error is that of the later rules."""
        target, size, copies = self.sampler.target, self.sampler.target.frame.size, len(designs)
        length = min(self.first.length, max(_LEAST_DRAWS, math.ceil(2 * self.first.length / copies)))
        own = self.first.draws.since(self.first.length - length)
        shares = [_Share(own, np.zeros(size), self.adjust(designs[0], target.rule.likelihood, own.positions))]
        probes, errors = [], []
        with self.sampler.reporter.stage("Sampling the other imputations", copies - 1, "fits") as stage:
            for design in designs[1:]:
                posterior, checking, offset = self._moved(design)
                own = self._draws(posterior, length)
                count = max(_PROBES, probe_count(target) // (copies - 1))
                probes.append(spaced(own.positions.reshape(-1, size), count))
                errors.append(errors_at(posterior, checking, probes[-1]))
                errors[-1][:, 0] -= errors[-1][:, 0].mean()  # a constant does no harm
                adjusted = self.adjust(design, posterior.rule.likelihood, own.positions + offset)
                shares.append(_Share(own, offset, adjusted))
                stage.advance()
        draws = reduce(Draws.then, (share.draws for share in shares))
        found = (self._quantities(share.draws.positions + share.offset) for share in shares)
        centred = np.hstack([each - each.mean(axis=(0, 1)) for each in found])
        flat = draws.positions.reshape(-1, size), centred.reshape(-1, centred.shape[-1])
        points = target.published(np.hstack([share.adjusted for share in shares]))
        return (
            Sample(
                draws, points, target.unknowns.design.parameter_layout.pack(points), *ess_and_r_hat(centred)
            ),
            assessed(target, *flat, np.vstack(probes), np.vstack(errors)),
        )


def missing_information(sample: Sample, copies: int) -> np.ndarray:
    """By Rubin's rules on the imputations' means and variances, less the means' Monte Carlo variance."""
    each = np.array(np.split(sample.quantities, copies, axis=1))
    variances = each.var(axis=(1, 2), ddof=1)
    noise = variances.mean(axis=0) * copies / sample.ess
    return np.nan_to_num(pool(each.mean(axis=(1, 2)), variances, noise=noise).missing_information)
