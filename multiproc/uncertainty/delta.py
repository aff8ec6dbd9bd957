"""The slopes that the delta method needs, for a function whose derivatives are not written out."""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]  # from vectors to vectors, along the last axis of each


def slopes_of(function: Function, at: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The Jacobian, by result and argument, from central differences. A step of 0 gives slopes of 0."""
    moving = np.flatnonzero(steps)
    moves = np.diag(steps)[moving]
    with np.errstate(invalid="ignore"):
        values = function(np.vstack([at + moves, at - moves, at]))
        up, down = np.split(values[:-1], 2)
        slopes = np.zeros((values.shape[-1], len(at)))
        slopes[:, moving] = (up - down).T / (2 * steps[moving])
    return slopes
