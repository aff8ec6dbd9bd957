"""Random terms, and the linear predictors that they enter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from multiproc.errors import ModelError
from multiproc.model.formulas.parsing import ParsedFormula, parse_formula
from multiproc.words import loose


@dataclass(frozen=True)
class RandomTerm:
    """One random effect: a row and a column of the covariance matrix.

    Attributes:
        name: As tables and draws call it. EQUATION for an intercept, EQUATION:TERM for a slope, and either
            with @AREA for an area's effect.
        level: The column whose values each have one such effect.
        equations: Those that it enters.
        covariate: The term of the formula that it multiplies there; None for an intercept.
    """

    name: str
    level: str
    equations: tuple[str, ...]
    covariate: str | None = None


def terms_of(name: str, parsed: ParsedFormula, subject: str, has_effect: bool) -> list[RandomTerm]:
    """An equation's. A bar for the subject replaces her implied intercept."""
    where = f"Equation '{name}', formula"
    levels: dict[str, list[str]] = {}
    for bar in parsed.bars:
        level = subject if loose(bar.level) == loose(subject) else bar.level
        if level in levels:
            raise ModelError(
                f"{where}: there are two terms for '{level}'. Join them, as in (1 + x | {level}); for "
                'uncorrelated effects, set correlation = "independent".'
            )
        levels[level] = parse_formula(bar.covariates, where).terms
        for slope in (each for each in levels[level] if each != "1" and each not in parsed.terms):
            raise ModelError(f"{where}: '{slope}' has a random slope but no mean. Add it as a term too.")
    if subject in levels and not has_effect:
        raise ModelError(f"{where} has a term for '{subject}', but random_effect is false. Remove one.")
    return [
        RandomTerm(
            name + f":{term}" * (term != "1") + f"@{level}" * (level != subject),
            level,
            (name,),
            None if term == "1" else term,
        )
        for level, own in ({subject: ["1"] * has_effect} | levels).items()
        for term in own
    ]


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
