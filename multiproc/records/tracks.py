"""Time-varying covariates: which value holds in each month, and where it changes."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from multiproc.files.source import Source
from multiproc.records.splitting import Stretches, month_of, same_subject


@dataclass(frozen=True)
class Track:
    """One covariate: its values, and the sorted moments from which they hold."""

    moments: np.ndarray
    values: pd.Series

    @classmethod
    def of(cls, source: Source, name: str, moments: np.ndarray) -> Self:
        source.warn_of_unknown_changes(name)
        values = source.covariate(name)
        rows = np.flatnonzero(values.notna().to_numpy() & (moments >= 0))
        rows = rows[np.argsort(moments[rows], kind="stable")]
        codes = pd.factorize(values.iloc[rows])[0]
        conflict = np.zeros(len(values), bool)
        conflict[rows[1:]] = (np.diff(moments[rows]) == 0) & (np.diff(codes) != 0)
        source.refuse(conflict, name, "differs from another value for the same month. Keep one of them.")
        return cls(moments[rows], values.iloc[rows].reset_index(drop=True))

    def pooled(self, initial: pd.Series | None, spells: int) -> pd.Series:
        """The changes' values followed by each spell's own, which holds until the first change."""
        if initial is None:
            return self.values.reindex(range(len(self.values) + spells))
        return pd.concat(
            [part for part in (self.values, initial) if len(part)] or [initial], ignore_index=True
        )

    def _latest(self, moments: np.ndarray) -> np.ndarray:
        """The last change at or before each moment, or -1."""
        at = np.searchsorted(self.moments, moments, side="right") - 1
        return np.where(same_subject(self.moments[at], moments), at, -1)

    def _within(self, spells: Stretches) -> tuple[np.ndarray, np.ndarray]:
        """The changes that fall in a spell: their spells and their moments."""
        spell = spells.holding(self.moments)
        return spell[spell >= 0], self.moments[spell >= 0]

    def position(self, moments: np.ndarray, spell: np.ndarray) -> np.ndarray:
        """Where in `pooled` the value of each moment stands."""
        if not len(self.moments):
            return spell
        at = self._latest(moments)
        return np.where(at >= 0, at, len(self.moments) + spell)

    def real_changes(self, pooled: pd.Series, spells: Stretches) -> np.ndarray:
        """The moments within spells at which the value differs from the month before."""
        spell, moments = self._within(spells)
        codes = pd.factorize(pooled)[0]
        return moments[codes[self.position(moments, spell)] != codes[self.position(moments - 1, spell)]]

    def column(self, pooled: pd.Series, moments: np.ndarray, spell: np.ndarray) -> pd.Series:
        values = pooled.take(self.position(moments, spell)).reset_index(drop=True)
        return values.astype(self.values.dtype) if self._lost_type(values) else values

    def _lost_type(self, values: pd.Series) -> bool:
        whole = self.values.dtype.kind in "ib" and values.dtype != self.values.dtype
        return whole and values.notna().all() and bool(values.isin(self.values.unique()).all())


class SharedTrack(Track):
    """A calendar series, which holds for everyone. Its moments are those of any one subject."""

    def _latest(self, moments: np.ndarray) -> np.ndarray:
        return np.searchsorted(month_of(self.moments), month_of(moments), side="right") - 1

    def _within(self, spells: Stretches) -> tuple[np.ndarray, np.ndarray]:
        differs = np.diff(pd.factorize(self.values)[0], prepend=-1) != 0
        return spells.crossing(month_of(self.moments[differs]))
