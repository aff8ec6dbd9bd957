"""What either method of fitting hands on to the results."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from multiproc.inference.checks import Checks
from multiproc.inference.integrals import Integral
from multiproc.inference.quadrature.evaluation import Point
from multiproc.model.design import Design
from multiproc.model.parameters import covariance_entries
from multiproc.model.specification.spec import ModelSpec
from multiproc.uncertainty.pooling import Pooled, pool


@dataclass(frozen=True)
class Problem:
    """A model on its records, with a likelihood that is accurate around the estimates."""

    design: Design
    likelihood: Integral


class Uncertainty(NamedTuple):
    """What tests need to know of maximum-likelihood estimates."""

    estimates: np.ndarray  # by imputation and quantity
    within: np.ndarray  # the mean of their covariance matrices
    degrees: float  # of the design; infinite if there is none

    def pooled(self) -> Pooled:
        return pool(self.estimates, np.diag(self.within)[None], self.degrees)

    def of(self, weights: np.ndarray) -> "Uncertainty":
        """Of the linear combinations in the rows of `weights`."""
        return Uncertainty(self.estimates @ weights.T, weights @ self.within @ weights.T, self.degrees)


@dataclass(frozen=True)
class Estimate:
    """Estimates of the reported quantities: the coefficients, then the covariances and correlations.

    Attributes:
        summary: A row a quantity: estimate, sd, lower, upper, ess, r_hat, lower_99, upper_99; and after
            imputation, missing_information.
        coefficients, covariance: Draws, by chain and draw. For maximum likelihood they
            come from the normal approximation.
        checks: The figures behind the verdict.
        failures: Why the fit cannot be trusted, each with what to do; empty if it can.
        cautions: What to bear in mind even so.
    """

    summary: pd.DataFrame
    coefficients: np.ndarray
    covariance: np.ndarray
    checks: Checks
    failures: list[str]
    likelihood: Integral
    cautions: list[str] = field(default_factory=list)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    uncertainty: Uncertainty | None = None


def reported(spec: ModelSpec, at: Point) -> np.ndarray:
    """The coefficients, covariances and correlations, along the last axis."""
    return np.concatenate([at.coefficients, covariance_entries(spec, at.covariance)], axis=-1)


def summary_of(quantities: np.ndarray, ess: np.ndarray | float, r_hat: np.ndarray | float) -> pd.DataFrame:
    """Of draws of the reported quantities."""
    draws = quantities.reshape(-1, quantities.shape[-1])
    lower, upper, lower_99, upper_99 = np.quantile(draws, [0.025, 0.975, 0.005, 0.995], axis=0)
    columns = {
        "estimate": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame({**columns, "ess": ess, "r_hat": r_hat, "lower_99": lower_99, "upper_99": upper_99})
