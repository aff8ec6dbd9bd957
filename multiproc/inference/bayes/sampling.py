"""Drawing until the chains have converged, under a rule that passes its check."""

from dataclasses import dataclass, replace

import numpy as np

from multiproc.inference.bayes.accuracy import IntegrationError, calibrated, can_refine, integration_error
from multiproc.inference.bayes.engines import Engine
from multiproc.inference.bayes.warm_up import mean_point
from multiproc.inference.checks import LEAST_ESS, MOST_R_HAT
from multiproc.inference.correction import Corrected
from multiproc.inference.mcmc.chains import Draws
from multiproc.inference.mcmc.convergence import ess_and_r_hat
from multiproc.inference.mcmc.importance import reliable_k, resampled, smoothed_weights
from multiproc.inference.mcmc.steering import quick_diagnostics
from multiproc.inference.posterior import Posterior
from multiproc.machine import in_parallel
from multiproc.model.parameter_layout import Point
from multiproc.progress import Reporter, Stage
from multiproc.words import count

LEAST_DRAWS, MOST_DRAWS = 250, 4000  # in each chain
_CRAWLING = 0.04  # with fewer effective draws for each draw, quarter turns are too short
_LEAST_KEPT = 0.5  # reweighting that keeps a smaller share of the draws' worth does not pay


@dataclass(frozen=True)
class Sample:
    """Draws of the posterior under one rule, with their diagnostics."""

    draws: Draws
    points: Point
    quantities: np.ndarray
    ess: np.ndarray
    r_hat: np.ndarray

    @classmethod
    def of(cls, posterior: Posterior, draws: Draws) -> "Sample":
        """With the quick diagnostics that steer the sampler."""
        points = posterior.published(draws.positions)
        quantities = posterior.unknowns.design.parameter_layout.pack(points)
        return cls(draws, points, quantities, *ess_and_r_hat(quantities, quick_diagnostics))

    def diagnosed_by_arviz(self) -> "Sample":
        """The same draws with ArviZ's diagnostics, which are those that a fit reports."""
        ess, r_hat = ess_and_r_hat(self.quantities)
        return replace(self, ess=ess, r_hat=r_hat)

    @property
    def length(self) -> int:
        return int(self.quantities.shape[1])

    @property
    def mixed(self) -> bool:
        return bool((self.r_hat <= MOST_R_HAT).all() and (self.ess >= LEAST_ESS).all())

    def likely_length(self) -> int:
        """At which it will have mixed. Both R-hat's excess and the inverse of the ESS fall as 1 / n."""
        short = max((self.r_hat.max() - 1) / (MOST_R_HAT - 1), LEAST_ESS / self.ess.min())
        return int(min(self.length * np.nan_to_num(short, nan=MOST_DRAWS), MOST_DRAWS))


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])


@dataclass
class Sampler:
    """The chains move in `moving`. Their draws are reweighted to `target`, once that has a better rule."""

    engine: Engine
    moving: Posterior
    target: Posterior
    checking: Corrected
    reporter: Reporter
    fixed_length: int | None
    last_resort: bool  # whether to go on after a divergence
    draws: Draws | None = None
    log_ratios: np.ndarray | None = None  # of `target` to `moving`, at the draws so far
    pareto_k: float | None = None

    def _extend(self, length: int, stage: Stage) -> Draws:
        more = length - (self.draws.positions.shape[1] if self.draws else 0)
        if more > 0:
            later = self.engine.draw(self.moving, more, stage.advance)
            self.draws = self.draws.then(later) if self.draws else later
        assert self.draws is not None
        return self.draws

    def _weights(self, draws: Draws) -> np.ndarray:
        known = np.zeros((len(draws.positions), 0)) if self.log_ratios is None else self.log_ratios
        points = self.moving.frame.parameters(draws.positions[:, known.shape[1] :]).each()
        found = in_parallel(lambda at: self.target.rule.value(at) - self.moving.rule.value(at), points)
        self.log_ratios = np.hstack([known, np.reshape(found, (len(known), len(found) // len(known)))])
        weights, shape = smoothed_weights(self.log_ratios.reshape(1, -1))
        self.pareto_k = float(shape[0])
        return weights.reshape(self.log_ratios.shape)

    def _sample(self, length: int, stage: Stage) -> Sample:
        draws = self._extend(length, stage)
        if self.target is not self.moving:
            weights = self._weights(draws)
            reliable = self.pareto_k is not None and self.pareto_k < reliable_k(weights.size)
            if reliable and weights.size * (weights**2).sum() < 1 / _LEAST_KEPT:
                picks = resampled(weights, self.engine.chains.generators[0])
                return Sample.of(self.target, draws.picked(picks))
            self.reporter.say(
                "The rules differ too much for reweighting: going on from here under the new one"
            )
            self.moving, self.draws, self.log_ratios, self.pareto_k = self.target, None, None, None
            stage.total += draws.positions[..., 0].size
            draws = self._extend(length, stage)
        return Sample.of(self.target, draws)

    def stuck(self, sample: Sample) -> bool:
        """Whether more of the same would be wasted."""
        crawling = (
            sample.length >= 2 * LEAST_DRAWS
            and not sample.ess.min() > _CRAWLING * sample.quantities[..., 0].size
        )
        return not self.last_resort and (self.divergences > 0 or (crawling and self.engine.has_fixed_length))

    @property
    def divergences(self) -> int:
        return self.draws.divergences if self.draws else 0

    def _until_mixed(self, name: str) -> Sample:
        chains, had = len(self.engine.chains.positions), self.draws.positions.shape[1] if self.draws else 0
        length = self.fixed_length or max(LEAST_DRAWS, had)
        with self.reporter.stage(name, chains * ((self.fixed_length or length + 150) - had)) as stage:
            while True:
                sample = self._sample(length, stage)
                if self.fixed_length or sample.mixed or self.stuck(sample) or length == MOST_DRAWS:
                    return sample
                likely = sample.likely_length()
                stride = self.engine.stride
                stage.total = stage.done + chains * max(likely - length, stride)
                a_quarter = min(likely - length, length) // 4  # of the way, so as not to overshoot
                length = min(MOST_DRAWS, length + stride * max(1, a_quarter // stride))

    def _improve(self, sample: Sample, more_nodes: bool) -> None:
        """Centre the quadratics and the plane on the draws, and mend whatever is still at fault."""
        positions = _flat(sample.draws.positions)
        likelihood = self.target.rule.likelihood.recentred(mean_point(self.target, positions))
        better = replace(self.target, rule=Corrected(likelihood.finer(int(more_nodes))))
        (self.target, self.checking), self.log_ratios = calibrated(better, positions, self.reporter), None
        if (
            likelihood.latent is not None
        ):  # its nodes now stand for other effects, so no reweighting is possible
            self.moving, self.draws = self.target, None

    def run(self) -> tuple[Sample, IntegrationError | None]:
        """The error is None if the chains are stuck."""
        sample = self._until_mixed(f"Sampling {count(len(self.engine.chains.positions), 'chain')}")
        recentred = False
        while not self.stuck(sample):
            self.reporter.say("Checking the integration")
            error = integration_error(
                self.target, self.checking, _flat(sample.draws.positions), _flat(sample.quantities)
            )
            # Draws that have not mixed cannot tell what to mend, and the fit fails in any case.
            if (
                error.within()
                or not sample.mixed
                or (recentred and not can_refine(self.target.rule.likelihood))
            ):
                return sample.diagnosed_by_arviz(), error
            self._improve(sample, more_nodes=recentred)
            sample, recentred = (
                self._until_mixed("Reweighting the draws under a better integration rule"),
                True,
            )
        return sample, None
