"""The records rearranged for the kernel: parts, patterns, runs, and subjects in slots."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from multiproc.inference.quadrature import rules
from multiproc.inference.quadrature.kernel.parts import Members, Rows, has_series
from multiproc.inference.quadrature.kernel.power_sums import PATHS, Runs, power_table
from multiproc.inference.quadrature.kernel.sparse import Matrix
from multiproc.inference.quadrature.kernel.tracing import LANES
from multiproc.inference.quadrature.twins import with_twins
from multiproc.model.basis import distinct_rows
from multiproc.model.blocks import BlockDesign, EquationDesign
from multiproc.model.design import Design
from multiproc.model.families.curves import Curve
from multiproc.model.specification.spec import ModelSpec
from multiproc.model.specification.terms import RandomTerm, entering

_FAST_SHARE = 0.3  # a column is fast if it takes a new value in this share of a subject's records
_MOST_FLAGS = 3  # with random slopes in one block; each doubles its parts


@dataclass(frozen=True)
class Part:
    """One curve of one block, or of those of its records that have the same flags with random slopes."""

    curve: Curve
    block: int
    members: Members
    rows: Rows
    runs: Runs
    patterns: sparse.csr_array  # from the coefficients to its linear predictors, by pattern and equation

    @property
    def equations(self) -> int:
        return len(self.members)

    def terms(self) -> Iterator[tuple[int, int, np.ndarray | float]]:
        """For each of its effects: the equation, the effect, and what that multiplies in each record."""
        effects, covariates = iter(self.rows.effect), iter(self.rows.covariate.T)
        for k, own in enumerate(self.members):
            yield from ((k, int(next(effects)), next(covariates) if numeric else 1.0) for numeric in own)

    @property
    def width(self) -> int:
        """The lanes of its sums of powers; 0 if it has no series."""
        return int(self.runs.powers.shape[1])

    def covariates(self, values: np.ndarray) -> sparse.csr_array:
        """By slot, the sum of the records' covariates times `values`, which are by record and equation."""
        rows, k = self.rows, np.arange(self.equations, dtype=np.int32)
        shape = (len(rows.first) - 1, self.patterns.shape[0])
        places = np.stack([rows.slow[:, None] + k, rows.fast[:, None] + k], axis=-1).ravel()
        starts = 2 * self.equations * rows.first.astype(np.int64)
        return sparse.csr_array((np.repeat(values.ravel(), 2), places, starts), shape) @ self.patterns


@dataclass(frozen=True)
class Group:
    """Subjects who have the same parts. They fill consecutive slots, padded to whole batches."""

    slots: slice
    effects: np.ndarray
    parts: list[int]
    rank: (
        int  # that their covariance can have. Its factor has no more columns, so the nodes need no more axes.
    )

    @property
    def size(self) -> int:
        return int(self.slots.stop - self.slots.start)

    def rule(self, level: int) -> rules.Nodes:
        nodes, weights = rules.rule(self.rank, level)
        return np.pad(nodes, ((0, 0), (0, len(self.effects) - self.rank))), weights

    def rotations(self) -> np.ndarray:
        found = np.tile(np.eye(len(self.effects)), (self.size, 1, 1))
        found[:, : self.rank, : self.rank] = rules.rotations(self.rank, self.size)
        return found


@dataclass(frozen=True)
class Layout:
    """A subject has a slot for each set of her effects that is independent of the rest, given her records."""

    subject: np.ndarray  # of each slot; the number of subjects for padding
    groups: list[Group]
    parts: list[Part]
    events: np.ndarray  # (slots, effects), each times what the effect multiplies
    columns: list[np.ndarray]  # the coefficients of each effect's equation
    event_totals: sparse.csr_array  # (subjects, coefficients): the covariates summed over the events
    order: Sequence[int]  # of the effects in the covariance's factor
    sign: np.ndarray  # of each slot in its subject's log-likelihood: 1; -1 for a twin; 0 for padding

    @property
    def slots(self) -> int:
        return len(self.subject)

    @property
    def subjects(self) -> int:
        return int(self.event_totals.shape[0])

    @property
    def effects(self) -> int:
        return len(self.columns)

    @property
    def effort(self) -> float:
        """What a node costs beside one under the series. A slope on a number takes every record at each."""
        return (
            1
            + sum(len(part.rows.exposure) for part in self.parts if part.rows.covariate.size) / self.subjects
        )

    @cached_property
    def patterns(self) -> tuple[Matrix, Matrix]:
        """From the coefficients to the linear predictors of all parts in turn, and its transpose."""
        stacked = sparse.vstack([part.patterns for part in self.parts], format="csr")
        return Matrix.of(stacked), Matrix.of(stacked.T.tocsr())

    @cached_property
    def owners(self) -> sparse.csr_array:
        """Sums slots by subject."""
        used = np.flatnonzero(self.sign)
        return sparse.csr_array((self.sign[used], (self.subject[used], used)), (self.subjects, self.slots))

    def reordered(self, order: Sequence[int]) -> "Layout":
        """With each group's effects in this order, which is that of the covariance's factor."""
        groups = [
            replace(g, effects=np.array([k for k in order if k in g.effects], int)) for g in self.groups
        ]
        return replace(self, groups=groups, order=order)


def kernel_terms(spec: ModelSpec) -> list[RandomTerm]:
    """The subject's, and then one for each of the area's that has no match among hers."""
    found: dict[object, RandomTerm] = {}
    for term in spec.random_terms():
        found.setdefault((term.equations, term.covariate), term)
    return list(found.values())


def _effects(design: Design, *equations: EquationDesign) -> list[int]:
    return entering(kernel_terms(design.spec), *(equation.name for equation in equations))


def _multiplied(design: Design, effect: int) -> np.ndarray | None:
    """What an effect multiplies in each record of its equation, over the size of that; None for 1."""
    term = kernel_terms(design.spec)[effect]
    if term.covariate is None:
        return None
    size = design.sizes[design.spec.random_terms().index(term)]
    return design.slopes(term.equations[0])[term.covariate] / size


def _by_flags(
    design: Design, block: BlockDesign
) -> Iterator[tuple[np.ndarray | bool, list[dict[int, np.ndarray | None]]]]:
    """Sets of records, each with every equation's effects in them and what those multiply.

    Among records with the same flags, a slope on a flag is an intercept or absent, so the series holds.
    """
    own = [{k: _multiplied(design, k) for k in _effects(design, equation)} for equation in block.equations]
    slopes = [values for each in own for values in each.values() if values is not None]
    if not slopes or len(slopes) > _MOST_FLAGS or not np.isin(slopes, (0, 1)).all():
        yield True, own
        return
    kinds, examples = distinct_rows(slopes, len(block.subject))
    for kind, at in enumerate(examples):
        yield kinds == kind, [{k: None for k, z in each.items() if z is None or z[at]} for each in own]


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
    block: BlockDesign, masks: list[np.ndarray], slow: np.ndarray, fast: np.ndarray, size: int
) -> sparse.csr_array:
    """The slow columns of some records and then the fast columns of others, by record and equation.

    The fast columns are measured from their least values, so that a calendar year makes no huge factor.
    """
    values, rows, columns = [], [], []
    for k, (equation, mask) in enumerate(zip(block.equations, masks, strict=True)):
        origin = np.abs(equation.matrix).min(axis=0)
        slow_rows, fast_rows = equation.matrix[equation.row[slow]], equation.matrix[equation.row[fast]]
        found = sparse.coo_array(np.vstack([np.where(mask, origin, slow_rows), (fast_rows - origin) * mask]))
        values.append(found.data)
        rows.append(found.row * len(masks) + k)
        columns.append(found.col + equation.coefficients.start)
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(values), places), ((len(slow) + len(fast)) * len(masks), size))


def _grow_tree(starts: np.ndarray, letter: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Store each sequence of letters as a path, a level of the tree at a time.

    Returns each step's parent, a record that shows each step, and each sequence's last step.
    """
    lengths, letters = np.diff(starts, append=len(letter)), letter.max(initial=0) + 1
    last, growing = np.zeros(len(starts), np.int64), np.arange(len(starts))
    parents, records, steps = [np.zeros(1, np.int64)], [np.zeros(1, np.int64)], 1
    for depth in range(lengths.max(initial=0)):
        growing = growing[lengths[growing] > depth]
        at = starts[growing] + depth
        keys, example, step = np.unique(last[growing] * letters + letter[at], True, True)
        parents.append(keys // letters)
        records.append(at[example])
        last[growing], steps = steps + step, steps + len(keys)
    return np.concatenate(parents), np.concatenate(records), last


def _runs(curve: Curve, members: Members, rows: Rows, slot: np.ndarray, patterns: int) -> Runs:
    equations, slots = len(members), len(rows.first) - 1
    slow, fast = rows.slow // equations, rows.fast // equations
    new_run = (np.diff(slot, prepend=-1) != 0) | (np.diff(slow, prepend=-1) != 0)
    starts, letter = np.flatnonzero(new_run), distinct_rows([-rows.exposure, fast], len(slot))[0]
    run, broken = np.cumsum(new_run) - 1, rows.exposure < rows.exposure.max(initial=0)
    place = np.cumsum(broken)
    place -= (place - broken)[starts][run]  # among the run's broken intervals
    path = run * PATHS + np.where(broken & (place < PATHS), place, 0)
    order = np.argsort(path, kind="stable")
    parent, record, last = _grow_tree(
        np.searchsorted(path[order], np.arange(len(starts) * PATHS)), letter[order]
    )
    record = np.append(order, 0)[record]
    return Runs(
        powers=power_table(curve, equations) if has_series(curve, members) else np.zeros((equations, 0)),
        patterns=patterns,
        steps=len(parent),
        step_parent=parent.astype(np.int32),
        step_pattern=np.append(fast, 0)[record].astype(np.int32),
        step_exposure=np.append(rows.exposure, 0.0)[record],
        slots=slots,
        first_run=np.searchsorted(slot[starts], np.arange(slots + 1)).astype(np.int32),
        run_pattern=slow[starts],
        run_steps=last.astype(np.int32),
    )


def _parts(design: Design, number: int, slot_of: np.ndarray, slots: int) -> Iterator[Part]:
    block, effects = design.blocks[number], len(kernel_terms(design.spec))
    masks, all_slow, all_fast = _split_columns(block)
    events = np.sum([equation.events for equation in block.equations], axis=0)
    curves = block.family.curves(events, block.exposure)
    for (curve, exposure), (chosen, terms) in product(curves, _by_flags(design, block)):
        used, terms = np.flatnonzero((exposure > 0) & chosen), [own or {effects: None} for own in terms]
        members = tuple(tuple(values is not None for values in own.values()) for own in terms)
        slow, slow_example = distinct_rows([all_slow[used]], len(used))
        fast, fast_example = distinct_rows([all_fast[used]], len(used))
        slot = slot_of[block.subject[used]]
        merged, kept = distinct_rows([slot, slow, fast], len(used))  # sorted in that order
        numeric = [values[used[kept]] for own in terms for values in own.values() if values is not None]
        rows = Rows(
            effect=np.array([effect for own in terms for effect in own], np.int32),
            first=np.searchsorted(slot[kept], np.arange(slots + 1)).astype(np.int32),
            slow=(slow[kept] * len(masks)).astype(np.int32),
            fast=((fast[kept] + len(slow_example)) * len(masks)).astype(np.int32),
            exposure=np.bincount(merged, exposure[used]).astype(float),
            covariate=np.column_stack([np.zeros((len(kept), 0)), *numeric]),
        )
        patterns = _pattern_matrix(block, masks, used[slow_example], used[fast_example], len(design.terms))
        yield Part(
            curve,
            number,
            members,
            rows,
            _runs(curve, members, rows, slot[kept], len(slow_example) + len(fast_example)),
            patterns,
        )


def _linked_blocks(design: Design) -> list[list[int]]:
    """The blocks, in sets that share no correlated effects. Each set is an integral of its own."""
    sets = [[number] for number in range(len(design.blocks))]
    spec, terms = design.spec, design.spec.random_terms()
    for group in (each for each in spec.correlated_groups() if terms[each[0]].level == spec.id):
        linked = [
            s
            for s in sets
            if any(k in group for b in s for k in _effects(design, *design.blocks[b].equations))
        ]
        sets = [s for s in sets if s not in linked] + [sorted(b for s in linked for b in s)]
    return sorted(sets)


def build_layout(design: Design, rank: int | None = None) -> Layout:
    subjects = len(design.subjects)
    design, twinned = with_twins(design)
    n, terms = len(design.subjects), kernel_terms(design.spec)
    at_risk = np.array([np.bincount(block.subject, minlength=n) > 0 for block in design.blocks])
    slot_of, owners, members, slots = np.zeros(at_risk.shape, np.int64), [], [], 0
    for linked in _linked_blocks(design):
        kinds, examples = distinct_rows(list(at_risk[linked]), n)
        for kind, example in enumerate(examples):
            if blocks := [number for number in linked if at_risk[number, example]]:
                own = np.flatnonzero(kinds == kind)
                slot_of[np.ix_(blocks, own)] = slots + np.arange(len(own))
                owners.append(np.pad(own, (0, -len(own) % LANES), constant_values=n))
                members.append((slice(slots, slots := slots + len(owners[-1])), blocks))
    parts = [part for b in range(len(design.blocks)) for part in _parts(design, b, slot_of[b], slots)]
    groups = []
    for span, blocks in members:
        effects = np.array(
            sorted(k for b in blocks for k in _effects(design, *design.blocks[b].equations)), int
        )
        own_parts = [number for number, part in enumerate(parts) if part.block in blocks]
        varying = sum(terms[k].level == design.spec.id for k in effects)
        groups.append(Group(span, effects, own_parts, min(varying, rank or varying)))
    events, totals = np.zeros((slots, len(terms))), {}
    for block, slot in zip(design.blocks, slot_of, strict=True):
        for equation in block.equations:
            at = np.flatnonzero(equation.events)
            chosen = sparse.csr_array(
                (equation.events[at], (block.subject[at], np.arange(len(at)))), (n, len(at))
            )
            totals[equation.name] = chosen @ sparse.csr_array(equation.matrix[equation.row[at]])
            for k in _effects(design, equation):
                z = _multiplied(design, k)
                events[:, k] = np.bincount(
                    slot[block.subject], equation.events * (1 if z is None else z), slots
                )
    owner = np.concatenate(owners)
    return Layout(
        np.concatenate([np.arange(subjects), twinned, [subjects]])[owner],
        groups,
        parts,
        events,
        [np.arange(len(design.terms))[design.equation(term.equations[0]).coefficients] for term in terms],
        sparse.hstack([totals[equation.name] for equation in design.equations], format="csr")[:subjects],
        range(events.shape[1]),
        np.select([owner < subjects, owner < n], [1.0, -1.0], 0.0),
    )
