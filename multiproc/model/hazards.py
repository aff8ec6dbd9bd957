"""The links: from linear predictors to the chances of each event, and to the likelihood of some records.

Only the compiled kernel has them a second time.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np


def event_chances(eta: np.ndarray, link: str) -> np.ndarray:
    """The chance of each competing event; the first axis runs over the equations of one block."""
    odds = np.exp(np.clip(eta, -300, 300))
    summed = odds.sum(axis=0)
    return odds / (1 + summed) if link == "logit" else odds * (-np.expm1(-summed) / summed)


def log_likelihood(
    eta: Sequence[Any], events: Sequence[Any], exposure: Any, link: str, library: Any = np
) -> Any:
    """Each record's, without its binomial coefficient. `library` is NumPy or PyTensor's tensors."""
    summed, failed = sum(map(library.exp, eta)), sum(events)
    linear = sum(own * each for own, each in zip(events, eta, strict=True))
    if link == "logit":
        return linear - exposure * library.log1p(summed)
    return linear + failed * library.log(-library.expm1(-summed) / summed) - (exposure - failed) * summed
