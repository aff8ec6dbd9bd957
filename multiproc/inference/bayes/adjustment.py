"""Giving the draws of a pseudo-posterior the spread that the survey design implies.

With K the pseudo-posterior's precision and J the covariance of the total score, the posterior mean varies
from sample to sample by K⁻¹ J K⁻¹. Williams and Savitsky (2021) map the draws linearly to that covariance.
Two things differ here:

- The part R of K that comes from the prior is added to J. Otherwise a correlation that the data say nothing
  about would come out as known exactly.
- The design's J has no more rank than degrees of freedom, often fewer than the parameters. So the shape is
  the mean of the design's and of the one over subjects, which has full rank, and each parameter is then
  scaled to the design's own variance for it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from multiproc.inference.bayes.accuracy import spaced
from multiproc.inference.integrals import Integral
from multiproc.inference.mcmc.chains import Draws, matrix_power
from multiproc.inference.posterior import Frame, Posterior
from multiproc.inference.quadrature.nested import Nested
from multiproc.model.design import Design
from multiproc.uncertainty.pooling import t_scales

_STEP = 1e-5
_LEAST_LEVEL = 2  # of the rule for the scores


def _precision(draws: Draws) -> np.ndarray:
    """Minus the regression of the gradients on the positions. By Stein's identity that is the inverse of the
    covariance, and for a normal it has no Monte Carlo error."""
    x, g = (each.reshape(-1, each.shape[-1]) for each in (draws.positions, draws.gradients))
    x, ridge = x - x.mean(axis=0), (1 + 0.05 * x.shape[1]) * np.eye(x.shape[1])
    slopes = np.linalg.solve(x.T @ x + ridge, ridge - x.T @ g)
    values, vectors = np.linalg.eigh((slopes + slopes.T) / 2)
    return vectors * values.clip(0.02) @ vectors.T


def _mean_jacobian(frame: Frame, positions: np.ndarray) -> np.ndarray:
    """Of the coefficients and then the whole covariance matrix, by position."""
    steps = _STEP * np.eye(frame.size + 1, frame.size, -1)
    at = frame.parameters(spaced(positions, 40)[:, None] + steps).point()
    flat = np.concatenate([at.coefficients, at.covariance.reshape(*at.covariance.shape[:2], -1)], axis=-1)
    return (flat[:, 1:] - flat[:, :1]).mean(axis=0).T / _STEP


@dataclass(frozen=True)
class Adjuster:
    """What all imputations share. Everything is in the coordinates of `frame`."""

    frame: Frame
    coefficients: int  # those after them are the covariance's coordinates, loadings included
    precision: np.ndarray
    jacobian: np.ndarray
    prior: np.ndarray  # the precision that the coefficients' priors add

    @classmethod
    def of(cls, posterior: Posterior, draws: Draws) -> "Adjuster":
        frame = posterior.frame
        priors = posterior.unknowns.model_priors
        p = posterior.unknowns.coefficients
        positions = draws.positions.reshape(-1, frame.size)
        jacobian = _mean_jacobian(frame, positions)
        prior_sd = priors.sd_given(posterior.published(positions).mean().covariance)
        root = priors.centring / prior_sd[:, None] @ jacobian[:p]
        return cls(frame, p, _precision(draws), jacobian, root.T @ root)

    def _not_from_data(self, information: np.ndarray) -> np.ndarray:
        """R. For the covariance's coordinates, whose edges act as a prior too, it is whatever K has beyond
        the scores' information."""
        p, scale = self.coefficients, self.frame.scale
        if p == len(scale):
            return self.prior
        moves = np.linalg.inv(scale)[:, p:]
        own = moves.T @ self.precision @ moves
        shares, vectors = eigh(moves.T @ information @ moves, own)
        root = np.sqrt((1 - shares).clip(0))[:, None] * (vectors.T @ own) @ scale[p:]
        return self.prior + root.T @ root

    def _stretch(self, design: Design, scores: np.ndarray) -> np.ndarray:
        assert design.sample is not None
        scores = scores - np.average(scores, axis=0, weights=design.counts)
        weighted, spread = design.counts[:, None] * scores, np.linalg.inv(self.precision)
        rest = self._not_from_data(weighted.T @ scores)
        by_design, by_subject = (
            spread @ (meat + rest) @ spread
            for meat in (design.sample.covariance(weighted), weighted.T @ weighted)
        )
        size = np.trace(by_design @ self.precision) / np.trace(by_subject @ self.precision)
        shape, p = (by_design + size * by_subject) / 2, self.coefficients
        own = np.vstack([self.jacobian[:p], self.frame.scale[p:]])  # each parameter by position
        own /= np.linalg.norm(own, axis=1, keepdims=True)
        wanted, found = (np.einsum("ij,ij->i", own @ each, own) for each in (by_design, shape))
        rescaling = np.linalg.solve(own, np.sqrt(wanted / found)[:, None] * own)
        return rescaling @ matrix_power(shape, 0.5) @ matrix_power(self.precision, 0.5)

    def adjusted(
        self, design: Design, likelihood: Integral, positions: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """One imputation's draws, by chain and draw, with the tails of t on the design's degrees."""
        assert design.sample is not None
        assert not isinstance(likelihood, Nested)
        flat = positions.reshape(-1, self.frame.size)
        at = self.frame.parameters(flat).point()
        found = likelihood.finer(max(0, _LEAST_LEVEL - likelihood.level)).scores(at.mean())
        scores = np.hstack([found.coefficients, found.covariance.reshape(len(found.covariance), -1)])
        steps = (flat - flat.mean(axis=0)) @ self._stretch(design, scores @ self.jacobian).T
        steps *= t_scales(design.sample.degrees, len(flat), rng)[:, None]
        return (flat.mean(axis=0) + steps).reshape(positions.shape)
