"""One replication: a cohort, and each analysis of it. Everything follows from its seed."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from multiproc.api.fit import Fit
from multiproc.api.model import Model
from multiproc.capabilities import Feature
from multiproc.model.basis import raw_columns
from multiproc.model.parameters import Parameters
from multiproc.model.specification.prior_settings import SCALED
from multiproc.records.partnerships import expand
from multiproc.results.checks.prior_checks import prior_covariances
from multiproc.simulator.partnerships.cohort import simulate
from multiproc.study.plan import Analysis, Scenario

RANK_DRAWS = 99  # far enough apart to be independent; a rank runs from 0 to this


def _truth(scenario: Scenario, rng: np.random.Generator) -> Parameters:
    priors, parameters = scenario.priors, scenario.parameters
    if priors is None:
        return parameters
    covariance = prior_covariances(parameters.model, 1, rng)[0]
    coefficients = priors.drawn_coefficients(covariance, rng)
    return Parameters._of(parameters.model, parameters._bases, coefficients, covariance, parameters.width)


def _with_scenarios_kappas(model: Model, scenario: Scenario) -> Model:
    """The model with the kappas that the truth was drawn under, if the scenario draws it from scaled priors.

    Each cohort would otherwise get kappas of its own, and so a prior that is not quite the truth's.
    """
    if scenario.priors is None or scenario.priors.widening is None or model.priors.style != SCALED:
        return model
    equations = dict(model.equations)
    for name, kappas in zip(
        scenario.parameters.model.equations, scenario.priors.widening.kappas, strict=True
    ):
        if name in equations and equations[name].kappa is None and np.count_nonzero(kappas) == 1:
            equations[name] = replace(equations[name], kappa=float(kappas.sum()))
    return model.replace(equations=equations)


def _on_another_scale(fit: Fit) -> set[tuple[str, str]]:
    """The terms whose meaning changes with the width: the constants, and those in `t`."""
    found = set()
    for name, basis in fit._fitted.bases.items():
        parsed = fit.model.equations[name].parsed(name)
        for term, columns in zip(parsed.formula, basis.terms, strict=True):
            if columns == ["Intercept"] or "t" in raw_columns(fit.model, parsed.names_in(term)):
                found |= {(name, column) for column in columns}
    return found


def _estimates(fit: Fit, truth: Parameters, width: int) -> list[dict[str, Any]]:
    true_coefficients, true_covariance = truth.tables()
    coefficients = fit.coefficients().to_frame().merge(true_coefficients, how="left")
    if width != truth.width:
        coefficients.loc[
            pd.MultiIndex.from_frame(coefficients[["equation", "term"]]).isin(_on_another_scale(fit)), "value"
        ] = np.nan
    covariance = fit.covariance().to_frame()
    lookup = {(kind, *sorted((a, b))): value for a, b, kind, value in true_covariance.to_numpy()}
    covariance["value"] = [
        lookup.get((kind, *sorted((a, b))), np.nan)
        for a, b, kind in covariance[["row", "column", "kind"]].to_numpy()
    ]
    covariance["kind"] = covariance["kind"].mask(covariance["row"] == covariance["column"], "variance")
    table = pd.concat(
        [
            coefficients.assign(kind="coefficient"),
            covariance.rename(columns={"row": "equation", "column": "term"}),
        ]
    )
    table = table.rename(columns={"value": "truth"})[
        ["kind", "equation", "term", "truth", "estimate", "sd", "lower", "upper"]
    ]
    if fit._fitted.allows(Feature.POSTERIOR):
        draws = fit._fitted.drawn.thinned(RANK_DRAWS).draws
        table["rank"] = (draws < table["truth"].to_numpy()).sum(axis=0)
    return table.to_dict("records")


def replicate(scenario: Scenario, analyses: dict[str, Analysis], seed: int, number: int) -> dict[str, Any]:
    """Each analysis's status, message and estimates. An error is a result too, so that it is counted."""
    rng = np.random.default_rng([seed, number])
    cohort_seed, fit_seed = rng.integers(2**62, size=2).tolist()
    results: dict[str, Any] = {}
    histories = None
    for name, analysis in analyses.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if histories is None:
                    truth = _truth(scenario, rng)
                    histories = simulate(scenario.women, cohort_seed, parameters=truth)
                records = expand(histories, analysis.width, scheme=analysis.scheme)
                model = _with_scenarios_kappas(analysis.model, scenario)
                fit = model.fit(records, method=analysis.method, seed=fit_seed, progress=False)
            status, message = (
                "converged" if fit.converged else "not converged",
                " ".join(fit._fitted.about.failures),
            )
            results[name] = {
                "status": status,
                "message": message,
                "estimates": _estimates(fit, truth, analysis.width),
            }
        except Exception as error:
            results[name] = {
                "status": "failed",
                "message": f"{type(error).__name__}: {error}",
                "estimates": [],
            }
    return results
