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
from multiproc.inference.maximum.fitting import fit_ml
from multiproc.model.checks import support
from multiproc.model.checks.cautions import Caution
from multiproc.model.formulas.special_terms import hazard_term
from multiproc.model.imputations import Prepared
from multiproc.model.structure import reaching
from multiproc.progress import Reporter
from multiproc.uncertainty.intervals import USUAL_LEVEL, percent
from multiproc.uncertainty.linearised import Linearised

WEAK = 10.0  # Staiger and Stock's (1997) rule for F
_ANGLES = 721  # lambda is the tangent of one, so the grid reaches infinity
COLUMNS = ["equation", "term", "instruments", "f", "lower", "upper", "shape"]


def _reduced_form(records: Prepared) -> Linearised | None:
    """The reduced form's estimates by maximum likelihood, whatever the fit's method. None if that fails."""
    try:
        unbounded = support.find_unbounded(records.reduced)
    except ModelError:
        return None
    if unbounded.categories or unbounded.amounts:
        return None
    found = fit_ml(Prepared(records.reduced[0], None, records.reduced), 0, Reporter(False), levels=())
    return None if found.failures else found.linearised


def _accepted(reduced: Linearised, a: np.ndarray, b: np.ndarray, level: float) -> tuple[float, float, str]:
    """The set's limits and shape. Under "outside", it is all but the values between the limits."""

    def margin(angle: float) -> float:
        return reduced.combined(np.cos(angle) * b - np.sin(angle) * a).test().p - (1 - level)

    first, second = (reduced.combined(each).estimate for each in (a, b))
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


def instrument_table(records: Prepared, reporter: Reporter, level: float = USUAL_LEVEL) -> pd.DataFrame:
    """A row for each structural effect. Only one that is alone in its equation, and whose source has none,
    gets the set."""
    design, structure, spec = records.design, records.structure, records.design.spec
    assert structure is not None
    reporter.say("Measuring the instruments in the reduced form")
    reduced = _reduced_form(records)
    rows = []
    for name, source in spec.links():
        excluded = structure.excluded(design, name)
        row: dict[str, Any] = {
            "equation": name,
            "term": hazard_term(source),
            "instruments": len(excluded),
            "shape": "",
        }
        if (
            reduced is not None
            and len(excluded)
            and reaching(spec, name) == [name, source] == [name, *reaching(spec, source)]
        ):
            a, b = np.zeros((2, len(excluded), len(reduced.within)))
            a[:, structure.reduced.equation(source).coefficients] = excluded @ structure.of(
                design, name, source
            )
            b[:, structure.reduced.equation(name).coefficients] = excluded
            row["f"] = reduced.combined(a).test().statistic
            if np.isfinite(row["f"]):
                row |= dict(zip(COLUMNS[-3:], _accepted(reduced, a, b, level), strict=True))
        rows.append(row)
    return pd.DataFrame(rows, columns=COLUMNS)


def instrument_key(level: float) -> str:
    """Under which name a fit's tables hold the instruments at this level."""
    return "instruments" if level == USUAL_LEVEL else f"instruments at {level}"


def set_in_words(lower: float, upper: float, shape: str) -> str:
    return {
        "between": f"{lower:.3g} to {upper:.3g}",
        "outside": f"up to {lower:.3g}, or from {upper:.3g}",
        "unbounded": "any value",
        "empty": "no value",
    }.get(shape, "")


def _caution(row: Any) -> Caution | None:
    """What is doubtful about the instruments in one row of their table."""
    where = f"Equation '{row.equation}', term '{row.term}'"
    if row.instruments and np.isnan(row.f):
        return Caution(
            f"{where}: the instruments' strength is not known, so the interval may be too narrow. It is "
            "measured only for a hazard that is alone in its equation and has none in its own, and where "
            "the reduced form can be fitted by maximum likelihood.",
            (row.equation,),
        )
    if row.shape == "empty":
        return Caution(
            f"{where}: the instruments contradict one another, so at least one acts on '{row.equation}' "
            "directly. Add it to that formula.",
            (row.equation,),
        )
    if row.f < WEAK:
        return Caution(
            f"{where}: the instruments are weak (F is {row.f:.1f}, under {WEAK:.0f}), so do not trust "
            "this equation's estimates or intervals, nor those of the instruments or the covariance. For "
            f"this term, Anderson and Rubin's {percent(USUAL_LEVEL)} set stays valid: "
            f"{set_in_words(row.lower, row.upper, row.shape)}.",
            (row.equation,),
            covariance=True,
        )
    return None


def instrument_cautions(table: pd.DataFrame) -> list[Caution]:
    """A caution for each structural effect whose instruments are weak, contradictory or unmeasured."""
    return [caution for caution in map(_caution, table.itertuples()) if caution is not None]
