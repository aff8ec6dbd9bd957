"""Profile-likelihood intervals for the variances, covariances and correlations.

A limit is the quantity's extreme over the valid covariance matrices whose profile log-likelihood lies within
some drop of the maximum: z²/2, unless there is a design or imputation. It is found on a quadratic model,
which is then rebuilt from the likelihood's value and score at that point, until the limit stays put (after
Venzon and Moolgavkar, 1988).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from multiproc.inference.maximum.cone import Quadratic, Smooth, farthest
from multiproc.inference.maximum.normal import Normal
from multiproc.inference.maximum.surface import ProfileInformation, Space, Surface, positive
from multiproc.inference.mode import within_reach
from multiproc.inference.quadrature.rules import FINEST
from multiproc.machine import in_parallel
from multiproc.progress import Reporter

_UNCLIMBED = 0.03  # of the log-likelihood, that better coefficients may still add at a limit
_SETTLED = 0.01  # a limit that moves by less than this share of its distance from the estimate
_MOST_ROUNDS, _ROUNDS_A_MEASURE = 25, 4  # a slow search measures the information where it stands
_LATE = 12  # rounds
_MOST_ERROR = 0.1  # of the rule at the variances' limits, as a share of the drop
_PLENTY = 2  # the level from which the search for that rule starts, at most
_OVERSHOOT = 3.0  # a trial that falls this many drops is drawn back towards the maximum
_EDGE, _NEAR_ZERO = 0.99, 0.2  # of a correlation; of a variance, in rough standard errors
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


@dataclass(frozen=True)
class _Trial:
    """Where the search for one limit last looked, and where the information that it uses was measured."""

    x: np.ndarray
    value: float
    score: np.ndarray
    profiled: ProfileInformation
    measured_at: np.ndarray

    def model(self, space: Space) -> Quadratic:
        """The information on a variance falls as the square of that variance plus the noise."""
        entries, model = space.entries, self.profiled.model(self.x, self.value, self.score)
        then, now = (np.diag(entries.matrix(x[space.p :])) + space.noise for x in (self.measured_at, self.x))
        ratio = np.sqrt(entries.of(np.outer(then / now, then / now)))
        return model._replace(curvature=model.curvature * np.outer(ratio, ratio))


class _Limits:
    """The search for both limits of every quantity at once."""

    def __init__(self, surface: Surface, normal: Normal) -> None:
        self.surface, self.space, entries = surface, surface.space, surface.space.entries
        self.centre = self.space.inside(normal.mean)[self.space.p :]
        profiled = ProfileInformation(positive(normal.information), self.space.p)
        self.top = _Trial(normal.mean, *surface(normal.mean), profiled, normal.mean)
        size = 2 * len(entries.rows) - entries.size
        self.places, self.signs = np.tile(np.arange(size), 2), np.repeat([-1.0, 1.0], size)
        self._first = self._measured(self.top) if normal.vanished.any() else self.top
        self.trials = [self._first] * (2 * size)

    def _near(self, x: np.ndarray) -> Surface:
        likelihood, point = self.surface.likelihood, self.space.point(x)
        if within_reach(likelihood, point):
            return self.surface
        return replace(self.surface, likelihood=likelihood.recentred(point))

    def _measured(self, trial: _Trial) -> _Trial:
        information = self._near(trial.x).information(self.space.inside(trial.x), np.arange(len(trial.x)))
        return replace(
            trial, profiled=ProfileInformation(positive(information), self.space.p), measured_at=trial.x
        )

    def _remeasured(self, trial: _Trial, done: int) -> _Trial:
        """The whole information takes a gradient for each coefficient, so it is a late resort."""
        if done >= _LATE:
            return self._measured(trial)
        profiled = trial.profiled.remeasured(self._near(trial.x), self.space.inside(trial.x))
        return replace(trial, profiled=profiled, measured_at=trial.x)

    def _moved(self, trial: _Trial, entries: np.ndarray, drop: float) -> _Trial:
        x = trial.profiled.moved(trial.x, trial.score, entries)
        for _ in range(_ROUNDS_A_MEASURE):
            value, score = self._near(x)(x)
            trial = replace(trial, x=x, value=value, score=score)
            fall = np.nan_to_num((self.top.value - trial.value) / drop, nan=100.0)
            if fall < _OVERSHOOT:
                break
            x = self.top.x + (x - self.top.x) / np.sqrt(fall)
        return trial

    def _under(self, level: int) -> Surface:
        """The surface under another rule, with the same value and score at the maximum."""
        finer = Surface(self.space, replace(self.surface.likelihood, level=min(level, FINEST)))
        value, score = finer(self.top.x)
        slope = self.top.score - score
        return replace(finer, height=self.top.value - value - float(slope @ self.top.x), slope=slope)

    def refine(self, drops: np.ndarray) -> None:
        """The plane mends a cheap rule only near the maximum. Make the rule fine enough at the limits too."""
        entries, top = self.space.entries, self._first
        which = np.flatnonzero(np.isin(self.places, np.flatnonzero(entries.rows == entries.columns)))
        own = drops[self.places[which]]
        points = [
            top.profiled.moved(top.x, top.score, each) for each in self._solve(which, top.value - own)[0]
        ]
        wanted = _MOST_ERROR * own
        if self.surface.likelihood.level > _PLENTY:  # a small problem, for which far finer rules were cheap
            self.surface, wanted = self._under(_PLENTY), wanted / 30
        while (level := self.surface.likelihood.level) < FINEST - 1:
            fine, cheap = (
                np.array(in_parallel(each.value, points)) for each in (self._under(level + 2), self.surface)
            )
            if (np.abs(fine - cheap) < wanted).all():
                break
            self.surface = self._under(level + 1)

    def _solve(self, which: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries at the models' limits, and what better coefficients would add to each trial's value."""
        model = Quadratic.stacked(self.trials[k].model(self.space) for k in which)
        chord = np.array([model.at + back * (self.centre - model.at) for back in (0.03, 0.1, 0.3, 0.6, 1)])
        heights = np.array([model(each)[0] for each in chord])
        feasible = model._replace(height=model.height - np.minimum(floor, heights.max(axis=0) - 0.05))
        quantities = _quantities(self.space, self.places[which], self.signs[which])
        start = chord[heights.argmax(axis=0), np.arange(len(which))]
        unclimbed = model.height - [self.trials[k].value for k in which]
        return farthest(self.space.entries, quantities, feasible, start), unclimbed

    def at(self, drops: np.ndarray, advance: Callable[[], None]) -> np.ndarray:
        """The lower and upper limits, going on from the last level's. NaN where one does not settle."""
        floor, which = self.top.value - drops[self.places], np.arange(len(self.places))
        quantities, entries = (
            _quantities(self.space, self.places, self.signs),
            np.tile(self.centre, (len(which), 1)),
        )
        estimates, limits = quantities(entries)[0], np.full(len(which), np.nan)
        for done in range(1, _MOST_ROUNDS + 1):
            entries[which], unclimbed = self._solve(which, floor[which])
            before, limits = limits, quantities(entries)[0]
            settled = np.abs(limits - before) <= _SETTLED * np.abs(before - estimates) + 1e-3
            # A correlation's limit stays at 1 under a poor model too, so there it takes a trial that is high
            # enough; unless a variance is nearly 0, when little can be known of it in any case.
            with np.errstate(all="ignore"):  # a variance may be 0 at the maximum
                tried = quantities(np.array([trial.x[self.space.p :] for trial in self.trials]))[0]
            high = np.array([trial.value for trial in self.trials]) > floor - _MOST_ERROR * drops[self.places]
            at_edge = (self.places >= len(self.centre)) & (limits > _EDGE)
            at_edge &= np.einsum("kii->ki", self.space.entries.matrix(entries)).min(axis=1) > _NEAR_ZERO
            settled &= ~at_edge | (high & (tried > _EDGE))
            which = which[~settled[which] | (unclimbed > _UNCLIMBED)]
            aims = entries.copy()
            for k in which if done >= _ROUNDS_A_MEASURE else ():  # a slow search swings to and fro
                aims[k] = (aims[k] + self.trials[k].x[self.space.p :]) / 2
            moved = in_parallel(
                lambda job: self._moved(*job),
                [(self.trials[k], aims[k], drops[self.places[k]]) for k in which],
                advance,
            )
            if not len(which) or not all(np.isfinite(trial.score).all() for trial in moved):
                break
            for k, trial in zip(which, moved, strict=True):
                self.trials[k] = trial if done % _ROUNDS_A_MEASURE else self._remeasured(trial, done)
        limits[which] = np.nan
        for k in which:
            self.trials[k] = self._first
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
    sizes = space.unknowns.design.sizes[space.unknowns.first_effect :]
    return np.hstack(
        [covariances * np.diag(space.scale)[space.p :] / entries.of(np.outer(sizes, sizes)), correlations]
    )


def profile_intervals(
    surface: Surface, normal: Normal, drops: list[np.ndarray], reporter: Reporter
) -> list[np.ndarray]:
    """The lower and upper limits of the covariance's reported quantities, for each array of their `drops`."""
    if not surface.space.entries.size:
        return [np.zeros((2, 0))] * len(drops)
    search = _Limits(surface, normal)
    search.refine(drops[0])
    with reporter.stage("Profiling the likelihood", 4 * len(search.places), "gradients") as stage:
        return [_in_units(surface.space, search.at(each, stage.advance)) for each in drops]
