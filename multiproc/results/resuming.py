"""Rebuilding a saved fit's likelihood from its records."""

from collections.abc import Iterator, Mapping

from multiproc.errors import FitError
from multiproc.files.source import Source
from multiproc.inference.estimate import Problem
from multiproc.inference.integrals import first_rule
from multiproc.inference.quadrature.evaluation import Point
from multiproc.model.basis import Basis
from multiproc.model.design import Design, build_design
from multiproc.model.imputations import each_design
from multiproc.results.fitted import Fitted
from multiproc.survey.design import Survey


def _designs(fit: Fitted, records: Source, like: Mapping[str, list[Basis]]) -> list[Design]:
    """Strata and clusters play no part from here on, and saved records no longer know the empty ones."""
    spec = fit.spec.replace(survey=Survey(weight=fit.survey.weight).columns())
    designs = each_design(build_design(spec, records, like))
    known = fit.about.data.fingerprint, fit.about.columns, fit.about.data.imputations
    if (designs[0].fingerprint(), designs[0].column_digests(), len(designs)) != known:
        raise FitError(
            f"The fit was not made from {records.name}. Give the same records, expanded the same way."
        )
    return designs


def resume(fit: Fitted, records: Source) -> Iterator[Problem]:
    """That of each imputation in turn; for a structural model, that of its reduced form."""
    like = {name: [basis] for name, basis in fit.predictive.bases.items() if fit.reduced}
    fit = fit.predictive
    at = Point(fit.tables["coefficients"]["estimate"].to_numpy(), fit.estimated_covariance())
    for design in _designs(fit, records, like):
        likelihood = first_rule(design, at)
        yield Problem(design, likelihood.finer(max(0, fit.about.checks.integration_level - likelihood.level)))
