"""How well the excluded covariates identify each structural effect, and an interval that holds if poorly.

In the unrestricted reduced form, let a be the instruments' coefficients in the source's equation and b those
in the other's. The model says b = lambda a. The values of lambda for which Wald's test accepts b - lambda a =
0 are Anderson and Rubin's (1949) set, which for one instrument is Fieller's. It covers however small a is.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from multiproc.errors import ModelError
from multiproc.inference.estimate import Uncertainty
from multiproc.inference.maximum.fitting import fit_ml
from multiproc.model.checks import support
from multiproc.model.formulas.special_terms import hazard_term
from multiproc.model.imputations import Prepared
from multiproc.model.structure import reaching
from multiproc.progress import Reporter
from multiproc.uncertainty.wald import wald_test

WEAK = 10.0  # Staiger and Stock's (1997) rule for F
_ANGLES = 721  # lambda is the tangent of one, so the grid reaches infinity
COLUMNS = ["equation", "term", "instruments", "f", "lower", "upper", "shape"]


def _reduced_form(records: Prepared) -> Uncertainty | None:
    """By maximum likelihood, whatever the fit's own method. None if that fails."""
    try:
        runaways = support.examined(records.reduced, bayesian=False)[1]
    except ModelError:
        return None
    found = fit_ml(
        Prepared(records.reduced[0], None, records.reduced), 0, Reporter(False), runaways, limits=False
    )
    return None if found.failures else found.uncertainty


def _accepted(uncertainty: Uncertainty, a: np.ndarray, b: np.ndarray) -> tuple[float, float, str]:
    """The set's limits and shape. Under "outside", it is all but the values between the limits."""

    def margin(angle: float) -> float:
        return wald_test(*uncertainty.of(np.cos(angle) * b - np.sin(angle) * a)).p - 0.05

    first, second = (uncertainty.of(each).estimates.mean(axis=0) for each in (a, b))
    angles = np.union1d(
        np.linspace(-np.pi / 2, np.pi / 2, _ANGLES), np.arctan(first @ second / (first @ first))
    )
    inside = np.array([margin(angle) for angle in angles]) > 0
    limits = [np.tan(brentq(margin, *angles[k : k + 2])) for k in np.flatnonzero(np.diff(inside))]
    if not limits:
        return (-np.inf, np.inf, "unbounded") if inside[0] else (np.nan, np.nan, "empty")
    if inside[0]:
        return limits[0], limits[1], "outside"
    return limits[0], limits[-1], "between"


def instrument_table(records: Prepared, reporter: Reporter) -> pd.DataFrame:
    """A row for each structural effect. Only one that is alone in its equation, and whose source has none,
    gets the set."""
    design, structure, spec = records.design, records.structure, records.design.spec
    assert structure is not None
    reporter.say("Measuring the instruments in the reduced form")
    uncertainty, rows = _reduced_form(records), []
    for name, source in spec.links():
        excluded = structure.excluded(design, name)
        row: dict[str, Any] = {
            "equation": name,
            "term": hazard_term(source),
            "instruments": len(excluded),
            "shape": "",
        }
        if (
            uncertainty is not None
            and len(excluded)
            and reaching(spec, name) == [name, source] == [name, *reaching(spec, source)]
        ):
            a, b = np.zeros((2, len(excluded), len(uncertainty.within)))
            a[:, structure.reduced.equation(source).coefficients] = excluded @ structure.of(
                design, name, source
            )
            b[:, structure.reduced.equation(name).coefficients] = excluded
            row["f"] = wald_test(*uncertainty.of(a)).statistic
            if np.isfinite(row["f"]):
                row |= dict(zip(COLUMNS[-3:], _accepted(uncertainty, a, b), strict=True))
        rows.append(row)
    return pd.DataFrame(rows, columns=COLUMNS)


def set_in_words(lower: float, upper: float, shape: str) -> str:
    return {
        "between": f"{lower:.3g} to {upper:.3g}",
        "outside": f"up to {lower:.3g}, or from {upper:.3g}",
        "unbounded": "any value",
        "empty": "no value",
    }.get(shape, "")


def instrument_cautions(table: pd.DataFrame) -> list[str]:
    found = []
    for row in table.itertuples():
        where = f"Equation '{row.equation}', term '{row.term}'"
        if row.instruments and np.isnan(row.f):
            found.append(
                f"{where}: the instruments' strength is not known, so the interval may be too narrow. It is "
                "measured only for a hazard that is alone in its equation and has none in its own, and where "
                "the reduced form can be fitted by maximum likelihood."
            )
        elif row.shape == "empty":
            found.append(
                f"{where}: the instruments contradict one another, so at least one acts on '{row.equation}' "
                "directly. Add it to that formula."
            )
        elif row.f < WEAK:
            found.append(
                f"{where}: the instruments are weak (F is {row.f:.1f}, under {WEAK:.0f}), so do not trust "
                "this equation's estimates or intervals, nor those of the instruments or the covariance. For "
                "this term, Anderson and Rubin's 95% set stays valid: "
                f"{set_in_words(row.lower, row.upper, row.shape)}."
            )
    return found
