"""Predictive margins and average marginal effects, as Stata's `margins` defines them.

A margin is the mean, over the records at risk by exposure and weight, of an event's chance in one period,
with the effects integrated out and some covariates set. The records' covariates are taken as fixed.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy import sparse

from multiproc.model.design import Design
from multiproc.model.parameter_layout import Point
from multiproc.model.specification.spec import family_of
from multiproc.model.specification.terms import entering
from multiproc.results.predictions.block_inputs import Covariates
from multiproc.results.predictions.ties import find_ties, warn_of_ties
from multiproc.results.questions import changes
from multiproc.results.questions.averaged_records import Population
from multiproc.results.questions.changes import Change, Setting
from multiproc.results.questions.marginal_hazards import Averager
from multiproc.uncertainty.estimates import Estimates

EVERY = "*"
_DRAWS = 1000


@dataclass(frozen=True)
class Request:
    levels: Sequence[str]
    dydx: Sequence[str]
    at: Mapping[str, Sequence[Any]]
    by: str | None


class _Linear(NamedTuple):
    """Margins by group and event, along one axis; and their slopes."""

    values: np.ndarray
    slopes: np.ndarray


class _Block:
    """The margins of one block of equations, under any setting. Slopes are by the reported quantities."""

    def __init__(self, covariates: Covariates, population: Population) -> None:
        self.covariates = covariates
        self.population = population
        self.fit = covariates.fit
        self.block = covariates.block
        self.terms = self.fit.spec.random_terms()
        self.centre = self.fit.point
        own = self._loadings(self._matrices(Setting())[0])
        family = family_of(self.fit.spec, self.block[0])
        self.averager = Averager.of(family, own @ self.centre.covariance @ own.mT)

    def _matrices(self, setting: Setting) -> tuple[list[np.ndarray], np.ndarray]:
        rows = self.population.rows
        self.covariates.require_alone(setting.variables, setting.columns)
        columns, variables = (
            {name: pd.Series(value, range(rows)) for name, value in each.items()}
            for each in (setting.columns, setting.variables)
        )
        return self.covariates.matrices(self.population.columns | columns, variables, rows)

    def _loadings(self, matrices: list[np.ndarray]) -> np.ndarray:
        """What each random term multiplies: by row, event and term. Without slopes, one row serves all."""
        slopes = [self.fit.bases[name].slopes(self.fit.spec) for name in self.block]
        found = np.zeros((len(matrices[0]) if any(slopes) else 1, len(self.block), len(self.terms)))
        for event, name in enumerate(self.block):
            for k in entering(self.terms, name):
                covariate = self.terms[k].covariate
                found[:, event, k] = matrices[event][:, slopes[event][covariate]] if covariate else 1.0
        return found

    def _arguments(self, matrices: list[np.ndarray], at: Point) -> tuple[np.ndarray, np.ndarray]:
        """For `Averager`, at one point or at many."""
        eta = [at[0][..., self.fit.places(name)] @ x.T for name, x in zip(self.block, matrices, strict=True)]
        own, events = self._loadings(matrices), len(self.block)
        covariance = (own @ at[1][..., None, :, :] @ own.mT).reshape(-1, events, events)
        return np.stack(eta, axis=-1).reshape(len(covariance), -1, events), covariance

    def _linearised(self, matrices: list[np.ndarray], shares: sparse.csr_array) -> _Linear:
        found = self.averager.with_derivatives(*self._arguments(matrices, self.centre))
        layout = self.fit.layout
        slopes = np.zeros((shares.shape[0], len(self.block), layout.size))
        for k, (a, name) in product(range(len(self.block)), enumerate(self.block)):
            slopes[:, k, layout.places(name)] = (shares * found.by_predictor[:, k, a]) @ matrices[a]

        own = self._loadings(matrices)
        by_covariance = layout.blocks.unpack(slopes)["covariances"]
        for place, (i, j) in enumerate(layout.covariance.covariances):
            if own[..., i].any() and own[..., j].any():
                by_entry = np.einsum("nkab,na,nb->nk", found.by_covariance, own[..., i], own[..., j])
                by_covariance[..., place] = shares @ by_entry * (1 if i == j else 2)
        return _Linear((shares @ found.hazard).ravel(), slopes.reshape(-1, layout.size))

    def _under(self, setting: Setting, per: np.ndarray | float) -> tuple[list[np.ndarray], sparse.csr_array]:
        """Each equation's distinct rows under a setting, and what carries the population's shares to them."""
        matrices, place = self._matrices(setting)
        rows = np.arange(self.population.rows)
        return matrices, sparse.csr_array((np.ones(len(rows)) / per, (rows, place)))

    def linearised(self, setting: Setting, per: np.ndarray | float) -> _Linear:
        """The margins at the estimates, with their slopes."""
        matrices, merging = self._under(setting, per)
        return self._linearised(matrices, self.population.pooled @ merging)

    def by_imputation(self, setting: Setting, per: np.ndarray | float, estimates: np.ndarray) -> np.ndarray:
        """Each imputation's margins, on its own records and at its own estimates."""
        matrices, merging = self._under(setting, per)
        shares = self.population.shares @ merging
        groups = len(self.population.groups)
        found = []
        for number, vector in enumerate(estimates):
            own = shares[number * groups : (number + 1) * groups]
            used = np.unique(own.indices)
            arguments = self._arguments([each[used] for each in matrices], self.fit.layout.unpack(vector))
            found.append((own[:, used] @ self.averager.hazards(*arguments)).ravel())
        return np.array(found)

    def at_draws(self, setting: Setting, per: np.ndarray | float, draws: np.ndarray) -> np.ndarray:
        """Each draw's margins: the linear approximation on all the rows, plus what that misses on a few."""
        matrices, merging = self._under(setting, per)
        few = self.population.few @ merging
        used = np.unique(few.indices)
        few = few[:, used]
        theirs = [each[used] for each in matrices]
        hazards = self.averager.hazards(*self._arguments(theirs, self.fit.layout.unpack(draws)))
        exact_on_few = (few.toarray() @ hazards.reshape(len(draws), len(used), -1)).reshape(len(draws), -1)

        moves = draws - self.fit.layout.pack(self.centre)
        on_all = self._linearised(matrices, self.population.pooled @ merging)
        on_few = self._linearised(theirs, few)
        return exact_on_few + on_all.values - on_few.values + moves @ (on_all.slopes - on_few.slopes).T


@dataclass(frozen=True)
class _Sums:
    """The sums of margins that one change reports, by label, group and event, as a `CostlyFunction`."""

    block: _Block
    change: Change

    def _summed(self, by_setting: Sequence[np.ndarray], axis: int) -> np.ndarray:
        sums = [
            np.sum([factor * by_setting[place] for place, factor in parts], axis=0)
            for parts in self.change.sums.values()
        ]
        return np.concatenate(sums, axis=axis)

    @cached_property
    def _linear(self) -> list[_Linear]:
        return [self.block.linearised(setting, self.change.per) for setting in self.change.settings]

    def slopes(self) -> np.ndarray:
        return self._summed([each.slopes for each in self._linear], axis=0)

    def by_imputation(self, estimates: np.ndarray) -> np.ndarray:
        if len(estimates) == 1:
            return self._summed([each.values[None] for each in self._linear], axis=1)
        per = self.change.per
        found = [self.block.by_imputation(setting, per, estimates) for setting in self.change.settings]
        return self._summed(found, axis=1)

    def at_draws(self, draws: np.ndarray) -> np.ndarray:
        found = [self.block.at_draws(setting, self.change.per, draws) for setting in self.change.settings]
        return self._summed(found, axis=1)


def _changes(
    covariates: Covariates, population: Population, request: Request, at: Setting
) -> Iterator[Change]:
    records, known = (population.columns, population.rows), {*covariates.names, *covariates.columns}
    if not request.levels and not request.dydx:
        yield Change("", [Setting()], {"": [(0, 1.0)]})
    for name in (name for name in request.levels if name in known):
        yield changes.at_levels(covariates, name, *records)
    for name in changes.every_covariate(covariates, *records) if EVERY in request.dydx else request.dydx:
        if name in known:
            yield changes.effect_of(covariates, name, *records, at)


def _question_ties(covariates: Covariates, population: Population, request: Request) -> None:
    """Warn if a margin changes a column, and not another that is computed from it."""
    ties = find_ties({name: each for name, each in population.columns.items() if is_numeric_dtype(each)})
    varied = covariates.columns if EVERY in request.dydx else [*request.levels, *request.dydx]
    fixed = covariates.behind(*request.at)
    for tie in ties:
        one_by_one = [name for name in covariates.behind(*varied) if name in (tie.column, *tie.sources)]
        warn_of_ties([tie], one_by_one[:1] or fixed, covariates.columns)


def margins(
    covariates: Covariates, estimates: Estimates, designs: Sequence[Design], request: Request
) -> Iterator[pd.DataFrame]:
    """Tables of the margins of a block's equations. Names that the block does not have are passed over."""
    fit = covariates.fit
    population = Population.of(covariates, designs, request.by)
    block = _Block(covariates, population)
    _question_ties(covariates, population, request)
    for values in product(*request.at.values()):
        chosen = dict(zip(request.at, values, strict=True))
        at = Setting()
        for name, value in chosen.items():
            if name in (*covariates.names, *covariates.columns):
                at |= Setting.of(covariates, name, value)
        for change in _changes(covariates, population, request, at):
            if not change.sums:  # a category with one level has no effect
                continue
            within_at = replace(change, settings=[at | setting for setting in change.settings])
            found = estimates.of_costly(_Sums(block, within_at), fit.draws_for_band(_DRAWS))
            keys = product(change.sums, population.groups, covariates.block)
            table = pd.DataFrame(keys, columns=["level", "group", "equation"])
            table = table.assign(term=change.term, **{f"at_{name}": value for name, value in chosen.items()})
            yield table.join(found.summary(fit.level).assign(p=found.p()))
