"""The paper's tables of coefficients (Tables 6 to 9), and the notes that all tables share."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from multiproc.errors import ModelError
from multiproc.inference.checks import MaximumChecks, SamplerChecks
from multiproc.model.labels import TermLabel, term_labels
from multiproc.model.parameters import Parameters
from multiproc.render.panels import ABSENT, Cell, Panel, Row, decimals, number
from multiproc.render.table import Table
from multiproc.results.fitted.contents import DURATION, Fitted
from multiproc.results.questions.contrasts import unlike
from multiproc.results.questions.ratios import ratio_frame, ratio_kind
from multiproc.words import listing, suggestion

Fits = Mapping[str, Fitted]  # a lone fit goes by the name ""
_OF_THE_COVARIANCE = re.compile(
    r"covariance|[Tt]he variance of|a variance|its (random )?effects?\b|random slope"
)
_OF_BOTH = re.compile(", term |coefficients")
_SCALES = {
    "odds ratio": "log-odds of the event in one {}",
    "relative-risk ratio": "log-odds of this event against none in one {}",
    "hazard ratio": "log-hazards per {}",
}


def stars(row: Any) -> str:
    if row.lower_99 > 0 or row.upper_99 < 0:
        return "**"
    return "*" if row.lower > 0 or row.upper < 0 else ""


def distrust(fits: Fits) -> list[str]:
    """A note for each fit that failed its checks, so that no table of it travels without one."""
    return [
        f"{name}: {fit.verdict()}" if name else fit.verdict()
        for name, fit in fits.items()
        if not fit.converged
    ]


def footing(fits: Fits) -> str:
    """Whether the figures are weighted, and over how many imputations they are pooled."""
    notes = {}
    for name, fit in fits.items():
        data = fit.about.data
        pooled = f" Pooled over {data.imputations} imputations." * (data.imputations > 1)
        notes[name] = fit.survey.note(data.degrees) + pooled
    return _by_fit(notes)


def cautions(fits: Fits, equation: str | None = None) -> list[str]:
    """Those of the fits' cautions that bear on an equation's coefficients, or else on the covariance."""

    def bears(caution: str) -> bool:
        of_covariance = bool(_OF_THE_COVARIANCE.search(caution))
        if equation is None:
            return of_covariance
        return f"'{equation}'" in caution and (not of_covariance or bool(_OF_BOTH.search(caution)))

    return [
        f"{name}: " * bool(name) + caution
        for name, fit in fits.items()
        for caution in filter(bears, fit.about.cautions)
    ]


def unlike_note(fits: Fits, equation: str | None = None) -> str:
    """Of one equation's coefficients, or of all."""
    first, *others = fits.values()
    keys = [key for fit in others for key in unlike(first, fit) if equation in (None, key[0])]
    if not (terms := dict.fromkeys(re.sub(r"\[\d+\]", "", term) for _, term in keys)):
        return ""
    return (
        f"The coefficients of {listing(terms)} cannot be compared, as each fit took its own knots or scale "
        "from its records."
    )


def time_unit(fit: Fitted) -> str:
    """What exposure is counted in. Records that were made from histories are sure to be in months."""
    monthly = fit.spec.exposure == "months" or (fit.spec.exposure is None and fit.width == 1)
    return "month" if monthly and "histories" in fit.about.data.origin else fit.about.data.unit or "period"


def intervals(fit: Fitted) -> str:
    """What `t` counts, if the fit has a width."""
    return f"{time_unit(fit)}s" if fit.width == 1 else f"intervals of {fit.width} {time_unit(fit)}s"


def _by_fit(notes: Mapping[str, str]) -> str:
    """One note where the fits agree, and else each one's."""
    if len(set(notes.values())) == 1:
        return next(iter(notes.values()))
    return " ".join(f"{name}: {note}" for name, note in notes.items() if note)


def _method_note(fit: Fitted, ratios: bool) -> str:
    if not ratios:
        return (
            "Posterior means and standard deviations."
            if fit.bayesian
            else "Maximum-likelihood estimates and standard errors."
        )
    return (
        "Each ratio is exp of the coefficient's posterior mean, with its 95% credible interval."
        if fit.bayesian
        else "Maximum-likelihood estimates with 95% confidence intervals."
    )


def _scale_note(fit: Fitted, equation: str, ratios: bool) -> str:
    scale = _SCALES[ratio_kind(fit, equation)].format(time_unit(fit))
    given = ", given the random effects" * any(equation in t.equations for t in fit.spec.random_terms())
    if not ratios:
        return f"Coefficients are {scale}{given}."
    return f"Ratios compare the {scale.removeprefix('log-')}{given}; the constant is the baseline itself."


def _duration_note(fit: Fitted, equation: str) -> str:
    if not fit.width or DURATION not in fit.spec.equations[equation].parsed(equation).names:
        return ""
    return f"t counts {intervals(fit)}."


def merged_labels(fits: Fits, *equations: str) -> list[TermLabel]:
    """Every fit's terms, each new one after the term that precedes it in its own fit, within its section.

    A category counts as the same term only under the same reference, which its heading names.
    """
    merged: list[TermLabel] = []
    for fit, equation in ((fit, name) for name in equations for fit in fits.values() if name in fit.bases):
        at = 0
        for label in term_labels(fit.spec, fit.bases[equation]):
            keys = [term_key(each) for each in merged]
            at = keys.index(term_key(label)) if term_key(label) in keys else at
            if term_key(label) not in keys:
                merged.insert(at, label)
            at += 1
    sections, headings = [each.section for each in merged], [each.heading or each for each in merged]
    return sorted(merged, key=lambda t: (sections.index(t.section), headings.index(t.heading or t)))


def term_key(label: TermLabel) -> tuple[str, str | None]:
    return label.term, label.reference


def _statistics(fit: Fitted, equation: str) -> dict[str, str]:
    """The equation's counts, and then the figures of the whole model that are valid for this fit."""
    size, checks = fit.tables["equations"].set_index("equation").loc[equation], fit.about.checks
    found = {
        "Subjects": number(size["subjects"], 0),
        f"Person-{time_unit(fit)}s": number(size["exposure"], 0),
        "Events": number(size["events"], 0),
    }
    if isinstance(checks, SamplerChecks):
        found["Model: largest R-hat"] = number(checks.max_r_hat)
        found["Model: smallest ESS"] = number(checks.min_ess, 0)
    elif isinstance(checks, MaximumChecks):
        found["Model: parameters"] = number(checks.parameters, 0)
        if fit.about.data.imputations == 1:
            found[f"Model: log{' pseudo' * (not fit.plain)}-likelihood"] = number(checks.log_likelihood, 1)
        if fit.plain:
            found["Model: AIC"] = number(2 * (checks.parameters - checks.log_likelihood), 1)
    return found


def _statistic_rows(fits: Fits, equation: str) -> list[Row]:
    each = [_statistics(fit, equation) for fit in fits.values()]
    names = sorted(dict.fromkeys(name for own in each for name in own), key=lambda n: n.startswith("Model"))
    rows = [Row(name, [c for own in each for c in (Cell(own.get(name, "")), Cell(""))]) for name in names]
    return [replace(rows[0], ruled=True), *rows[1:]]


def _figures(fit: Fitted, equation: str, ratios: bool) -> dict[tuple[str, str | None], tuple[Any, str]]:
    """Each term's row of figures, and its stars."""
    logs = fit.tables["coefficients"][fit.places(equation)]
    shown = ratio_frame(fit)[fit.places(equation)] if ratios else logs
    found = {
        log.term: (row, stars(log)) for row, log in zip(shown.itertuples(), logs.itertuples(), strict=True)
    }
    return {term_key(label): found[label.term] for label in term_labels(fit.spec, fit.bases[equation])}


def _term_cells(found: list[tuple[Any, str] | None], ratios: bool) -> tuple[list[Cell], int]:
    """A pair for each fit, and their number of decimals."""
    rows, cells = [each[0] for each in found if each], []
    places = decimals(*(min(row.sd, row.estimate) if ratios else row.sd for row in rows))
    for each in found:
        if each is None:
            cells += [Cell(ABSENT), Cell("")]
            continue
        row, marks = each
        spread = (row.lower, row.upper) if ratios else (row.sd,)
        beside = ", ".join(number(value, places) for value in spread)
        cells += [Cell(number(row.estimate, places), marks), Cell(f"({beside})")]
    return cells, places


def _coefficient_notes(fits: Fits, equation: str, ratios: bool) -> list[str]:
    parts = [
        _by_fit({name: _method_note(fit, ratios) for name, fit in fits.items()}),
        _by_fit({name: _scale_note(fit, equation, ratios) for name, fit in fits.items()}),
        _by_fit({name: _duration_note(fit, equation) for name, fit in fits.items()}),
        f"* The 95% interval excludes {'1' if ratios else 'zero'}; ** so does the 99% interval.",
        footing(fits),
        unlike_note(fits, equation),
        "Counts are not weighted." * any(fit.survey.weight for fit in fits.values()),
        "Counts are those of the first imputation."
        * any(f.about.data.imputations > 1 for f in fits.values()),
    ]
    return [*distrust(fits), *cautions(fits, equation), " ".join(filter(None, parts))]


def _coefficient_panel(fits: Fits, equation: str, truth: Parameters | None, ratios: bool) -> Panel:
    fits = {name: fit for name, fit in fits.items() if equation in fit.bases}
    figures = [_figures(fit, equation, ratios) for fit in fits.values()]
    rows, section, heading = [], "", ""
    for label in sorted(merged_labels(fits, equation), key=lambda each: each.term == "Intercept"):
        constant = label.term == "Intercept"
        if label.section != section and not constant:
            rows.append(Row(label.section or "Other terms", style="section"))
        if label.heading and label.heading != heading:
            rows.append(Row(label.heading, style="heading"))
        cells, places = _term_cells([own.get(term_key(label)) for own in figures], ratios)
        if truth is not None:
            cells.append(Cell(number(truth.coefficients[equation, label.term], places)))
        apart = constant and any(row.style == "section" for row in rows)
        rows.append(Row(label.label, cells, "section" if apart else "body", bool(label.heading)))
        section, heading = label.section, label.heading
    pairs = [
        (ratio_kind(fit, equation).capitalize(), "95% interval") if ratios else ("Coeff.", "(SE)")
        for fit in fits.values()
    ]
    extra = [] if truth is None else ["True"]
    return Panel(
        next(iter(fits.values())).spec.label_of(equation),
        [name for pair in pairs for name in pair] + extra,
        rows + _statistic_rows(fits, equation),
        [(name, 2) for name in fits] + [("", 1)] * len(extra) if any(fits) else [],
        _coefficient_notes(fits, equation, ratios),
        key=equation + " ratios" * ratios,
    )


def stacked(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One frame, with a column `fit` unless it is a lone fit's."""
    if list(frames) == [""]:
        return frames[""].reset_index(drop=True)
    return pd.concat(frames, names=["fit"]).reset_index(level=0).reset_index(drop=True)


def coefficient_table(
    fits: Fits,
    equations: str | Sequence[str] | None = None,
    truth: Parameters | None = None,
    ratios: bool = False,
) -> Table:
    """`truth` goes only with coefficients."""
    known = list(dict.fromkeys(name for fit in fits.values() for name in fit.bases))
    chosen = known if equations is None else [equations] if isinstance(equations, str) else list(equations)
    for name in chosen:
        if name not in known:
            raise ModelError(f"There is no equation '{name}'. {suggestion(name, known)}")
    tables = {name: ratio_frame(fit) if ratios else fit.tables["coefficients"] for name, fit in fits.items()}
    frames = {
        name: t.loc[t["equation"].isin(chosen), ["equation", "term", *fits[name].summary_columns()]]
        for name, t in tables.items()
    }
    return Table(stacked(frames), [_coefficient_panel(fits, name, truth, ratios) for name in chosen])
