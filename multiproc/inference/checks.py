"""The limits that a fit must keep, and the figures that show whether it did."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from multiproc.capabilities import Feature
from multiproc.words import count

MOST_SHIFT = 0.05  # in posterior sds, or standard errors
MOST_SPREAD = 0.3  # the sd over the posterior of the error in the log-likelihood
MOST_R_HAT = 1.01
LEAST_ESS = 400
OUTSIDE = "user"  # the sampler of draws that came through `from_pymc`
_SAMPLERS = {"multiproc": "Hamiltonian Monte Carlo", "pymc": "PyMC's NUTS"}


class Statistic(NamedTuple):
    """A figure for a table, with the number of decimals that it deserves."""

    name: str
    value: float
    decimals: int


@dataclass(frozen=True, kw_only=True)
class Checks(ABC):
    """Those of either method. The fields' names are keys of summary.json and of the saved fit."""

    integration_level: int
    integration_nodes: int
    integration_shift: float

    @abstractmethod
    def passed(self, true_likelihood: bool) -> str:
        """The figures in words, for a fit that passed. A design or imputation leaves no true likelihood."""

    @abstractmethod
    def statistics(self, true_likelihood: bool, imputed: bool) -> list[Statistic]:
        """The figures of the whole model that stand at the foot of a table of coefficients."""

    @abstractmethod
    def how_fitted(self, seed: int, seconds: float) -> str:
        """The method, in a sentence for the report."""

    @property
    def features(self) -> list[Feature]:
        """What the table of capabilities needs to know beyond the method."""
        return []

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

    @property
    def features(self) -> list[Feature]:
        return [Feature.OWN_DRAWS] if self.sampler == OUTSIDE else []

    def passed(self, true_likelihood: bool) -> str:
        integration = self._shift_in("posterior sd")
        if self.effects_sampled:
            integration = "The effects were sampled, so there is no error of integration."
        return (
            f"R-hat is at most {self.max_r_hat:.3f} and bulk ESS at least {self.min_ess:,.0f}, with no "
            f"divergences in {count(self.chains, 'chain')} of {self.draws:,} draws. {integration}"
        )

    def statistics(self, true_likelihood: bool, imputed: bool) -> list[Statistic]:
        return [Statistic("largest R-hat", self.max_r_hat, 3), Statistic("smallest ESS", self.min_ess, 0)]

    def how_fitted(self, seed: int, seconds: float) -> str:
        if self.sampler == OUTSIDE:
            return (
                "Made from draws of the user's own PyMC model, whose priors replace those of the model file."
            )
        return f"Fitted by {_SAMPLERS[self.sampler]} with seed {seed}, in {seconds:,.0f} s."


@dataclass(frozen=True, kw_only=True)
class MaximumChecks(Checks):
    log_likelihood: float
    log_likelihood_error: float
    parameters: int
    standard_error_change: float | None = None  # earlier releases did not measure it

    def passed(self, true_likelihood: bool) -> str:
        name = "log-likelihood" if true_likelihood else "pseudo-log-likelihood"
        value = f"The {name} is {self.log_likelihood:,.3f}, with {self.parameters} parameters."
        return f"{value} {self._shift_in('standard errors')}"

    @property
    def aic(self) -> float:
        """Akaike's criterion, which holds only for a true likelihood."""
        return 2 * (self.parameters - self.log_likelihood)

    def statistics(self, true_likelihood: bool, imputed: bool) -> list[Statistic]:
        found = [Statistic("parameters", self.parameters, 0)]
        if true_likelihood:
            found += [Statistic("log-likelihood", self.log_likelihood, 1), Statistic("AIC", self.aic, 1)]
        elif not imputed:
            found.append(Statistic("log pseudo-likelihood", self.log_likelihood, 1))
        return found

    def how_fitted(self, seed: int, seconds: float) -> str:
        return f"Fitted by maximum likelihood with seed {seed}, in {seconds:,.0f} s."


def integration_failure(finding: str) -> str:
    return (
        f"Even the finest integration rule is not accurate here: {finding}. Use fewer correlated effects "
        "(such as a single-process model), or a Bayesian fit with a tighter prior on their sds."
    )


def shift_failure(shift: float, unit: str) -> str:
    return integration_failure(f"a finer one moves an estimate by {shift:.2f} {unit}")
