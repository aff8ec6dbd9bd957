"""One equation's linear predictor in another's: the reduced form, and whether the model is identified.

Equation b has the predictor e_b = x_b' beta_b + u_b + sum over a of lambda_ba e_a. With R the inverse of
I - lambda, that is the sum over c of R_bc (x_c' beta_c + u_c), all at b's own records. This reduced form is
an ordinary model, in which b has the covariates and effects of every equation that reaches it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from multiproc.errors import ModelError
from multiproc.model.basis import raw_columns
from multiproc.model.blocks import EquationDesign
from multiproc.model.checks.cautions import Caution
from multiproc.model.checks.support import check_rank
from multiproc.model.design import Design, build_design
from multiproc.model.formulas.special_terms import hazard_term
from multiproc.model.parameter_layout import CovarianceLayout
from multiproc.model.specification.spec import ModelSpec
from multiproc.words import listing

_SPANNED = 1e-7  # the share of a column's length that may be left when it is written in others


def reaching(spec: ModelSpec, name: str) -> list[str]:
    """The equation itself, and then all whose predictors enter it, directly or not."""
    found = [name]
    for each in found:
        found += [other for own, other in spec.links() if own == each and other not in found]
    return found


def _bar(covariates: list[str | None], level: str) -> str:
    slopes = "".join(f" + {each}" for each in covariates if each is not None)
    return f"({int(None in covariates)}{slopes} | `{level}`)"


def reduced_spec(spec: ModelSpec) -> ModelSpec:
    equations = dict(spec.equations)
    for name in dict.fromkeys(own for own, _ in spec.links()):
        sources = reaching(spec, name)
        levels: dict[str, list[str | None]] = {}
        for term in (term for term in spec.random_terms() if term.equations[0] in sources):
            levels[term.level] = list(dict.fromkeys([*levels.get(term.level, []), term.covariate]))
        parts = [spec.equations[each].parsed(each).text for each in sources]
        parts += [_bar(covariates, level) for level, covariates in levels.items()]
        equations[name] = replace(
            equations[name], formula=" + ".join(parts), priors={}, random_effect=spec.id in levels
        )
    return spec.replace(equations=equations, correlation="free", factors=None)


@dataclass(frozen=True)
class Structure:
    """`carrying` writes each equation's own columns, at the records of those that it reaches, in their
    reduced columns. It is by reduced coefficient and own coefficient."""

    reduced: Design
    carrying: np.ndarray

    def of(self, design: Design, name: str, source: str) -> np.ndarray:
        return self.carrying[self.reduced.equation(name).coefficients, design.equation(source).coefficients]

    def excluded(self, design: Design, name: str) -> np.ndarray:
        """Rows that pick out of an equation's reduced coefficients what its own columns cannot give."""
        triangle = self.reduced.equation(name).triangle
        own = triangle @ self.of(design, name, name)
        return null_space((own / np.linalg.norm(own, axis=0)).T).T @ triangle


def _carried(design: Design, reduced: Design, target: EquationDesign, source: str) -> np.ndarray:
    spec, example = design.spec, np.zeros(len(target.matrix), np.int64)
    example[target.row] = reduced.block(target.name).records
    names = raw_columns(spec, spec.equations[source].parsed(source).names)
    columns = {name: reduced.column(name).iloc[example].reset_index(drop=True) for name in names}
    wanted, lengths = (
        design.equation(source).basis.matrix(spec, columns, len(example)),
        np.linalg.norm(target.matrix, axis=0),
    )
    found = np.linalg.lstsq(target.matrix / lengths, wanted)[0] / lengths[:, None]
    left = np.linalg.norm(wanted - target.matrix @ found, axis=0) > _SPANNED * np.linalg.norm(wanted, axis=0)
    if left.any():
        raise ModelError(
            f"Equation '{target.name}', term '{hazard_term(source)}': "
            f"'{design.equation(source).basis.columns[left.argmax()]}' is not the same column in both "
            "equations. Give a spline the same `knots`, `lower_bound` and `upper_bound` in both, and both a "
            "constant."
        )
    return found


def _shown_by_covariance(spec: ModelSpec, name: str, source: str) -> bool:
    """Whether the source has an effect that the model takes to be unrelated to the equation's own."""
    layout = CovarianceLayout.of(spec)
    groups = [[layout.effects[place] for place in group] for group in layout.free_groups]
    return any(source in group and name not in group for group in groups)


def _instruments(design: Design, structure: Structure, name: str, sources: list[str]) -> int:
    """The rank of what the sources add beyond the equation's own columns, under arbitrary coefficients."""
    excluded, rng = structure.excluded(design, name), np.random.default_rng(0)
    added = np.zeros((len(sources), len(excluded)))
    for row, source in zip(added, sources, strict=True):
        for each in reaching(design.spec, source):
            lengths = np.linalg.norm(design.equation(each).triangle, axis=0)
            row += excluded @ structure.of(design, name, each) @ (rng.normal(size=len(lengths)) / lengths)
    return int(np.linalg.matrix_rank(added, 1e-6)) if added.size else 0


def identification(design: Design, structure: Structure) -> list[Caution]:
    """Refuse a model that is not identified. Returns the cautions for one that only barely is."""
    spec, found = design.spec, []
    for name in dict.fromkeys(own for own, _ in spec.links()):
        sources = [other for own, other in spec.links() if own == name]
        circular = any(name in reaching(spec, source) for source in sources)
        terms = listing(f"'{hazard_term(source)}'" for source in sources)
        theirs = {n for each in reaching(spec, name) for n in spec.equations[each].parsed(each).names}
        if _instruments(design, structure, name, sources) == len(sources):
            if set(raw_columns(spec, list(theirs))) <= set(
                raw_columns(spec, spec.equations[name].parsed(name).names)
            ):
                text = (
                    f"Equation '{name}', {terms}: no variable is left out of this equation, only some of its "
                    "terms, so the estimate rests on functional form alone."
                )
                found.append(Caution(text, (name,)))
        elif not circular and all(_shown_by_covariance(spec, name, source) for source in sources):
            text = (
                f"Equation '{name}', {terms}: there is no instrument, so the estimate rests wholly on the "
                "assumption that the equations' own effects are uncorrelated."
            )
            found.append(Caution(text, (name,)))
        else:
            cycle = " Their hazards enter one another, and without it that cycle cannot be solved." * circular
            raise ModelError(
                f"Equation '{name}', {terms}: the model is not identified. It needs an exclusion: a "
                "covariate in the formula of "
                f"{' and another in that of '.join(f'{each!r}' for each in sources)} that is left out of the "
                f"formula of '{name}', and varies among its rows.{cycle}"
            )
    return found


def build_structure(design: Design) -> Structure:
    spec = design.spec
    learned = {
        name: [design.equation(each).basis for each in reaching(spec, name)] for name in spec.equations
    }
    reduced = build_design(reduced_spec(spec), design.source, learned)
    carrying = np.zeros((len(reduced.terms), len(design.terms)))
    for target in reduced.equations:
        if len(sources := reaching(spec, target.name)) == 1:
            carrying[target.coefficients, design.equation(target.name).coefficients] = np.eye(
                target.matrix.shape[1]
            )
            continue
        try:
            check_rank(target)
        except ModelError as error:
            raise ModelError(
                f"With the covariates of {listing(map(repr, sources[1:]))} put in: {error}"
            ) from None
        for source in sources:
            carrying[target.coefficients, design.equation(source).coefficients] = _carried(
                design, reduced, target, source
            )
    return Structure(reduced, carrying)
