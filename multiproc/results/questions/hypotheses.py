"""Joint tests and linear combinations of a fit's own coefficients and covariances."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from multiproc.capabilities import Feature
from multiproc.errors import FitError, ModelError
from multiproc.files.settings import is_kind
from multiproc.model.basis import raw_columns
from multiproc.model.labels import term_labels
from multiproc.results.fitted.contents import Fitted
from multiproc.words import listing, suggestion

Names = str | Sequence[str]
Key = tuple[str, str]  # a coefficient's equation and term


def several(names: Any, what: str) -> list[str]:
    """An argument that takes one name or a list of them."""
    found = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if not found or not all(isinstance(each, str) for each in found):
        raise ModelError(f"`{what}` must be a name or a list of names, not {names!r}.")
    return list(dict.fromkeys(found))


def chosen_equations(fit: Fitted, equations: Names | None) -> list[str]:
    known = list(fit.spec.equations)
    chosen = known if equations is None else several(equations, "equations")
    for name in chosen:
        if name not in known:
            raise ModelError(f"There is no equation '{name}'. {suggestion(name, known)}")
    return chosen


def _squeezed(text: str) -> str:
    return text.replace(" ", "").replace('"', "'")


def _terms(fit: Fitted, equation: str) -> list[str]:
    return list(fit.tables["coefficients"]["term"][fit.places(equation)])


def entered(fit: Fitted, equation: str, name: str) -> list[str]:
    """The coefficients that a variable, or a column of the records, has any part in."""
    parsed, basis = fit.spec.equations[equation].parsed(equation), fit.bases[equation]
    return [
        column
        for term, columns in zip(parsed.formula, basis.terms, strict=True)
        if name in (*(names := parsed.names_in(term)), *raw_columns(fit.spec, names))
        for column in columns
        if column not in basis.empty
    ]


def _named(fit: Fitted, equation: str, name: str, everywhere: bool) -> list[str]:
    """A coefficient; else those of a term of the formula; else all that a variable enters."""
    parsed, basis = fit.spec.equations[equation].parsed(equation), fit.bases[equation]
    exact = [term for term in _terms(fit, equation) if _squeezed(term) == _squeezed(name)]
    exact = exact or [
        column
        for term, columns in zip(parsed.terms, basis.terms, strict=True)
        if sorted(_squeezed(term).split(":")) == sorted(_squeezed(name).split(":"))
        for column in columns
        if column not in basis.empty
    ]
    wider = entered(fit, equation, name)
    return (wider or exact) if everywhere else (exact or wider)


def find_terms(fit: Fitted, terms: Names, equations: Names | None, everywhere: bool = False) -> list[Key]:
    """Each name must be in one of the equations, and each equation that is named must have one of them."""
    chosen, names = chosen_equations(fit, equations), several(terms, "terms")
    found = {(own, name): _named(fit, own, name, everywhere) for own in chosen for name in names}
    for name in names:
        if not any(found[own, name] for own in chosen):
            known = [[*fit.spec.equations[own].parsed(own).names, *_terms(fit, own)] for own in chosen]
            advice = suggestion(name, dict.fromkeys(each for own in known for each in own))
            raise ModelError(f"There is no term '{name}' in {listing(chosen)}. {advice}")
    for own in chosen if equations is not None else ():
        if not any(found[own, name] for name in names):
            raise ModelError(f"Equation '{own}' has none of {listing(names)}. Leave it out of `equations`.")
    return list(dict.fromkeys((own, term) for (own, _), each in found.items() for term in each))


def _picking(fit: Fitted, keys: Sequence[Key]) -> np.ndarray:
    """Rows that pick these coefficients out of the reported quantities."""
    return np.eye(fit.layout.size)[[fit.layout.terms.index(key) for key in keys]]


def _meaning(fit: Fitted, equation: str, term: str) -> tuple[object, ...]:
    """What a coefficient is measured on: its link, its reference, and what its transforms learned."""
    basis = fit.bases[equation]
    reference = next(each.reference for each in term_labels(fit.spec, basis) if each.term == term)
    return fit.spec.equations[equation].link, reference, basis.learned(fit.spec, term)


def differences(fit: Fitted, keys: Sequence[Key]) -> np.ndarray:
    """Rows for each equation's coefficients less the first equation's."""
    first, *others = dict.fromkeys(equation for equation, _ in keys)
    if not others:
        raise ModelError(f"Only '{first}' has these terms, and equality needs two equations or more.")
    terms = list(dict.fromkeys(term for _, term in keys))
    for equation, term in ((equation, term) for equation in (first, *others) for term in terms):
        if (equation, term) not in keys:
            raise ModelError(
                f"Equation '{equation}' has no '{term}', so that cannot be equal in all. Name the terms or "
                "the equations that are shared."
            )
        if _meaning(fit, equation, term) != _meaning(fit, first, term):
            raise ModelError(
                f"'{term}' does not mean the same in '{first}' and '{equation}'. Give both the same link "
                "and reference, and a spline the same `knots`, `lower_bound` and `upper_bound`."
            )
    base = _picking(fit, [(first, term) for term in terms])
    return np.vstack([_picking(fit, [(equation, term) for term in terms]) - base for equation in others])


def cross_process(fit: Fitted) -> list[int]:
    """The places in the covariance table of the covariances between processes."""
    fit.require(Feature.CORRELATION_TEST)
    layout = fit.layout.covariance
    processes = [fit.spec.process_of(effect) for effect in layout.effects]
    found = [place for place, (i, j) in enumerate(layout.covariances) if processes[i] != processes[j]]
    if not found:
        raise FitError("The model has no correlation between processes to test.")
    return found


def joint_test(fit: Fitted, rows: np.ndarray) -> pd.DataFrame:
    """As Stata's `test`: a chi-square, or under a design or imputation an F."""
    found = fit.linearised.combined(rows).test()
    return pd.DataFrame(
        {
            "statistic": [found.statistic * found.df if fit.plain else found.statistic],
            "df": found.df,
            "p": found.p,
            "kind": "chi-square" if fit.plain else "F",
            "denominator_df": np.nan if fit.plain else found.denominator_df,
        }
    )


def coefficient_test(fit: Fitted, keys: Sequence[Key], equal: bool) -> pd.DataFrame:
    """The test that these coefficients are 0, or that they are equal across their equations."""
    return joint_test(fit, differences(fit, keys) if equal else _picking(fit, keys))


def covariance_test(fit: Fitted, places: Sequence[int]) -> pd.DataFrame:
    """The test that the covariances at these places in their table are 0."""
    covariances = np.eye(fit.layout.size)[fit.layout.blocks["covariances"]]
    return joint_test(fit, covariances[list(places)])


def _weighted(fit: Fitted, equation: str, weights: Mapping[str, Any]) -> dict[Key, float]:
    found: dict[Key, float] = {}
    for name, weight in weights.items():
        if not is_kind(weight.item() if isinstance(weight, np.generic) else weight, float):
            raise ModelError(f"The weight of '{name}' must be a number, not {weight!r}.")
        key, *more = find_terms(fit, name, equation)
        if more:
            terms = listing(term for _, term in (key, *more))
            raise ModelError(f"'{name}' has several coefficients. Weight each by itself: {terms}.")
        found[key] = found.get(key, 0.0) + weight
    return found


def read_combinations(fit: Fitted, weights: Any, equations: Names | None) -> list[dict[Key, float]]:
    """Weights by term give a combination in each equation; by equation and term, one across them."""
    nested = [isinstance(each, Mapping) for each in weights.values()] if isinstance(weights, Mapping) else []
    if not nested or (any(nested) and not (all(nested) and all(weights.values()) and equations is None)):
        raise ModelError(
            'Give weights by term, as {"x": 1, "x:z": 2}; or, with no `equations`, by equation and term, as '
            '{"a": {"x": 1}, "b": {"x": -1}}.'
        )
    if all(nested):
        return [{key: w for name, own in weights.items() for key, w in _weighted(fit, name, own).items()}]
    having = [{own for own, _ in find_terms(fit, name, equations)} for name in weights]
    chosen = [name for name in chosen_equations(fit, equations) if all(name in each for each in having)]
    if not chosen:
        raise ModelError(f"No equation has all of {listing(weights)}. Give weights by equation and term.")
    return [_weighted(fit, name, weights) for name in chosen]


def combine(fit: Fitted, combinations: Sequence[Mapping[Key, float]], ratios: bool) -> pd.DataFrame:
    """A row for each weighted sum of coefficients, with its `p`; with `ratios`, exp of each."""
    rows = np.array([list(each.values()) @ _picking(fit, list(each)) for each in combinations])
    sums = fit.estimates.combined(rows)
    table = sums.ratio_summary(fit.level) if ratios else sums.summary(fit.level)
    return table.assign(p=sums.p())
