"""What samplers and optimisers work on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]  # a log density and its gradient


@dataclass(frozen=True)
class Augmented:
    """A density with latent variables beside the position, which a chain moves between its transitions."""

    start: np.ndarray
    given: Callable[[np.ndarray], Density]
    refreshed: Callable[
        [np.ndarray, np.ndarray, np.random.Generator], np.ndarray
    ]  # from position and latents
    every: int = 1  # so many transitions share their latents

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self.given(self.start)(x)
