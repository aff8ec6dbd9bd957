"""Measuring what the integration rule's error does to the estimates."""

from dataclasses import dataclass

import numpy as np

from multiproc.inference.problem import Problem, Rule, in_parallel
from multiproc.inference.whitening import Whitening
from multiproc.model.parameters import covariance_entries

MOST_SHIFT = 0.05  # in posterior sds, or standard errors
MOST_SPREAD = 0.3  # the sd over the posterior of the error in the log-likelihood
CORRECTING = 3  # a rule is corrected by the one this many levels finer


def reported(problem: Problem, natural: np.ndarray) -> np.ndarray:
    """The coefficients, covariances and correlations at each row of natural parameters."""
    entries = covariance_entries(problem.design.spec, problem.covariance(natural))
    return np.concatenate([natural[..., problem.coefficients], entries], axis=-1)


@dataclass(frozen=True)
class IntegrationError:
    shift: float  # how far a much finer rule would move the estimate that moves most
    spread: float

    def within(self) -> bool:
        return self.shift <= MOST_SHIFT and self.spread <= MOST_SPREAD


def checking_rule(problem: Problem) -> Rule:
    """A rule with about ten times the nodes, itself corrected by a still finer one."""
    finer = problem.reference(problem.level + CORRECTING)
    return problem.corrected(problem.at_level(problem.level + 2), finer, [problem.centre])


def posterior_error(
    whitening: Whitening, finer: Rule, draws: np.ndarray, probes: np.ndarray
) -> IntegrationError:
    """Estimate the effect of switching to `finer`, from draws in the whitened space and a few probes among
    them.

    To first order a mean moves by its covariance with the error in the log density. By Stein's identity
    that is its covariance with the position times the error's mean gradient, which few probes estimate well.
    """
    problem = whitening.problem
    fine = whitening.density(lambda natural: problem.log_likelihood(natural, finer))
    used = whitening.density(problem.log_likelihood)
    errors = in_parallel(lambda x: np.append(*fine(x)) - np.append(*used(x)), probes)
    # The gradient varies mostly with the covariance's coordinates, so regressing on them removes most noise.
    controls = np.column_stack([np.ones(len(probes)), (probes - draws.mean(axis=0))[:, whitening.rest]])
    values, slope = np.array(errors)[:, 0], np.linalg.pinv(controls)[0] @ np.array(errors)[:, 1:]
    quantities = reported(problem, whitening.natural(draws))
    standard = (quantities - quantities.mean(axis=0)) / quantities.std(axis=0)
    shifts = standard.T @ (draws @ slope) / len(draws)
    return IntegrationError(*np.nan_to_num([np.abs(shifts).max(), values.std()], nan=np.inf).tolist())
