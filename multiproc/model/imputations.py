"""A design on stacked imputations, as one design for each. They share their columns, knots and categories."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from multiproc.model.design import BlockDesign, Design, EquationDesign
from multiproc.model.structure import Structure, build_structure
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


def _of_rows(design: Design, rows: np.ndarray) -> Design:
    position = np.full(len(design.source.frame), -1)
    position[rows] = np.arange(len(rows))
    kept = [np.flatnonzero(position[block.records] >= 0) for block in design.blocks]
    subjects = np.unique(np.concatenate([b.subject[own] for b, own in zip(design.blocks, kept, strict=True)]))
    blocks = tuple(
        BlockDesign(
            tuple(_own_equation(equation, own) for equation in block.equations),
            block.family,
            position[block.records[own]],
            np.searchsorted(subjects, block.subject[own]),
            block.exposure[own],
        )
        for block, own in zip(design.blocks, kept, strict=True)
    )
    by_name = {equation.name: equation for block in blocks for equation in block.equations}
    return replace(
        design,
        source=design.source.take(rows),
        subjects=design.subjects[subjects],
        blocks=blocks,
        equations=tuple(by_name[equation.name] for equation in design.equations),
        read={name: column.iloc[rows] for name, column in design.read.items()},
        area=design.area[subjects],
        included=design.included[rows],
        sample=design.sample and design.sample.of_units(subjects).scaled(),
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
