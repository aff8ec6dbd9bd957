"""The records that a margin is averaged over."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from multiproc.errors import ModelError
from multiproc.model.basis import distinct_rows, raw_columns
from multiproc.model.design import Design
from multiproc.model.record_columns import RecordColumns
from multiproc.model.specification.variables import as_categories, natural_levels
from multiproc.results.predictions.block_inputs import Covariates

_FEW_ROWS = 100  # of each group, for what is not linear in a draw
_MOST_GROUPS = 50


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
            own = {name: records.with_blanks(name, "The model", block.records) for name in covariates.columns}
            for name in raw_columns(spec, [by] if by else []):
                own[name] = records.column(name, "`by`", block.records)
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
