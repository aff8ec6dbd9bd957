"""The questions that a fit answers about other subjects than its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from multiproc.errors import ModelError
from multiproc.files.settings import checked, one_of, whole_number
from multiproc.files.source import Source
from multiproc.inference.estimate import Problem
from multiproc.limits import MAX_SPELL_MONTHS
from multiproc.model.design import Design, build_design
from multiproc.render.curves import CurveDraws, Curves
from multiproc.report.estimates import distrust, footing
from multiproc.results import prediction
from multiproc.results.fitted import Fitted
from multiproc.results.subject_effects import area_draws
from multiproc.survey.design import Survey
from multiproc.survey.pooling import each_imputation
from multiproc.words import listing

_CURVE_DRAWS = 400


def checked_months(months: Any) -> int:
    if whole_number(months, "months", 1, ModelError) > MAX_SPELL_MONTHS:
        raise ModelError(f"`months` is above the limit of {MAX_SPELL_MONTHS:,}.")
    return int(months)


def _named(profiles: Mapping[str, Any] | None) -> dict[str, Mapping[str, Any]]:
    nested = [isinstance(value, Mapping) for value in (profiles or {}).values()]
    if any(nested) and not all(nested):
        raise ModelError(
            'Give one profile, as {"pregnant": 1}, or several by name, as {"a": {...}, "b": {...}}.'
        )
    return dict(profiles) if profiles and all(nested) else {"": profiles or {}}


def sample_design(fit: Fitted, sample: Source) -> Design:
    """Of the first imputation: the covariates on entry hardly differ between them."""
    spec = fit.spec.replace(survey=Survey(weight=fit.survey.weight).columns())
    return build_design(spec, each_imputation(sample)[0])


def predicted_curves(
    fit: Fitted,
    equation: str,
    profiles: Mapping[str, Any] | None,
    sample: Design | None,
    effects: Mapping[str, float] | None,
    months: int,
    width: int,
    duration: str,
    area: tuple[object, Problem] | None = None,
) -> Curves:
    one_of(equation, "equation", list(fit.spec.equations), ModelError)
    block = next(block for block in fit.spec.blocks() if equation in block)
    if effects is not None:
        effects = checked(effects, "`effects`", ModelError, None, dict.fromkeys(fit.spec.effects(), float))
    columns, named = (
        [name for name in prediction.block_columns(fit, block) if name != duration],
        _named(profiles),
    )
    covariates, weights = (
        (None, None) if sample is None else prediction.entrants(sample, block, columns, duration)
    )
    theirs = {} if area is None else area_draws(fit, area[1], area[0], _CURVE_DRAWS)
    question = prediction.Question(
        block, checked_months(months), width, duration, effects, covariates, weights, theirs
    )
    coefficients, covariance = fit.thinned(_CURVE_DRAWS)
    if not fit.bayesian:
        coefficients[0], covariance[0] = fit.tables["coefficients"]["estimate"], fit.estimated_covariance()
        for each in theirs.values():
            each[0] = each.mean()
    draws = {
        (name, *key): values
        for name, profile in named.items()
        for key, values in prediction.predict(fit, question, profile, coefficients, covariance).items()
    }

    notes = [
        *distrust({"": fit}),
        "Estimates with 95% bands, "
        + ("averaged over the random effects." if effects is None else "for a subject with given effects."),
        footing({"": fit}),
    ]
    if area is not None:
        notes.append(
            f"They are for the {fit.spec.area()} '{area[0]}', whose effects are drawn given its records."
        )
    unset = [name for name in columns if not all(name in profile for profile in named.values())]
    if unset and sample is None:
        values = listing((f"{name} = {fit.about.typical[name]}" for name in unset), 40)
        notes.append(
            f"Covariates that a profile does not set are held at their typical values on entry: {values}."
        )
    elif unset:
        notes.append(
            "Covariates that a profile does not set are averaged over the sample, held at each subject's "
            "values on entry."
        )
    longest = fit.about.longest.get(equation, np.inf) * width if duration == "t" else np.inf
    if months > longest:
        notes.append(
            f"Beyond month {longest:,.0f} fewer than five subjects were observed, so the curves are "
            "extrapolated."
        )
    labels = {name: fit.spec.label_of(name) for name in block} | {"no event": "No event"}
    return Curves(CurveDraws(np.arange(1, months + 1), draws, plug_in=not fit.bayesian), labels, notes)
