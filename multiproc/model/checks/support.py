"""Whether the records can support each coefficient, checked before any fitting."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from multiproc.errors import ModelError
from multiproc.model.checks.separation import one_sided_groups, separations
from multiproc.model.checks.weak_effects import weak_effects
from multiproc.model.design import Design, EquationDesign
from multiproc.model.specification.spec import ModelSpec
from multiproc.words import count, listing

_COLLINEAR = 1e-9  # the share of a column's length that the earlier columns leave unexplained


def check_rank(equation: EquationDesign) -> None:
    upper, names = equation.triangle, equation.basis.columns
    lengths = np.linalg.norm(upper, axis=0)
    for j in np.flatnonzero(np.abs(np.diag(upper)) <= _COLLINEAR * lengths)[:1]:
        weights = np.abs(solve_triangular(upper[:j, :j], upper[:j, j])) * lengths[:j] if j else np.zeros(0)
        partners = listing(f"'{names[i]}'" for i in np.flatnonzero(weights > 1e-6 * lengths[j]))
        raise ModelError(
            f"Equation '{equation.name}', term '{names[j]}' is collinear with {partners or 'the others'} "
            "among the rows at risk. Remove one of them; if a reference category is empty there, choose "
            "another."
        )


def unsupported_terms(design: Design) -> list[str]:
    """Raise if an equation cannot be fitted at all; list the categories whose odds the data leave open."""
    found = []
    for equation in design.equations:
        where, event = f"Equation '{equation.name}'", design.spec.equations[equation.name].event
        if not equation.events.any():
            raise ModelError(
                f"{where}: no events. '{event}' is 0 in all {count(len(equation.row), 'row')} at risk. "
                "Check `event` and `at_risk`, or remove the equation."
            )
        if not equation.matrix.shape[1]:
            raise ModelError(f"{where} has no term that is ever other than 0. Give it a constant.")
        check_rank(equation)
        found += [description for description, _ in one_sided_groups(equation)]
    return found


def unmatched_categories(spec: ModelSpec, equation: str, columns: Mapping[str, pd.Series]) -> list[str]:
    """A complaint for each category that a formula or its variables look for, and these columns lack."""
    parsed, inputs, found = spec.equations[equation].parsed(equation), dict(columns), []
    for name in parsed.names:
        if variable := spec.variables.get(name):
            found += variable.source(name).unmatched(columns)
            if levels := variable.categories():
                inputs[name] = pd.Series(levels)
            elif variable.expression:
                inputs.pop(name, None)
    return found + [complaint for factor in parsed.factors.values() for complaint in factor.unmatched(inputs)]


def cautions(design: Design) -> list[str]:
    """What the fit leaves out or cannot tell apart, though it can go ahead."""
    spec, found = design.spec, []
    for equation in design.equations:
        unmatched = unmatched_categories(spec, equation.name, design.read)
        found += [complaint for complaint in unmatched if complaint not in found]
        found += [
            f"Equation '{equation.name}', term '{column}': empty among the rows at risk, so it is left out."
            for column in equation.basis.empty
        ]
        for name, levels in equation.basis.levels.items():
            if name not in spec.variables:
                absent = set(map(str, design.column(name).dropna().unique())) - set(levels)
                found += [
                    f"Equation '{equation.name}', term '{name}': the category '{level}' is empty among the "
                    "rows at risk, so it is left out."
                    for level in sorted(absent - {str(float(x)) for x in levels if x.isdigit()})
                ]
    for event in dict.fromkeys(equation.event for equation in spec.equations.values()):
        outside = design.source.floats(design.source.column(event)) > 0
        outside &= design.included
        for block in design.blocks:
            if any(spec.equations[member.name].event == event for member in block.equations):
                outside[block.records] = False
        if outside.any():
            found.append(
                f"{count(outside.sum(), 'row')} with the event '{event}' lie outside the risk set of every "
                "equation for it, so those events are not modelled. Check `at_risk` if that is not intended."
            )
    return found + weak_effects(design)


def _without_maximum(designs: Sequence[Design]) -> tuple[list[str], list[str]]:
    """The categories, and the other terms, that have no finite estimate in the first imputation with any."""
    for number, design in enumerate(designs, 1):
        where = f"Imputation {number}: " * (len(designs) > 1)
        try:
            open_terms, separated = unsupported_terms(design), separations(design)
        except ModelError as error:
            raise ModelError(f"{where}{error}") from None
        open_terms += [each.description for each in separated if each.of_categories]
        runaways = [each.description for each in separated if not each.of_categories]
        if open_terms or runaways:
            return [where + each for each in open_terms], [where + each for each in runaways]
    return [], []


def examined(designs: Sequence[Design], bayesian: bool) -> tuple[list[str], list[str]]:
    """Refuse what cannot be fitted. Returns the cautions, and the numeric terms that run to infinity."""
    open_terms, runaways = _without_maximum(designs)
    if open_terms and not bayesian:
        raise ModelError(
            "Maximum likelihood has no finite estimate here, as the likelihood has no maximum:\n  "
            + "\n  ".join(open_terms)
            + "\nMerge these categories with others, drop the term, or use the Bayesian fit."
        )  # fmt: skip
    rests = "so the estimate rests on the prior. Consider"
    return [
        *(f"{term}, {rests} merging categories." for term in open_terms),
        *cautions(designs[0]),
        *(f"{term}, {rests} removing or coarsening a term." for term in runaways if bayesian),
    ], runaways
