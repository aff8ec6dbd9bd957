"""What-if life courses from a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from multiproc.api.predicting import checked_months
from multiproc.errors import ModelError
from multiproc.files.settings import one_of, whole_number
from multiproc.histories.states import PARTNERSHIPS
from multiproc.model.parameters import Parameters
from multiproc.render.curves import CurveDraws, Curves
from multiproc.report.estimates import distrust, footing
from multiproc.results.fitted import Fitted
from multiproc.simulator import what_if
from multiproc.simulator.courses import OWN_COLUMNS
from multiproc.words import listing, suggestion

_COURSE_DRAWS = 200


def life_courses(
    fit: Fitted,
    parameters: Parameters,
    scenarios: Mapping[str, Mapping[str, int]],
    profile: Mapping[str, Any],
    start: str,
    months: int,
    women: int,
) -> Curves:
    one_of(start, "start", PARTNERSHIPS.names, ModelError)
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise ModelError(
            'Give scenarios by name, as in {"conception": {"conceive_in": 6}, "as it comes": {}}.'
        )
    values = {
        name: value
        for name, value in fit.about.typical.items()
        if name not in OWN_COLUMNS or name in what_if.STARTING_VALUES
    }
    for name in profile:
        if name not in values:
            raise ModelError(f"The profile cannot set '{name}'. {suggestion(name, values)}")
    values |= profile
    if "age_at_start" in values and "age_at_start" not in profile:
        values["age_at_start"] = round(values["age_at_start"])
    draws, halves, standings = {}, {}, what_if.standings(PARTNERSHIPS)
    options: dict[str, Any] = {"start": start, "months": checked_months(months)}
    options["women"] = max(1, whole_number(women, "women", 1000, ModelError) // (2 * _COURSE_DRAWS))
    for scenario in scenarios.items():
        first, second = (
            what_if.follow(
                PARTNERSHIPS,
                parameters,
                fit.thinned(_COURSE_DRAWS),
                values,
                scenario,
                seed=fit.about.seed + half,
                **options,
            )
            for half in (0, 1)
        )
        for state, a, b in zip(standings, first, second, strict=True):
            draws[scenario[0], "share", state], halves[scenario[0], "share", state] = (a + b) / 2, (a - b) / 2
    given = listing((f"{name} = {value}" for name, value in values.items()), 40)
    notes = [
        *distrust({"": fit}),
        f"Shares of {women:,} simulated women who start a {start} with {given}; 95% bands.",
        footing({"": fit}),
        what_if.ASSUMPTIONS,
    ]
    labels = {state: state.capitalize() for state in standings}
    return Curves(CurveDraws(np.arange(1, months + 1), draws, False, halves), labels, notes)
