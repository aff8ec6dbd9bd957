"""Rebuilding a saved fit's likelihood from its records."""

from collections.abc import Iterator

from multiproc.errors import FitError
from multiproc.files.source import Source
from multiproc.inference.inferred import Problem
from multiproc.inference.integrals import first_rule
from multiproc.model.design import Design, build_design
from multiproc.model.imputations import Prepared, each_design
from multiproc.model.specification.spec import ModelSpec
from multiproc.model.structure import build_structure
from multiproc.records.spell_settings import IGNORE
from multiproc.results.fitted.contents import Fitted
from multiproc.results.fitted.reducing import reducing_function
from multiproc.uncertainty.design import Survey
from multiproc.uncertainty.estimates import Estimates


def _as_fitted(fit: Fitted) -> ModelSpec:
    """Its model. A fit that made no allowance for late entry, as in formats 1 to 4, is to make none now."""
    if fit.about.data.late_entrants:
        return fit.spec
    return fit.spec.replace(spells={**(fit.spec.spells or {}), "late_entry": IGNORE})


def _weighted_only(fit: Fitted) -> ModelSpec:
    """Strata and clusters play no part from here on, and saved records no longer know the empty ones."""
    return _as_fitted(fit).replace(survey=Survey(weight=fit.survey.weight).columns())


def designs_of(fit: Fitted, records: Source) -> list[Design]:
    """Each imputation's, in the form that predicts."""
    like = {name: [basis] for name, basis in fit.predictive.bases.items() if fit.reduced}
    fit = fit.predictive
    designs = each_design(build_design(_weighted_only(fit), records, like))
    first, data = designs[0], fit.about.data
    known = data.fingerprint, fit.about.columns, data.imputations, data.late_entrants
    if (first.fingerprint(), first.column_digests(), len(designs), first.late_entrants) != known:
        raise FitError(
            f"The fit was not made from {records.name}. Give the same records, expanded the same way."
        )
    if not data.has_weights(first.weight_mark()):
        raise FitError(
            f"The weights in '{fit.survey.weight}' of {records.name} are not those of the fit. Give the "
            "same records, or fit again with these weights."
        )
    return designs


def predictive_estimates(fit: Fitted, records: Source) -> Estimates:
    """The estimates of the form that predicts. The records must be the fit's own.

    They are carried over from the structural model's. Draws of a normal approximation would overstate the
    reduced form's errors, and the more so the weaker the instruments.
    """
    if fit.reduced is None:
        return fit.estimates
    design = build_design(_weighted_only(fit), records)
    return fit.estimates.of(reducing_function(design, build_structure(design)))


def prepared_again(fit: Fitted, records: Source) -> Prepared:
    """What the fit's method was given, with the whole survey design. The records must be the fit's own."""
    designs_of(fit, records)
    stacked = build_design(_as_fitted(fit), records)
    prepared = Prepared.of(stacked, each_design(stacked))
    sample = prepared.design.sample
    if sample is not None and sample.degrees != fit.about.data.degrees:
        raise FitError(
            f"The design of {records.name} has {sample.degrees} degrees of freedom, where the fit's had "
            f"{fit.about.data.degrees}: clusters with no records are missing. Give the records as `expand` "
            "made them."
        )
    return prepared


def resume(fit: Fitted, records: Source) -> Iterator[Problem]:
    """That of each imputation in turn; for a structural model, that of its reduced form."""
    designs, fit = designs_of(fit, records), fit.predictive
    at = fit.point
    for design in designs:
        likelihood = first_rule(design, at)
        yield Problem(design, likelihood.finer(max(0, fit.about.checks.integration_level - likelihood.level)))
