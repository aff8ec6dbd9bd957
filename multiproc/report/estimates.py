"""The paper's tables of coefficients (Tables 6 to 9), and the notes that all tables share."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from multiproc.errors import ModelError
from multiproc.model.labels import TermLabel, term_labels
from multiproc.model.parameters import Parameters
from multiproc.model.specification.terms import entering
from multiproc.render.panels import ABSENT, Cell, Panel, Row, decimals, number
from multiproc.render.table import Table
from multiproc.results.fitted.contents import Fitted
from multiproc.results.fitted.typical import DURATION
from multiproc.results.questions.contrasts import unlike
from multiproc.results.questions.ratios import ratio_frame, ratio_of
from multiproc.uncertainty.intervals import STRICT_LEVEL, USUAL_LEVEL, percent
from multiproc.words import listing, suggestion

Fits = Mapping[str, Fitted]  # a lone fit goes by the name ""
STAR_LEVELS = percent(USUAL_LEVEL), percent(STRICT_LEVEL)


def stars(row: Any) -> str:
    """The stars of a row of a fit's stored tables. They mean the same at whatever level it is reported."""
    if row.lower_99 > 0 or row.upper_99 < 0:
        return "**"
    return "*" if row.lower > 0 or row.upper < 0 else ""


def interval_heading(fit: Fitted) -> str:
    """Such as "95% interval"."""
    return f"{percent(fit.level)} interval"


def distrust(fits: Fits) -> list[str]:
    """A note for each fit that failed its checks, so that no table of it travels without one."""
    return [
        f"{name}: {fit.verdict()}" if name else fit.verdict()
        for name, fit in fits.items()
        if not fit.converged
    ]


def doubts(fit: Fitted) -> list[str]:
    """The notes that open a table of something that is computed from several of a fit's parameters."""
    return [*distrust({"": fit}), *filter(None, [fit.about.caveat])]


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

    found = []
    for name, fit in fits.items():
        for caution in fit.about.cautions:
            bears = caution.covariance if equation is None else equation in caution.equations
            if bears:
                found.append(f"{name}: {caution.text}" if name else caution.text)
    return found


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
    wording = fit.method.wording
    return wording.ratios.format(percent(fit.level)) if ratios else wording.coefficients


def _scale_note(fit: Fitted, equation: str, ratios: bool) -> str:
    compared = ratio_of(fit, equation).of.format(time_unit(fit))
    if entering(fit.spec.random_terms(), equation):
        compared += ", given the random effects"
    if ratios:
        return f"Ratios compare the {compared}; the constant is the baseline itself."
    return f"Coefficients are log-{compared}."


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


def _counts(fit: Fitted, equation: str) -> dict[str, str]:
    size = fit.tables["equations"].set_index("equation").loc[equation]
    return {
        "Subjects": number(size["subjects"], 0),
        f"Person-{time_unit(fit)}s": number(size["exposure"], 0),
        "Events": number(size["events"], 0),
    }


def _model_statistics(fit: Fitted) -> dict[str, str]:
    statistics = fit.about.checks.statistics(fit.plain, fit.imputed)
    return {f"Model: {each.name}": number(each.value, each.decimals) for each in statistics}


def _statistic_rows(fits: Fits, equation: str) -> list[Row]:
    """The equation's counts, and then the figures of the whole model that are valid for each fit."""
    rows = []
    counts = [_counts(fit, equation) for fit in fits.values()]
    for by_fit in (counts, list(map(_model_statistics, fits.values()))):
        for name in dict.fromkeys(name for own in by_fit for name in own):
            rows.append(Row(name, [cell for own in by_fit for cell in (Cell(own.get(name, "")), Cell(""))]))
    return [replace(rows[0], ruled=True), *rows[1:]]


def _figures(fit: Fitted, equation: str, ratios: bool) -> dict[tuple[str, str | None], tuple[Any, str]]:
    """Each term's row of figures, and its stars."""
    own = fit.places(equation)
    shown = ratio_frame(fit) if ratios else fit.table("coefficients")
    marks = map(stars, fit.tables["coefficients"][own].itertuples())
    found = {row.term: (row, mark) for row, mark in zip(shown[own].itertuples(), marks, strict=True)}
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
    usual, strict = STAR_LEVELS
    parts = [
        _by_fit({name: _method_note(fit, ratios) for name, fit in fits.items()}),
        _by_fit({name: _scale_note(fit, equation, ratios) for name, fit in fits.items()}),
        _by_fit({name: _duration_note(fit, equation) for name, fit in fits.items()}),
        f"* The {usual} interval excludes {'1' if ratios else 'zero'}; ** so does the {strict} interval.",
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
        (ratio_of(fit, equation).name.capitalize(), interval_heading(fit)) if ratios else ("Coeff.", "(SE)")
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
    tables = {name: ratio_frame(fit) if ratios else fit.table("coefficients") for name, fit in fits.items()}
    frames = {
        name: t.loc[t["equation"].isin(chosen), ["equation", "term", *fits[name].summary_columns()]]
        for name, t in tables.items()
    }
    return Table(stacked(frames), [_coefficient_panel(fits, name, truth, ratios) for name in chosen])
