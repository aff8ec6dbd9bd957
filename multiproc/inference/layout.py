"""The records rearranged for the kernel: curves, patterns, runs, and subjects in batches."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from multiproc.inference.kernel import curves
from multiproc.inference.kernel.at_nodes import Rows
from multiproc.inference.kernel.integrate import FIRST_ROW
from multiproc.inference.kernel.power_sums import Runs, grow_tree
from multiproc.inference.kernel.simd import LANES
from multiproc.model.basis import distinct_rows
from multiproc.model.design import BlockDesign, Design

_FAST_SHARE = 0.3  # a column is fast if it takes a new value in this share of a subject's records


@dataclass(frozen=True)
class Part:
    """One curve of one block. Its distinct records are `Layout.rows` within `span`."""

    kind: int
    effects: np.ndarray  # each equation's effect, or -1
    runs: Runs
    span: slice
    slot: np.ndarray  # of each of those records


@dataclass(frozen=True)
class Members:
    """Subjects who are at risk in the same blocks. They fill consecutive slots, padded to whole batches."""

    slots: slice
    effects: np.ndarray
    parts: np.ndarray


@dataclass(frozen=True)
class Layout:
    slot: np.ndarray  # of each subject
    slots: int
    groups: list[Members]
    parts: list[Part]
    rows: Rows
    patterns: sparse.csr_array  # coefficients to linear predictors; the last is always 0
    events: np.ndarray  # (slots, effects)
    event_totals: sparse.csr_array  # (subjects, coefficients): the covariates summed over the events


def _curves(block: BlockDesign) -> Iterator[tuple[int, np.ndarray]]:
    if block.link == "logit":
        yield curves.LOGIT, block.exposure
    else:
        failed = np.sum([equation.events for equation in block.equations], axis=0)
        yield from ((curves.SURVIVED, block.exposure - failed), (curves.FAILED, failed))


def _split_columns(block: BlockDesign) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Which columns are fast, and each record's slow and fast pattern. Any split gives the same result."""
    every = 1 + len(block.subject) // 20_000
    sample = np.flatnonzero(block.subject % every == block.subject[0] % every)
    subjects = len(np.unique(block.subject[sample]))
    masks, slow, fast = [], [], []
    for equation in block.equations:
        mask = ~equation.binary
        for j in np.flatnonzero(mask):
            pairs = distinct_rows(
                [block.subject[sample], equation.matrix[equation.row[sample], j]], len(sample)
            )[1]
            mask[j] = len(pairs) - subjects > _FAST_SHARE * (len(sample) - subjects)
        masks.append(mask)
        slow.append(distinct_rows(list(equation.matrix.T[~mask]), len(equation.matrix))[0][equation.row])
        fast.append(distinct_rows(list(equation.matrix.T[mask]), len(equation.matrix))[0][equation.row])
    return masks, distinct_rows(slow, len(block.subject))[0], distinct_rows(fast, len(block.subject))[0]


def _pattern_matrix(
    block: BlockDesign, masks: list[np.ndarray], records: np.ndarray, size: int
) -> sparse.csr_array:
    """The masked columns of these records, with a row for each record and equation."""
    values, rows, columns = [], [], []
    for k, (equation, mask) in enumerate(zip(block.equations, masks, strict=True)):
        found = sparse.coo_array(equation.matrix[equation.row[records]] * mask)
        values.append(found.data)
        rows.append(found.row * len(masks) + k)
        columns.append(found.col + equation.coefficients.start)
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(values), places), shape=(len(records) * len(masks), size))


def _slots(design: Design) -> tuple[np.ndarray, list[tuple[slice, np.ndarray]]]:
    """Each subject's slot, and each group's slots and blocks. Neighbours have histories of similar length."""
    n = len(design.subjects)
    counts = np.array([np.bincount(block.subject, minlength=n) for block in design.blocks])
    group, example = distinct_rows(list(counts > 0), n)
    sizes = np.bincount(group)
    padded = -(-sizes // LANES) * LANES
    starts = np.cumsum(padded) - padded
    slot = np.empty(n, np.int64)
    exposure = np.sum([np.bincount(block.subject, block.exposure, n) for block in design.blocks], axis=0)
    slot[np.lexsort((exposure, group))] = np.arange(n) + np.repeat(starts - np.cumsum(sizes) + sizes, sizes)
    return slot, [
        (slice(int(a), int(a + b)), counts[:, i] > 0) for a, b, i in zip(starts, padded, example, strict=True)
    ]


class _Builder:
    def __init__(self, slot: np.ndarray, slots: int, size: int) -> None:
        self.slot, self.slots, self.size = slot, slots, size
        self.parts: list[Part] = []
        self.rows: list[Rows] = []
        self.matrices: list[sparse.csr_array] = []
        self.eta = self.records = 0

    def add_block(self, block: BlockDesign) -> None:
        masks, slow, fast = _split_columns(block)
        for kind, exposure in _curves(block):
            used = np.flatnonzero(exposure > 0)
            slot = self.slot[block.subject[used]]
            slow_pattern, slow_example = distinct_rows([slow[used]], len(used))
            fast_pattern, fast_example = distinct_rows([fast[used]], len(used))
            self.matrices.append(
                _pattern_matrix(block, [~mask for mask in masks], used[slow_example], self.size)
            )
            self.matrices.append(_pattern_matrix(block, masks, used[fast_example], self.size))
            # Sorted in that order.
            merged, kept = distinct_rows([slot, slow_pattern, fast_pattern], len(used))
            self._add_part(
                kind,
                np.array([equation.effect for equation in block.equations]),
                (slot[kept], slow_pattern[kept], fast_pattern[kept] + len(slow_example)),
                np.bincount(merged, exposure[used]).astype(float),
                len(slow_example) + len(fast_example),
            )

    def _add_part(
        self,
        kind: int,
        effects: np.ndarray,
        keys: tuple[np.ndarray, ...],
        exposure: np.ndarray,
        patterns: int,
    ) -> None:
        slot, slow, fast = keys
        new_run = (np.diff(slot, prepend=-1) != 0) | (np.diff(slow, prepend=-1) != 0)
        letter, letters = distinct_rows([fast, exposure], len(slot))
        parent, record, last_step = grow_tree(new_run, letter, len(letters))
        every = np.arange(self.slots + 1)
        runs = Runs(
            self.eta,
            patterns,
            parent,
            np.append(fast, 0)[record].astype(np.uint32),
            np.append(exposure, 0.0)[record],
            np.searchsorted(slot[new_run], every).astype(np.uint32),
            slow[new_run].astype(np.uint32),
            last_step,
        )
        places = ((self.eta + pattern * len(effects)).astype(np.int32) for pattern in (slow, fast))
        self.rows.append(
            Rows(np.searchsorted(slot, every) + self.records, next(places), next(places), exposure)
        )
        self.parts.append(Part(kind, effects, runs, slice(self.records, self.records + len(slot)), slot))
        self.eta += patterns * len(effects)
        self.records += len(slot)


def _members(slots: slice, parts: dict[int, Part]) -> Members:
    effects = np.unique([effect for part in parts.values() for effect in part.effects if effect >= 0]).astype(
        np.int64
    )
    table = np.zeros((len(parts), FIRST_ROW + max(len(part.effects) for part in parts.values())), np.int64)
    for row, (number, part) in zip(table, parts.items(), strict=True):
        row[:FIRST_ROW] = number, part.kind, len(part.effects)
        row[FIRST_ROW:][: len(part.effects)] = np.where(
            part.effects >= 0, np.searchsorted(effects, part.effects), len(effects)
        )
    return Members(slots, effects, table)


def build_layout(design: Design) -> Layout:
    slot, groups = _slots(design)
    slots, size, n = groups[-1][0].stop, len(design.terms), len(design.subjects)
    builder = _Builder(slot, slots, size)
    block_of: list[int] = []
    events, totals = np.zeros((slots, len(design.spec.effects()))), {}
    for number, block in enumerate(design.blocks):
        builder.add_block(block)
        block_of += [number] * (len(builder.parts) - len(block_of))
        for equation in block.equations:
            at = np.flatnonzero(equation.events)
            chosen = sparse.csr_array(
                (equation.events[at], (block.subject[at], np.arange(len(at)))), shape=(n, len(at))
            )
            totals[equation.name] = chosen @ sparse.csr_array(equation.matrix[equation.row[at]])
            if equation.effect >= 0:
                events[slot, equation.effect] = chosen.sum(axis=1)
    start, *rest = zip(*builder.rows, strict=True)
    return Layout(
        slot,
        slots,
        [
            _members(s, {i: p for i, p in enumerate(builder.parts) if touched[block_of[i]]})
            for s, touched in groups
        ],
        builder.parts,
        Rows(np.array(start), *map(np.concatenate, rest)),
        sparse.vstack([*builder.matrices, sparse.csr_array((1, size))], format="csr"),
        events,
        sparse.hstack([totals[equation.name] for equation in design.equations], format="csr"),
    )
