"""Rebuilding a saved fit's likelihood from its records."""

import numpy as np

from multiproc.errors import FitError
from multiproc.files.source import Source
from multiproc.inference.likelihood import Point
from multiproc.inference.problem import Problem
from multiproc.model.design import build_design
from multiproc.results.record import FitRecord


def resume(fit: FitRecord, records: Source) -> Problem:
    design = build_design(fit.spec, records)
    if (
        design.fingerprint() != fit.about["data"]["fingerprint"]
        or design.column_digests() != fit.about["columns"]
    ):
        raise FitError(
            f"The fit was not made from {records.name}. Give the same records, expanded the same way."
        )
    problem = Problem(design)
    problem.level = max(problem.level, fit.about["checks"]["integration_level"])
    at = Point.of(fit.tables["coefficients"]["estimate"].to_numpy(), fit.estimated_covariance())
    np.fill_diagonal(at.correlation, 1.0)
    problem.recentre(np.concatenate([at.coefficients, at.sd, problem.vine.partials(at.correlation)]))
    return problem
