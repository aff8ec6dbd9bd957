"""Markov chains that run side by side, a stretch at a time, so that a fit can stop once it has converged."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from multiproc.inference.density import Augmented, Density
from multiproc.inference.mcmc.hamiltonian import State, Statistics
from multiproc.machine import check_wanted, in_parallel
from multiproc.uncertainty.matrices import matrix_power

Transition = Callable[[Density, State, float, np.random.Generator], tuple[State, Statistics]]
_LARGEST_ANGLE = 1.0  # a quarter turn then has two steps
_SHRINKAGE = 1.5  # draws of a standard normal, for each dimension, that are added to those of the chains


class Draws(NamedTuple):
    """By chain and draw."""

    positions: np.ndarray
    gradients: np.ndarray
    statistics: dict[str, np.ndarray]

    def then(self, later: "Draws") -> "Draws":
        statistics = {
            name: np.hstack([each, later.statistics[name]]) for name, each in self.statistics.items()
        }
        return Draws(
            np.hstack([self.positions, later.positions]),
            np.hstack([self.gradients, later.gradients]),
            statistics,
        )

    def picked(self, draws: np.ndarray) -> "Draws":
        """Those that `draws` names for each chain."""
        at = np.arange(len(self.positions))[:, None], draws
        return Draws(
            self.positions[at], self.gradients[at], {name: each[at] for name, each in self.statistics.items()}
        )

    def since(self, first: int) -> "Draws":
        return self.picked(np.arange(first, self.positions.shape[1]))

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())


@dataclass
class Chains:
    """Each chain has its own random numbers, so the draws do not depend on how threads are scheduled."""

    positions: np.ndarray
    generators: list[np.random.Generator]
    angle: float = 0.9
    latents: dict[int, np.ndarray] = field(default_factory=dict)  # by chain, for an `Augmented` density

    @classmethod
    def started(cls, density: Density, size: int, chains: int, seed: int) -> "Chains":
        """Each from a point wider out than a standard normal's, drawn in if it lies up a wall."""
        generators, starts = np.random.default_rng(seed).spawn(chains), []
        lowest = density(np.zeros(size))[0] - 2 * size - 10
        for rng in generators:
            start = 1.5 * rng.standard_normal(size)
            with np.errstate(all="ignore"):
                while not density(start)[0] >= lowest and np.abs(start).max() > 1e-6:
                    start *= 0.7
            starts.append(start)
        return cls(np.array(starts), generators)

    def _next(self, chain: int, done: int, density: Density, state: State) -> tuple[Density, State]:
        """What the next transition starts from."""
        if not isinstance(density, Augmented):
            return density, state
        if done % density.every:
            return density.given(self.latents[chain]), state
        latent = self.latents.get(chain, density.start)
        self.latents[chain] = density.refreshed(state.position, latent, self.generators[chain])
        own = density.given(self.latents[chain])
        return own, State.at(state.position, own)

    def run(
        self,
        density: Density,
        transition: Transition,
        iterations: int,
        advance: Callable[[], None],
        target_accept: float | None = None,
    ) -> Draws:
        """Go on from where they stand. With a target, the angle is tuned towards it on the way."""

        def one(chain: int) -> tuple[list[State], list[Statistics], list[float]]:
            with np.errstate(all="ignore"):
                states, statistics, angles = [State.at(self.positions[chain], density)], [], [self.angle]
                for done in range(iterations):
                    state, found = transition(
                        *self._next(chain, done, density, states[-1]), angles[-1], self.generators[chain]
                    )
                    states.append(state)
                    statistics.append(found)
                    if target_accept is not None:  # Robbins and Monro's search
                        miss = (found.mean_tree_accept - target_accept) / math.sqrt(1 - target_accept)
                        change = math.exp(max(miss * 0.4 / math.sqrt(done + 3), -0.7))
                        angles.append(min(angles[-1] * change, _LARGEST_ANGLE))
                    advance()
                    check_wanted()
            return states[1:], statistics, angles

        states, statistics, angles = zip(*in_parallel(one, range(len(self.positions))), strict=True)
        positions, forces = (np.array([[each[k] for each in own] for own in states]) for k in (0, 2))
        columns = {
            name: np.array([[each[k] for each in own] for own in statistics])
            for k, name in enumerate(Statistics._fields)
        }
        self.positions = positions[:, -1]
        if target_accept is not None:
            self.angle = float(np.exp(np.log(angles)[:, iterations // 2 :].mean()))
        return Draws(positions, forces - positions, columns)


def fitted_normal(positions: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and a root of the covariance, of the normal nearest to some draws in Fisher's divergence.

    That covariance is the geometric mean of the draws' and of the inverse of their gradients', as in nutpie.
    For a normal it is exact with few draws. Both are shrunk towards the identity, for the sake of the rest.
    """
    size = positions.shape[-1]
    x, g = positions.reshape(-1, size), gradients.reshape(-1, size)
    spreads = [
        (each - each.mean(axis=0)).T @ (each - each.mean(axis=0)) + _SHRINKAGE * size * np.eye(size)
        for each in (x, g)
    ]
    power = partial(matrix_power, floor=1e-12)
    root, inverse_root = power(spreads[1], 0.5), power(spreads[1], -0.5)
    covariance = inverse_root @ power(root @ spreads[0] @ root, 0.5) @ inverse_root
    return x.mean(axis=0) + covariance @ g.mean(axis=0), power(covariance, 0.5)
