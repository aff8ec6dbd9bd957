"""Late entry for the kernel, which knows nothing of it.

A late entrant's likelihood is a ratio of two integrals. The upper one is hers, with her time before entry
among her records. The lower one is that of a twin, who has that time alone, and who counts negatively.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from multiproc.model.blocks import BlockDesign, EquationDesign
from multiproc.model.design import Design


def _joined_equation(parts: Sequence[EquationDesign]) -> EquationDesign:
    firsts = np.cumsum([0, *(len(part.matrix) for part in parts[:-1])])
    return replace(
        parts[0],
        matrix=np.vstack([part.matrix for part in parts]),
        row=np.concatenate([first + part.row for first, part in zip(firsts, parts, strict=True)]),
        events=np.concatenate([part.events for part in parts]),
        exposure=np.concatenate([part.exposure for part in parts]),
    )


def _joined(*parts: BlockDesign) -> BlockDesign:
    return BlockDesign(
        tuple(map(_joined_equation, zip(*(part.equations for part in parts), strict=True))),
        parts[0].family,
        np.concatenate([part.records for part in parts]),
        np.concatenate([part.subject for part in parts]),
        np.concatenate([part.exposure for part in parts]),
    )


def with_twins(design: Design) -> tuple[Design, np.ndarray]:
    """A design whose subjects are followed by the twins; and for each twin, the subject that she divides."""
    if design.before_entry is None:
        return design, np.zeros(0, np.int64)
    late, subjects = design.before_entry.subjects, len(design.subjects)
    blocks = []
    for observed, unobserved in zip(design.blocks, design.before_entry.blocks, strict=True):
        of_twins = replace(unobserved, subject=subjects + np.searchsorted(late, unobserved.subject))
        blocks.append(_joined(observed, unobserved, of_twins))
    return replace(design.with_blocks(blocks), subjects=pd.RangeIndex(subjects + len(late))), late
