"""A model that can be fitted."""

import secrets
import time
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import pandas as pd
from threadpoolctl import threadpool_limits

from multiproc.api.fit import Fit
from multiproc.errors import FitError, ModelError, warn
from multiproc.files.atomic import PathLike
from multiproc.files.settings import is_kind, one_of, whole_number
from multiproc.files.source import Source
from multiproc.files.tables import open_table
from multiproc.histories.reading import Histories
from multiproc.inference.bayes import nuts
from multiproc.inference.estimate import Problem
from multiproc.inference.maximum.fitting import fit_ml
from multiproc.machine import require_memory
from multiproc.model import support
from multiproc.model.design import Design, build_design
from multiproc.model.imputations import Prepared, each_design
from multiproc.model.origins import suited_to
from multiproc.model.priors import prior_table, resolve_priors
from multiproc.model.spec import ModelSpec
from multiproc.model.structure import identification
from multiproc.progress import Reporter
from multiproc.records import partnerships
from multiproc.records.spell_files import SpellSettings, read_spells
from multiproc.results.fitted import make_fitted
from multiproc.results.instruments import instrument_cautions, instrument_table
from multiproc.results.reducing import with_reduced_form
from multiproc.survey.design import Survey
from multiproc.survey.pooling import IMPUTATION

METHODS = ("nuts", "ml")
Records: TypeAlias = pd.DataFrame | PathLike | Source


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(ModelSpec):
    """A system of hazard equations with correlated subject-level effects.

    Attributes:
        id: The column that identifies the subject.
        equations: Each `Equation` by name.
        exposure: The column with each row's number of periods; by default each row is one.
        competing: Lists of equations; each list is one multinomial.
        correlation: Between the effects: "free", "process" (within each process only) or "independent".
        variables: Each declared `Variable` by name.
        labels: Names in tables for single terms.
        priors: The default `Priors`.
        spells: How `expand` reads a table of spells: the [spells] table of a model file.
        survey: The columns of the design, under the keys "weight", "strata" and "cluster".
        subset: A condition that picks a subgroup's rows. The survey design stays whole.
        life_course: Whether histories are expanded with their single months, which the records must have.
        from_age: The birthday from which those count; by default the records', or 16.
        factors: The number of common factors that make up a subject's effects; by default they are free.

    Example:
        >>> import multiproc as mp
        >>> model = mp.Model(id="woman", equations={"separation": mp.Equation("separated", "1 + age")})
        >>> model.effects()
        ['separation']
    """

    def __repr__(self) -> str:
        return self.to_toml()

    def _designs(self, records: Records) -> tuple[Design, list[Design]]:
        """The design of all the records, and that of each imputation in them."""
        if isinstance(records, Histories):
            raise ModelError("A model is fitted to records. Make them with multiproc.expand(histories).")
        source = open_table(records, "the records")
        stacked = build_design(suited_to(self, source), source)
        return stacked, each_design(stacked)

    def expand(self, spells: Records | Histories) -> pd.DataFrame:
        """Records from spells or histories, as the model's `spells`, `life_course` and `from_age` say.

        Args:
            spells: A DataFrame, file or folder of spells; or the result of `read_histories`.

        Returns:
            The records, ready for `fit`.
        """
        if isinstance(spells, Histories):
            return partnerships.expand(spells, life_course=self.life_course, from_age=self.from_age)
        if self.life_course:
            raise ModelError("A life course is made from histories. Read them with multiproc.read_histories.")
        return read_spells(spells, self.id, SpellSettings.of(self.spells or {}, ModelError))

    def prior_table(self, records: Records) -> pd.DataFrame:
        """Every prior, on the scales that these records give the columns.

        Args:
            records: A DataFrame of records, or a file of them.

        Returns:
            A table of the priors.
        """
        design = self._designs(records)[1][0]
        support.unsupported_terms(design)
        return prior_table(design, resolve_priors(design))

    def fit(
        self,
        records: Records,
        *,
        method: str = "nuts",
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        target_accept: float | None = None,
        progress: bool = True,
        weight: str | None = None,
        strata: str | None = None,
        cluster: str | None = None,
    ) -> "Fit[Model]":
        """Fit the model. A fit that fails its checks is returned with a warning, and says so in its tables.

        Args:
            records: A DataFrame of records, or a file of them. Those of imputed histories are pooled.
            method: "nuts" for the posterior, or "ml" for maximum marginal likelihood.
            seed: The same seed gives the same draws. By default one is chosen, and stored with the fit.
            draws: Draws in each chain. By default, as many as convergence takes, from 250 to 4,000.
            tune: Tuning iterations in each chain. By default from 36 to 200, as the posterior needs.
            chains: The number of chains.
            target_accept: By default it is chosen, and raised after a divergence.
            progress: Whether to show progress.
            weight: The column of each subject's sampling weight, in place of that in the model's `survey`.
            strata: Likewise, that of her stratum.
            cluster: And that of her cluster, numbered within its stratum.

        Returns:
            The fit. Print it for the verdict.

        Example:
            >>> import pandas as pd
            >>> import multiproc as mp
            >>> records = pd.DataFrame({"woman": range(200), "separated": [1, 0, 0, 0] * 50})  # synthetic
            >>> equation = mp.Equation("separated", "1", random_effect=False)
            >>> model = mp.Model(id="woman", equations={"separation": equation})
            >>> fit = model.fit(records, method="ml", progress=False)
            >>> fit.coefficients().to_frame()["estimate"].round(2).tolist()  # the log of 1/3
            [-1.1]
        """
        started = time.perf_counter()
        one_of(method, "method", METHODS, FitError)
        seed = secrets.randbelow(10**9) if seed is None else whole_number(seed, "seed", 0, FitError)
        draws = None if draws is None else whole_number(draws, "draws", 10, FitError)
        tune = None if tune is None else whole_number(tune, "tune", 20, FitError)
        chains = whole_number(chains, "chains", 2, FitError)
        if target_accept is not None and not (is_kind(target_accept, float) and 0 < target_accept < 1):
            raise FitError(f"`target_accept` must lie between 0 and 1, not {target_accept!r}.")

        model = self.replace(survey={**self.survey, **Survey(weight, strata, cluster).columns()})
        stacked, designs = model._designs(records)
        with threadpool_limits(1):
            design, (cautions, runaways) = designs[0], support.examined(designs, bayesian=method != "ml")
            prepared = Prepared.of(stacked, designs)
        cautions += identification(design, prepared.structure) if prepared.structure else []
        for caution in cautions:
            warn(caution)
        _check_size(design, chains, draws or 4000)

        with threadpool_limits(1):  # the matrices are small, and the cores are needed for the chains
            if method == "ml":
                estimate, described = fit_ml(prepared, seed, Reporter(progress), runaways), None
            else:
                priors, settings = (
                    resolve_priors(design),
                    nuts.Sampling(seed, chains, tune, draws, target_accept),
                )
                estimate = nuts.fit_nuts(prepared, priors, settings, Reporter(progress))
                described = prior_table(design, priors)
            if prepared.structure:
                instruments = instrument_table(prepared, Reporter(progress))
                estimate = replace(estimate, cautions=[*estimate.cautions, *instrument_cautions(instruments)])
        seconds = round(time.perf_counter() - started, 2)
        fitted = make_fitted(
            designs, estimate, described, cautions, method=method, seed=seed, seconds=seconds
        )
        if prepared.structure:
            fitted = with_reduced_form(fitted, prepared, estimate)
            fitted.tables["instruments"] = instruments
        for message in [*estimate.cautions, *([] if fitted.converged else [fitted.verdict()])]:
            warn(message)
        return Fit(
            suited_to(model, stacked.source),
            fitted,
            stacked.source,
            Problem(prepared.reduced[0], estimate.likelihood),
        )

    def to_pymc(self, records: Records, *, effects: str = "integrated") -> Any:
        """The model as a `pymc.Model`, to inspect or extend.

        Args:
            records: A DataFrame of records, or a file of them.
            effects: "integrated" gives the model that `fit` samples, with its integration rule prepared for
                the posterior's neighbourhood. "sampled" gives the textbook model.

        Returns:
            A `pymc.Model` that holds the records.
        """
        one_of(effects, "effects", ("integrated", "sampled"), ModelError)
        design, *others = self._designs(records)[1]
        if others:
            raise ModelError(
                "A PyMC model holds one set of records, and these are several imputations. Give the rows of "
                f"each `{IMPUTATION}` in turn, and mix the draws."
            )
        support.unsupported_terms(design)
        if design.sample:
            warn(
                "This is the weighted pseudo-posterior. Only `fit` adjusts the draws to the survey design, "
                "so those of another sampler will usually be too narrow."
            )
        priors = resolve_priors(design)

        from multiproc.inference.bayes import pymc_models

        if effects == "sampled":
            return pymc_models.sampled_model(design, priors, Prepared.of(design, [design]).structure)
        if self.area() or self.factors or self.links() or (design.sizes != 1).any():
            raise ModelError(
                "Areas, factors, structural effects and slopes on numbers have only the textbook form in "
                "PyMC. "
                'Say effects="sampled".'
            )
        with threadpool_limits(1):
            return pymc_models.integrated_model(design, nuts.prepared(design, priors))


def _check_size(design: Design, chains: int, draws: int) -> None:
    """Refuse at once a fit that would run out of memory later."""
    effects, size = len(design.spec.effects()), len(design.terms) + len(design.spec.effects()) ** 2
    rows = sum(len(equation.row) for equation in design.equations)
    distinct = sum(
        len(block.equations) ** 2 * max(len(e.matrix) for e in block.equations) for block in design.blocks
    )
    needed = 150 * rows + 200 * distinct * (chains + 2) + 80 * len(design.subjects) * (effects + 2) ** 2
    require_memory(
        needed + 80 * size * (size + chains * draws),
        "This fit",
        "Use fewer terms, draws, chains or subjects, or a larger width.",
    )
