"""A fitted model."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from multiproc.errors import FitError, warn
from multiproc.files.atomic import PathLike, atomic_folder
from multiproc.files.settings import whole_number
from multiproc.files.source import Source
from multiproc.inference.compat import inference_data
from multiproc.model.parameters import Parameters
from multiproc.report.estimates import coefficient_table, covariance_table
from multiproc.report.fit_report import data_notes, fit_page
from multiproc.report.table import Table
from multiproc.results.record import FitRecord
from multiproc.results.storage import FILE_NAME, load_record, save_record

if TYPE_CHECKING:
    from multiproc.api.model import Model
    from multiproc.inference.problem import Problem


class Fit:
    """The result of `Model.fit` or `load_fit`. Print it for the verdict."""

    def __init__(self, record: FitRecord, source: Source | None = None, problem: "Problem | None" = None) -> None:
        self._record, self._source, self._problem = record, source, problem

    def __repr__(self) -> str:
        record = self._record
        return "\n".join([record.verdict(), *data_notes(record), *record.about["cautions"]])

    @property
    def model(self) -> "Model":
        from multiproc.api.model import Model

        return Model(**vars(self._record.spec))

    @property
    def converged(self) -> bool:
        """Whether it passed every check: R-hat, ESS, divergences and the integration error."""
        return self._record.converged

    def summary(self) -> dict[str, Any]:
        """The verdict with its figures, the data used and left out, the seed and the versions."""
        about = json.loads(json.dumps(self._record.about))
        return {"converged": self.converged, **about.pop("checks"), **about}

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an `InferenceData` under ArviZ 0.23, a `DataTree` under ArviZ 1."""
        if not self._record.bayesian:
            raise FitError("A maximum-likelihood fit has no posterior. Fit with method='nuts'.")
        return inference_data({"posterior": self._record.posterior(), "sample_stats": self._record.sample_stats()})

    def coefficients(self, equations: str | Sequence[str] | None = None) -> Table:
        """The coefficients of some equations or of all, as in the paper's Tables 6 to 9."""
        return coefficient_table({"": self._record}, equations)

    def covariance(self) -> Table:
        """The random effects' covariance matrix, as in the paper's Table 5."""
        return covariance_table({"": self._record})

    def parameters(self, draw: int | None = None, *, width: int | None = None) -> Parameters:
        """Values for `simulate`: the estimates, or one of the draws, counted through the chains.

        Args:
            width: The months in each interval of `t`; needed only if the records did not come from `expand`.
        """
        record = self._record
        width = whole_number(width or record.width or _no_width(), "width", 1, FitError)
        coefficients, covariance = record.thinned(10**9)
        if draw is None:
            values = record.tables["coefficients"]["estimate"], record.estimated_covariance()
        elif whole_number(draw, "draw", 0, FitError) < len(coefficients):
            values = coefficients[draw], covariance[draw]
        else:
            raise FitError(f"The fit has draws 0 to {len(coefficients) - 1}, not {draw}.")
        return Parameters._of(self.model, record.bases, *values, width)

    def save(self, path: PathLike, *, include_records: bool = False) -> None:
        """Write the fit as one NetCDF file, which holds nobody's records unless `include_records`."""
        if include_records and self._source is None:
            raise FitError("This fit was loaded without its records, so it cannot save them.")
        source = self._source if include_records else None
        records = None
        if source is not None:
            records = source.covariates(list(source.frame.columns)).reset_index(drop=True)
            records[source.column(self._record.spec.id).name] = source.ids(self._record.spec.id).to_numpy()
            records.attrs = source.frame.attrs
        save_record(self._record, path, records)

    def write(self, folder: PathLike, *, include_records: bool = False) -> None:
        """Write what `multiproc fit` writes: the tables as CSV, summary.json, fit.nc and report.html."""
        with atomic_folder(folder) as scratch:
            self.save(scratch / FILE_NAME, include_records=include_records)
            self.coefficients().save(scratch / "coefficients.csv")
            self.covariance().save(scratch / "covariance.csv")
            (scratch / "summary.json").write_text(json.dumps(self.summary(), indent=2) + "\n", encoding="utf-8")
            fit_page(self._record).write(scratch / "report.html")


def _no_width() -> int:
    raise FitError("The records did not say how many periods each interval of t holds. Give `width`.")


def load_fit(path: PathLike) -> Fit:
    """Read a fit from its file, or from the folder that holds its fit.nc."""
    record, records = load_record(path)
    if not record.converged:
        warn(record.verdict())
    return Fit(record, None if records is None else Source.of(records, "the saved records"))
