"""The likelihood of durations under a Coxian model whose rates may depend on covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.source import find_column
from multiproc.lifetable.durations import Durations
from multiproc.model.basis import Basis, distinct_rows, learn_basis
from multiproc.model.specification.equation import Equation
from multiproc.model.specification.spec import ModelSpec
from multiproc.phasetype import coxian
from multiproc.phasetype.distribution import rate_names
from multiproc.words import suggestion

_STEP = 1e-30
_COARSE_TIMES = 150


@dataclass(frozen=True)
class Covariates:
    """The columns that multiply some of the rates. Internally they are centred and scaled."""

    spec: ModelSpec | None
    bases: list[Basis]
    terms: list[tuple[int, str]]  # each column's rate and name
    centre: np.ndarray
    spread: np.ndarray

    def columns(self, profile: Mapping[str, Any]) -> np.ndarray:
        """The standardised columns for one profile."""
        needed = [
            name
            for b in self.bases
            if self.spec
            for name in self.spec.equations[b.equation].parsed(b.equation).names
        ]
        if set(profile) != set(needed):
            raise ModelError(
                "The profile must give exactly these covariates: "
                f"{', '.join(dict.fromkeys(needed)) or 'none'}."
            )
        values = {name: pd.Series([value]) for name, value in profile.items()}
        raw = [
            each for basis in self.bases if self.spec for each in basis.matrix(self.spec, values, 1)[0, 1:]
        ]
        return (np.array(raw) - self.centre) / self.spread


def _covariates(
    data: Durations, names: list[str], formulas: Mapping[str, str]
) -> tuple[Covariates, np.ndarray]:
    by_rate: dict[str, str] = {}
    for key in sorted(formulas, key=lambda key: (key != "all", key in names)):  # the most specific last
        chosen = [name for name in names if key in ("all", name, name.rsplit("_", 1)[0])]
        if not chosen:
            raise ModelError(f"There is no rate '{key}'. {suggestion(key, [*names, *data.outcomes, 'all'])}")
        by_rate |= dict.fromkeys(chosen, formulas[key])
    equations = {
        f"rate-{names.index(name) + 1}": Equation("", by_rate[name], random_effect=False)
        for name in names
        if name in by_rate
    }
    spec, rows = ModelSpec(id="", equations=equations) if equations else None, len(data.time)
    bases, terms, blocks = [], list[tuple[int, str]](), [np.zeros((rows, 0))]
    for key, equation in equations.items():
        rate, columns = int(key.removeprefix("rate-")) - 1, {}
        for name in equation.parsed(key).names:
            if find_column(data.source.frame.columns, name) is None:
                raise ModelError(
                    f"Rate '{names[rate]}': {data.source.name} has no column '{name}'. "
                    f"{suggestion(name, data.source.frame.columns)}"
                )
            columns[name] = data.source.covariate(name).reset_index(drop=True)
            data.source.refuse(
                columns[name].isna(), name, "is not allowed in a covariate. Fill it in, or remove the row."
            )
        assert spec is not None
        basis, matrix, row = learn_basis(spec, key, columns, rows)
        if (
            basis.columns[:1] != ["Intercept"]
            or np.linalg.matrix_rank(matrix / np.abs(matrix).max(axis=0)) < matrix.shape[1]
        ):
            raise ModelError(
                f"Rate '{names[rate]}': the formula must keep its constant, and have no collinear terms."
            )
        bases.append(basis)
        terms += [(rate, term) for term in basis.columns[1:]]
        blocks.append(matrix[row, 1:])
    raw = np.hstack(blocks)
    return Covariates(spec, bases, terms, raw.mean(axis=0), raw.std(axis=0)), (
        raw - raw.mean(axis=0)
    ) / raw.std(axis=0)


@dataclass(frozen=True)
class Likelihood:
    """Distinct cases with their counts, in years. An event fell after `since` and by `until`; equal if it is
    exact.

    The parameters are the rates at the covariates' means, then the standardised coefficients. `case` is by
    row of the data. A count sums weights that average 1, and is the mean over the imputations.
    """

    phases: int
    names: list[str]
    covariates: Covariates
    x: np.ndarray
    since: np.ndarray
    until: np.ndarray
    entry: np.ndarray
    outcome: np.ndarray
    count: np.ndarray
    exact: bool
    case: np.ndarray

    @classmethod
    def of(
        cls, data: Durations, phases: int, formulas: Mapping[str, str], per_year: float, exact: bool
    ) -> "Likelihood":
        names = rate_names(data.outcomes, phases)
        covariates, x = _covariates(data, names, formulas)
        entry = np.zeros(len(data.time)) if data.entry is None else data.entry
        since = data.time if exact else np.maximum(data.time - 1, entry)
        whole = cls(
            phases,
            names,
            covariates,
            x,
            since / per_year,
            data.time / per_year,
            entry / per_year,
            data.outcome,
            data.sampling.sample.scaled().weights / data.sampling.copies,
            exact,
            np.arange(len(x)),
        )
        return whole._merged()

    def _merged(self) -> "Likelihood":
        case, first = distinct_rows([self.until, self.entry, self.outcome, *self.x.T], len(self.count))
        kept = {name: getattr(self, name)[first] for name in ("x", "since", "until", "entry", "outcome")}
        return replace(self, count=np.bincount(case, self.count), case=case[self.case], **kept)

    def coarse(self) -> "Likelihood":
        """With exact times rounded to a few values: nearly the same optima, for far less work."""
        if not self.exact or self.entry.any() or len(np.unique(self.until)) <= _COARSE_TIMES:
            return self
        group = np.searchsorted(np.quantile(self.until, np.linspace(0, 1, _COARSE_TIMES) ** 1.5), self.until)
        times = np.bincount(group, self.until * self.count)[group] / np.bincount(group, self.count)[group]
        return replace(self, since=times, until=times)._merged()

    @property
    def size(self) -> int:
        return len(self.names) + self.x.shape[1]

    def overall_rate(self) -> float:
        return float(self.count @ (self.outcome >= 0) / (self.count @ (self.until - self.entry)))

    def rates(self, parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
        """For parameters (..., size) and standardised columns (cases, columns): (..., cases, rates)."""
        n = len(self.names)
        if not x.shape[1]:
            return parameters[..., None, :n]
        acts_on = np.eye(n)[[rate for rate, _ in self.covariates.terms]]
        return parameters[..., None, :n] * np.exp(x @ (parameters[..., n:, None] * acts_on))

    def by_case(self, parameters: np.ndarray) -> np.ndarray:
        exits, progress = coxian.split(self.rates(parameters, self.x), self.phases)
        inside = coxian.occupancy(exits, progress, self.until)
        if self.exact:
            flow, to = inside, exits
        else:
            flow, to = (
                coxian.occupancy(exits, progress, self.since) - inside,
                coxian.absorption(exits, progress),
            )
        own = (to * np.eye(exits.shape[-1])[self.outcome][:, None, :]).sum(axis=-1)
        chance = np.where(self.outcome >= 0, (flow * own).sum(axis=-1), inside.sum(axis=-1))
        if self.entry.any():
            chance = chance / coxian.occupancy(exits, progress, self.entry).sum(axis=-1)
        return np.log(np.where(chance.real > 1e-250, chance, 1e-250))

    def value(self, parameters: np.ndarray) -> np.ndarray:
        return self.by_case(parameters) @ self.count

    def scores(self, parameters: np.ndarray) -> np.ndarray:
        """The gradient of each row's own log-likelihood: (rows, size)."""
        with np.errstate(all="ignore"):
            return self.by_case(parameters + 1j * _STEP * np.eye(self.size)).imag.T[self.case] / _STEP

    def value_and_gradient(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            stepped = self.value(parameters + 1j * _STEP * np.eye(self.size))
        return float(stepped[0].real), stepped.imag / _STEP

    def reported(self, parameters: np.ndarray) -> np.ndarray:
        """The rates where every covariate column is 0, then the coefficients on the columns' own scales."""
        centre, spread = self.covariates.centre, self.covariates.spread
        base = self.rates(parameters, (-centre / spread)[None])[..., 0, :]
        return np.concatenate([base, parameters[..., len(self.names) :] / spread], axis=-1)

    def labels(self) -> pd.DataFrame:
        rows = [(name, "rate") for name in self.names] + [
            (self.names[rate], term) for rate, term in self.covariates.terms
        ]
        return pd.DataFrame(rows, columns=["rate", "term"])
