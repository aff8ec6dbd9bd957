"""The steps that every way of fitting shares: checking the records before, and making the `Fit` after."""

import time
from dataclasses import dataclass, replace
from typing import TypeVar

from threadpoolctl import threadpool_limits

from multiproc.api.fit import Fit
from multiproc.errors import warn
from multiproc.inference.estimate import Estimate, Problem
from multiproc.machine import require_memory
from multiproc.model.checks import support
from multiproc.model.checks.weak_effects import inflated_variances
from multiproc.model.design import Design
from multiproc.model.imputations import Prepared
from multiproc.model.partnerships.origins import suited_to
from multiproc.model.priors.resolved import ResolvedPriors
from multiproc.model.specification.spec import ModelSpec
from multiproc.model.structure import identification
from multiproc.progress import Reporter
from multiproc.results.fitted.contents import make_fitted, with_priors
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
        runaways: The numeric terms whose likelihood has no maximum.
    """

    stacked: Design
    designs: list[Design]
    prepared: Prepared
    cautions: list[str]
    runaways: list[str]


def examine(stacked: Design, designs: list[Design], *, bayesian: bool, own_priors: bool) -> Examined:
    """Refuse what cannot be fitted, and warn of what is doubtful.

    `own_priors` says whether the model's own priors will be used.
    """
    with threadpool_limits(1):
        cautions, runaways = support.examined(designs, bayesian)
        prepared = Prepared.of(stacked, designs)
    if own_priors:
        cautions += inflated_variances(designs[0])
    if prepared.structure:
        cautions += identification(designs[0], prepared.structure)
    for caution in cautions:
        warn(caution)
    return Examined(stacked, designs, prepared, cautions, runaways)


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
    estimate: Estimate,
    priors: ResolvedPriors | None,
    *,
    method: str,
    seed: int,
    started: float,
    reporter: Reporter,
) -> Fit[Spec]:
    """The `Fit` of these estimates, after a warning of anything in them that is doubtful.

    `priors` is None for maximum likelihood, and for draws under priors that we do not know. `started` is the
    reading of `time.perf_counter` at which the work began.
    """
    prepared = records.prepared
    if prepared.structure:
        with threadpool_limits(1):
            instruments = instrument_table(prepared, reporter)
        estimate = replace(estimate, cautions=[*estimate.cautions, *instrument_cautions(instruments)])
    seconds = round(time.perf_counter() - started, 2)
    fitted = make_fitted(
        records.designs, estimate, records.cautions, method=method, seed=seed, seconds=seconds
    )
    if priors is not None:
        fitted = with_priors(fitted, prepared.design, priors)
    if prepared.structure:
        fitted = with_reduced_form(fitted, prepared, estimate)
        fitted.tables["instruments"] = instruments
    for caution in estimate.cautions:
        warn(caution)
    if not fitted.converged:
        warn(fitted.verdict())
    source = records.stacked.source
    return Fit(suited_to(model, source), fitted, source, Problem(prepared.reduced[0], estimate.likelihood))
