"""The priors in words: a table of every one, and two sentences for a paper."""

import numpy as np
import pandas as pd

from multiproc.model.design import Design
from multiproc.model.parameter_layout import CovarianceLayout
from multiproc.model.priors.resolved import ResolvedPriors
from multiproc.model.priors.widening import Widening
from multiproc.model.specification.spec import ModelSpec

Row = tuple[str, str, str]  # an equation, a parameter and its prior


def _coefficient_rows(design: Design, priors: ResolvedPriors) -> list[Row]:
    centred = np.count_nonzero(priors.centring, axis=1) > 1
    rows = []
    for place, (equation, term) in enumerate(design.reported):
        parameter = f"{term}, at the covariates' means" if centred[place] else term
        sd = f"{priors.sd[place]:.3g}"
        if priors.widening is not None and priors.widening.members[:, place].any():
            sd += " × widening"
        rows.append((equation, parameter, f"Normal({priors.mean[place]:.3g}, {sd})"))
    return rows


def _widening_rows(spec: ModelSpec, widening: Widening) -> list[Row]:
    """For each equation whose priors widen, the formula of its factor."""
    effects = spec.effects()
    rows = []
    for equation, kappas in zip(spec.equations, widening.kappas, strict=True):
        terms = ["1"]
        for i, j in np.argwhere(np.tril(kappas)):
            if i == j:
                terms.append(f"{kappas[i, i]:.3g} var({effects[i]})")
            else:
                terms.append(f"{2 * kappas[i, j]:.3g} cov({effects[i]}, {effects[j]})")
        if len(terms) > 1:
            rows.append((equation, "widening", f"sqrt({' + '.join(terms)})"))
    return rows


def _covariance_rows(spec: ModelSpec, priors: ResolvedPriors) -> list[Row]:
    layout = CovarianceLayout.of(spec)
    rows = []
    for place, (effect, scale) in enumerate(zip(layout.effects, priors.effect_sd, strict=True)):
        if place in layout.loaded:
            rows.append((effect, "each loading", f"Normal(0, {scale / np.sqrt(layout.factors):.3g})"))
        else:
            rows.append((effect, "sd of the effect", f"HalfNormal({scale:.3g})"))
    for group in layout.free_groups:
        if len(group) > 1:
            names = ", ".join(layout.effects[place] for place in group)
            rows.append((names, "correlations", f"LKJ({priors.lkj:.3g})"))
    return rows


def prior_table(design: Design, priors: ResolvedPriors) -> pd.DataFrame:
    """One row for each prior, in words."""
    rows = _coefficient_rows(design, priors)
    if priors.widening is not None:
        rows += _widening_rows(design.spec, priors.widening)
    rows += _covariance_rows(design.spec, priors)
    return pd.DataFrame(rows, columns=["equation", "parameter", "prior"])


def _widening_clause(design: Design, widening: Widening) -> str:
    kappas = np.einsum("eii->ei", widening.kappas) / design.sizes**2
    used = kappas[kappas > 0]
    if not len(used):
        return ""
    lowest, highest = f"{used.min():.2g}", f"{used.max():.2g}"
    here = lowest if lowest == highest else f"{lowest} to {highest}"
    if np.count_nonzero(kappas, axis=1).max() > 1 or (design.sizes != 1).any():
        variance = "κσ² is a weighted sum of the variances and covariances of the equation's random effects"
        kappa = f"its weights ({here}) are"
    else:
        variance = "σ² is the variance of the equation's random effect"
        kappa = f"κ ({here}) is"
    stated = any(equation.kappa is not None for equation in design.spec.equations.values())
    source = "fixed in advance" if stated else "computed from the covariates, exposures and overall rate"
    return (
        f" × √(1 + κσ²), where {variance} and {kappa} {source}, so that integrating over the coefficients "
        "does not inflate the variance"
    )


def _covariance_clauses(spec: ModelSpec) -> list[str]:
    settings = spec.priors
    layout = CovarianceLayout.of(spec)
    groups = layout.free_groups
    clauses = []
    if layout.factors:
        clauses.append(
            f"each loading is normal with mean 0 and sd {settings.effect_sd / layout.factors**0.5:.3g}"
        )
    if groups:
        clauses.append(f"the sd of each random effect is half-normal with scale {settings.effect_sd:g}")
    if any(len(group) > 1 for group in groups):
        clauses.append(f"the correlations have an LKJ prior with shape {settings.lkj:g}")
    return clauses


def prior_sentences(design: Design, priors: ResolvedPriors) -> str:
    """The priors in two sentences, as a referee would want them; and a third if the model has exceptions."""
    spec = design.spec
    settings = spec.priors
    widening = "" if priors.widening is None else _widening_clause(design, priors.widening)
    first = (
        "Each coefficient (of a 0/1 covariate, or else per sd of its covariate given the others) has a "
        f"normal prior with mean 0 and sd {settings.coefficient_sd:g}{widening}."
    )
    constant = (
        f"The linear predictor at the covariates' means is normal with mean {settings.intercept_mean:g} and "
        f"sd {settings.intercept_sd:g}"
    )
    second = "; ".join([constant, *_covariance_clauses(spec)]) + "."
    exceptions = (
        spec.links()
        or (design.sizes != 1).any()
        or any(equation.priors or equation.effect_sd for equation in spec.equations.values())
        or any("Intercept" not in equation.basis.columns for equation in design.equations)
    )
    if exceptions:
        return f"{first} {second} The table of priors gives the exceptions."
    return f"{first} {second}"
