"""What either method of fitting hands on to the results."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

MOST_R_HAT = 1.01
LEAST_ESS = 400


@dataclass(frozen=True)
class Estimate:
    """Estimates of the reported quantities: the coefficients, then the covariances and correlations.

    Attributes:
        summary: A row a quantity: estimate, sd, lower, upper, ess, r_hat, lower_99, upper_99.
        coefficients, covariance: Draws, by chain and draw. For maximum likelihood they
            come from the normal approximation.
        checks: The figures behind the verdict.
        failures: Why the fit cannot be trusted, each with what to do; empty if it can.
        cautions: What to bear in mind even so.
    """

    summary: pd.DataFrame
    coefficients: np.ndarray
    covariance: np.ndarray
    checks: dict[str, Any]
    failures: list[str]
    cautions: list[str] = field(default_factory=list)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)


def integration_failure(shift: float, unit: str) -> str:
    return (
        "Even the finest integration rule is not accurate here: a finer one moves an estimate by "
        f"{shift:.2f} {unit}. Use fewer correlated effects (such as a single-process model), or a Bayesian "
        "fit with a tighter prior on their sds."
    )
