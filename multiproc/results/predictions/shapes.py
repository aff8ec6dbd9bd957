"""How a hazard runs along one variable, with the other covariates at typical values and the effects at 0."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.model.basis import raw_columns
from multiproc.model.formulas.evaluation import column_named
from multiproc.model.specification.spec import ModelSpec, family_of
from multiproc.model.specification.variables import Variable
from multiproc.results.fitted.contents import Fitted
from multiproc.results.fitted.typical import DURATION
from multiproc.results.predictions.block_inputs import Covariates
from multiproc.results.predictions.clocks import AGE
from multiproc.results.predictions.profiles import Horizon
from multiproc.uncertainty.drawn import Drawn

SHOWN = 0.95  # of the time at risk
_POINTS = 61
_DRAWS = 1000
_GRID = "points_of_the_curve"  # a working column


def columns_of(spec: ModelSpec, equation: str) -> list[str]:
    return raw_columns(spec, spec.equations[equation].parsed(equation).names)


def typical(fit: Fitted, equation: str) -> Mapping[str, Any]:
    """Those of the equation's own rows, unless the fit was saved without them."""
    return fit.about.typical | fit.about.profiles.get(equation, {})


def _drawn(fit: Fitted) -> Drawn:
    return fit.drawn.thinned(fit.draws_for_band(_DRAWS))


def _predictors(fit: Fitted, spec: ModelSpec, equation: str, paths: pd.DataFrame) -> np.ndarray:
    """The fixed part as some columns follow their paths, at each of the `arguments` of `_drawn`."""
    columns = {
        name: paths[name] if name in paths else pd.Series([typical(fit, equation)[name]] * len(paths))
        for name in columns_of(spec, equation)
    }
    matrix = fit.bases[equation].matrix(spec, columns, len(paths))
    values = fit.layout.unpack(_drawn(fit).arguments).coefficients
    return values[:, fit.places(equation)][:, : matrix.shape[1]] @ matrix.T  # `hazard(...)` has no column


def _summary(fit: Fitted, grid: np.ndarray, values: np.ndarray) -> pd.DataFrame:
    curve = _drawn(fit).with_results(values)
    return pd.DataFrame({"at": grid, "estimate": curve.estimate, **curve.limits(fit.level)._asdict()})


def _durations(fit: Fitted, equation: str) -> np.ndarray:
    """The values of `t` that hold most of the time at risk. Past them, a curve is mostly its formula."""
    if "expected" in fit.tables:
        table = fit.tables["expected"]
        seen = table[(table["equation"] == equation) & (table["variable"] == "")]
        if len(seen):
            before = seen["exposure"].cumsum() - seen["exposure"]
            return seen["level"][before < SHOWN * seen["exposure"].sum()].to_numpy().astype(np.int64)
    return np.arange(1, int(fit.about.longest.get(equation, 0)) + 1)


def _paths(fit: Fitted, block: tuple[str, ...], grid: np.ndarray) -> pd.DataFrame:
    """`t`, and whatever advances with it, in the middle of each interval."""
    if not fit.width:
        return pd.DataFrame({DURATION: grid})
    clocks = Horizon(Covariates(fit, block), 1, fit.width, DURATION).clocks
    entry = pd.DataFrame([{k: v for name in block for k, v in typical(fit, name).items()}] * len(grid))
    elapsed = (grid - grid[0]) * fit.width + fit.width // 2
    return pd.DataFrame({DURATION: grid} | {name: clocks.at(name, entry, elapsed) for name in clocks.moving})


def _block_curves(fit: Fitted, block: tuple[str, ...], paths: pd.DataFrame) -> dict[str, pd.DataFrame]:
    timed = [name for name in block if set(paths) & set(columns_of(fit.spec, name))]
    while timed and len(paths) > 1:
        try:
            eta = np.array([_predictors(fit, fit.spec, name, paths) for name in block])
        except ModelError:  # her age or the calendar has passed the end of a spline, or the last category
            paths = paths[: int(0.9 * len(paths))]
            continue
        chances = dict(zip(block, family_of(fit.spec, block[0]).chances(eta), strict=True))
        ages = {AGE: paths[AGE]} if AGE in paths else {}
        return {
            name: _summary(fit, paths[DURATION].to_numpy(), chances[name]).assign(**ages) for name in timed
        }
    return {}


def hazard_curves(fit: Fitted) -> dict[str, pd.DataFrame]:
    """The chance of the event in one period, by `t`, for each equation in which that changes with time.

    Age and calendar time advance as they do in a prediction. Where `age` does, a curve has it too.
    """
    reduced, found = fit.predictive, dict[str, pd.DataFrame]()
    for block in reduced.spec.blocks():
        if len(grid := _durations(fit, block[0])) > 1:
            found |= _block_curves(reduced, block, _paths(reduced, block, grid))
    return {name: found[name] for name in fit.spec.equations if name in found}


def _range(fit: Fitted, equation: str, name: str) -> tuple[float, float, float] | None:
    """Its ends and its mean. A fit that was saved without them has only the bounds of its splines."""
    if "covariates" in fit.tables:
        table = fit.tables["covariates"]
        own = table[(table["equation"] == equation) & (table["variable"] == name)].iloc[0]
        return (own["low"], own["high"], own["mean"]) if own["low"] < own["high"] else None
    for call, bounds in fit.bases[equation].transforms(fit.spec):
        if column_named(call.args[0]) == name and "lower_bound" in bounds:
            low, high = bounds["lower_bound"], bounds["upper_bound"]
            return low, high, (low + high) / 2
    return None


def term_curve(fit: Fitted, equation: str, name: str) -> tuple[pd.DataFrame, float] | None:
    """The linear predictor along a variable, less that at a reference near its mean; and that reference."""
    if (ends := _range(fit, equation, name)) is None:
        return None
    low, high, mean = ends
    reference = float(np.clip(round(mean, 1 - int(np.floor(np.log10(high - low)))), low, high))
    grid = np.union1d(np.linspace(low, high, _POINTS), [reference])
    spec = fit.spec.replace(variables={**fit.spec.variables, name: Variable(expression=_GRID)})
    try:
        eta = _predictors(fit, spec, equation, pd.DataFrame({_GRID: grid}))
    except ModelError:
        return None
    return _summary(fit, grid, eta - eta[:, grid == reference]), reference
