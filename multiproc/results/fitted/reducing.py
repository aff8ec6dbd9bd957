"""A structural model's estimates in its reduced form, from which everything is predicted."""

from dataclasses import replace

import numpy as np

from multiproc.inference.inferred import Inferred, estimate_table
from multiproc.inference.maps import Reduction
from multiproc.model.design import Design
from multiproc.model.imputations import Prepared
from multiproc.model.structure import Structure
from multiproc.results.fitted.assembling import make_fitted
from multiproc.results.fitted.contents import Fitted
from multiproc.uncertainty.delta import Function


def reducing_function(design: Design, structure: Structure) -> Function:
    """The function from a structural model's reported quantities to those of its reduced form."""
    reduction = Reduction.of(design, structure)

    def reduced(vectors: np.ndarray) -> np.ndarray:
        at = reduction(design.parameter_layout.unpack(vectors))
        return np.nan_to_num(structure.reduced.parameter_layout.pack(at))

    return reduced


def with_reduced_form(fit: Fitted, records: Prepared, inferred: Inferred) -> Fitted:
    """The fit with its `reduced` form, which is a fit of its own with the same draws."""
    assert records.structure is not None
    estimates = fit.drawn.of(reducing_function(records.design, records.structure))
    own = replace(
        inferred,
        summary=estimate_table(estimates, ess=inferred.summary["ess"].mean()),
        draws=Reduction.of(records.design, records.structure)(fit.draws),
        statistics={},
        linearised=None,
    )
    about = fit.about
    reduced = make_fitted(records.reduced, own, [], method=fit.method, seed=about.seed, seconds=about.seconds)
    return replace(fit, reduced=reduced)
