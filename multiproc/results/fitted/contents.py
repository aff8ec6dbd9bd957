"""Everything that a fit consists of, apart from the records it was fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from multiproc.inference.estimate import Estimate, Uncertainty
from multiproc.inference.methods import BAYES
from multiproc.model.basis import Basis
from multiproc.model.design import Design
from multiproc.model.parameters import (
    covariance_entries,
    covariance_frame,
    covariance_keys,
    covariance_matrices,
)
from multiproc.model.priors.resolved import ResolvedPriors
from multiproc.model.priors.wording import prior_sentences, prior_table
from multiproc.model.specification.spec import ModelSpec
from multiproc.records.provenance import origin_of
from multiproc.results.fitted.about import About, DataUsed, versions
from multiproc.results.fitted.sorted_likelihoods import SortedLikelihoods
from multiproc.results.fitted.typical import DURATION as DURATION
from multiproc.results.fitted.typical import LEAST_SUBJECTS as LEAST_SUBJECTS
from multiproc.results.fitted.typical import covariate_facts
from multiproc.uncertainty.design import Survey, likely_weights

SUMMARY_COLUMNS = ["estimate", "sd", "lower", "upper", "ess", "r_hat"]
LOG_PRIOR = "coefficient_log_prior"  # among the sampler's statistics


@dataclass(frozen=True)
class Fitted:
    """A fit.

    Attributes:
        tables: "coefficients", "covariance", "equations", "priors", and the checks once they are computed.
        coefficient_draws, covariance_draws: By chain and draw; for "ml", from the normal approximation.
        uncertainty: For "ml", unless the fit was saved in format 1 or 2.
        reduced: Of a model with structural effects, the same draws in its reduced form.
        likelihoods: What LOO needs, once it has been computed or loaded.
    """

    spec: ModelSpec
    bases: dict[str, Basis]
    tables: dict[str, pd.DataFrame]
    coefficient_draws: np.ndarray
    covariance_draws: np.ndarray
    statistics: dict[str, np.ndarray]
    about: About
    uncertainty: Uncertainty | None = None
    reduced: "Fitted | None" = None
    likelihoods: SortedLikelihoods | None = None

    @property
    def predictive(self) -> "Fitted":
        """The form in which each equation has only its own columns and effects."""
        return self.reduced or self

    @property
    def bayesian(self) -> bool:
        return self.about.method == BAYES

    @property
    def has_known_priors(self) -> bool:
        """Whether it was fitted under its model's priors. A user's own draws from PyMC may have had any."""
        return "priors" in self.tables

    @property
    def converged(self) -> bool:
        return not self.about.failures

    @property
    def width(self) -> int | None:
        """The months in each interval of `t`, if the records said."""
        return self.about.data.origin.get("width")

    @property
    def survey(self) -> Survey:
        return Survey.of(self.spec.survey)

    @property
    def plain(self) -> bool:
        """Whether its likelihood is a true one: with no design, and no imputation."""
        return not self.survey and self.about.data.imputations == 1

    def summary_columns(self) -> list[str]:
        return SUMMARY_COLUMNS + ["missing_information"] * (self.about.data.imputations > 1)

    def places(self, equation: str) -> np.ndarray:
        """Which of the coefficients are this equation's."""
        return (self.tables["coefficients"]["equation"] == equation).to_numpy()

    def thinned(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `most` evenly spaced draws of the coefficients and of the covariance matrix."""
        chains, draws = self.coefficient_draws.shape[:2]
        at = np.divmod(np.linspace(0, chains * draws - 1, min(most, chains * draws)).astype(int), draws)
        return self.coefficient_draws[at], self.covariance_draws[at]

    def estimated_covariance(self) -> np.ndarray:
        """The point estimate of the covariance matrix."""
        return covariance_matrices(self.spec, self.tables["covariance"]["estimate"].to_numpy())

    def posterior(self) -> xr.Dataset:
        """The draws with named dimensions, under the names that the PyMC model gives them."""
        first, effects = ("chain", "draw"), self.spec.effects()
        variables: dict[str, Any] = {}
        coords: dict[str, Any] = {
            name: np.arange(n) for name, n in zip(first, self.coefficient_draws.shape, strict=False)
        }
        for name in self.bases:
            variables[f"beta_{name}"] = (
                (*first, f"{name}_term"),
                self.coefficient_draws[..., self.places(name)],
            )
            coords[f"{name}_term"] = list(self.tables["coefficients"]["term"][self.places(name)])
        if effects:
            variables["sd"] = ((*first, "effect"), np.sqrt(np.einsum("...ii->...i", self.covariance_draws)))
            coords["effect"] = effects
        entries, keys = covariance_entries(self.spec, self.covariance_draws), covariance_keys(self.spec)
        for kind, dim in (("covariance", "entry"), ("correlation", "pair")):
            chosen = [k for k, key in enumerate(keys) if key[2] == kind]
            if chosen:
                variables[kind] = ((*first, dim), entries[..., chosen])
                coords[dim] = [f"{effects[keys[k][0]]}, {effects[keys[k][1]]}" for k in chosen]
        return xr.Dataset(variables, coords)

    def sample_stats(self) -> xr.Dataset:
        names = {
            "logp": "lp",
            "depth": "tree_depth",
            "mean_tree_accept": "acceptance_rate",
        }  # as ArviZ calls them
        variables = {
            names.get(name, name): (("chain", "draw"), values) for name, values in self.statistics.items()
        }
        chains, draws = self.coefficient_draws.shape[:2]
        return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws)})

    def verdict(self) -> str:
        """Whether the fit can be trusted, in one passage."""
        if not self.converged:
            return "Do not trust this fit. " + " ".join(self.about.failures)
        passed = self.about.checks.passed()
        if not self.plain:
            passed = passed.replace("The log-likelihood", "The pseudo-log-likelihood")
        return f"The fit converged. {passed}"


def with_priors(fit: Fitted, design: Design, priors: ResolvedPriors) -> Fitted:
    """The fit with what it keeps of its priors. Their scales come from the records, which are not saved.

    The coefficients' log density leaves out its normalising constant, even where that varies with the
    covariance. A power of it then changes the width of their priors, and leaves the covariance's as it is.
    """
    distances = priors.standardised(fit.coefficient_draws, fit.covariance_draws)
    return replace(
        fit,
        tables={**fit.tables, "priors": prior_table(design, priors)},
        statistics={**fit.statistics, LOG_PRIOR: -(distances**2).sum(axis=-1) / 2},
        about=replace(fit.about, priors=prior_sentences(design, priors)),
    )


def _data_used(designs: Sequence[Design]) -> DataUsed:
    design, copies = designs[0], len(designs)
    origin = origin_of(design.source.frame, sum(len(each.included) for each in designs))
    unused = [] if design.weights is not None else likely_weights(design.source.others(list(design.read)))
    return DataUsed(
        subjects=len(design.subjects),
        records=int(design.at_risk().sum()),
        fingerprint=design.fingerprint(),
        origin=origin,
        degrees=design.sample.degrees if design.sample else None,
        imputations=copies,
        excluded=int((~design.included).sum()),
        unused_weight=next(map(str, unused), None),
    )


def make_fitted(
    designs: Sequence[Design],
    estimate: Estimate,
    cautions: list[str],
    *,
    method: str,
    seed: int,
    seconds: float,
) -> Fitted:
    """Counts and typical values are those of the first imputation."""
    design = designs[0]
    spec, p = design.spec, len(design.reported)
    sizes = {
        equation.name: (
            len(np.unique(block.subject)),
            len(block.subject),
            block.exposure.sum(),
            int(equation.events.sum()),
        )
        for block in design.blocks
        for equation in block.equations
    }
    tables = {
        "coefficients": pd.DataFrame(design.reported, columns=["equation", "term"]).join(estimate.summary),
        "covariance": covariance_frame(spec).join(estimate.summary.iloc[p:].reset_index(drop=True)),
        "equations": pd.DataFrame(
            [(name, *sizes[name]) for name in spec.equations],
            columns=["equation", "subjects", "records", "exposure", "events"],
        ),
    }
    about = About(
        method=method,
        seed=seed,
        seconds=seconds,
        checks=estimate.checks,
        failures=estimate.failures,
        cautions=[*cautions, *estimate.cautions],
        data=_data_used(designs),
        versions=versions(),
        sizes=[] if (design.sizes == 1).all() else design.sizes.tolist(),
        **covariate_facts(design),
    )
    return Fitted(
        spec,
        {equation.name: equation.basis for equation in design.equations},
        tables,
        estimate.coefficients,
        estimate.covariance,
        estimate.statistics,
        about,
        estimate.uncertainty,
    )
