"""A fitted model."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Generic, TypeVar

import pandas as pd
from threadpoolctl import threadpool_limits

from multiproc.api.life_course.simulating import Simulations
from multiproc.api.predicting import predicted_curves
from multiproc.api.questions import Questions
from multiproc.errors import FitError
from multiproc.files.atomic import PathLike, atomic_folder
from multiproc.files.settings import whole_number
from multiproc.files.source import Source
from multiproc.inference.compat import inference_data
from multiproc.inference.estimate import Problem
from multiproc.machine import in_parallel, release_memory
from multiproc.model.parameters import Parameters
from multiproc.model.specification.spec import ModelSpec
from multiproc.records.description import describe_if_partnerships
from multiproc.render.curves import Curves
from multiproc.render.table import Table
from multiproc.report import diagnostics
from multiproc.report.covariance import covariance_table
from multiproc.report.covariates import NOT_DESCRIBED, description_table
from multiproc.report.estimates import coefficient_table
from multiproc.report.fit_report import data_notes, fit_page, write_journal_tables
from multiproc.report.richer import instrument_strength, loading_table
from multiproc.results.checks import leave_one_out
from multiproc.results.checks.covariates import covariate_table
from multiproc.results.checks.predictive_checks import predictive_checks
from multiproc.results.checks.prior_checks import prior_against_posterior, prior_hazards
from multiproc.results.fitted.about import exposure_unit
from multiproc.results.fitted.contents import Fitted
from multiproc.results.fitted.resuming import resume
from multiproc.results.fitted.sorted_likelihoods import SortedLikelihoods
from multiproc.results.fitted.storage import FILE_NAME, save_fitted
from multiproc.results.questions.subject_effects import effects_table

_Model = TypeVar("_Model", bound=ModelSpec)  # a `Model`, which is defined in terms of this module
_SUMMARY_KEYS = ("method", "seed", "seconds", "failures", "cautions", "priors", "data", "versions")


class Fit(Questions, Simulations, Generic[_Model]):
    """The result of `Model.fit` or `load_fit`. Print it for the verdict."""

    def __init__(
        self, model: _Model, fitted: Fitted, source: Source | None = None, problem: Problem | None = None
    ) -> None:
        if problem is not None:
            unit = exposure_unit(model, problem.design.source.frame)
            fitted = replace(fitted, about=replace(fitted.about, data=replace(fitted.about.data, unit=unit)))
        self._model, self._fitted, self._source, self._problem = model, fitted, source, problem
        self._has_checks = problem is None  # a saved fit brings them along

    def __repr__(self) -> str:
        fitted = self._fitted
        return "\n".join([fitted.verdict(), *data_notes(fitted), *fitted.about.cautions])

    @property
    def model(self) -> _Model:
        """The `Model` that was fitted."""
        return self._model

    @property
    def converged(self) -> bool:
        """Whether it passed every check: R-hat, ESS, divergences and the integration error."""
        return self._fitted.converged

    def summary(self) -> dict[str, Any]:
        """The verdict with its figures, the data used and left out, the priors, the seed and the versions.

        Returns:
            A dictionary that can be written as JSON.
        """
        about = json.loads(self._fitted.about.to_json())
        return {
            "converged": self.converged,
            **about.pop("checks"),
            **{key: about[key] for key in _SUMMARY_KEYS},
        }

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an `InferenceData` under ArviZ 0.23, a `DataTree` under ArviZ 1.

        It holds each subject's log-likelihood too, as `az.loo` needs; but not under a survey design or
        imputation. For a fit that was loaded without its records, those are anonymous and serve LOO alone.
        """
        self._require_posterior()
        fitted = self._fitted
        groups = {"posterior": fitted.posterior(), "sample_stats": fitted.sample_stats()}
        if self._source is not None and fitted.plain:
            groups["log_likelihood"] = leave_one_out.log_likelihood_group(
                fitted.predictive, self._engine(None)
            )
        elif fitted.likelihoods is not None:
            groups["log_likelihood"] = leave_one_out.sorted_likelihood_group(fitted.likelihoods)
        return inference_data(groups)

    def coefficients(self, equations: str | Sequence[str] | None = None, *, ratios: bool = False) -> Table:
        """The coefficients of some equations or of all, as in the paper's Tables 6 to 9.

        Args:
            equations: The name of an equation, or several; by default all.
            ratios: Whether to give odds, relative-risk or hazard ratios: exp of each estimate and limit.
                `sd` is then the delta method's, or the posterior sd of the ratio.

        Returns:
            A table with a row for each equation and term.
        """
        return coefficient_table({"": self._fitted}, equations, ratios=ratios)

    def describe(self) -> Table:
        """A paper's Table 1: every covariate in each risk set, weighted where the fit is.

        Returns:
            A table by `equation`, `variable` and `level`. A category has `subjects`, `exposure`, `events`
            and their `rate`; a number has `mean` and `sd`. The row with no variable holds the totals.
        """
        if "covariates" not in self._described().tables:
            raise FitError(NOT_DESCRIBED)
        return description_table(self._fitted)

    def covariance(self) -> Table:
        """The random effects' covariance matrix, as in the paper's Table 5.

        Returns:
            A table of the variances, covariances and correlations.
        """
        return covariance_table({"": self._fitted})

    def correlations(self) -> Table:
        """Every correlation, marked within or across processes, with the probability of its sign.

        Returns:
            A table with a row for each pair of correlated effects.
        """
        return diagnostics.correlation_table({"": self._fitted})

    def loadings(self) -> Table:
        """The loadings of a model with common factors, rotated to principal axes.

        Returns:
            A table with a row for each effect and factor.
        """
        if not self.model.factors:
            raise FitError("The model has no common factors. Give it some with `factors`.")
        return loading_table(self._fitted)

    def instruments(self) -> Table:
        """The strength of each structural effect's instruments, and a 95% set that holds if they are weak.

        Returns:
            A table with `f`, and the set's `lower`, `upper` and `shape`. That is "between" for an interval,
            "outside" for all but the values between the limits, "unbounded" or "empty".
        """
        if not self.model.links():
            raise FitError("The model has no term `hazard(...)`, and so no instruments.")
        return instrument_strength(self._fitted)

    def predict(
        self,
        equation: str,
        profiles: Mapping[str, Any] | None = None,
        *,
        months: int = 120,
        sample: pd.DataFrame | None = None,
        effects: Mapping[str, float] | None = None,
        width: int | None = None,
        duration: str = "t",
        area: object = None,
        records: pd.DataFrame | None = None,
    ) -> Curves:
        """Hazards, cumulative incidence and survival for an equation and its competitors.

        Args:
            equation: The name of the equation.
            profiles: Values of columns or of the model's variables, as {"pregnant": 1}, or several such by
                name. A value may be a list with one entry a month. The rest take their typical values, which
                the result lists. Age and calendar time advance from their values on entry.
            months: How far to follow the curves.
            sample: Records to average the other covariates over instead; weighted, if the fit is.
            effects: One subject's effects by equation; {} for a subject with none. By default the curves are
                averaged over the effects, so the frailest leave first.
            width: The months in each interval of `t`; needed only if the records did not come from `expand`.
            duration: The column that counts the intervals.
            area: One area to predict for. By default the curves are averaged over the areas' effects too.
            records: For `area`, the records that it was fitted to, if the fit does not hold them.

        Returns:
            The curves of each profile, with 95% bands.
        """
        fitted = self._fitted.predictive
        source = None if sample is None else Source.of(sample, "the sample")
        if area is not None and self._level(True) and fitted.about.data.imputations > 1:
            raise FitError(
                "After imputation, take an area's effects from `effects(areas=True)` and give them as "
                "`effects`."
            )
        one = None if area is None else (area, self._engine(records))
        return predicted_curves(
            fitted, equation, profiles, source, effects, months, self._width(width), duration, one
        )

    def expected_events(self) -> Table:
        """Observed against expected events, by each covariate and by duration.

        Returns:
            A table of both counts in each group.
        """
        if "expected" not in self._checked().tables:
            raise FitError(
                "The model has no covariates and the records no duration `t`, so there are no groups."
            )
        return diagnostics.expected_table(self._fitted)

    def prior_hazards(self) -> Table:
        """The hazards that the priors imply by themselves.

        Returns:
            A table of those hazards. Only a Bayesian fit has one.
        """
        self._require_known_priors()
        if self.model.links():
            raise FitError(
                "With one hazard in another, the priors' hazards are not computed. Look at the model "
                "without it."
            )
        return diagnostics.prior_hazard_table(self._checked())

    def prior_against_posterior(self) -> Table:
        """How far the data narrowed each sd and correlation; one that they do not identify is marked.

        Returns:
            A table of each prior beside its posterior. Only a Bayesian fit has one.
        """
        self._require_known_priors()
        return diagnostics.prior_posterior_table(self._fitted, prior_against_posterior(self._fitted))

    def loo(self, records: pd.DataFrame | None = None) -> pd.DataFrame:
        """Each subject's term of PSIS-LOO: `elpd`, `p` and `pareto_k`. A loaded fit needs its records.

        Args:
            records: The records that it was fitted to, if the fit does not hold them.

        Returns:
            A row for each subject. Only a Bayesian fit has them.
        """
        self._require_posterior()
        if not self._fitted.plain:
            raise FitError(f"{diagnostics.NO_CRITERION} Use `compare`, which tests nested fits.")
        problem = self._engine(records)
        likelihoods = leave_one_out.sorted_likelihoods(self._fitted.predictive, problem, slice(None))
        terms = leave_one_out.loo_terms(self._fitted, likelihoods)
        return terms.set_axis(problem.design.subjects.rename(self._fitted.spec.id)).reset_index()

    def effects(
        self, records: pd.DataFrame | None = None, *, draws: int = 400, areas: bool = False
    ) -> pd.DataFrame:
        """Each subject's own effects, with sds and 95% intervals. A loaded fit needs its records again.

        Args:
            records: The records that it was fitted to, if the fit does not hold them.
            draws: How many draws of the effects to summarise; at least 10.
            areas: Whether to give each area's effects instead.

        Returns:
            A row for each subject and `equation`, with `estimate`, `sd`, `lower` and `upper`.
        """
        draws, imputed = whole_number(draws, "draws", 10, FitError), self._fitted.about.data.imputations > 1
        problems = resume(self._fitted, self._records(records)) if imputed else [self._engine(records)]
        return effects_table(self._fitted.predictive, problems, draws, self._level(areas))

    def _level(self, areas: bool) -> str:
        if areas and self.model.area() is None:
            raise FitError("The model has no effects for areas. Add a term such as (1 | area).")
        return str(self.model.area()) if areas else self.model.id

    def _require_posterior(self) -> None:
        if not self._fitted.bayesian:
            raise FitError("A maximum-likelihood fit has no prior or posterior. Fit with method='bayes'.")

    def _require_known_priors(self) -> None:
        self._require_posterior()
        if not self._fitted.has_known_priors:
            raise FitError(
                "This fit's draws came from your own PyMC model, so its priors are not known here. Examine "
                "them in PyMC, as with `pm.sample_prior_predictive`."
            )

    def _width(self, given: int | None) -> int:
        known = self._fitted.width
        if known is not None and given not in (None, known):
            raise FitError(
                f"The fit's records have intervals of {known} months, not {given}. Leave `width` out."
            )
        if given is None and known is None:
            raise FitError("The records did not say how many periods each interval of t holds. Give `width`.")
        return whole_number(known or given, "width", 1, FitError)

    def _records(self, given: pd.DataFrame | None) -> Source:
        if given is not None:
            return Source.of(given, "the records")
        if self._source is None:
            raise FitError("A saved fit holds nobody's records. Give the records that it was fitted to.")
        return self._source

    def _engine(self, records: pd.DataFrame | None) -> Problem:
        """The likelihood on the fit's records, or their first imputation; rebuilt for a loaded fit."""
        if records is not None:
            return next(resume(self._fitted, self._records(records)))
        self._problem = self._problem or next(resume(self._fitted, self._records(None)))
        return self._problem

    def _described(self) -> Fitted:
        """What was fitted, with its Table 1 if it has the records for one."""
        if "covariates" not in self._fitted.tables and self._source is not None:
            self._fitted.tables["covariates"] = covariate_table(self._engine(None).design)
        return self._fitted

    def _checked(self) -> Fitted:
        """What was fitted, with the checks that need the data added to its tables."""
        fitted = self._described()
        if self._problem is not None and not self._has_checks:
            with threadpool_limits(1):
                fitted.tables.update(predictive_checks(fitted.predictive, self._problem))
            if fitted.has_known_priors and fitted.reduced is None:
                fitted.tables["prior_hazards"] = prior_hazards(self._problem.design)
            described = describe_if_partnerships(*self._problem.design.modelled())
            fitted.tables.update({} if described is None else {"described": described})
            self._has_checks = True
        return fitted

    def _with_likelihoods(self) -> SortedLikelihoods:
        """What LOO needs of each subject, in an anonymous order. The fit keeps it from then on."""
        likelihoods = self._fitted.likelihoods
        if likelihoods is None:
            problem = self._engine(None)
            order = leave_one_out.anonymous_order(problem)
            likelihoods = leave_one_out.sorted_likelihoods(self._fitted.predictive, problem, order)
            self._fitted = replace(self._fitted, likelihoods=likelihoods)
        return likelihoods

    def _with_loo(self) -> None:
        """Add the LOO terms to the tables. Fits saved in formats 1 to 3 bring them along."""
        if "loo" not in self._fitted.tables:
            self._fitted.tables["loo"] = leave_one_out.loo_terms(self._fitted, self._with_likelihoods())

    def parameters(self, draw: int | None = None, *, width: int | None = None) -> Parameters:
        """Values for `simulate`: the estimates, or one of the draws, counted through the chains.

        Args:
            draw: The number of a draw, from 0; by default the estimates.
            width: The months in each interval of `t`; needed only if the records did not come from `expand`.

        Returns:
            The model with those values; for one with structural effects, its reduced form.
        """
        fitted = self._fitted.predictive
        width = self._width(width)
        coefficients, covariance = fitted.thinned(10**9)
        if draw is None:
            values = fitted.tables["coefficients"]["estimate"], fitted.estimated_covariance()
        elif whole_number(draw, "draw", 0, FitError) < len(coefficients):
            values = coefficients[draw], covariance[draw]
        else:
            raise FitError(f"The fit has draws 0 to {len(coefficients) - 1}, not {draw}.")
        return Parameters._of(type(self.model).from_dict(fitted.spec.to_dict()), fitted.bases, *values, width)

    def save(self, path: PathLike, *, include_records: bool = False) -> None:
        """Write the fit as one NetCDF file, which holds nobody's records unless `include_records`.

        Args:
            path: The file, which `load_fit` reads.
            include_records: Whether to store the records in the saved fit.
        """
        if include_records and self._source is None:
            raise FitError("This fit was loaded without its records, so it cannot save them.")
        source = self._source if include_records else None
        records = None
        if source is not None:
            records = source.covariates(list(source.frame.columns)).reset_index(drop=True)
            records[source.column(self._fitted.spec.id).name] = source.ids(self._fitted.spec.id).to_numpy()
            records.attrs = source.frame.attrs
        save_fitted(self._complete(), path, records)

    def write(self, folder: PathLike, *, include_records: bool = False, ratios: bool = False) -> None:
        """Write what `multiproc fit` writes: the tables, summary.json, fit.nc and report.html.

        Args:
            folder: The folder to write to.
            include_records: Whether to store the records in the saved fit.
            ratios: Whether the journal tables and the report give ratios. It adds ratios.csv.
        """
        self._described()
        optional = ["loadings.csv", "instruments.csv", "ratios.csv", "describe.csv"]
        with atomic_folder(folder, obsolete=optional) as scratch:
            # The first is mostly the kernel's work, and the second the interpreter's.
            in_parallel(lambda work: work(), [self._complete, lambda: self._write_tables(scratch, ratios)])
            self.save(scratch / FILE_NAME, include_records=include_records)
            fit_page(self._fitted, ratios).write(scratch / "report.html")

    def _write_tables(self, folder: Path, ratios: bool) -> None:
        self.coefficients().save(folder / "coefficients.csv")
        self.covariance().save(folder / "covariance.csv")
        for name, wanted, table in (
            ("loadings", self.model.factors, self.loadings),
            ("instruments", self.model.links(), self.instruments),
            ("describe", "covariates" in self._fitted.tables, self.describe),
            ("ratios", ratios, lambda: self.coefficients(ratios=True)),
        ):
            if wanted:
                table().save(folder / f"{name}.csv")
        (folder / "summary.json").write_text(json.dumps(self.summary(), indent=2) + "\n", encoding="utf-8")
        write_journal_tables({"": self._fitted}, folder, ratios)
        import_module("matplotlib.figure")  # for the report

    def _complete(self) -> Fitted:
        """What was fitted, with everything that a saved fit holds."""
        if self._fitted.bayesian and self._fitted.plain and self._source is not None:
            self._with_likelihoods()
        self._with_population()
        release_memory()
        return self._checked()
