"""Each subject's sums of powers of the odds, which are all that a polynomial needs of her records.

A record's odds are the product of a slow factor (most covariates) and a fast one (duration), each looked
up in a table. A run is a subject's records that share the slow factor. The fast factors' sum over a run
is a path in a tree that all subjects share, so the work goes by runs, not by records.
"""

from typing import NamedTuple

import numpy as np

from multiproc.inference.kernel.simd import (
    CHUNK,
    add_to,
    allocating,
    compiled,
    exp,
    full_chunk,
    get_chunk,
    put,
    total,
)

LARGEST_ETA = 45.0  # beyond this, the seventh power of a product of two factors could overflow


class Runs(NamedTuple):
    """The runs of one curve. Patterns are the distinct slow rows followed by the distinct fast rows."""

    eta_start: int  # where its patterns' linear predictors begin
    patterns: int
    step_parent: np.ndarray  # the tree: step 0 is the empty root
    step_pattern: np.ndarray
    step_exposure: np.ndarray
    run_start: np.ndarray  # by subject
    run_pattern: np.ndarray
    run_step: np.ndarray


class Series(NamedTuple):
    """One curve's polynomial, and one thread's tables for it."""

    powers: np.ndarray  # (equations, monomials)
    weights: np.ndarray  # each monomial's coefficient
    sums_start: int  # in chunks, within a subject's row of sums
    factors: np.ndarray  # by chunk and pattern
    paths: np.ndarray  # by chunk and step


@allocating
def grow_tree(
    new_run: np.ndarray, letter: np.ndarray, letters: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Store every run's sequence of letters as a path.

    Returns each step's parent, a record that shows each step, and each run's last step.
    """
    children = {np.int64(-1): 0}
    parent, record = np.zeros(len(letter) + 1, np.uint32), np.zeros(len(letter) + 1, np.int64)
    ends = np.zeros(len(letter), np.uint32)
    steps, run, at = 1, -1, 0
    for i in range(len(letter)):
        if new_run[i]:
            run, at = run + 1, 0
        key = at * letters + letter[i]
        if key not in children:
            children[key], parent[steps], record[steps] = steps, at, i
            steps += 1
        at = children[key]
        ends[run] = at
    return parent[:steps].copy(), record[:steps].copy(), ends[: run + 1].copy()


@compiled
def forward(runs: Runs, series: Series, eta: np.ndarray, sums: np.ndarray) -> bool:
    """Fill in the sums. Returns False if the odds are too extreme for that."""
    powers, _, sums_start, factors, paths = series
    eta_start, patterns, parent, pattern, exposure, run_start, run_pattern, run_step = runs
    equations, chunks = powers.shape[0], powers.shape[1] // CHUNK
    stride, eta = sums.shape[1] // CHUNK, eta[eta_start : eta_start + patterns * equations]
    extreme = False
    for value in eta:
        extreme |= not abs(value) < LARGEST_ETA
    if extreme or chunks == 0:
        return False
    steps = len(parent)
    for c in range(chunks):
        table, tree = c * patterns, c * steps
        for p in range(patterns):
            power = get_chunk(powers, c) * eta[p * equations]
            if equations == 2:
                power += get_chunk(powers, chunks + c) * eta[p * equations + 1]
            put(factors, table + p, exp(power))
        put(paths, tree, full_chunk(0.0))
        for s in range(1, steps):
            put(
                paths,
                tree + s,
                get_chunk(paths, tree + parent[s]) + get_chunk(factors, table + pattern[s]) * exposure[s],
            )
        for subject in range(len(run_start) - 1):
            subtotal = full_chunk(0.0)
            for r in range(run_start[subject], run_start[subject + 1]):
                subtotal += get_chunk(factors, table + run_pattern[r]) * get_chunk(paths, tree + run_step[r])
            put(sums, subject * stride + sums_start + c, subtotal)
    return True


@compiled
def backward(runs: Runs, series: Series, d_sums: np.ndarray, scratch: np.ndarray, d_eta: np.ndarray) -> None:
    """Carry the gradient from the sums back to the linear predictors."""
    powers, weights, sums_start, factors, paths = series
    eta_start, patterns, parent, pattern, exposure, run_start, run_pattern, run_step = runs
    equations, chunks = powers.shape[0], powers.shape[1] // CHUNK
    stride, steps = d_sums.shape[1] // CHUNK, len(parent)
    for c in range(chunks):
        table, tree = c * patterns, c * steps
        for i in range(patterns + steps):  # the factors' gradients, then the steps'
            put(scratch, i, full_chunk(0.0))
        for subject in range(len(run_start) - 1):
            if run_start[subject] < run_start[subject + 1]:
                d_sum = get_chunk(d_sums, subject * stride + sums_start + c) * get_chunk(weights, c)
                for r in range(run_start[subject], run_start[subject + 1]):
                    add_to(scratch, run_pattern[r], d_sum * get_chunk(paths, tree + run_step[r]))
                    add_to(
                        scratch, patterns + run_step[r], d_sum * get_chunk(factors, table + run_pattern[r])
                    )
        for s in range(steps - 1, 0, -1):
            d_step = get_chunk(scratch, patterns + s)
            add_to(scratch, patterns + parent[s], d_step)
            add_to(scratch, pattern[s], d_step * exposure[s])
        for p in range(patterns):
            d_power = get_chunk(scratch, p) * get_chunk(factors, table + p)
            for k in range(equations):
                d_eta[eta_start + p * equations + k] += total(d_power * get_chunk(powers, k * chunks + c))
