"""Whether the records can support each coefficient, checked before any fitting."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from multiproc.errors import ModelError
from multiproc.model.blocks import EquationDesign
from multiproc.model.checks.cautions import Caution, merged
from multiproc.model.checks.separation import one_sided_groups, separations
from multiproc.model.checks.unallowed_entry import entry_cautions
from multiproc.model.checks.weak_effects import weak_effects
from multiproc.model.design import Design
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


def unsupported_terms(design: Design) -> list[Caution]:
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
        found += [Caution(description, (equation.name,)) for description, _ in one_sided_groups(equation)]
    return found


def unmatched_categories(spec: ModelSpec, equation: str, columns: Mapping[str, pd.Series]) -> list[str]:
    """A complaint for each category that a formula or its variables look for, and these columns lack."""
    parsed, inputs, found = spec.equations[equation].parsed(equation), dict(columns), []
    for name in parsed.names:
        if variable := spec.variables.get(name):
            found += variable.source(name).unmatched(columns, spec.codes)
            if levels := variable.categories():
                inputs[name] = pd.Series(levels)
            elif variable.expression:
                inputs.pop(name, None)
    return found + [
        complaint for factor in parsed.factors.values() for complaint in factor.unmatched(inputs, spec.codes)
    ]


def _left_out(design: Design, equation: EquationDesign) -> list[str]:
    """A message for each category or column that an equation's rows lack."""
    where = f"Equation '{equation.name}'"
    found = unmatched_categories(design.spec, equation.name, design.read)
    for column in equation.basis.empty:
        found.append(f"{where}, term '{column}': empty among the rows at risk, so it is left out.")
    for name, levels in equation.basis.levels.items():
        if name in design.spec.variables:
            continue
        present = {*levels, *(str(float(level)) for level in levels if level.isdigit())}
        for level in sorted(set(map(str, design.column(name).dropna().unique())) - present):
            found.append(
                f"{where}, term '{name}': the category '{level}' is empty among the rows at risk, so it is "
                "left out."
            )
    return found


def _unmodelled_events(design: Design) -> Iterator[Caution]:
    """A caution for each column of events that has some outside every risk set."""
    spec = design.spec
    for event in dict.fromkeys(equation.event for equation in spec.equations.values()):
        names = tuple(name for name, equation in spec.equations.items() if equation.event == event)
        outside = design.included & (design.source.floats(design.source.column(event)) > 0)
        for name in names:
            outside[design.block(name).records] = False
        if outside.any():
            yield Caution(
                f"{count(outside.sum(), 'row')} with the event '{event}' lie outside the risk set of every "
                "equation for it, so those events are not modelled. Check `at_risk` if that is not intended.",
                names,
            )


def cautions(design: Design) -> list[Caution]:
    """What the fit leaves out or cannot tell apart, though it can go ahead."""
    left_out = [
        Caution(text, (equation.name,))
        for equation in design.equations
        for text in _left_out(design, equation)
    ]
    return merged([*left_out, *_unmodelled_events(design), *weak_effects(design), *entry_cautions(design)])


class Unbounded(NamedTuple):
    """The terms along which the likelihood rises for ever.

    Attributes:
        categories: Categories and flags, such as one with no events.
        amounts: Terms with a number in them.
    """

    categories: list[Caution]
    amounts: list[Caution]


def find_unbounded(designs: Sequence[Design]) -> Unbounded:
    """The unbounded terms of the first imputation that has any. Raises if an equation cannot be fitted."""
    for number, design in enumerate(designs, 1):
        where = f"Imputation {number}: " if len(designs) > 1 else ""
        try:
            categories = unsupported_terms(design)
            separated = separations(design)
        except ModelError as error:
            raise ModelError(f"{where}{error}") from None
        categories += [each.finding for each in separated if each.of_categories]
        amounts = [each.finding for each in separated if not each.of_categories]
        if categories or amounts:
            return Unbounded(
                [each.worded(where + "{}") for each in categories],
                [each.worded(where + "{}") for each in amounts],
            )
    return Unbounded([], [])


def resting_on_priors(unbounded: Unbounded) -> list[Caution]:
    """What a Bayesian fit says of its unbounded terms."""
    rests = "{}, so the estimate rests on the prior."
    return [
        *(each.worded(f"{rests} Consider merging categories.") for each in unbounded.categories),
        *(each.worded(f"{rests} Consider removing or coarsening a term.") for each in unbounded.amounts),
    ]
