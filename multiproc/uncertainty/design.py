"""Weights, strata and clusters, and the variance of a total under them.

Clusters are taken as drawn with replacement within strata (Binder, 1983). With z the clusters' totals of an
estimate's influence values, its variance is the sum over strata of n / (n - 1) times the squares of z about
the stratum's mean, where the stratum has n clusters.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from multiproc.errors import DataError, MultiprocError
from multiproc.files.settings import checked
from multiproc.files.source import Source, as_text, per_value
from multiproc.uncertainty.design_columns import question_weights
from multiproc.uncertainty.imputations import copy_numbers
from multiproc.uncertainty.roster import roster_of
from multiproc.words import count, listing


@dataclass(frozen=True)
class Survey:
    """The columns that describe a design. It is false if there are none."""

    weight: str | None = None
    strata: str | None = None
    cluster: str | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any], error: type[MultiprocError] = DataError) -> "Survey":
        given = {key: value for key, value in settings.items() if value is not None}
        return cls(**checked(given, "[survey]", error, None, dict.fromkeys(asdict(cls()), str)))

    def __bool__(self) -> bool:
        return bool(self.columns())

    def columns(self) -> dict[str, str]:
        return {key: name for key, name in asdict(self).items() if name is not None}

    def note(self, degrees: float | None = None) -> str:
        """The sentence with which every table says whether it is weighted."""
        text = f"Weighted by {self.weight}" if self.weight else "Unweighted"
        parts = [
            f"{kind} ({name})" for kind, name in (("strata", self.strata), ("clusters", self.cluster)) if name
        ]
        if parts:
            text += f"; errors allow for {' and '.join(parts)}"
        if self and degrees is not None and np.isfinite(degrees):
            text += f", with {count(degrees, 'degree')} of freedom"
        return f"{text}."


@dataclass(frozen=True)
class Sample:
    """How some units were drawn.

    Attributes:
        weights, cluster: By unit.
        stratum: By cluster. A cluster may have no units here, and still counts.
    """

    weights: np.ndarray
    cluster: np.ndarray
    stratum: np.ndarray

    @classmethod
    def simple(cls, weights: np.ndarray) -> "Sample":
        """With each unit drawn by itself."""
        return cls(weights, np.arange(len(weights)), np.zeros(len(weights), np.int64))

    def of_units(self, units: np.ndarray) -> "Sample":
        """A subgroup, or a row for each of these units, in the whole design."""
        return replace(self, weights=self.weights[units], cluster=self.cluster[units])

    def scaled(self) -> "Sample":
        """With weights that average 1 among those above 0."""
        return replace(self, weights=self.weights / self.weights[self.weights > 0].mean())

    @property
    def degrees(self) -> int:
        """Clusters less strata. As in Stata, a stratum with none of these units is not counted."""
        met = np.unique(self.stratum[self.cluster[self.weights > 0]])
        return int((np.bincount(self.stratum)[met] - 1).sum())

    def totals(self, influence: np.ndarray) -> np.ndarray:
        """By cluster, the sums of values that are by unit and already weighted."""
        units = np.arange(len(self.cluster))
        owners = sparse.csr_array(
            (np.ones(len(units)), (self.cluster, units)), (len(self.stratum), len(units))
        )
        return (owners @ influence.reshape(len(units), -1)).reshape(-1, *influence.shape[1:])

    def deviations(self, totals: np.ndarray) -> np.ndarray:
        """From `totals`, the D for which D'D is their sum's covariance."""
        sizes, flat = np.bincount(self.stratum), totals.reshape(len(totals), -1)
        sums = np.zeros((len(sizes), flat.shape[1]))
        np.add.at(sums, self.stratum, flat)
        n = sizes[self.stratum, None]
        return ((flat - sums[self.stratum] / n) * np.sqrt(n / np.maximum(n - 1, 1))).reshape(totals.shape)

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        """Of the sum of weighted influence values, which are by unit and quantity."""
        deviations = self.deviations(self.totals(influence))
        return deviations.T @ deviations


def _labels(source: Source, name: str) -> np.ndarray:
    """A column as text, with NaN for a blank."""
    return per_value(source.restored(name), lambda value: as_text(value) or np.nan)


def _read(source: Source, key: str, name: str) -> np.ndarray:
    if key != "weight":
        labels = _labels(source, name)
        kind = "stratum" if key == "strata" else key
        source.refuse(
            pd.isna(labels) | source.gaps(name).notna().to_numpy(),
            name,
            f"is no {kind}. Fill it in from the survey's design file.",
        )
        return labels
    weights = source.floats(source.column(name))
    source.refuse(
        ~np.isfinite(weights) | (weights < 0),
        name,
        "is no weight, which is a number of 0 or more, without thousands marks. Correct it; a weight of 0 "
        "leaves a subject out and keeps the design whole.",
    )
    return weights


def _check_in_roster(source: Source, survey: Survey, ids: pd.Series) -> None:
    """Where a fault came from the table of subjects, name its row there and not that of a record."""
    roster = roster_of(source.frame)
    if roster is not None and all(map(roster.table.has, survey.columns().values())):
        own = roster.table.ids(roster.subject).astype(str).isin(ids.drop_duplicates().astype(str))
        for key, name in survey.columns().items():
            _read(roster.table.take(np.flatnonzero(own)), key, name)


def _absent_clusters(source: Source, survey: Survey, units: pd.DataFrame) -> list[str]:
    """The stratum of each cluster that is in the roster but has no rows. Strata that the user has merged
    since are followed."""
    roster = roster_of(source.frame)
    names = [name for name in (survey.strata, survey.cluster) if name]
    if roster is None or not all(map(roster.table.has, names)):
        return []
    ids = roster.table.ids(roster.subject).astype(str).to_numpy()
    everyone = pd.DataFrame(
        {
            "strata": _labels(roster.table, survey.strata) if survey.strata else "",
            "cluster": _labels(roster.table, survey.cluster) if survey.cluster else ids,
        },
        ids,
    ).dropna()
    now = units["strata"][~units.index.duplicated()].reindex(everyone.index)
    successors = now.groupby(everyone["strata"].to_numpy()).agg(["first", "nunique"])
    seen = now.notna().groupby([everyone[name].to_numpy() for name in everyone]).any()
    absent = successors.loc[seen.index[~seen].get_level_values(0)]
    return list(absent["first"][absent["nunique"] == 1])


def row_weights(source: Source, survey: Survey) -> np.ndarray:
    """By row. A subject's may differ between imputations, as when they are calibrated to imputed values."""
    return _read(source, "weight", survey.weight) if survey.weight else np.ones(len(source.frame))


def read_sample(source: Source, survey: Survey, subject: str | None) -> tuple[Sample, np.ndarray]:
    """The design by subject, or by row if there is no such column; and each row's unit.

    A subject's weight is that of her first row. For stacked imputations, use `row_weights` instead.
    """
    rows = len(source.frame)
    if not (survey or subject):
        return Sample(np.ones(rows), np.arange(rows), np.zeros(rows, np.int64)), np.arange(rows)
    ids = source.ids(subject) if subject else pd.Series(np.arange(rows))
    unit, names = pd.factorize(ids)
    first = np.unique(unit, return_index=True)[1]
    units = pd.DataFrame({"weight": 1.0, "strata": "", "cluster": np.arange(len(names))}, names.astype(str))
    for key, name in survey.columns().items():
        try:
            values = _read(source, key, name)
        except DataError:
            if subject and source.has(name):
                _check_in_roster(source, survey, ids)
            raise
        within = unit
        if key == "weight":
            question_weights(source, name, values)
            within = pd.factorize(unit + len(names) * copy_numbers(source))[0]
        source.refuse(
            values != values[np.unique(within, return_index=True)[1]][within],
            name,
            f"differs from an earlier row of the same {subject}. The design is a subject's, so give all her "
            "rows one value, such as that of her first wave.",
        )
        units[key] = values[first]
    if not units["weight"].any():
        raise DataError(f"{source.name}, column '{survey.weight}': every weight is 0. Name another column.")
    cluster, cells = pd.factorize(pd.MultiIndex.from_frame(units[["strata", "cluster"]]))
    absent = _absent_clusters(source, survey, units) if subject else []
    stratum, strata = pd.factorize(np.array([*cells.get_level_values(0), *absent], object))
    lonely = strata[np.bincount(stratum) < 2]
    if len(lonely) and survey:
        where = f"stratum {listing(lonely)} of '{survey.strata}'" if survey.strata else "the sample"
        raise DataError(
            f"{source.name}: {where} has only one cluster, from which no variance can be estimated. Merge it "
            "with a similar stratum. If the data are a subgroup, give the whole sample instead, and choose "
            "the subgroup with --subset or --by, or with weights of 0."
        )
    return Sample(units["weight"].to_numpy(float), cluster, stratum), unit
