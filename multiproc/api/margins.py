"""Reading a request for margins."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from multiproc.errors import ModelError
from multiproc.files.source import Source
from multiproc.render.table import Table
from multiproc.report.hypotheses import margin_table
from multiproc.results.fitted.contents import Fitted
from multiproc.results.fitted.resuming import designs_of, predictive_estimates
from multiproc.results.predictions.block_inputs import Covariates
from multiproc.results.questions.hypotheses import Names, chosen_equations, several
from multiproc.results.questions.margins import EVERY, Request, margins
from multiproc.words import listing, suggestion

_FIGURES = ["estimate", "sd", "lower", "upper"]


def _request(variables: Names | None, dydx: Names | None, at: Any, by: Any) -> Request:
    if variables is not None and dydx is not None:
        raise ModelError("Give `variables` or `dydx`, not both. For an effect at each level, use `at`.")
    if by is not None and not isinstance(by, str):
        raise ModelError(f"`by` must name one column or variable, not {by!r}.")
    if not isinstance(at, Mapping | None):
        raise ModelError(f'`at` must give values by name, as in {{"t": [1, 5]}}, not {at!r}.')
    values = {name: list(dict.fromkeys(v)) if np.ndim(v) == 1 else [v] for name, v in (at or {}).items()}
    for name, own in values.items():
        if not own or not all(np.isscalar(each) and pd.notna(each) for each in own):
            raise ModelError(f"`at` needs a value for '{name}', or a list of them.")
    levels = [] if variables is None else several(variables, "variables")
    for name in (name for name in levels if name in values):
        raise ModelError(f"'{name}' is given each of its levels, so `at` cannot set it too. Leave one out.")
    return Request(levels, [] if dydx is None else several(dydx, "dydx"), values, by)


def margins_of(
    fitted: Fitted,
    records: Source,
    variables: Names | None,
    dydx: Names | None,
    equations: Names | None,
    at: Mapping[str, Any] | None,
    by: str | None,
) -> Table:
    fit, request = fitted.predictive, _request(variables, dydx, at, by)
    chosen = chosen_equations(fit, equations)
    blocks = [Covariates(fit, block) for block in fit.spec.blocks() if set(block) & set(chosen)]
    known = dict.fromkeys(name for each in blocks for name in (*each.names, *each.columns))
    for name in (*request.levels, *(name for name in request.dydx if name != EVERY), *request.at):
        if name not in known:
            raise ModelError(f"'{name}' is not a covariate of {listing(chosen)}. {suggestion(name, known)}")
    if not known and request.dydx:
        raise ModelError(f"There is no covariate in {listing(chosen)}, and so no effect.")
    designs = designs_of(fitted, records)
    estimates = predictive_estimates(fitted, records)
    with threadpool_limits(1):
        frame = pd.concat([table for each in blocks for table in margins(each, estimates, designs, request)])
    keys = ["equation", "term", "level", *(f"at_{name}" for name in request.at), *["group"] * bool(by)]
    frame = pd.concat([frame[frame["equation"] == name] for name in chosen], ignore_index=True)
    return margin_table(fit, frame[keys + _FIGURES + ["p"] * bool(request.dydx)], by, bool(fitted.reduced))
