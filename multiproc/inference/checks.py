"""The limits that a fit must keep, and the figures that show whether it did."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from multiproc.words import count

MOST_SHIFT = 0.05  # in posterior sds, or standard errors
MOST_SPREAD = 0.3  # the sd over the posterior of the error in the log-likelihood
MOST_R_HAT = 1.01
LEAST_ESS = 400
OUTSIDE = "user"  # the sampler of draws that came through `from_pymc`


@dataclass(frozen=True, kw_only=True)
class Checks(ABC):
    """Those of either method. The fields' names are keys of summary.json and of the saved fit."""

    integration_level: int
    integration_nodes: int
    integration_shift: float

    @abstractmethod
    def passed(self) -> str:
        """In words, for a fit that passed."""

    def _shift_in(self, unit: str) -> str:
        shift = max(self.integration_shift, 0.001)
        return f"A finer integration rule moves no estimate by more than {shift:.3f} {unit}."


@dataclass(frozen=True, kw_only=True)
class SamplerChecks(Checks):
    """Those of a Bayesian fit.

    Attributes:
        sampler: "multiproc", "pymc", or `OUTSIDE`.
        effects_sampled: Whether the draws are of the textbook model, in which nothing is integrated.
        tune, target_accept: None if the user's trace does not say.
        reweighting_pareto_k: None unless the draws were reweighted to a finer rule.
    """

    sampler: str = "multiproc"
    effects_sampled: bool = False
    max_r_hat: float
    min_ess: float
    divergences: int
    chains: int
    draws: int
    tune: int | None = None
    target_accept: float | None = None
    integration_spread: float
    reweighting_pareto_k: float | None = None

    def passed(self) -> str:
        integration = self._shift_in("posterior sd")
        if self.effects_sampled:
            integration = "The effects were sampled, so there is no error of integration."
        return (
            f"R-hat is at most {self.max_r_hat:.3f} and bulk ESS at least {self.min_ess:,.0f}, with no "
            f"divergences in {count(self.chains, 'chain')} of {self.draws:,} draws. {integration}"
        )


@dataclass(frozen=True, kw_only=True)
class MaximumChecks(Checks):
    log_likelihood: float
    log_likelihood_error: float
    parameters: int
    standard_error_change: float | None = None  # earlier releases did not measure it

    def passed(self) -> str:
        return (
            f"The log-likelihood is {self.log_likelihood:,.3f}, with {self.parameters} parameters. "
            + self._shift_in("standard errors")
        )


def integration_failure(finding: str) -> str:
    return (
        f"Even the finest integration rule is not accurate here: {finding}. Use fewer correlated effects "
        "(such as a single-process model), or a Bayesian fit with a tighter prior on their sds."
    )


def shift_failure(shift: float, unit: str) -> str:
    return integration_failure(f"a finer one moves an estimate by {shift:.2f} {unit}")
