"""A fit's draws with named dimensions, as ArviZ and the saved file hold them."""

from typing import Any

import numpy as np
import xarray as xr

from multiproc.results.fitted.contents import Fitted

_ARVIZ_NAMES = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}
_DRAWS = ("chain", "draw")


def _draw_numbers(fit: Fitted) -> dict[str, Any]:
    chains, length = fit.draws.coefficients.shape[:2]
    return {"chain": np.arange(chains), "draw": np.arange(length)}


def draws_dataset(fit: Fitted) -> xr.Dataset:
    """The draws, under the names that the PyMC model gives them."""
    layout = fit.layout
    coefficients, matrices = fit.draws
    coords = _draw_numbers(fit)
    variables: dict[str, Any] = {}

    def add(name: str, dim: str, labels: list[str], values: np.ndarray) -> None:
        if labels:
            variables[name] = ((*_DRAWS, dim), values)
            coords[dim] = labels

    for equation in fit.bases:
        places = layout.places(equation)
        terms = [layout.terms[place][1] for place in places]
        add(f"beta_{equation}", f"{equation}_term", terms, coefficients[..., places])
    own = layout.covariance
    add("sd", "effect", own.effects, np.sqrt(np.einsum("...ii->...i", matrices)))
    add("covariance", "entry", own.names(own.covariances), own.covariances_of(matrices))
    add("correlation", "pair", own.names(own.correlations), own.correlations_of(matrices))
    return xr.Dataset(variables, coords)


def statistics_dataset(fit: Fitted) -> xr.Dataset:
    """The sampler's statistics, under ArviZ's names."""
    variables = {_ARVIZ_NAMES.get(name, name): (_DRAWS, values) for name, values in fit.statistics.items()}
    return xr.Dataset(variables, _draw_numbers(fit))
