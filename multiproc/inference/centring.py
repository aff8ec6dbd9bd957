"""Each subject's mode, and the quadratic that stands for her log-likelihood near it.

The quadratic only decides where her nodes go. It is held fixed between recentrings, which keeps the
integrated likelihood a smooth function with an exact gradient.
"""

from dataclasses import dataclass

import numpy as np

from multiproc.inference.kernel.at_nodes import LARGEST_POWER
from multiproc.inference.kernel.curves import curve_and_derivatives
from multiproc.inference.layout import Layout

_MOST_STEPS = 60
_AVERAGING_STEPS = 2
_CLOSE = 0.03  # in posterior sds


@dataclass(frozen=True)
class Quadratics:
    """By slot: the log-likelihood is near h'u - u'Wu/2, with h = tilt - W (the anchors' linear predictors).

    An anchor is her most informative record. When the coefficients move, her mode moves against its
    linear predictor, and so the nodes follow even a subject whose effect is known precisely.
    """

    curvature: np.ndarray
    tilt: np.ndarray
    anchors: np.ndarray
    mode: np.ndarray  # in units of the prior


class _Conditional:
    """The log-likelihood given the effects, at fixed coefficients."""

    def __init__(self, layout: Layout, eta: np.ndarray) -> None:
        self.layout = layout
        self.odds = []
        for part in layout.parts:
            slow, fast = layout.rows.slow[part.span], layout.rows.fast[part.span]
            predictors = np.array([eta[slow + k] + eta[fast + k] for k in range(len(part.effects))])
            self.odds.append(np.exp(predictors.clip(-LARGEST_POWER, LARGEST_POWER)))
        self.information: list[dict[int, np.ndarray]] = []

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its value, gradient and minus its Hessian, by slot."""
        layout, (slots, n) = self.layout, u.shape
        value, gradient, curvature = (
            (layout.events * u).sum(axis=1),
            layout.events.copy(),
            np.zeros((slots, n, n)),
        )
        multiplier = np.vstack([np.exp(u.T.clip(-LARGEST_POWER, LARGEST_POWER)), np.ones(slots)])
        self.information = []
        for part, odds in zip(layout.parts, self.odds, strict=True):
            x = odds * multiplier[part.effects][:, part.slot]
            summed, exposure = x.sum(axis=0), layout.rows.exposure[part.span]
            level, first, second = curve_and_derivatives(part.kind, summed)
            value -= np.bincount(part.slot, exposure * level, slots)
            share, by_effect = x / summed, {}
            for k in np.flatnonzero(part.effects >= 0):
                weighted = exposure * share[k]
                gradient[:, part.effects[k]] -= np.bincount(part.slot, weighted * first, slots)
                for other in np.flatnonzero(part.effects >= 0):
                    entry = weighted * (second * share[other] + first * (other == k))
                    curvature[:, part.effects[k], part.effects[other]] += np.bincount(part.slot, entry, slots)
                    if other == k:
                        by_effect[int(k)] = entry
            self.information.append(by_effect)
        return value, gradient, curvature

    def anchors(self, zero: int) -> np.ndarray:
        """For each slot and effect, the two linear predictors of the most informative record, as last
        evaluated."""
        layout = self.layout
        anchors, best = np.full((*layout.events.shape, 2), zero), np.full(layout.events.shape, -np.inf)
        for part, by_effect in zip(layout.parts, self.information, strict=True):
            for k, information in by_effect.items():
                effect = part.effects[k]
                np.maximum.at(best[:, effect], part.slot, information)
                top = np.flatnonzero(information == best[part.slot, effect])
                for side, places in enumerate((layout.rows.slow, layout.rows.fast)):
                    anchors[part.slot[top], effect, side] = places[part.span][top] + k
        return anchors


def fit_quadratics(
    layout: Layout, coefficients: np.ndarray, lower: np.ndarray, start: np.ndarray | None
) -> Quadratics:
    """Newton's method for all subjects at once. `lower` is a factor of the effects' covariance."""
    eta, n = layout.patterns @ coefficients, len(lower)
    conditional = _Conditional(layout, eta)
    best = np.zeros((layout.slots, n)) if start is None else start
    height, step = np.full(layout.slots, -np.inf), np.zeros_like(best)
    for _ in range(_MOST_STEPS):
        z = best + step
        value, gradient, curvature = conditional(z @ lower.T)
        value -= (z * z).sum(axis=1) / 2
        uphill = gradient @ lower - z
        precision = np.eye(n) + lower.T @ curvature @ lower
        newton = np.linalg.solve(precision, uphill[..., None])[..., 0]
        better = value >= height - 1e-9 * (1 + np.abs(value))
        best, height = np.where(better[:, None], z, best), np.where(better, value, height)
        if better.all() and (newton * uphill).sum(axis=1).max() < _CLOSE**2:
            break
        newton /= np.maximum(1, np.abs(newton @ lower.T).max(axis=1, initial=0) / 3)[:, None]
        step = np.where(better[:, None], newton, step / 2)
    anchors = conditional.anchors(zero=len(eta) - 1)
    u = z @ lower.T
    # A skewed posterior's mass lies to one side of its mode. Derivatives averaged one sd either side of
    # the centre move the quadratic there, which about halves the error of the cheapest rule.
    for _ in range(_AVERAGING_STEPS):
        sd = np.sqrt(np.einsum("ij,sjk,ik->si", lower, np.linalg.inv(precision), lower, optimize=True))
        above, below = conditional(u + sd), conditional(u - sd)
        gradient, curvature = (above[1] + below[1]) / 2, (above[2] + below[2]) / 2
        precision = np.eye(n) + lower.T @ curvature @ lower
        step = np.linalg.solve(precision, (gradient @ lower - z)[..., None])[..., 0]
        gradient -= np.einsum("sij,sj->si", curvature, step @ lower.T)
        z, u = z + step, u + step @ lower.T
    position = u + eta[anchors].sum(axis=-1)
    return Quadratics(curvature, gradient + np.einsum("sij,sj->si", curvature, position), anchors, best)
