"""Everything that differs between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1, and their nutpies."""

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import xarray as xr


@cache
def arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces version 1 on import
        import arviz

    return arviz


def _is_new() -> bool:
    return not arviz().__version__.startswith("0.")


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """The container that the installed ArviZ works with."""
    return xr.DataTree.from_dict(dict(groups)) if _is_new() else arviz().InferenceData(**groups)


def quick_trajectories() -> dict[str, Any]:
    """nutpie's settings for short trajectories on a posterior that is close to a standard normal.

    Newer versions follow the normal part exactly, so three steps do where the older ones need seven.
    """
    from nutpie._lib import PyNutsSettings

    try:
        PyNutsSettings.Diag(0).exact_normal_trajectory = True
    except AttributeError:
        return {"maxdepth": 3}
    return {"exact_normal_trajectory": True, "max_step_size": 0.9, "maxdepth": 2}


def ess_and_r_hat(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's bulk ESS and rank-normalised R-hat, for draws of shape (chain, draw, quantity)."""
    data = xr.Dataset({"x": (("chain", "draw", "quantity"), draws)})
    with np.errstate(all="ignore"):
        found = arviz().ess(data, method="bulk"), arviz().rhat(data, method="rank")
    return found[0]["x"].to_numpy(), found[1]["x"].to_numpy()


def psis_loo(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's pointwise elpd and Pareto k, for log-likelihoods of shape (draw, subject)."""
    groups = {
        "posterior": xr.Dataset({"unused": (("chain", "draw"), log_likelihood[None, :, 0])}),
        "log_likelihood": xr.Dataset({"events": (("chain", "draw", "subject"), log_likelihood[None])}),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the comparison counts the high values of k itself
        found = arviz().loo(inference_data(groups), pointwise=True, reff=efficiency)
    return (found.elpd_i if _is_new() else found.loo_i).to_numpy(), found.pareto_k.to_numpy()
