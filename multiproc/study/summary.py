"""Bias, RMSE and coverage, each with its Monte Carlo error (after Morris, White and Crowther, 2019)."""

import numpy as np
import pandas as pd
from scipy.stats import chisquare

from multiproc.study.replication import RANK_DRAWS

CELL = ["scenario", "analysis"]
PARAMETER = ["kind", "equation", "term"]
RANK_BINS = 10


def _scored(estimates: pd.DataFrame) -> pd.DataFrame:
    """The converged estimates that have a truth. One with no interval does not cover."""
    used = estimates[(estimates["status"] == "converged") & estimates["truth"].notna()]
    error = used["estimate"] - used["truth"]
    covered = used["truth"].between(used["lower"], used["upper"]).astype(float)
    return used.assign(error=error, square=error**2, covered=covered, width=used["upper"] - used["lower"])


def rank_counts(ranks: pd.Series) -> np.ndarray:
    return np.bincount(ranks.astype(int) * RANK_BINS // (RANK_DRAWS + 1), minlength=RANK_BINS)


def by_parameter(estimates: pd.DataFrame, calibrating: list[str]) -> pd.DataFrame:
    """For the scenarios in `calibrating`, also a chi-square test that the ranks are uniform."""
    used = _scored(estimates)
    groups = used.groupby(CELL + PARAMETER, sort=False)
    n, rmse, coverage = groups.size(), np.sqrt(groups["square"].mean()), groups["covered"].mean()
    table = {
        "replications": n,
        "truth": groups["truth"].mean(),
        "bias": groups["error"].mean(),
        "bias_mcse": groups["error"].sem(),
        "rmse": rmse,
        "rmse_mcse": groups["square"].sem() / (2 * rmse),
        "mean_sd": groups["sd"].mean(),
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / n),
        "mean_width": groups["width"].mean(),
    }
    ranked = used[used["scenario"].isin(calibrating) & used["rank"].notna()]
    if len(ranked):
        uniform = ranked.groupby(CELL + PARAMETER, sort=False)["rank"].agg(
            lambda ranks: chisquare(rank_counts(ranks)).pvalue
        )
        table["uniform_p"] = uniform.reindex(n.index)
    return pd.DataFrame(table).reset_index()


def overall(estimates: pd.DataFrame, outcomes: pd.DataFrame) -> pd.DataFrame:
    """The fate of the replications, and coverage by kind of parameter.

    A replication's estimates are correlated, so the error comes from the spread between replications.
    """
    fates = outcomes.groupby(CELL, sort=False)["status"].agg(
        replications="size",
        not_converged=lambda status: int((status == "not converged").sum()),
        failed=lambda status: int((status == "failed").sum()),
    )
    each = _scored(estimates).groupby([*CELL, "kind", "replication"], sort=False)["covered"].mean()
    coverage = each.groupby([*CELL, "kind"], sort=False).agg(coverage="mean", coverage_mcse="sem")
    return fates.reset_index().merge(coverage.reset_index(), how="left", on=CELL)
