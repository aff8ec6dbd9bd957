"""Random terms, and the linear predictors that they enter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class RandomTerm:
    """One random effect: a row and a column of the covariance matrix.

    Attributes:
        name: As tables and draws call it. An intercept has its equation's name.
        level: The column whose values each have one such effect.
        equations: Those that it enters.
        covariate: What it multiplies there; None for an intercept.
    """

    name: str
    level: str
    equations: tuple[str, ...]
    covariate: str | None = None


def entering(terms: Sequence[RandomTerm], *equations: str) -> list[int]:
    """The positions of the terms that enter these equations, in the equations' order."""
    found = (k for equation in equations for k, term in enumerate(terms) if equation in term.equations)
    return list(dict.fromkeys(found))


def linear_predictor(
    fixed: Any,
    terms: Sequence[RandomTerm],
    equation: str,
    effects: Any,
    rows: Any = None,
    covariates: Mapping[str, Any] | None = None,
) -> Any:
    """An equation's fixed part plus its random terms, for NumPy's arrays or PyTensor's.

    `effects` has a last axis of terms. If it is by subject and `fixed` by record, `rows` names each record's
    subject. `covariates` holds whatever the terms multiply.
    """
    for k in entering(terms, equation):
        effect, covariate = effects[..., k] if rows is None else effects[..., k][rows], terms[k].covariate
        fixed = fixed + (effect if covariate is None else effect * (covariates or {})[covariate])
    return fixed
