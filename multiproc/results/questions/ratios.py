"""Coefficients as odds, relative-risk or hazard ratios."""

import numpy as np
import pandas as pd

from multiproc.results.fitted.contents import Fitted

_ON_THE_SCALE = ["estimate", "lower", "upper", "lower_99", "upper_99"]


def ratio_kind(fit: Fitted, equation: str) -> str:
    """What the exponential of one of its coefficients is."""
    if fit.spec.equations[equation].link == "cloglog":
        return "hazard ratio"
    return "relative-risk ratio" if any(equation in group for group in fit.spec.competing) else "odds ratio"


def ratio_frame(fit: Fitted) -> pd.DataFrame:
    """The table of coefficients, with exp of each estimate and limit.

    By maximum likelihood the standard error is the delta method's, exp(b) se(b). In a Bayesian fit the
    estimate is thus the ratio's geometric mean, and `sd` is the posterior sd of the ratio itself.
    """
    table = fit.tables["coefficients"]
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = {name: np.exp(table[name]) for name in _ON_THE_SCALE}
        if fit.bayesian:
            sd = np.exp(fit.coefficient_draws).std(axis=(0, 1), ddof=1)
        else:
            sd = ratios["estimate"] * table["sd"]
    return table.assign(**ratios, sd=sd)
