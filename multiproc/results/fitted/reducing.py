"""A structural model's estimates in its reduced form, from which everything is predicted."""

from dataclasses import replace

import numpy as np

from multiproc.inference.estimate import Estimate, reported, summary_of
from multiproc.inference.maps import Reduction
from multiproc.inference.quadrature.evaluation import Point
from multiproc.model.imputations import Prepared
from multiproc.results.fitted.contents import Fitted, make_fitted


def with_reduced_form(fit: Fitted, records: Prepared, estimate: Estimate) -> Fitted:
    assert records.structure is not None
    reduction, spec, about = (
        Reduction.of(records.design, records.structure),
        records.reduced[0].spec,
        fit.about,
    )
    draws = reduction(Point(fit.coefficient_draws, fit.covariance_draws))
    summary = summary_of(reported(spec, draws), estimate.summary["ess"].mean(), np.nan)
    if not fit.bayesian:
        at = Point(fit.tables["coefficients"]["estimate"].to_numpy(), fit.estimated_covariance())
        summary["estimate"] = reported(spec, reduction(at))
    own = replace(
        estimate, summary=summary, coefficients=draws[0], covariance=draws[1], statistics={}, uncertainty=None
    )
    reduced = make_fitted(
        records.reduced, own, [], method=about.method, seed=about.seed, seconds=about.seconds
    )
    return replace(fit, reduced=reduced)
