"""The paper's Table 5: the covariance matrix of the effects, with a panel for each level."""

from typing import Any

from multiproc.model.parameters import Parameters
from multiproc.render.panels import Cell, Panel, Row, decimals, number
from multiproc.render.table import Table
from multiproc.report.estimates import Fits, cautions, distrust, footing, interval_heading, stacked, stars
from multiproc.results.fitted.contents import Fitted
from multiproc.uncertainty.intervals import USUAL_LEVEL, percent
from multiproc.words import count

_TITLE = "Covariance of the random effects"


def _rows(fit: Fitted, effects: list[str], found: dict[Any, Any], truth: Parameters | None) -> list[Row]:
    """Those of the last effect, against itself and the others."""
    effect = effects[-1]
    entries = [found.get((effect, other, "covariance")) for other in effects]
    pairs = [(each, decimals(10 * each.sd) if each else 3) for each in entries]
    rows = [
        Row(
            fit.spec.label_of(effect),
            [Cell(number(e.estimate, n), e.star) if e else Cell("0") for e, n in pairs],
            spaced=True,
        ),
        Row("", [Cell(f"({number(e.lower, n)}, {number(e.upper, n)})" if e else "") for e, n in pairs]),
    ]
    if truth is not None:
        rows.append(
            Row("", [Cell(f"true {number(truth.covariance.loc[effect, other])}") for other in effects])
        )
    correlations = [found.get((effect, other, "correlation")) for other in effects[:-1]]
    if any(correlations):
        rows.append(Row("", [Cell(number(each.estimate) if each else "") for each in correlations], "bold"))
    return rows


def _panel(name: str, fit: Fitted, level: str, truth: Parameters | None) -> Panel:
    spec = fit.spec
    stored = fit.tables["covariance"].itertuples()
    marks = ["*" if stars(row) and row.row != row.column else "" for row in stored]
    table = fit.table("covariance").assign(star=marks)
    effects = [term.name for term in spec.random_terms() if term.level == level]
    found = {(row.row, row.column, row.kind): row for row in table[table["row"].isin(effects)].itertuples()}
    point = fit.method.wording.point
    notes = [f"Each cell gives the {point} and its {interval_heading(fit)}."]
    starred = "interval" if fit.level == USUAL_LEVEL else f"{percent(USUAL_LEVEL)} interval"
    if len(found) > len(effects):
        notes.append(
            f"The last figure in a cell off the diagonal is the correlation's {point}. * The covariance's "
            f"{starred} excludes zero. Variances get no star, as none can be negative."
        )
    if spec.factors and level == spec.id:
        notes.append(f"The entries are those that {count(spec.factors, 'common factor')} would give.")
    if len(found) < len(effects) ** 2:
        notes.append("A plain 0 is fixed by the model.")
    if len({term.level for term in spec.random_terms()}) > 1:
        notes.append("Effects at different levels are independent.")
    return Panel(
        _TITLE + f" for each {level}" * bool(spec.area()) + f": {name}" * bool(name),
        [spec.label_of(effect) for effect in effects],
        [row for i in range(len(effects)) for row in _rows(fit, effects[: i + 1], found, truth)],
        notes=[*distrust({name: fit}), *cautions({"": fit}), " ".join([*notes, footing({name: fit})])],
        key=f"covariance {name} {level * (level != spec.id)}",
    )


def _panels(name: str, fit: Fitted, truth: Parameters | None) -> list[Panel]:
    levels = dict.fromkeys(term.level for term in fit.spec.random_terms())
    notes = [*distrust({name: fit}), "The model has no random effects."]
    return [_panel(name, fit, level, truth) for level in levels] or [
        Panel(_TITLE + f": {name}" * bool(name), [], [], notes=notes)
    ]


def covariance_table(fits: Fits, truth: Parameters | None = None) -> Table:
    frames = {
        name: fit.table("covariance")[["row", "column", "kind", *fit.summary_columns()]]
        for name, fit in fits.items()
    }
    return Table(
        stacked(frames), [panel for name, fit in fits.items() for panel in _panels(name, fit, truth)]
    )
