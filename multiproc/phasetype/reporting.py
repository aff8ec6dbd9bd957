"""A phase-type fit in words, tables and pictures."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from multiproc.lifetable.aalen_johansen import Incidence
from multiproc.lifetable.sampling import Sampling
from multiproc.phasetype.likelihood import Likelihood
from multiproc.phasetype.optima import SAME_HEIGHT, Optimum, at_boundary, covariance_factor, natural
from multiproc.render import curve_plots, style
from multiproc.render.curves import Curves
from multiproc.render.page import Page
from multiproc.render.panels import Cell, Panel, Row, frame_panel, number
from multiproc.render.table import Table
from multiproc.uncertainty.drawn import Drawn
from multiproc.uncertainty.intervals import percent
from multiproc.uncertainty.pooling import MISSING_INFORMATION
from multiproc.words import count, listing

_RUNAWAY = 1e5  # times the overall rate of exit


def _kinds(likelihood: Likelihood, found: list[Optimum]) -> list[tuple[bool, int | None]]:
    """Whether each solution is on the boundary, and the first other one with the same likelihood."""
    return [
        (
            bool(np.any(at_boundary(likelihood, each))),
            next(
                (
                    j
                    for j, other in enumerate(found, 1)
                    if j != i and abs(other.log_likelihood - each.log_likelihood) < SAME_HEIGHT
                ),
                None,
            ),
        )
        for i, each in enumerate(found, 1)
    ]


def cautions(likelihood: Likelihood, found: list[Optimum]) -> list[str]:
    said, (zero, instant), twin = [], at_boundary(likelihood, found[0]), _kinds(likelihood, found)[0][1]
    names = np.array(likelihood.names)
    if zero.any() or instant.any():
        parts = [
            f"{listing(names[which])} at {value}"
            for which, value in ((zero, "0"), (instant, "infinity"))
            if which.any()
        ]
        said.append(
            f"The highest maximum is on the boundary, with {' and '.join(parts)}. It may describe only the "
            "first few months."
        )
    if twin:
        said.append(
            f"Solutions 1 and {twin} are twins: they have the same likelihood, so the data cannot say which "
            "phase is which."
        )
    if covariance_factor(likelihood, found[0])[1]:
        said.append(
            "The likelihood is flat around its highest maximum, so these rates are not identified. Use fewer "
            "phases or covariates."
        )
    lower = [
        each.log_likelihood for each in found if found[0].log_likelihood - each.log_likelihood >= SAME_HEIGHT
    ]
    if lower:
        said.append(
            f"The likelihood has other maxima, the next {found[0].log_likelihood - lower[0]:.2f} lower. Read "
            "all the solutions before interpreting one."
        )
    return said


def runaway_rates(likelihood: Likelihood, best: Optimum) -> list[str]:
    """The failure of a climb that has run off to a rate that no data could show."""
    with np.errstate(over="ignore"):
        rates = likelihood.rates(natural(likelihood, best.position), likelihood.x).max(axis=0)
    runaway = ~(rates < _RUNAWAY * likelihood.overall_rate())
    if not runaway.any():
        return []
    return [
        f"Do not trust this fit: {listing(np.array(likelihood.names)[runaway])} ran off to "
        f"{rates.max():.2g} a year. That happens when several events lie at exactly 0. Give the `timing` "
        "that the durations have, or use fewer phases or covariates."
    ]


ONE_MODE = "The chains started around one mode of the posterior, and need not have visited the others."


def sampling_failures(checks: Mapping[str, Any]) -> list[str]:
    if checks["mixed"] and not checks["divergences"]:
        return []
    return [
        f"Do not trust this fit: R-hat reaches {checks['r_hat'].max():.3f} and bulk ESS falls to "
        f"{checks['ess'].min():.0f}, with {count(checks['divergences'], 'divergence')}. The rates may not be "
        "identified; use fewer phases, or read the solutions by maximum likelihood."
    ]


def posterior_summary(
    likelihood: Likelihood, parameters: Drawn, checks: Mapping[str, Any], level: float
) -> pd.DataFrame:
    """The rates and coefficients of a Bayesian fit, with the figures of its checks."""
    table = likelihood.labels().join(parameters.of(likelihood.reported).summary(level))
    shown = [name for name in ("ess", "r_hat", "missing_information") if name in checks]
    return table.assign(**{name: checks[name] for name in shown})


def _label(rate: str, term: str) -> str:
    return rate if term == "rate" else f"{rate}: {term}"


def rates_table(frame: pd.DataFrame, notes: list[str], level: float) -> Table:
    pooled = "missing_information" in frame
    rows = [
        Row(
            _label(r.rate, r.term),
            [
                Cell(number(r.estimate, 4)),
                Cell(f"({number(r.sd, 4)})"),
                Cell(f"({number(r.lower, 4)}, {number(r.upper, 4)})"),
                *([Cell(number(r.missing_information, 2))] if pooled else []),
            ],
        )
        for r in frame.itertuples()
    ]
    scale = [
        "Coefficients are logs of rate ratios; the rates are for a subject whose covariate columns are 0."
    ] * bool((frame["term"] != "rate").any())
    return Table(
        frame,
        [
            Panel(
                "Rates per year, by exit and phase",
                ["Estimate", "(SE)", f"{percent(level)} interval", *["FMI"] * pooled],
                rows,
                notes=[*notes, *scale, *[MISSING_INFORMATION] * pooled],
            )
        ],
    )


def _likelihood_notes(sampling: Sampling) -> list[str]:
    return [
        sampling.note(),
        *["The log-likelihood is weighted, with weights that average 1."] * bool(sampling.survey.weight),
        *["These are maxima of the imputations' mean log-likelihood."] * (sampling.copies > 1),
    ]


def solutions_table(likelihood: Likelihood, found: list[Optimum], sampling: Sampling) -> Table:
    kinds, labels = _kinds(likelihood, found), [_label(*each) for each in likelihood.labels().to_numpy()]
    values = np.array([likelihood.reported(natural(likelihood, each.position)) for each in found])
    frame = pd.DataFrame(
        {
            "solution": range(1, len(found) + 1),
            "log_likelihood": [each.log_likelihood for each in found],
            "starts": [each.starts for each in found],
            "boundary": [kind[0] for kind in kinds],
            "twin_of": pd.array([kind[1] for kind in kinds], "Int64"),
            **dict(zip(labels, values.T, strict=True)),
        }
    )
    rows = [
        Row("Log-likelihood", [Cell(number(each.log_likelihood, 2)) for each in found]),
        Row("Starts that found it", [Cell(str(each.starts)) for each in found]),
    ]
    rows += [
        Row("On the boundary", [Cell("yes" if kind[0] else "no") for kind in kinds]),
        Row("Twin of", [Cell(str(kind[1] or "")) for kind in kinds]),
    ]
    rows += [
        Row(label, [Cell(number(value, 4)) for value in column])
        for label, column in zip(labels, values.T, strict=True)
    ]
    columns, notes = [f"Solution {i}" for i in frame["solution"]], _likelihood_notes(sampling)
    return Table(frame, [Panel("Maxima of the likelihood", columns, rows, notes=notes)])


def comparison_table(fits: list[tuple[Likelihood, Optimum]], sampling: Sampling) -> Table:
    rows = [
        (
            count(each.phases, "phase"),
            best.log_likelihood,
            each.size,
            2 * (each.size - best.log_likelihood),
            np.log(each.count.sum()) * each.size - 2 * best.log_likelihood,
        )
        for each, best in fits
    ]
    frame = pd.DataFrame(rows, columns=["model", "log_likelihood", "parameters", "aic", "bic"])
    note = (
        "Lower AIC and BIC are better. The usual chi-square test does not apply, since one phase leaves the "
        "other rates undefined."
    )
    if len(fits) == 1:
        note = "To see whether more phases fit better, fit again with two."
    if sampling.survey or sampling.copies > 1:
        frame[["aic", "bic"]] = np.nan
        note = (
            "There is no AIC, BIC or likelihood-ratio test, since they need the likelihood of a simple "
            "random sample with known dates. Compare the fitted curves with the Aalen-Johansen band instead."
        )
    elif sampling.repeated:
        note += " Both criteria take a subject's spells as independent, so small differences mean little."
    return Table(
        frame,
        [
            frame_panel(
                "Against one phase" if len(fits) > 1 else "The fit of one phase",
                frame.set_axis(["", "Log-likelihood", "Parameters", "AIC", "BIC"], axis=1),
                2,
                [note, *_likelihood_notes(sampling)],
            )
        ],
    )


def over_aalen_johansen(
    observed: Incidence, times: np.ndarray, fitted: Mapping[str, np.ndarray], unit: str, ax: Any
) -> None:
    frame = observed.to_frame()
    curve_plots.incidence(frame[frame["time"] <= times[-1]], unit.capitalize(), ax, suffix=", Aalen-Johansen")
    for dash, (name, curves) in enumerate(fitted.items(), 1):
        for k, curve in enumerate(curves.T):
            ax.plot(
                times,
                curve,
                color="black",
                linewidth=0.9,
                linestyle=style.line(dash)["linestyle"],
                label=None if k else name,
            )
    style.legend(ax, loc="lower right")


def page(
    about: Mapping[str, Any],
    tables: list[Table],
    draw: Callable[[Any], None],
    curves: Curves | None,
    level: float,
) -> Page:
    made = Page("Phase-type model")
    made.section("Can it be trusted?")
    made.text(" ".join(about["failures"]) or "The fit converged.", "good" if about["converged"] else "bad")
    made.items(about["cautions"])
    made.section("Estimates")
    made.panels(*(panel for table in tables for panel in table._panels))
    made.section("Curves")
    draw(ax := style.grid(1, 1, (7.5, 4.2))[0, 0])
    made.figure(
        ax.figure,
        f"The maximum-likelihood solutions over the Aalen-Johansen estimate and its {percent(level)} band.",
    )
    if curves is not None:
        axes, frame = style.panels(2, 3.2), curves.to_frame()
        for quantity, ax in zip(("hazard", "phase"), axes, strict=True):
            curve_plots.curves(frame[frame["quantity"] == quantity], {}, curves._unit, ax)
        made.figure(ax.figure, "Hazards per year, and the chance of being in each hidden phase.")
    return made
