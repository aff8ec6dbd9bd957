"""Bulk ESS and rank-normalised R-hat, from ArviZ. Every such figure that a user sees comes from here."""

from collections.abc import Callable

import numpy as np

from multiproc.inference.compat import array_statistics

# From draws by chain, draw and quantity to each quantity's ESS and R-hat.
Diagnostics = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _by_arviz(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    arviz = array_statistics()
    ess = arviz.ess(draws, chain_axis=0, draw_axis=1, method="bulk")
    r_hat = arviz.rhat(draws, chain_axis=0, draw_axis=1, method="rank")
    return ess, r_hat


def ess_and_r_hat(draws: np.ndarray, diagnostics: Diagnostics = _by_arviz) -> tuple[np.ndarray, np.ndarray]:
    """The bulk ESS and the R-hat of each quantity, for draws by chain, draw and quantity.

    A quantity that is constant while others move, as a correlation may be under one factor, is known exactly.
    It gets the full ESS and an R-hat of 1.
    """
    with np.errstate(all="ignore"):
        ess, r_hat = diagnostics(draws)
    constant = np.ptp(draws, axis=(0, 1)) == 0
    if constant.all():  # the chains are stuck
        return ess, r_hat
    return np.where(constant, draws[..., 0].size, ess), np.where(constant, 1.0, r_hat)
