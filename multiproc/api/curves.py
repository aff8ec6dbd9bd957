"""Reading a request for predicted curves, and saying whom they are for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from multiproc.errors import ModelError
from multiproc.files.settings import checked, one_of, whole_number
from multiproc.files.source import Source, as_text
from multiproc.inference.inferred import Problem
from multiproc.limits import MAX_SPELL_MONTHS
from multiproc.render.curves import CurveDraws, Curves
from multiproc.report.estimates import doubts, footing
from multiproc.results.fitted.contents import Fitted
from multiproc.results.predictions import prediction
from multiproc.results.predictions.block_inputs import Covariates
from multiproc.results.predictions.pace import Pace
from multiproc.results.predictions.profiles import (
    Horizon,
    Profile,
    entrants,
    on_entry,
    read_profile,
    typical_entrant,
)
from multiproc.results.predictions.ties import warn_of_ties
from multiproc.results.questions.subject_effects import area_draws
from multiproc.uncertainty.imputations import each_imputation
from multiproc.uncertainty.intervals import percent
from multiproc.words import count, listing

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


def _shown(name: str, value: Any) -> str:
    return f"{name} = {'a value for each month' if np.ndim(value) else as_text(value)}"


def _profile_notes(horizon: Horizon, profiles: Mapping[str, Profile], sampled: int) -> list[str]:
    """Whom the curves are for. `sampled` is the number of subjects that they are averaged over, or 0."""
    values, used = {}, horizon.covariates.columns
    for name, profile in profiles.items():
        given = {key: value for key, value in profile.columns.items() if key in used} | profile.variables
        if not sampled:
            given |= on_entry(horizon, profile, typical_entrant(horizon, profile))
        values[name] = [_shown(*each) for each in given.items()]
    shared = [text for text in next(iter(values.values())) if all(text in each for each in values.values())]
    lines = {
        f"Profile {name!r}": [text for text in own if text not in shared] for name, own in values.items()
    }
    lines["Every profile" if len(profiles) > 1 else "The profile"] = shared
    notes = [f"{whose}: {listing(texts, 60)}." for whose, texts in lines.items() if texts]
    unset = listing(dict.fromkeys(name for each in profiles.values() for name in each.unset), 60)
    if unset and sampled:
        notes.append(
            f"Averaged over the {count(sampled, 'subject')} at risk in the sample, each with her values on "
            f"entry: {unset}."
        )
    elif unset and horizon.covariates.fit.about.profiles:
        notes.append(
            "What a profile does not set is typical of this equation's rows on entry: each "
            "covariate's commonest value, or the median of an amount."
        )
    elif unset:
        notes.append(
            "What a profile does not set is typical of the largest equation's rows on entry, as this fit "
            "was saved by an earlier release. Set those values, give a sample, or fit again."
        )
    if moving := dict.fromkeys(name for each in profiles.values() for name in each.moving):
        notes.append(
            f"Advancing with the months from their values on entry: {listing(moving)}. Other covariates "
            "stay as they are."
        )
    return notes


def _question_ties(horizon: Horizon, profiles: list[Profile]) -> None:
    """Warn if a column is set, or moves with time, and not another that is computed from it."""
    for tie in horizon.covariates.fit.about.ties:
        changes = [[*each.columns, *each.moving, horizon.duration] for each in profiles]
        names = [tie.column, *tie.sources]
        for changed in {tuple(name for name in names if name in each) for each in changes}:
            warn_of_ties([tie], changed, horizon.covariates.columns)


def predicted_curves(
    fit: Fitted,
    equation: str,
    profiles: Mapping[str, Any] | None,
    sample: Source | None,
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
    covariates = Covariates(fit, block)
    pace = Pace.of(fit, equation, duration, width)
    horizon = Horizon(covariates, pace.periods(checked_months(months)), width, duration, pace)
    named = {name: read_profile(horizon, given) for name, given in _named(profiles).items()}
    _question_ties(horizon, list(named.values()))
    # Of the first imputation: the covariates on entry hardly differ between them.
    sampled = None if sample is None else entrants(horizon, each_imputation(sample)[0], list(named.values()))
    theirs = {} if area is None else area_draws(fit, area[1], area[0], _CURVE_DRAWS)
    question = prediction.Question(horizon, effects, theirs)
    drawn = fit.drawn.thinned(fit.draws_for_band(_CURVE_DRAWS))
    coefficients, covariance = fit.layout.unpack(drawn.arguments)
    if drawn.centre is not None:  # it took the place of the first draw, and the area's mean does likewise
        for each in theirs.values():
            each[0] = each.mean()
    draws = {
        (name, *key): drawn.with_results(values)
        for name, profile in named.items()
        for key, values in prediction.predict(
            question,
            profile,
            sampled or (typical_entrant(horizon, profile), np.ones(1)),
            coefficients,
            covariance,
        ).items()
    }

    notes = [
        *doubts(fit),
        f"Estimates with {percent(fit.level)} bands, "
        + ("averaged over the random effects." if effects is None else "for a subject with given effects."),
        footing({"": fit}),
    ]
    if len(fit.spec.blocks()) > 1:
        notes.append(f"Nothing but {' or '.join(block)} ends the time at risk here.")
    if area is not None:
        notes.append(
            f"They are for the {fit.spec.area()} '{area[0]}', whose effects are drawn given its records."
        )
    notes += _profile_notes(horizon, named, len(sampled[1]) if sampled else 0)
    notes += pace.notes(duration)
    longest = pace.end_of(fit.about.longest.get(equation, np.inf), width) if duration == "t" else np.inf
    if months > longest:
        notes.append(
            f"Beyond {pace.unit} {longest:,.0f} fewer than five subjects were observed, so the curves are "
            "extrapolated."
        )
    labels = {name: fit.spec.label_of(name) for name in block} | {"no event": "No event"}
    times = pace.length * np.arange(1, horizon.periods + 1)
    return Curves(CurveDraws(times, draws, fit.level), labels, notes, f"{pace.unit.capitalize()}s")
