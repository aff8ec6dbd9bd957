"""The tables of common factors and of instruments."""

import math

from multiproc.render.panels import ABSENT, Cell, Panel, Row, number
from multiproc.render.table import Table
from multiproc.report.estimates import cautions, distrust, footing
from multiproc.results.fitted.contents import Fitted
from multiproc.results.questions.instruments import WEAK, instrument_key, set_in_words
from multiproc.results.questions.loadings import loadings
from multiproc.uncertainty.intervals import percent


def loading_table(fit: Fitted, name: str = "") -> Table:
    frame = loadings(fit)
    rows = [
        Row(
            fit.spec.label_of(str(effect)),
            [
                cell
                for r in own.itertuples()
                for cell in (Cell(number(r.estimate)), Cell(f"({number(r.sd)})"))
            ],
        )
        for effect, own in frame.groupby("effect", sort=False)
    ]
    note = (
        "The factors are independent and standard normal. They are rotated to principal axes: the one that "
        "explains most comes first, and each one's largest loading is positive. Any rotation implies the "
        "same covariance."
    )
    spans = [(f"Factor {k}", 2) for k in frame["factor"].unique()]
    notes = [*distrust({name: fit}), *cautions({"": fit}), f"{note} {footing({name: fit})}"]
    return Table(
        frame,
        [Panel("Loadings" + f": {name}" * bool(name), ["Loading", "(SE)"] * len(spans), rows, spans, notes)],
    )


def instrument_strength(fit: Fitted, name: str = "") -> Table:
    """The table of instruments at the fit's level, which the fit must hold."""
    frame = fit.tables[instrument_key(fit.level)]
    rows = [
        Row(
            f"{fit.spec.label_of(source)} in {fit.spec.label_of(own)}",
            [
                Cell(number(r.instruments, 0)),
                Cell(number(r.f, 1)),
                Cell(ABSENT if math.isnan(r.f) else set_in_words(r.lower, r.upper, r.shape), numeric=False),
            ],
        )
        for (own, source), r in zip(fit.spec.links(), frame.itertuples(), strict=True)
    ]
    note = (
        f"F tests the instruments in the equation that has them; under {WEAK:.0f} they are weak. The set is "
        "Anderson and Rubin's for the structural effect, and holds however weak they are. Both come from the "
        "reduced form, by maximum likelihood."
    )
    notes = [*distrust({name: fit}), f"{note} {footing({name: fit})}"]
    return Table(
        frame,
        [
            Panel(
                "Instruments" + f": {name}" * bool(name),
                ["Columns", "F", f"{percent(fit.level)} set"],
                rows,
                notes=notes,
            )
        ],
    )


def richer_panels(fit: Fitted, name: str = "") -> list[Panel]:
    """The loadings and the instruments, if the model has them."""
    panels = []
    if fit.layout.covariance.loaded:
        panels += loading_table(fit, name)._panels
    if fit.reduced is not None:
        panels += instrument_strength(fit, name)._panels
    return panels
