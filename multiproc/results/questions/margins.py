"""Predictive margins and average marginal effects, as Stata's `margins` defines them.

A margin is the mean, over the records at risk by exposure and weight, of an event's chance in one period,
with the effects integrated out and some covariates set. The records' covariates are taken as fixed.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from multiproc.errors import ModelError
from multiproc.inference.estimate import Uncertainty, reported
from multiproc.inference.quadrature.evaluation import Point
from multiproc.model.basis import distinct_rows, raw_columns
from multiproc.model.design import Design, RecordColumns
from multiproc.model.parameters import covariance_keys
from multiproc.model.specification.terms import entering
from multiproc.model.specification.variables import as_categories, natural_levels
from multiproc.results.predictions.block_inputs import Covariates
from multiproc.results.questions import changes
from multiproc.results.questions.changes import Change, Setting
from multiproc.results.questions.hypotheses import by_delta_method, by_draws
from multiproc.results.questions.marginal_hazards import Averager
from multiproc.results.wald import uncertainty_of

EVERY = "*"
_DRAWS = 1000
_FEW_ROWS = 100  # of each group, for what is not linear in a draw
_MOST_GROUPS = 50


@dataclass(frozen=True)
class Request:
    levels: Sequence[str]
    dydx: Sequence[str]
    at: Mapping[str, Sequence[Any]]
    by: str | None


@dataclass(frozen=True)
class Population:
    """A block's distinct rows. `shares` is by imputation and group, and then by row."""

    columns: dict[str, pd.Series]
    groups: list[str]
    shares: sparse.csr_array

    @property
    def rows(self) -> int:
        return int(self.shares.shape[1])

    @classmethod
    def of(cls, covariates: Covariates, designs: Sequence[Design], by: str | None) -> "Population":
        spec, blocks = covariates.fit.spec, [design.block(covariates.block[0]) for design in designs]
        parts = []
        for design, block in zip(designs, blocks, strict=True):
            records = RecordColumns(design.source, spec)
            records.read = design.read
            names = [*covariates.columns, *raw_columns(spec, [by] if by else [])]
            own = {name: records.column(name, "`by`", block.records) for name in names}
            parts.append(pd.DataFrame(own, range(len(block.records))))
        frame = pd.concat(parts, ignore_index=True)
        groups, group = [""], np.zeros(len(frame), int)
        if by:
            values = covariates.values(by, frame, len(frame))
            if len(groups := natural_levels(values)) > _MOST_GROUPS:
                raise ModelError(f"`by` makes {len(groups):,} groups; the limit is {_MOST_GROUPS}.")
            group = as_categories(values, groups, by).cat.codes.to_numpy(int)
        cell = group + len(groups) * np.repeat(np.arange(len(parts)), list(map(len, parts)))
        weight = np.concatenate(
            [d.counts[b.subject] * b.exposure for d, b in zip(designs, blocks, strict=True)]
        )
        totals = np.bincount(cell, weight, len(parts) * len(groups))
        if not totals.all():
            raise ModelError(
                f"`by`: the group '{groups[totals.argmin() % len(groups)]}' has no time at risk in "
                f"'{covariates.block[0]}', in at least one imputation. Merge it with another."
            )
        row, example = distinct_rows([frame[name] for name in covariates.columns], len(frame))
        columns = {name: frame[name].iloc[example].reset_index(drop=True) for name in covariates.columns}
        return cls(columns, groups, sparse.csr_array((weight / totals[cell], (cell, row))))

    @cached_property
    def pooled(self) -> sparse.csr_array:
        """The shares by group, averaged over the imputations."""
        copies = self.shares.shape[0] // len(self.groups)
        return sparse.csr_array(np.tile(np.eye(len(self.groups)), copies) / copies) @ self.shares

    @cached_property
    def few(self) -> sparse.csr_array:
        """Those of a systematic sample of each group."""
        points = (np.arange(_FEW_ROWS) + 0.5) / _FEW_ROWS
        rows = np.concatenate([each.cumsum().searchsorted(points) for each in self.pooled.toarray()])
        group = np.repeat(np.arange(len(self.groups)), _FEW_ROWS)
        return sparse.csr_array((np.full(len(rows), 1 / _FEW_ROWS), (group, rows)), self.pooled.shape)


class _Margins:
    """Those of one block. Gradients are by the fit's reported quantities."""

    def __init__(self, covariates: Covariates, population: Population) -> None:
        self.covariates, self.population, fit = covariates, population, covariates.fit
        self.fit, self.block, self.terms = fit, covariates.block, fit.spec.random_terms()
        self.centre = Point(fit.tables["coefficients"]["estimate"].to_numpy(), fit.estimated_covariance())
        self.draws = Point(*fit.thinned(_DRAWS))
        own = self._loadings(self._matrices(Setting())[0])
        self.averager = Averager.of(fit.spec.equations[self.block[0]].link, own @ self.centre[1] @ own.mT)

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

    def _linearised(self, matrices: list[np.ndarray], shares: sparse.csr_array) -> np.ndarray:
        """By row of `shares` and event: the margin at the estimates, and then its gradient."""
        found = self.averager.with_derivatives(*self._arguments(matrices, self.centre))
        own, keys, p = self._loadings(matrices), covariance_keys(self.fit.spec), len(self.centre[0])
        result = np.zeros((shares.shape[0], len(self.block), 1 + p + len(keys)))
        result[..., 0] = shares @ found.hazard
        for k, (a, name) in product(range(len(self.block)), enumerate(self.block)):
            places = 1 + np.flatnonzero(self.fit.places(name))
            result[:, k, places] = (shares * found.by_predictor[:, k, a]) @ matrices[a]
        for place, (i, j, kind) in enumerate(keys, 1 + p):
            if kind == "covariance" and own[..., i].any() and own[..., j].any():
                by_entry = np.einsum("nkab,na,nb->nk", found.by_covariance, own[..., i], own[..., j])
                result[..., place] = shares @ by_entry * (1 if i == j else 2)
        return result

    def _by_imputation(self, matrices: list[np.ndarray], shares: sparse.csr_array) -> Iterator[np.ndarray]:
        """Each one's margins by group and event, on its own records and at its own estimates."""
        groups, p = len(self.population.groups), len(self.centre[0])
        for k, estimates in enumerate(self._uncertainty.estimates):
            own, covariance = shares[k * groups : (k + 1) * groups], np.zeros_like(self.centre[1])
            for (i, j, kind), value in zip(covariance_keys(self.fit.spec), estimates[p:], strict=True):
                if kind == "covariance":
                    covariance[i, j] = covariance[j, i] = value
            used = np.unique(own.indices)
            arguments = self._arguments([each[used] for each in matrices], Point(estimates[:p], covariance))
            yield own[:, used] @ self.averager.hazards(*arguments)

    def at(self, setting: Setting, per: np.ndarray | float) -> np.ndarray:
        """For "ml", `_linearised`. Otherwise the margin by group, event and draw.

        A draw's is the linear approximation on all the rows, plus what that misses on a few of them.
        """
        (matrices, place), rows = self._matrices(setting), np.arange(self.population.rows)
        merging = sparse.csr_array((np.ones(len(rows)) / per, (rows, place)))
        if not self.fit.bayesian:
            found = self._linearised(matrices, shares := self.population.shares @ merging)
            if len(self._uncertainty.estimates) > 1:
                found[..., 0] = np.concatenate(list(self._by_imputation(matrices, shares)))
            return found
        few = self.population.few @ merging
        used = np.unique(few.indices)
        theirs, few = [each[used] for each in matrices], few[:, used]
        gap = self._linearised(matrices, self.population.pooled @ merging) - self._linearised(theirs, few)
        moves = reported(self.fit.spec, self.draws) - reported(self.fit.spec, self.centre)
        hazards = self.averager.hazards(*self._arguments(theirs, self.draws)).reshape(
            len(moves), len(used), -1
        )
        return (few.toarray() @ hazards).transpose(1, 2, 0) + gap[..., :1] + gap[..., 1:] @ moves.T

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return uncertainty_of(self.fit)

    def summary(self, total: np.ndarray) -> pd.DataFrame:
        """Of a sum of margins, with a row for each group and event."""
        total = total.reshape(-1, len(self.population.groups) * len(self.block), total.shape[-1])
        if self.fit.bayesian:
            return by_draws(total[0].T)
        found = self._uncertainty.of(total[..., 1:].mean(axis=0))
        return by_delta_method(found._replace(estimates=total[..., 0]))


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


def margins(covariates: Covariates, designs: Sequence[Design], request: Request) -> Iterator[pd.DataFrame]:
    """For each equation of a block. Names that it does not have are passed over."""
    population = Population.of(covariates, designs, request.by)
    own = _Margins(covariates, population)
    keys = pd.DataFrame(product(population.groups, covariates.block), columns=["group", "equation"])
    for values in product(*request.at.values()):
        at, labels = Setting(), {f"at_{name}": value for name, value in zip(request.at, values, strict=True)}
        for name, value in zip(request.at, values, strict=True):
            if name in (*covariates.names, *covariates.columns):
                at |= Setting.of(covariates, name, value)
        for change in _changes(covariates, population, request, at):
            found = [own.at(at | setting, change.per) for setting in change.settings]
            for level, parts in change.sums.items():
                summary = own.summary(np.sum([factor * found[k] for k, factor in parts], axis=0))
                yield keys.assign(term=change.term, level=level, **labels).join(summary)
