"""Moving counts as little as possible so that they meet linear constraints, with none below zero.

The distance is the sum of (new - old)² / weight. With the counts as weights, one two-sex constraint gives
the harmonic mean of the two totals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from multiproc.errors import DataError
from multiproc.words import listing

_MOST_STEPS = 200
_PRECISION = 1e-15  # of a constraint, relative to the size of its terms
_GOOD_ENOUGH = 1e-13


@dataclass(frozen=True)
class Constraints:
    """Totals for groups of counts that do not overlap, and a few general rows.

    `group` gives each count's group, or len(totals) for none. `name` describes a constraint by its number,
    the groups first.
    """

    group: np.ndarray
    totals: np.ndarray
    rows: np.ndarray
    targets: np.ndarray
    name: Callable[[int], str]

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, values, len(self.totals) + 1)[:-1]

    def gaps(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([self.totals - self.sums(values), self.targets - self.rows @ values])

    def spread(self, multipliers: np.ndarray) -> np.ndarray:
        groups = len(self.totals)
        return np.append(multipliers[:groups], 0)[self.group] + multipliers[groups:] @ self.rows

    def solve(self, weights: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The multipliers that close these gaps. The groups are eliminated first; redundant rows do no
        harm."""
        groups, weighted, diagonal = len(self.totals), self.rows * weights, self.sums(weights)
        inverse = np.divide(1, diagonal, out=np.zeros(groups), where=diagonal > 0)
        cross = np.array([self.sums(row) for row in weighted]).reshape(len(weighted), groups)
        square = weighted @ self.rows.T
        scale = np.sqrt(np.diag(square)) + 1e-150
        values, vectors = np.linalg.eigh((square - (cross * inverse) @ cross.T) / np.outer(scale, scale))
        kept = vectors[:, values > 1e-13] / scale[:, None]
        last = kept @ ((gaps[groups:] - cross @ (inverse * gaps[:groups])) @ kept / values[values > 1e-13])
        return np.concatenate([inverse * (gaps[:groups] - last @ cross), last])


def _newton(
    counts: np.ndarray, weights: np.ndarray, floor: np.ndarray, rules: Constraints
) -> np.ndarray | None:
    """Newton's method on the dual, in which the floor is only a clip."""
    size = (
        np.concatenate(
            [
                rules.sums(np.abs(counts)) + np.abs(rules.totals),
                np.abs(rules.rows) @ np.abs(counts) + np.abs(rules.targets),
            ]
        )
        + 1
    )
    unclipped, last = counts.astype(float), np.inf
    for _ in range(_MOST_STEPS):
        values = np.maximum(unclipped, floor)
        gaps = rules.gaps(values)
        worst = (np.abs(gaps) / size).max(initial=0)
        if worst < _PRECISION or last / 2 < worst < _GOOD_ENOUGH:
            return values
        last, step = worst, rules.solve(weights * np.where(unclipped >= floor, 1, 1e-7), gaps)
        move, low, high = weights * rules.spread(step), 0.0, 1.0
        if not np.abs(move).max() < 1e30:
            break
        if (
            step @ rules.gaps(np.maximum(unclipped + move, floor)) < -1e-6 * (step @ gaps)
            and worst > _GOOD_ENOUGH
        ):
            for _ in range(60):  # a count crossed its floor and the step overshot: find the dual's top
                middle = (low + high) / 2
                low, high = (
                    (middle, high)
                    if step @ rules.gaps(np.maximum(unclipped + middle * move, floor)) > 0
                    else (low, middle)
                )
        unclipped = unclipped + high * move
    return None


def _conflicting(
    counts: np.ndarray, weights: np.ndarray, floor: np.ndarray, rules: Constraints
) -> Sequence[int]:
    """The constraints that a certificate of infeasibility uses."""
    members = sparse.csr_array(
        (np.ones(len(counts)), (rules.group, np.arange(len(counts)))),
        shape=(len(rules.totals) + 1, len(counts)),
    )
    matrix = sparse.vstack([members[:-1], sparse.csr_array(rules.rows)])
    slack, bounds = (
        sparse.identity(matrix.shape[0]),
        np.column_stack([np.where(weights > 0, floor, counts), np.where(weights > 0, np.inf, counts)]),
    )
    found = linprog(
        np.append(np.zeros(len(counts)), np.ones(2 * matrix.shape[0])),
        A_eq=sparse.hstack([matrix, slack, -slack]),
        b_eq=np.append(rules.totals, rules.targets),
        bounds=np.vstack([bounds, np.tile([0, np.inf], (2 * matrix.shape[0], 1))]),
    )
    if not found.success or found.fun < 1e-9:
        return []
    used = np.flatnonzero(np.abs(found.eqlin.marginals) > 1e-9)
    missed = found.x[len(counts) :].reshape(2, -1).sum(axis=0) > 1e-9
    # A constraint that is met and shares no count with one that is missed is no part of the conflict.
    touched = abs(matrix.tocsr())[:, weights > 0]
    linked = missed.copy()
    for _ in range(3):
        linked |= (touched @ (touched.T @ linked.astype(float)) > 0) & np.isin(np.arange(len(linked)), used)
    return sorted(np.flatnonzero(linked), key=lambda i: (i < len(rules.totals), not missed[i]))


def adjust(counts: np.ndarray, weights: np.ndarray, signed: np.ndarray, rules: Constraints) -> np.ndarray:
    """The nearest counts that meet the constraints. Those with weight 0 stay; only `signed` ones may be
    negative."""
    floor = np.where(signed, -np.inf, 0.0)
    found = _newton(counts, weights, floor, rules)
    if found is not None:
        return found
    names = [rules.name(i) for i in _conflicting(counts, weights, floor, rules)]
    if not names:
        raise DataError("the constraints can be met only at the very edge of what is possible. Relax one.")
    raise DataError(
        "these constraints cannot all be met without a negative count, or from flows that are 0: "
        f"{listing(names, 8)}. Relax one, or correct the inputs."
    )
