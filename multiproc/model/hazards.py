"""From linear predictors to the chances of each event in one period."""

import numpy as np


def event_chances(eta: np.ndarray, link: str) -> np.ndarray:
    """The chance of each competing event; the first axis runs over the equations of one block."""
    odds = np.exp(np.clip(eta, -300, 300))
    summed = odds.sum(axis=0)
    return odds / (1 + summed) if link == "logit" else odds * (-np.expm1(-summed) / summed)
