"""The steps that every way of fitting shares: checking the records before, and making the `Fit` after."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from threadpoolctl import threadpool_limits

from multiproc.api.fit import Fit
from multiproc.errors import warn
from multiproc.inference.inferred import Inferred, Problem
from multiproc.inference.methods import Method
from multiproc.machine import require_memory
from multiproc.model.checks import support
from multiproc.model.checks.cautions import Caution
from multiproc.model.checks.support import Unbounded
from multiproc.model.design import Design
from multiproc.model.imputations import Prepared
from multiproc.model.partnerships.origins import suited_to
from multiproc.model.specification.spec import ModelSpec
from multiproc.model.structure import identification
from multiproc.progress import Reporter
from multiproc.results.fitted.assembling import make_fitted, with_priors
from multiproc.results.fitted.reducing import with_reduced_form
from multiproc.results.questions.instruments import instrument_cautions, instrument_table

Spec = TypeVar("Spec", bound=ModelSpec)


@dataclass(frozen=True)
class Examined:
    """A model on its records, found fit to be fitted.

    Attributes:
        stacked: The design of all the records.
        designs: That of each imputation in them.
        prepared: What a method of fitting takes.
        cautions: What the user has been warned of so far.
        unbounded: The terms along which the likelihood has no maximum.
    """

    stacked: Design
    designs: list[Design]
    prepared: Prepared
    cautions: list[Caution]
    unbounded: Unbounded


def examine(
    stacked: Design, designs: list[Design], own_cautions: Callable[[Design, Unbounded], list[Caution]]
) -> Examined:
    """Refuse what cannot be fitted, and warn of what is doubtful. `own_cautions` gives the method's."""
    with threadpool_limits(1):
        unbounded = support.find_unbounded(designs)
        cautions = [*own_cautions(designs[0], unbounded), *support.cautions(designs[0])]
        prepared = Prepared.of(stacked, designs)
    if prepared.structure:
        cautions += identification(designs[0], prepared.structure)
    for caution in cautions:
        warn(caution.text)
    return Examined(stacked, designs, prepared, cautions, unbounded)


def check_size(design: Design, chains: int, draws: int) -> None:
    """Refuse at once a fit that would run out of memory later."""
    effects = len(design.spec.effects())
    size = len(design.terms) + effects**2
    rows = sum(len(equation.row) for equation in design.equations)
    distinct = sum(
        len(block.equations) ** 2 * max(len(e.matrix) for e in block.equations) for block in design.blocks
    )
    needed = 150 * rows + 200 * distinct * (chains + 2) + 80 * len(design.subjects) * (effects + 2) ** 2
    require_memory(
        needed + 80 * size * (size + chains * draws),
        "This fit",
        "Use fewer terms, draws, chains or subjects, or a larger width.",
    )


def finished_fit(
    model: Spec,
    records: Examined,
    inferred: Inferred,
    *,
    method: Method,
    seed: int,
    started: float,
    reporter: Reporter,
) -> Fit[Spec]:
    """The `Fit` of these estimates, after a warning of anything in them that is doubtful.

    `started` is the reading of `time.perf_counter` at which the work began.
    """
    prepared = records.prepared
    if prepared.structure:
        with threadpool_limits(1):
            instruments = instrument_table(prepared, reporter)
        inferred = replace(inferred, cautions=[*inferred.cautions, *instrument_cautions(instruments)])
    seconds = round(time.perf_counter() - started, 2)
    fitted = make_fitted(
        records.designs, inferred, records.cautions, method=method, seed=seed, seconds=seconds
    )
    if inferred.priors is not None:
        fitted = with_priors(fitted, prepared.design, inferred.priors)
    if prepared.structure:
        fitted = with_reduced_form(fitted, prepared, inferred)
        fitted.tables["instruments"] = instruments
    for caution in inferred.cautions:
        warn(caution.text)
    if not fitted.converged:
        warn(fitted.verdict())
    source = records.stacked.source
    return Fit(suited_to(model, source), fitted, source, Problem(prepared.reduced[0], inferred.likelihood))
