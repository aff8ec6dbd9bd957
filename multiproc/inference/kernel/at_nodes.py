"""One curve's part of the log-likelihood at every node of a batch, and its gradients.

`odds` holds exp(u), a row of nodes for each effect, and `rows` says which row each equation uses. The
gradient functions take the nodes' posterior weights, and add to `d_u` in the same layout.
"""

from typing import NamedTuple

import numpy as np

from multiproc.inference.kernel.curves import curve, slope
from multiproc.inference.kernel.simd import LANES, add_to, compiled, exp, full, get, larger, put, smaller

LARGEST_POWER = 340.0  # the product of two such exponentials is still finite


class Rows(NamedTuple):
    """Every subject's distinct records, for the exact sums."""

    start: np.ndarray  # (curves, subjects + 1)
    slow: np.ndarray  # the places of its two linear predictors, for the curve's first equation
    fast: np.ndarray
    exposure: np.ndarray


@compiled
def series_value(
    terms: np.ndarray, at: int, degree: int, rows: np.ndarray, nodes: int, odds: np.ndarray, value: np.ndarray
) -> None:
    """Subtract the polynomial whose coefficients begin at `terms[at]`."""
    first, second = rows[0] * nodes, rows[-1] * nodes
    if len(rows) == 1:
        for j in range(nodes):
            x, inner = get(odds, first + j), get(terms, at + degree)
            for p in range(degree - 1, 0, -1):
                inner = inner * x + get(terms, at + p)
            put(value, j, get(value, j) - inner * x)
        return
    for j in range(nodes):
        x, outer = get(odds, first + j), full(0.0)
        for q in range(degree, -1, -1):
            row = at + q * (2 * degree + 3 - q) // 2
            inner = get(terms, row + degree - q)
            for p in range(degree - q - 1, -1, -1):
                inner = inner * x + get(terms, row + p)
            outer = outer * get(odds, second + j) + inner
        put(value, j, get(value, j) - outer)


@compiled
def series_gradient(
    terms: np.ndarray,
    d_terms: np.ndarray,
    at: int,
    degree: int,
    rows: np.ndarray,
    nodes: int,
    odds: np.ndarray,
    weight: np.ndarray,
    d_u: np.ndarray,
) -> None:
    """Also add each coefficient's gradient to `d_terms`."""
    first, second = rows[0] * nodes, rows[-1] * nodes
    if len(rows) == 1:
        for j in range(nodes):
            x, power, d_first = get(odds, first + j), 0.0 - get(weight, j), full(0.0)
            for p in range(1, degree + 1):
                power *= x
                add_to(d_terms, at + p, power)
                d_first += power * get(terms, at + p) * p
            add_to(d_u, first + j, d_first)
        return
    for j in range(nodes):
        x, leading = get(odds, first + j), 0.0 - get(weight, j)
        d_first, d_second = full(0.0), full(0.0)
        for q in range(degree + 1):
            row, power = at + q * (2 * degree + 3 - q) // 2, leading
            add_to(d_terms, row, power)
            inner = power * get(terms, row)
            for p in range(1, degree + 1 - q):
                power *= x
                add_to(d_terms, row + p, power)
                term = power * get(terms, row + p)
                inner += term
                d_first += term * p
            d_second += inner * q
            leading *= get(odds, second + j)
        add_to(d_u, first + j, d_first)
        add_to(d_u, second + j, d_second)


@compiled
def exact(
    records: Rows,
    part: int,
    kind: int,
    subject: int,
    eta: np.ndarray,
    rows: np.ndarray,
    nodes: int,
    odds: np.ndarray,
    value: np.ndarray,
    d_u: np.ndarray,
    d_eta: np.ndarray,
    scratch: np.ndarray,
    gradient: bool,
) -> None:
    """Sum over the records themselves: subtract from `value`, or, with weights in `value`, differentiate."""
    start, slow, fast, exposure = records
    equations, longest = len(rows), 0
    for lane in range(LANES):
        longest = max(longest, start[part, subject + lane + 1] - start[part, subject + lane])
    for step in range(longest):
        # Scratch holds each equation's odds, then their gradients, then the exposure.
        for lane in range(LANES):
            r = start[part, subject + lane] + step
            present = r < start[part, subject + lane + 1]
            scratch[2 * equations * LANES + lane] = exposure[r] if present else 0.0
            for k in range(equations):
                scratch[k * LANES + lane] = eta[slow[r] + k] + eta[fast[r] + k] if present else 0.0
        for k in range(equations):
            put(scratch, k, exp(smaller(larger(get(scratch, k), -LARGEST_POWER), LARGEST_POWER)))
            put(scratch, equations + k, full(0.0))
        periods = 0.0 - get(scratch, 2 * equations)
        for j in range(nodes):
            x = full(0.0)
            for k in range(equations):
                x += get(scratch, k) * get(odds, rows[k] * nodes + j)
            if not gradient:
                add_to(value, j, periods * curve(kind, x))
                continue
            d_x = periods * slope(kind, x) * get(value, j)
            for k in range(equations):
                share = d_x * (get(scratch, k) * get(odds, rows[k] * nodes + j))
                add_to(d_u, rows[k] * nodes + j, share)
                add_to(scratch, equations + k, share)
        for lane in range(LANES if gradient else 0):
            r = start[part, subject + lane] + step
            for k in range(equations if r < start[part, subject + lane + 1] else 0):
                d_eta[slow[r] + k] += scratch[(equations + k) * LANES + lane]
                d_eta[fast[r] + k] += scratch[(equations + k) * LANES + lane]
