"""Tables of joint tests, linear combinations, margins and the sensitivity to the priors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from multiproc.files.source import as_text
from multiproc.inference.mcmc.importance import reliable_k
from multiproc.model.labels import term_labels
from multiproc.model.specification.variables import Variable
from multiproc.render.panels import ABSENT, Cell, Panel, Row, decimals, number
from multiproc.render.table import Table
from multiproc.report.diagnostics import grouped_rows, p_cell
from multiproc.report.estimates import doubts, footing, interval_heading, time_unit
from multiproc.results.checks.sensitivity import SENSITIVE
from multiproc.results.fitted.contents import Fitted
from multiproc.results.questions.changes import DERIVATIVE, UNIT
from multiproc.results.questions.hypotheses import Key
from multiproc.words import listing

_SHOWN = 15  # of the quantities that are not sensitive


def _notes(fit: Fitted, *own: str) -> list[str]:
    return [*doubts(fit), *filter(None, own), footing({"": fit})]


def by_equation(keys: Sequence[Key]) -> str:
    """Coefficients in words, with equations that have the same ones together."""
    equations: dict[tuple[str, ...], list[str]] = {}
    for name in dict.fromkeys(equation for equation, _ in keys):
        equations.setdefault(tuple(term for own, term in keys if own == name), []).append(name)
    return "; ".join(f"{listing(terms, 30)} in {listing(names)}" for terms, names in equations.items())


def wald_table(fit: Fitted, frame: pd.DataFrame, label: str, *notes: str) -> Table:
    row = frame.iloc[0]
    columns = {
        "Chi-square" if fit.plain else "F": Cell(number(row["statistic"], 2)),
        "df": Cell(str(row["df"])),
    }
    if not fit.plain:
        columns["Denominator df"] = Cell(number(row["denominator_df"], 1))
    meaning = fit.method.wording.test if fit.plain else fit.method.wording.adjusted_test
    failed = (
        f"{ABSENT}: no test can be made. It has more restrictions than the design has degrees of freedom, "
        "or a quantity in it is fixed, as when a variance is 0."
    )
    notes = (*notes, meaning, failed * bool(np.isnan(row["p"])))
    rows = [Row(label, [*columns.values(), p_cell(row["p"])])]
    return Table(frame, [Panel("Wald's test", [*columns, "p"], rows, notes=_notes(fit, *notes))])


def _figures(row: Any, places: int | None = None) -> list[Cell]:
    places = places or decimals(row.sd)
    texts = [number(each, places) for each in (row.estimate, row.sd, row.lower, row.upper)]
    cells = [Cell(texts[0]), Cell(f"({texts[1]})"), Cell(f"({texts[2]}, {texts[3]})")]
    return [*cells, p_cell(row.p)] if hasattr(row, "p") else cells


def _columns(fit: Fitted, first: str, frame: pd.DataFrame) -> list[str]:
    columns = [first, "(SE)", interval_heading(fit)]
    return [*columns, "p"] if "p" in frame else columns


def _method(fit: Fitted, frame: pd.DataFrame) -> str:
    wording = fit.method.wording
    return f"{wording.functions} {wording.p}".strip() if "p" in frame else wording.functions


def combination_table(
    fit: Fitted, frame: pd.DataFrame, combinations: Sequence[Mapping[Key, float]], ratios: bool
) -> Table:
    def written(weights: Mapping[Key, float]) -> tuple[str, str]:
        equations = list(dict.fromkeys(equation for equation, _ in weights))
        parts = [
            ("- " if w < 0 else "+ ")
            + f"{abs(w):g} " * (abs(w) != 1)
            + f"{own}: " * (len(equations) > 1)
            + term
            for (own, term), w in weights.items()
        ]
        return ", ".join(equations), " ".join(parts).removeprefix("+ ")

    frame = pd.DataFrame(map(written, combinations), columns=["equation", "combination"]).join(frame)
    rows = [
        (fit.spec.label_of(r.equation) if r.equation in fit.bases else "", r.combination, _figures(r))
        for r in frame.itertuples()
    ]
    note = "Each ratio is exp of the estimate, and of its limits; p is for a ratio of 1." * ratios
    columns, notes = (
        _columns(fit, "Ratio" if ratios else "Estimate", frame),
        _notes(fit, _method(fit, frame), note),
    )
    return Table(frame, [Panel("Linear combination", columns, grouped_rows(rows), notes=notes)])


def _margin_rows(fit: Fitted, frame: pd.DataFrame, by: str | None) -> list[Row]:
    places = {name: name.removeprefix("at_") for name in frame if name.startswith("at_")}
    places |= {"group": by} if by else {}
    rows: list[Row] = []
    usual = decimals(frame["sd"].median())

    def figures(row: Any) -> list[Cell]:
        return _figures(row, max(usual, decimals(row.sd) - 1))  # aligned, unless an error would vanish

    for values, own in frame.groupby(list(places), sort=False) if places else [((), frame)]:
        where = ", ".join(f"{name} = {as_text(v)}" for name, v in zip(places.values(), values, strict=True))
        if (own["term"] == "").all():
            rows.append(Row(where or "Overall", figures(next(own.itertuples()))))
            continue
        named = []
        for r in own.itertuples():
            declared = fit.spec.variables.get(r.term, Variable())
            title = declared.label or fit.spec.labels.get(r.term, r.term)
            parts = r.level.split(" - ") if "p" in frame and r.level.count(" - ") == 1 else [r.level]
            level = " against ".join(map(declared.level_label, parts))
            if (own["term"] == r.term).sum() == 1:
                named.append(("", title if r.level == "1 - 0" else f"{title} ({level})", figures(r)))
            else:
                named.append((title, level, figures(r)))
        rows += [Row(where, style="section")] * bool(where) + grouped_rows(named)
    return rows


def margin_table(fit: Fitted, frame: pd.DataFrame, by: str | None, structural: bool) -> Table:
    effects, panels = "p" in frame, []
    for name, own in frame.groupby("equation", sort=False):
        meaning = (
            f"{'Changes in the' if effects else 'The'} chance of the event in one {time_unit(fit)}, with the "
            "random effects integrated out, averaged over the time at risk."
        )
        kinds = {
            DERIVATIVE: "is the derivative",
            UNIT: "is a rise of one unit, for a number that enters in steps",
        }
        meaning += "".join(f" {kind} {text}." for kind, text in kinds.items() if (own["level"] == kind).any())
        meaning += " Covariates act through the other hazards too." * structural
        meaning += " A flag's is the change from 0 to 1." * bool((own["level"] == "1 - 0").any())
        title = (
            f"{'Average marginal effects' if effects else 'Predictive margins'}: {fit.spec.label_of(name)}"
        )
        columns, notes = (
            _columns(fit, "Effect" if effects else "Margin", own),
            _notes(fit, meaning, _method(fit, own)),
        )
        panels.append(Panel(title, columns, _margin_rows(fit, own, by), notes=notes))
    return Table(frame, panels)


def sensitivity_table(fit: Fitted, frame: pd.DataFrame, part: str) -> Table:
    labels = {
        (e, each.term): each.in_full() for e, b in fit.bases.items() for each in term_labels(fit.spec, b)
    }
    by_power = [own.reset_index(drop=True) for _, own in frame.groupby("power", sort=False)]
    first, rows = by_power[0], []
    sensitive = int((first["sensitivity"] >= SENSITIVE).sum())
    for r in first.loc[first["sensitivity"].nlargest(max(_SHOWN, sensitive)).index].sort_index().itertuples():
        heading, label = fit.spec.label_of(r.equation), labels.get((r.equation, r.term), "")
        if r.kind != "coefficient":
            other = f" with {fit.spec.label_of(r.term)}" * (r.term != r.equation)
            heading, label = r.kind.capitalize(), heading + other
        means = [r.estimate, *(own["scaled_estimate"][r.Index] for own in by_power)]
        cells = [Cell(number(each, decimals(r.sd))) for each in means]
        rows.append(
            (heading, label, [*cells, Cell(number(r.sensitivity), "*" * (r.sensitivity >= SENSITIVE))])
        )
    pareto_k = {own["power"][0]: own["pareto_k"][0] for own in by_power}
    limit = reliable_k(fit.draw_count)
    unreliable = [f"{power:g}" for power, k in pareto_k.items() if not k <= limit]
    notes = _notes(
        fit,
        f"Posterior means with {'every prior' if part == 'all' else f'the prior of the {part}'} raised to a "
        "power: under 1 it is weaker, and a normal's variance is divided by it.",
        f"* Sensitivity is {SENSITIVE} or more, for {sensitive} of {len(first)} quantities. Either the data "
        "say little about those, or they conflict with the prior."
        if sensitive
        else f"No sensitivity reaches {SENSITIVE}, so the priors matter little.",
        f"The {len(rows)} most sensitive of {len(first)} are shown." * (len(rows) < len(first)),
        f"Pareto's k: {listing(f'{k:.2f} for power {power:g}' for power, k in pareto_k.items())}."
        + f" Above {limit:.2g} the weights fail, so do not trust power {listing(unreliable)}: use one "
        "nearer 1, or fit again." * bool(unreliable),
    )
    columns = ["As fitted", *(f"Power {power:g}" for power in pareto_k), "Sensitivity"]
    return Table(frame, [Panel("Sensitivity to the priors", columns, grouped_rows(rows), notes=notes)])
