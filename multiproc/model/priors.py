"""The priors as numbers, once the records have fixed each column's scale."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from multiproc.errors import ModelError
from multiproc.model.design import Design, EquationDesign
from multiproc.model.spec import ModelSpec
from multiproc.words import suggestion


@dataclass(frozen=True)
class ResolvedPriors:
    """Independent normals on `centring @ coefficients`, half-normals on the sds, LKJ on correlations.

    `centring` is the identity, except that an intercept's row gives the linear predictor at the means.
    """

    mean: np.ndarray
    sd: np.ndarray
    centring: np.ndarray
    effect_sd: np.ndarray
    lkj: float
    powers: np.ndarray | None = None  # of each coefficient's size, as a further factor of the density

    def uncentring(self) -> np.ndarray:
        """The inverse of `centring`, which is exact: the part off its diagonal squares to zero."""
        return 2 * np.eye(len(self.mean)) - self.centring


def _own_spread(equation: EquationDesign) -> np.ndarray:
    """Each column's sd given the others.

    The plain sd would make the prior strong for t, t² and t³, whose large coefficients nearly cancel.
    """
    lengths = np.linalg.norm(equation.triangle, axis=0)
    inverse = solve_triangular(equation.triangle / lengths, np.eye(len(lengths)))
    return lengths / np.linalg.norm(inverse, axis=1)


def effect_scales(spec: ModelSpec, sizes: np.ndarray) -> np.ndarray:
    """A slope's is divided by the size of its covariate."""
    own = (spec.equations[term.equations[0]].effect_sd for term in spec.random_terms())
    return np.array([scale or spec.priors.effect_sd for scale in own], float) / sizes


def resolve_priors(design: Design) -> ResolvedPriors:
    spec, size = design.spec, len(design.reported)
    mean, sd, centring = np.zeros(size), np.full(size, float(spec.priors.coefficient_sd)), np.eye(size)
    for equation in design.equations:
        place, names = equation.coefficients, equation.basis.columns
        own = {key.replace(" ", ""): prior for key, prior in spec.equations[equation.name].priors.items()}
        sd[place] = spec.priors.coefficient_sd / np.where(equation.binary, 1, _own_spread(equation))
        if "Intercept" not in names:  # each category then plays the intercept's part
            sd[place] = np.where(equation.binary, spec.priors.intercept_sd, sd[place])
        elif "Intercept" not in own:
            at = place.start + names.index("Intercept")
            mean[at], sd[at] = spec.priors.intercept_mean, spec.priors.intercept_sd
            centring[at, place] = np.average(equation.matrix, axis=0, weights=equation.row_exposure)
            centring[at, at] = 1.0
        places = {
            term.replace(" ", ""): k
            for k, (name, term) in enumerate(design.reported)
            if name == equation.name
        }
        for key, prior in own.items():
            if key not in places:
                raise ModelError(
                    f"Equation '{equation.name}' has a prior for '{key}', which is no term. "
                    f"{suggestion(key, names)}"
                )
            mean[places[key]], sd[places[key]] = prior.get("mean", 0.0), prior["sd"]
    return ResolvedPriors(mean, sd, centring, effect_scales(spec, design.sizes), spec.priors.lkj)


def prior_table(design: Design, priors: ResolvedPriors) -> pd.DataFrame:
    """One row for each prior, in words."""
    centred = np.count_nonzero(priors.centring, axis=1) > 1
    rows = [
        (name, f"{term}, at the covariates' means" if moved else term, f"Normal({mean:.3g}, {sd:.3g})")
        for (name, term), moved, mean, sd in zip(
            design.reported, centred, priors.mean, priors.sd, strict=True
        )
    ]
    effects, groups, factors = design.spec.effects(), design.spec.correlated_groups(), design.spec.factors
    loaded = groups.pop(0) if factors else []
    rows += [
        (name, "each loading", f"Normal(0, {s / np.sqrt(factors or 1):.3g})")
        if k in loaded
        else (name, "sd of the effect", f"HalfNormal({s:.3g})")
        for k, (name, s) in enumerate(zip(effects, priors.effect_sd, strict=True))
    ]
    rows += [
        (", ".join(effects[i] for i in group), "correlations", f"LKJ({priors.lkj:.3g})")
        for group in groups
        if len(group) > 1
    ]
    return pd.DataFrame(rows, columns=["equation", "parameter", "prior"])
