"""A fitted model."""

import json
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, Generic, TypeVar

from multiproc.api.checks import FitChecks
from multiproc.api.life_course.simulating import Simulations
from multiproc.api.predictions import Predictions
from multiproc.api.questions import Questions
from multiproc.api.tables import EstimateTables
from multiproc.capabilities import Feature
from multiproc.errors import FitError
from multiproc.files.atomic import PathLike, atomic_folder
from multiproc.files.settings import whole_number
from multiproc.files.source import Source
from multiproc.inference.inferred import Problem
from multiproc.machine import in_parallel, release_memory
from multiproc.model.parameter_layout import Point
from multiproc.model.parameters import Parameters
from multiproc.model.specification.spec import ModelSpec
from multiproc.report.fit_report import data_notes, fit_page, write_journal_tables
from multiproc.results.fitted.about import exposure_unit
from multiproc.results.fitted.contents import Fitted
from multiproc.results.fitted.storage import FILE_NAME, save_fitted
from multiproc.uncertainty.intervals import USUAL_LEVEL

_Model = TypeVar("_Model", bound=ModelSpec)  # a `Model`, which is defined in terms of this module
_SUMMARY_KEYS = ("method", "seed", "seconds", "failures", "cautions", "priors", "data", "versions")


class Fit(EstimateTables, Questions, Predictions, FitChecks, Simulations, Generic[_Model]):
    """The result of `Model.fit` or `load_fit`. Print it for the verdict."""

    def __init__(
        self, model: _Model, fitted: Fitted, source: Source | None = None, problem: Problem | None = None
    ) -> None:
        if problem is not None:
            unit = exposure_unit(model, problem.design.source.frame)
            fitted = replace(fitted, about=replace(fitted.about, data=replace(fitted.about.data, unit=unit)))
        super().__init__(fitted, source, problem)
        self._model = model

    def __repr__(self) -> str:
        fitted = self._fitted
        cautions = [caution.text for caution in fitted.about.cautions]
        return "\n".join([fitted.verdict(), *data_notes(fitted), *cautions])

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
        about["cautions"] = [caution.text for caution in self._fitted.about.cautions]
        return {
            "converged": self.converged,
            **about.pop("checks"),
            **{key: about[key] for key in _SUMMARY_KEYS},
        }

    def parameters(self, draw: int | None = None, *, width: int | None = None) -> Parameters:
        """Values for `simulate`: the estimates, or one of the draws, counted through the chains.

        Args:
            draw: The number of a draw, from 0; by default the estimates.
            width: The months in each interval of `t`; needed only if the records did not come from `expand`.

        Returns:
            The model with those values; for one with structural effects, its reduced form.
        """
        self._fitted.require(Feature.SIMULATION)
        fitted = self._fitted.predictive
        width = self._width(width)
        if draw is None:
            values = fitted.point
        elif whole_number(draw, "draw", 0, FitError) < fitted.draw_count:
            values = Point(*(each[draw] for each in fitted.thinned()))
        else:
            raise FitError(f"The fit has draws 0 to {fitted.draw_count - 1}, not {draw}.")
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
        self._fitted.require(Feature.SAVING)
        save_fitted(self._complete(), path, records)

    def write(
        self,
        folder: PathLike,
        *,
        include_records: bool = False,
        ratios: bool = False,
        level: float = USUAL_LEVEL,
    ) -> None:
        """Write what `multiproc fit` writes: the tables, summary.json, fit.nc and report.html.

        Args:
            folder: The folder to write to.
            include_records: Whether to store the records in the saved fit.
            ratios: Whether the journal tables and the report give ratios. It adds ratios.csv.
            level: Of the intervals in the tables and the report. Stars and checks keep theirs.
        """
        self._described()
        fitted = self._for_report(level)
        optional = ["loadings.csv", "instruments.csv", "ratios.csv", "describe.csv"]
        with atomic_folder(folder, obsolete=optional) as scratch:
            # The first is mostly the kernel's work, and the second the interpreter's.
            jobs = [self._complete, lambda: self._write_tables(scratch, fitted, ratios)]
            in_parallel(lambda job: job(), jobs)
            self.save(scratch / FILE_NAME, include_records=include_records)
            fit_page(fitted, ratios).write(scratch / "report.html")

    def _write_tables(self, folder: Path, fitted: Fitted, ratios: bool) -> None:
        level = fitted.level
        tables = {"coefficients": self.coefficients(level=level), "covariance": self.covariance(level=level)}
        if fitted.layout.covariance.loaded:
            tables["loadings"] = self.loadings(level=level)
        if fitted.reduced is not None:
            tables["instruments"] = self.instruments(level=level)
        if "covariates" in fitted.tables:
            tables["describe"] = self.describe()
        if ratios:
            tables["ratios"] = self.coefficients(ratios=True, level=level)
        for name, table in tables.items():
            table.save(folder / f"{name}.csv")

        summary = self.summary() if level == USUAL_LEVEL else self.summary() | {"level": level}
        (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        write_journal_tables({"": fitted}, folder, ratios)
        import_module("matplotlib.figure")  # for the report

    def _complete(self) -> Fitted:
        """What was fitted, with everything that a saved fit holds."""
        if self._source is not None and self._fitted.allows(Feature.LOO):
            self._with_likelihoods()
        self._with_population()
        release_memory()
        return self._checked()
