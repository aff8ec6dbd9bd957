"""A design on stacked imputations, as one design for each. They share their columns, knots and categories."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from multiproc.model.blocks import BlockDesign, EquationDesign
from multiproc.model.design import Design, with_weights
from multiproc.model.structure import Structure, build_structure
from multiproc.uncertainty.design import Survey, row_weights
from multiproc.uncertainty.imputations import imputation_rows


def _own_equation(equation: EquationDesign, kept: np.ndarray) -> EquationDesign:
    used, row = np.unique(equation.row[kept], return_inverse=True)
    return replace(
        equation,
        matrix=equation.matrix[used],
        row=row,
        events=equation.events[kept],
        exposure=equation.exposure[kept],
    )


def _own_block(block: BlockDesign, position: np.ndarray, subjects: np.ndarray) -> BlockDesign:
    """`position` is each record's among the imputation's own, or -1."""
    own = np.flatnonzero((position[block.records] >= 0) & np.isin(block.subject, subjects))
    return BlockDesign(
        tuple(_own_equation(equation, own) for equation in block.equations),
        block.family,
        position[block.records[own]],
        np.searchsorted(subjects, block.subject[own]),
        block.exposure[own],
    )


def _of_rows(design: Design, rows: np.ndarray) -> Design:
    position = np.full(len(design.source.frame), -1)
    position[rows] = np.arange(len(rows))
    subjects = np.unique(np.concatenate([b.subject[position[b.records] >= 0] for b in design.blocks]))
    before_entry = design.before_entry
    if before_entry is not None:
        blocks = tuple(_own_block(block, position, subjects) for block in before_entry.blocks)
        before_entry = replace(before_entry, blocks=blocks)
    blocks = tuple(_own_block(block, position, subjects) for block in design.blocks)
    source = design.source.take(rows)
    sample = design.sample
    if sample is not None:
        weights = row_weights(source, Survey.of(design.spec.survey))
        sample = with_weights(
            sample.of_units(subjects),
            np.concatenate([block.subject for block in blocks]),
            np.concatenate([weights[block.records] for block in blocks]),
        )
    return replace(
        design.with_blocks(blocks),
        source=source,
        subjects=design.subjects[subjects],
        read={name: column.iloc[rows] for name, column in design.read.items()},
        area=design.area[subjects],
        included=design.included[rows],
        sample=sample,
        before_entry=before_entry,
    )


def each_design(design: Design) -> list[Design]:
    """Records that were not imputed give their own design alone."""
    copies = imputation_rows(design.source)
    return [design] if len(copies) == 1 else [_of_rows(design, rows) for rows in copies]


class Prepared(NamedTuple):
    """What a fit takes. The design and the structure are those of the first imputation."""

    design: Design
    structure: Structure | None
    reduced: list[Design]  # of each imputation: the model itself, or its reduced form

    @classmethod
    def of(cls, stacked: Design, designs: list[Design]) -> "Prepared":
        """`designs` are `each_design` of `stacked`."""
        if not stacked.spec.links():
            return cls(designs[0], None, designs)
        structure = build_structure(stacked)
        reduced = each_design(structure.reduced)
        return cls(designs[0], replace(structure, reduced=reduced[0]), reduced)
