"""The paper's tables: coefficients (Tables 6 to 9) and the covariance matrix (Table 5)."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from multiproc.errors import ModelError
from multiproc.model.labels import TermLabel, term_labels
from multiproc.model.parameters import Parameters
from multiproc.render.panels import ABSENT, Cell, Panel, Row, decimals, number
from multiproc.render.table import Table
from multiproc.results.fitted import Fitted
from multiproc.words import count, suggestion

Fits = Mapping[str, Fitted]  # a lone fit goes by the name ""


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
    if len(set(notes.values())) == 1:
        return next(iter(notes.values()))
    return " ".join(f"{name}: {note}" for name, note in notes.items())


def _method_note(fits: Fits) -> str:
    notes = {
        True: "posterior means and standard deviations",
        False: "maximum-likelihood estimates and standard errors",
    }
    if len({fit.bayesian for fit in fits.values()}) == 1:
        return notes[next(iter(fits.values())).bayesian].capitalize() + "."
    return " ".join(f"{name}: {notes[fit.bayesian]}." for name, fit in fits.items())


def merged_labels(fits: Fits, equation: str) -> list[TermLabel]:
    """Every fit's terms, each new one after the term that precedes it in its own fit.

    A category counts as the same term only under the same reference, which its heading names.
    """
    merged: list[TermLabel] = []
    for fit in (fit for fit in fits.values() if equation in fit.bases):
        at = 0
        for label in term_labels(fit.spec, fit.bases[equation]):
            keys = [term_key(each) for each in merged]
            at = keys.index(term_key(label)) if term_key(label) in keys else at
            if term_key(label) not in keys:
                merged.insert(at, label)
            at += 1
    return merged


def term_key(label: TermLabel) -> tuple[str, str | None]:
    return label.term, label.reference


def _coefficient_panel(fits: Fits, equation: str, truth: Parameters | None) -> Panel:
    having = {name: fit for name, fit in fits.items() if equation in fit.bases}
    estimates = {}
    for name, fit in having.items():
        by_term = {row.term: row for row in fit.tables["coefficients"][fit.places(equation)].itertuples()}
        estimates[name] = {
            term_key(label): by_term[label.term] for label in term_labels(fit.spec, fit.bases[equation])
        }
    rows, section, heading = [], "", ""
    for label in merged_labels(having, equation):
        if label.section and label.section != section:
            rows.append(Row(label.section, style="section"))
        if label.heading and label.heading != heading:
            rows.append(Row(label.heading, style="heading"))
        section, heading = label.section, label.heading
        found = [estimates[name].get(term_key(label)) for name in having]
        places = decimals(*(each.sd for each in found if each))
        cells: list[Any] = []
        for each in found:
            pair = each and (
                Cell(number(each.estimate, places), stars(each)),
                Cell(f"({number(each.sd, places)})"),
            )
            cells += pair or (Cell(ABSENT), Cell(""))
        if truth is not None:
            cells.append(Cell(number(truth.coefficients[equation, label.term], places)))
        rows.append(Row(label.label, cells, indented=bool(heading)))
    first = next(iter(having.values()))
    scale = "log-odds" if first.spec.equations[equation].link == "logit" else "log-hazards"
    size = first.tables["equations"].set_index("equation").loc[equation]
    note = (
        f"{_method_note(having)} Coefficients are {scale} for one period of exposure. * The 95% interval "
        f"excludes zero; ** so does the 99% interval. {size['events']:,.0f} events among "
        f"{size['subjects']:,.0f} subjects. {footing(having)}"
    )
    extra = [] if truth is None else ["True"]
    spans = [(name, 2) for name in having] + [("", 1)] * len(extra) if any(having) else []
    return Panel(
        first.spec.label_of(equation),
        ["Coeff.", "(SE)"] * len(having) + extra,
        rows,
        spans,
        [*distrust(having), note],
    )


def _stacked(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    if list(frames) == [""]:
        return frames[""].reset_index(drop=True)
    return pd.concat(frames, names=["fit"]).reset_index(level=0).reset_index(drop=True)


def coefficient_table(
    fits: Fits, equations: str | Sequence[str] | None = None, truth: Parameters | None = None
) -> Table:
    known = list(dict.fromkeys(name for fit in fits.values() for name in fit.bases))
    chosen = known if equations is None else [equations] if isinstance(equations, str) else list(equations)
    for name in chosen:
        if name not in known:
            raise ModelError(f"There is no equation '{name}'. {suggestion(name, known)}")
    tables = {name: fit.tables["coefficients"] for name, fit in fits.items()}
    frames = {
        name: t.loc[t["equation"].isin(chosen), ["equation", "term", *fits[name].summary_columns()]]
        for name, t in tables.items()
    }
    return Table(_stacked(frames), [_coefficient_panel(fits, name, truth) for name in chosen])


def _covariance_panel(name: str, fit: Fitted, truth: Parameters | None) -> Panel:
    effects = fit.spec.effects()
    found = {(row.row, row.column, row.kind): row for row in fit.tables["covariance"].itertuples()}
    rows = []
    for i, effect in enumerate(effects):
        entries = [found.get((effect, other, "covariance")) for other in effects[: i + 1]]
        places = [decimals(10 * each.sd) if each else 3 for each in entries]
        pairs = list(zip(entries, places, strict=True))
        label = fit.spec.label_of(effect)
        rows.append(
            Row(label, [Cell(number(e.estimate, n), stars(e)[:1]) if e else Cell("0") for e, n in pairs])
        )
        rows.append(
            Row("", [Cell(f"({number(e.lower, n)}, {number(e.upper, n)})" if e else "") for e, n in pairs])
        )
        if truth is not None:
            rows.append(
                Row(
                    "",
                    [
                        Cell(f"true {number(truth.covariance.loc[effect, other])}")
                        for other in effects[: i + 1]
                    ],
                )
            )
        correlations = [found.get((effect, other, "correlation")) for other in effects[:i]]
        if any(correlations):
            rows.append(
                Row("", [Cell(number(each.estimate) if each else "") for each in correlations], "bold")
            )
    point = "posterior mean" if fit.bayesian else "estimate"
    note = (
        f"Each cell gives the {point} and its 95% interval. * The interval excludes zero, as a variance's "
        "always does."
    )
    if len(found) > len(effects):
        note += f" The last figure in a cell off the diagonal is the correlation's {point}."
    if fit.spec.factors:
        note += (
            f" The subject's entries are those that {count(fit.spec.factors, 'common factor')} would give."
        )
    if len(found) < len(effects) ** 2:
        note += " A plain 0 is fixed by the model."
    return Panel(
        "Covariance of the random effects" + (f": {name}" if name else ""),
        [fit.spec.label_of(effect) for effect in effects],
        rows,
        notes=[
            *distrust({name: fit}),
            f"{note} {footing({name: fit})}" if effects else "The model has no random effects.",
        ],
    )


def covariance_table(fits: Fits, truth: Parameters | None = None) -> Table:
    frames = {
        name: fit.tables["covariance"][["row", "column", "kind", *fit.summary_columns()]]
        for name, fit in fits.items()
    }
    return Table(_stacked(frames), [_covariance_panel(name, fit, truth) for name, fit in fits.items()])
