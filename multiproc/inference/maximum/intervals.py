"""Profile-likelihood intervals for the variances, covariances and correlations.

A limit is the quantity's extreme over the valid covariance matrices whose profile log-likelihood lies within
z²/2 of the maximum. It is found on a quadratic model, which is then rebuilt from the likelihood's value and
score at that point, until the limit stays put (after Venzon and Moolgavkar, 1988).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from multiproc.inference.maximum.cone import Quadratic, Smooth, farthest
from multiproc.inference.maximum.normal import Normal
from multiproc.inference.maximum.surface import Profiled, Space, Surface, positive
from multiproc.inference.mode import within_reach
from multiproc.inference.progress import Reporter
from multiproc.machine import in_parallel

LEVELS = (0.95, 0.99)
_SETTLED = 0.02  # a limit that moves by less than this share of its distance from the estimate
_MOST_ROUNDS = 25
_AT_ZERO = 5e-3  # in rough standard errors; the barrier stops about this short of an edge


def _quantities(space: Space, places: np.ndarray, signs: np.ndarray) -> Smooth:
    """For each problem, a signed entry; or, for places beyond the entries, a signed correlation."""
    entries = space.entries
    count, number = len(entries.rows), entries.matrix(np.arange(len(entries.rows))).astype(int)
    own = np.append(np.arange(count), np.flatnonzero(entries.rows != entries.columns))[places]
    first, second = (number[each[own], each[own]] for each in (entries.rows, entries.columns))
    power, rows = (places >= count) / 2, np.arange(len(places))

    def quantities(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor, gradient = signs * (x[rows, first] * x[rows, second]) ** -power, np.zeros(x.shape)
        value, gradient[rows, own] = factor * x[rows, own], factor
        for variance in (first, second):
            gradient[rows, variance] -= power * value / x[rows, variance]
        return value, gradient

    return quantities


class _Limits:
    """The search for both limits of every quantity at once."""

    def __init__(self, surface: Surface, normal: Normal) -> None:
        self.surface, self.space, self.top = surface, surface.space, normal.mean
        self.centre, information = self.space.inside(normal.mean), normal.information
        if normal.vanished.any():
            information = surface.information(self.centre, np.arange(len(self.top)))
        self.profiled, entries = Profiled(positive(information), self.space.p), self.space.entries
        size = 2 * len(entries.rows) - entries.size
        self.places, self.signs = np.tile(np.arange(size), 2), np.repeat([-1.0, 1.0], size)
        self.highest, score = surface(self.top)
        self.x, self.score = np.tile(self.top, (2 * size, 1)), np.tile(score, (2 * size, 1))
        self.value = np.full(2 * size, self.highest)

    def _model(self, which: np.ndarray, drop: float) -> tuple[Quadratic, np.ndarray]:
        """Positive where the likelihood is high enough; and a start where it is."""
        p, entries = self.space.p, self.space.entries
        model = self.profiled.model(self.x[which], self.value[which] - self.highest + drop, self.score[which])
        # The information on a variance falls as the square of that variance plus the noise.
        totals = [
            np.einsum("...ii->...i", entries.matrix(each)) + self.space.noise
            for each in (self.top[p:], model.at)
        ]
        ratio = np.sqrt(totals[0] / totals[1])
        ratio = ratio[:, entries.rows] * ratio[:, entries.columns]
        model = model._replace(curvature=model.curvature * ratio[:, :, None] * ratio[:, None, :])
        chord = np.array(
            [model.at + back * (self.centre[p:] - model.at) for back in (0.03, 0.1, 0.3, 0.6, 1)]
        )
        heights = np.array([model(each)[0] for each in chord])
        lifted = model.height + np.maximum(0.05 - heights.max(axis=0), 0)
        return model._replace(height=lifted), chord[heights.argmax(axis=0), np.arange(len(which))]

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        surface, point = self.surface, self.space.point(x)
        if not within_reach(surface.likelihood, point):
            surface = replace(surface, likelihood=surface.likelihood.recentred(point))
        return np.append(*surface(x))

    def at(self, level: float, advance: Callable[[], None]) -> np.ndarray:
        """The lower and upper limits, going on from the last level's. NaN where one does not settle."""
        drop, p, which = ndtri((1 + level) / 2) ** 2 / 2, self.space.p, np.arange(len(self.places))
        estimate = _quantities(self.space, self.places, self.signs)(
            np.tile(self.centre[p:], (len(which), 1))
        )[0]
        limits = np.full(len(which), np.nan)
        for _ in range(_MOST_ROUNDS):
            quantities = _quantities(self.space, self.places[which], self.signs[which])
            entries = farthest(self.space.entries, quantities, *self._model(which, drop))
            before, limits[which] = limits[which], quantities(entries)[0]
            moving = ~(np.abs(limits[which] - before) <= _SETTLED * np.abs(before - estimate[which]) + 1e-3)
            which, entries = which[moving], entries[moving]
            if not len(which):
                break
            x = self.profiled.moved(self.x[which], self.score[which], entries)
            found = np.array(in_parallel(self._evaluate, x, advance))
            sound = np.isfinite(found).all(axis=1)
            limits[which[~sound]], which = np.nan, which[sound]
            self.x[which], self.value[which], self.score[which] = x[sound], found[sound, 0], found[sound, 1:]
        limits[which] = np.nan
        return (limits * self.signs).reshape(2, -1)


def _in_units(space: Space, limits: np.ndarray) -> np.ndarray:
    """Where a variance may be 0 its correlations may be anything, as the likelihood then ignores them."""
    entries, count = space.entries, len(space.entries.rows)
    zero = np.diag(entries.matrix(limits[0, :count])) < _AT_ZERO
    touched, apart = zero[entries.rows] | zero[entries.columns], entries.rows != entries.columns
    covariances, correlations = limits[:, :count].copy(), limits[:, count:]
    covariances[0, touched] = np.minimum(covariances[0, touched], 0)
    covariances[1, touched] = np.maximum(covariances[1, touched], 0)
    edges = np.array([[-1.0], [1.0]])
    correlations = np.where(touched[apart] | (edges * correlations > 0.999), edges, correlations)
    return np.hstack([covariances * np.diag(space.scale)[space.p :], correlations])


def profile_intervals(surface: Surface, normal: Normal, reporter: Reporter) -> list[np.ndarray]:
    """For each of LEVELS, the lower and the upper limits of the covariance's reported quantities."""
    if not surface.space.entries.size:
        return [np.zeros((2, 0))] * len(LEVELS)
    search = _Limits(surface, normal)
    with reporter.stage("Profiling the likelihood", 4 * len(search.places), "gradients") as stage:
        return [_in_units(surface.space, search.at(level, stage.advance)) for level in LEVELS]
