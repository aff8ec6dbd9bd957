"""Rebuilding a saved fit's likelihood from its records."""

from multiproc.errors import FitError
from multiproc.files.source import Source
from multiproc.inference.estimate import Problem
from multiproc.inference.mode import first_rule
from multiproc.inference.quadrature.evaluation import Point
from multiproc.model.design import build_design
from multiproc.results.fitted import Fitted


def resume(fit: Fitted, records: Source) -> Problem:
    design = build_design(fit.spec, records)
    if design.fingerprint() != fit.about.data.fingerprint or design.column_digests() != fit.about.columns:
        raise FitError(
            f"The fit was not made from {records.name}. Give the same records, expanded the same way."
        )
    likelihood = first_rule(
        design, Point(fit.tables["coefficients"]["estimate"].to_numpy(), fit.estimated_covariance())
    )
    return Problem(design, likelihood.finer(max(0, fit.about.checks.integration_level - likelihood.level)))
