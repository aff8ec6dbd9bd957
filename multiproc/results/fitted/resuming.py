"""Rebuilding a saved fit's likelihood from its records."""

from collections.abc import Iterator
from dataclasses import replace

from multiproc.errors import FitError
from multiproc.files.source import Source
from multiproc.inference.estimate import Problem
from multiproc.inference.integrals import first_rule
from multiproc.inference.maps import Reduction
from multiproc.inference.quadrature.evaluation import Point
from multiproc.model.design import Design, build_design
from multiproc.model.imputations import each_design
from multiproc.model.specification.spec import ModelSpec
from multiproc.model.structure import build_structure
from multiproc.results.fitted.contents import Fitted
from multiproc.results.wald import carried
from multiproc.uncertainty.design import Survey


def _weighted_only(fit: Fitted) -> ModelSpec:
    """Strata and clusters play no part from here on, and saved records no longer know the empty ones."""
    return fit.spec.replace(survey=Survey(weight=fit.survey.weight).columns())


def designs_of(fit: Fitted, records: Source) -> list[Design]:
    """Each imputation's, in the form that predicts."""
    like = {name: [basis] for name, basis in fit.predictive.bases.items() if fit.reduced}
    fit = fit.predictive
    designs = each_design(build_design(_weighted_only(fit), records, like))
    known = fit.about.data.fingerprint, fit.about.columns, fit.about.data.imputations
    if (designs[0].fingerprint(), designs[0].column_digests(), len(designs)) != known:
        raise FitError(
            f"The fit was not made from {records.name}. Give the same records, expanded the same way."
        )
    return designs


def linearised(fit: Fitted, records: Source) -> Fitted:
    """The form that predicts, with what the delta method needs. The records must be the fit's own.

    A reduced form's draws would overstate its errors, and the more so the weaker the instruments.
    """
    if fit.reduced is None or fit.uncertainty is None:
        return fit.predictive
    design = build_design(_weighted_only(fit), records)
    return replace(fit.reduced, uncertainty=carried(fit, Reduction.of(design, build_structure(design))))


def resume(fit: Fitted, records: Source) -> Iterator[Problem]:
    """That of each imputation in turn; for a structural model, that of its reduced form."""
    designs, fit = designs_of(fit, records), fit.predictive
    at = Point(fit.tables["coefficients"]["estimate"].to_numpy(), fit.estimated_covariance())
    for design in designs:
        likelihood = first_rule(design, at)
        yield Problem(design, likelihood.finer(max(0, fit.about.checks.integration_level - likelihood.level)))
