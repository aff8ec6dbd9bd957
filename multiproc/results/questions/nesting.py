"""Whether one model is a special case of another, judged by what they span and not by their names."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, qr

from multiproc.results.fitted.contents import Fitted
from multiproc.results.fitted.spans import SPANS, in_terms_of, sketch_of


class NotNestedError(Exception):
    """Says why the one model is no special case of the other."""


@dataclass(frozen=True)
class Nesting:
    """How the larger model becomes the smaller.

    Attributes:
        df: The number of free parameters that it loses.
        restrictions: The combinations of its reported quantities that are then 0, one in each row.
    """

    df: int
    restrictions: np.ndarray


def _counterparts(smaller: Fitted, larger: Fitted) -> dict[str, str]:
    """The larger fit's equation for each of the smaller's: that of the same name, or of the same event."""
    own, theirs = smaller.spec.equations, larger.spec.equations
    names = {name: name for name in own}
    if own.keys() != theirs.keys():
        by_event = {(each.event, each.at_risk): name for name, each in theirs.items()}
        names = {name: by_event.get((each.event, each.at_risk), "") for name, each in own.items()}
    blocks = {frozenset(names[name] for name in block) for block in smaller.spec.blocks()}
    if blocks != set(map(frozenset, larger.spec.blocks())):
        raise NotNestedError("their equations, or which of them compete, differ")
    if any(each.link != theirs[names[name]].link for name, each in own.items()):
        raise NotNestedError("their links differ")
    return names


def _sketch(fit: Fitted, equation: str) -> np.ndarray | None:
    places = fit.layout.places(equation)[: len(fit.bases[equation].columns)]
    subjects = int(fit.tables["equations"].set_index("equation")["subjects"][equation])
    return sketch_of(fit.tables[SPANS], places, subjects) if SPANS in fit.tables else None


def _embedding(smaller: Fitted, larger: Fitted, own: str, theirs: str, names: dict[str, str]) -> np.ndarray:
    """The matrix that turns the smaller fit's coefficients of one equation into the larger's."""
    # A column is known by its digest, and a structural effect by its source.
    own_keys = [smaller.about.columns[place] for place in smaller.layout.places(own)]
    their_keys = [larger.about.columns[place] for place in larger.layout.places(theirs)]
    found = np.array([[names.get(key, key) == other for key in own_keys] for other in their_keys], float)
    sketches = _sketch(smaller, own), _sketch(larger, theirs)
    if sketches[0] is not None and sketches[1] is not None:
        weights = in_terms_of(sketches[0], sketches[1])
        found[: sketches[1].shape[1], : sketches[0].shape[1]] = 0 if weights is None else weights
    if not found.any(axis=0).all():
        raise NotNestedError(f"in '{own}', its terms span something that the other's do not")
    return found


def _coefficient_restrictions(smaller: Fitted, larger: Fitted, names: dict[str, str]) -> list[np.ndarray]:
    rows = []
    errors = larger.tables["coefficients"]["sd"].to_numpy()
    for own, theirs in names.items():
        places = larger.layout.places(theirs)
        # In standard errors, so that the covariates' units do not matter.
        scale = np.where(errors[places] > 0, errors[places], 1.0)
        allowed = _embedding(smaller, larger, own, theirs, names) / scale[:, None]
        for combination in null_space((allowed / np.linalg.norm(allowed, axis=0)).T).T:
            row = np.zeros(larger.layout.size)
            row[places] = combination / scale
            rows.append(row)
    return rows


def _effect_places(smaller: Fitted, larger: Fitted, names: dict[str, str]) -> list[int]:
    """The place among the larger fit's effects of each of the smaller's."""
    theirs = [(set(term.equations), term.level, term.covariate) for term in larger.spec.random_terms()]
    places = []
    for term in smaller.spec.random_terms():
        key = ({names[name] for name in term.equations}, term.level, term.covariate)
        if key not in theirs:
            raise NotNestedError(f"it has the random effect '{term.name}', which the other lacks")
        places.append(theirs.index(key))
    return places


def _covariance_restrictions(smaller: Fitted, larger: Fitted, names: dict[str, str]) -> list[np.ndarray]:
    own, theirs = smaller.layout.covariance, larger.layout.covariance
    if own.factors != theirs.factors:
        raise NotNestedError("no test is valid between numbers of factors")
    places = _effect_places(smaller, larger, names)
    kept = {(max(places[i], places[j]), min(places[i], places[j])) for i, j in own.covariances}
    if not kept <= set(theirs.covariances):
        raise NotNestedError("it has a correlation that the other lacks")
    added = [pair for pair in theirs.covariances if pair not in kept]
    if theirs.factors:
        # An effect's loadings are 0 if it covaries with none of a few effects that span the factors.
        old = [places[k] for k in own.loaded]
        order = qr(larger.point.covariance[np.ix_(old, old)], pivoting=True)[2]
        spanning = {old[k] for k in order[: theirs.factors]}
        added = [pair for pair in added if pair[0] not in theirs.loaded or spanning & set(pair)]
    unit_rows = np.eye(larger.layout.size)[larger.layout.blocks["covariances"]]
    return [unit_rows[theirs.covariances.index(pair)] for pair in added]


def nesting(smaller: Fitted, larger: Fitted) -> Nesting:
    """How the first of two fits to the same records lies in the second. With a `df` of 0, they are one model.

    Raises:
        NotNestedError: If it does not.
    """
    names = _counterparts(smaller, larger)
    rows = _coefficient_restrictions(smaller, larger, names) + _covariance_restrictions(
        smaller, larger, names
    )
    df = larger.layout.free_parameters - smaller.layout.free_parameters
    if df != len(rows):
        raise NotNestedError("the parameters that it lacks cannot be counted apart from the others")
    return Nesting(df, np.reshape(rows, (df, larger.layout.size)))
