"""Giving the draws of a pseudo-posterior the spread that the survey design implies.

With K the pseudo-posterior's precision and J the covariance of the total score, the posterior mean varies
from sample to sample by K⁻¹ J K⁻¹. Williams and Savitsky (2021) map the draws linearly to that covariance.

Here the part R of K that comes from the prior is added to J. Otherwise a correlation that the data say
nothing about would come out as known exactly.

The whole matrix is the design's, so any function of the draws has the design's error. J has no more rank than
the design has degrees of freedom, so the draws may hardly vary in some directions. No quantity that was
chosen before seeing the data lies along those.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from multiproc.inference.bayes.accuracy import spaced
from multiproc.inference.integrals import Integral
from multiproc.inference.mcmc.chains import Draws
from multiproc.inference.posterior import Frame, Posterior
from multiproc.inference.quadrature.nested import Nested
from multiproc.model.design import Design
from multiproc.uncertainty.matrices import matrix_power
from multiproc.uncertainty.pooling import t_scales

_STEP = 1e-5
_PLENTY = 4  # with so many draws for each parameter, their own covariance can be inverted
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
    flat = frame.parameters(spaced(positions, 40)[:, None] + steps).point().flat()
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

    def _design_covariance(self, design: Design, scores: np.ndarray) -> np.ndarray:
        """K⁻¹ (J + R) K⁻¹, from each subject's score."""
        assert design.sample is not None
        scores = scores - np.average(scores, axis=0, weights=design.counts)
        weighted = design.counts[:, None] * scores
        middle = design.sample.covariance(weighted) + self._not_from_data(weighted.T @ scores)
        spread = np.linalg.inv(self.precision)
        return spread @ middle @ spread

    def _whitening(self, positions: np.ndarray) -> np.ndarray:
        """The matrix that gives these draws unit covariance: exactly, if there are plenty of them."""
        if len(positions) >= _PLENTY * self.frame.size:
            return matrix_power(np.atleast_2d(np.cov(positions.T)), -0.5, floor=1e-6)
        return matrix_power(self.precision, 0.5)

    def adjusted(
        self, design: Design, likelihood: Integral, positions: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """One imputation's draws, by chain and draw, with the tails of t on the design's degrees."""
        assert design.sample is not None
        assert not isinstance(likelihood, Nested)
        flat = positions.reshape(-1, self.frame.size)
        at = self.frame.parameters(flat).point()
        scores = likelihood.finer(max(0, _LEAST_LEVEL - likelihood.level)).scores(at.mean()).flat()
        wanted = self._design_covariance(design, scores @ self.jacobian)
        steps = (flat - flat.mean(axis=0)) @ self._whitening(flat) @ matrix_power(wanted, 0.5)
        steps *= t_scales(design.sample.degrees, len(flat), rng)[:, None]
        return (flat.mean(axis=0) + steps).reshape(positions.shape)
