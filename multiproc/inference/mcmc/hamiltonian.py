"""Hamiltonian transitions for a density that is close to a standard normal.

A step follows the normal part of the energy exactly, as a rotation, between two kicks from the rest
(Shahbaba, Lan, Johnson and Neal, 2014). Its size is therefore an angle, and after a quarter turn a normal
variable has forgotten where it began.

Small samples have walls, such as a cubic in duration that only one long union restrains. A step that runs
into one is taken again in shorter ones, as in WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu, 2025).
"""

import math
from typing import NamedTuple

import numpy as np

from multiproc.inference.density import Density

_DIVERGENT = 1000.0  # an error in the energy, as in Stan and PyMC
_DEEPEST = 10
_ROUGH = 5.0  # a step over which the energy varies by more is halved
_MOST_HALVINGS = 6
_END_CORRECTION = 1 / 12  # the kicks are a quadrature of the force; this makes the trapezoidal rule Gregory's


class State(NamedTuple):
    position: np.ndarray
    logp: float
    force: np.ndarray  # the gradient, less a standard normal's

    @classmethod
    def at(cls, position: np.ndarray, density: Density) -> "State":
        logp, gradient = density(position)
        return cls(position, logp, gradient + position)


class Statistics(NamedTuple):
    diverging: bool
    energy: float
    n_steps: int
    depth: int
    step_size: float
    mean_tree_accept: float
    logp: float


class _Phase(NamedTuple):
    state: State
    momentum: np.ndarray
    energy: float

    @classmethod
    def of(cls, state: State, momentum: np.ndarray) -> "_Phase":
        energy = 0.5 * float(momentum @ momentum) - state.logp
        return cls(state, momentum, energy if math.isfinite(energy) else math.inf)

    def step(self, density: Density, angle: float, share: float) -> "_Phase":
        """`share` of the kick comes before the rotation, and the rest after it."""
        position, momentum = self.state.position, self.momentum + share * angle * self.state.force
        cos, sin = math.cos(angle), math.sin(angle)
        state = State.at(cos * position + sin * momentum, density)
        return _Phase.of(state, cos * momentum - sin * position + (1 - share) * angle * state.force)


class _Path:
    """The steps of one transition, and their statistics."""

    def __init__(self, density: Density, state: State, rng: np.random.Generator) -> None:
        self.density, self.start = density, _Phase.of(state, rng.standard_normal(len(state.position)))
        self.gradients, self.diverging = 0, False

    def _in_pieces(self, point: _Phase, angle: float, share: float, halvings: int) -> _Phase | None:
        """None if the energy varies too much, and shorter pieces are still to be had."""
        lowest = highest = point.energy
        for _ in range(2**halvings):
            point, self.gradients = (
                point.step(self.density, angle / 2**halvings, 0.5 if halvings else share),
                self.gradients + 1,
            )
            lowest, highest = min(lowest, point.energy), max(highest, point.energy)
            if highest - lowest > _ROUGH and halvings < _MOST_HALVINGS:
                return None
        return point

    def step(self, point: _Phase, angle: float, share: float = 0.5) -> _Phase | None:
        """None after a divergence, or if the way back would be cut differently and so could not undo it."""
        halvings = 0
        while (end := self._in_pieces(point, angle, share, halvings)) is None:
            halvings += 1
        self.diverging = end.energy - self.start.energy > _DIVERGENT
        if self.diverging or any(self._in_pieces(end, -angle, 1 - share, fewer) for fewer in range(halvings)):
            return None
        return end

    def chance(self, point: _Phase | None) -> float:
        return 0.0 if point is None else math.exp(min(0.0, self.start.energy - point.energy))

    def outcome(self, kept: _Phase, depth: int, angle: float, chance: float) -> tuple[State, Statistics]:
        found = Statistics(self.diverging, kept.energy, self.gradients, depth, angle, chance, kept.state.logp)
        return kept.state, found


def quarter_turn(
    density: Density, state: State, angle: float, rng: np.random.Generator
) -> tuple[State, Statistics]:
    """About a quarter turn, in steps of about `angle`, accepted or refused as a whole."""
    steps = min(max(1, round(math.pi / 2 / angle)), 2**_DEEPEST)
    angle, path = math.pi / 2 / steps * rng.uniform(0.92, 1.08), _Path(density, state, rng)
    end: _Phase | None = path.start
    for k in range(steps):
        end = end and path.step(end, angle, 0.5 + _END_CORRECTION * ((k == steps - 1) - (k == 0)))
    return path.outcome(
        end if end and rng.random() < path.chance(end) else path.start, 0, angle, path.chance(end)
    )


class _Tree(NamedTuple):
    near: _Phase
    far: _Phase
    chosen: _Phase
    log_mass: float
    momentum: np.ndarray  # summed over its points


def _turned(first: _Tree, second: _Tree) -> bool:
    """Betancourt's criterion, on two trees together and on each with the other's nearest point."""
    spans = [(first.near, second.far, first.momentum + second.momentum)]
    if first.near is not first.far:
        spans.append((first.near, second.near, first.momentum + second.near.momentum))
        spans.append((first.far, second.far, first.far.momentum + second.momentum))
    return any(a.momentum @ summed <= 0 or b.momentum @ summed <= 0 for a, b, summed in spans)


def _join(first: _Tree, second: _Tree, favour_second: bool, rng: np.random.Generator) -> _Tree:
    log_mass = float(np.logaddexp(first.log_mass, second.log_mass))
    chance = math.exp(min(0.0, second.log_mass - (first.log_mass if favour_second else log_mass)))
    chosen = second.chosen if rng.random() < chance else first.chosen
    return _Tree(first.near, second.far, chosen, log_mass, first.momentum + second.momentum)


def no_u_turn(
    density: Density, state: State, angle: float, rng: np.random.Generator
) -> tuple[State, Statistics]:
    """NUTS (Hoffman and Gelman, 2014), with the multinomial choice of Betancourt (2017)."""
    path, chances = _Path(density, state, rng), []

    def grow(edge: _Phase, angle: float, depth: int) -> _Tree | None:
        """2^depth steps on from `edge`; None if they turn back or fail."""
        if depth == 0:
            point = path.step(edge, angle)
            chances.append(path.chance(point))
            return point and _Tree(point, point, point, path.start.energy - point.energy, point.momentum)
        first = grow(edge, angle, depth - 1)
        second = first and grow(first.far, angle, depth - 1)
        return None if not first or not second or _turned(first, second) else _join(first, second, False, rng)

    tree = _Tree(path.start, path.start, path.start, 0.0, path.start.momentum)
    depth, direction, turned = 0, 1, False
    while depth < _DEEPEST and not turned:
        if rng.random() < 0.5:
            tree, direction = tree._replace(near=tree.far, far=tree.near), -direction
        if (more := grow(tree.far, direction * angle, depth)) is None:
            break
        depth, turned, tree = depth + 1, _turned(tree, more), _join(tree, more, True, rng)
    return path.outcome(tree.chosen, depth, angle, sum(chances) / len(chances))
