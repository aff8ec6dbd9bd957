"""The three curves that make up every likelihood here, exactly and as polynomials.

With X the sum of exp(eta + u) over the competing equations, a record of n periods with y events in all
contributes the sum of y_k (eta_k + u_k), less n * LOGIT(X) under the logit link, or less
(n - y) * SURVIVED(X) + y * FAILED(X) under the cloglog link.
"""

import math
from typing import Any

import numpy as np

from multiproc.inference.kernel.simd import CHUNK, exp, full, inlined, log, where_below

LOGIT, SURVIVED, FAILED = 0, 1, 2
EXACT, ROUGH, CLOSE = 0, 3, 7  # no polynomial, and the degrees of the two that are used
RANGE = 1.5  # the polynomials are used only while X stays below this
MOST_SERIES_EQUATIONS = 2  # more competing risks have so many monomials that the exact sum is as quick
_SMALL = 0.02


@inlined
def curve(kind: int, x: Any) -> Any:
    if kind == LOGIT:
        return log(x + 1.0)
    if kind == SURVIVED:
        return x
    series = x * (0.5 + x * (x * x * (1 / 2880) - 1 / 24))
    return where_below(x, _SMALL, series, log(x / (1.0 - exp(0.0 - x))))


@inlined
def slope(kind: int, x: Any) -> Any:
    if kind == LOGIT:
        return 1.0 / (x + 1.0)
    if kind == SURVIVED:
        return full(1.0)
    return where_below(x, _SMALL, 0.5 + x * (x * x * (1 / 720) - 1 / 12), 1.0 / x - 1.0 / (exp(x) - 1.0))


def curve_and_derivatives(kind: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The curve, X times its slope, and X² times its second derivative, in NumPy."""
    if kind == LOGIT:
        share = x / (1 + x)
        return np.log1p(x), share, -(share**2)
    if kind == SURVIVED:
        return x, x, np.zeros_like(x)
    failing = -np.expm1(-x)
    ratio = x / failing
    return np.log(ratio), 1 - ratio * np.exp(-x), (ratio * np.exp(-x / 2)) ** 2 - 1


def polynomial(kind: int, degree: int) -> np.ndarray:
    """Coefficients of X, X² and so on.

    The highest one that is not zero is positive, so a node far outside RANGE loses its weight instead
    of gaining an absurd one.
    """
    if kind == SURVIVED:
        return np.eye(degree)[0]
    # Taylor's first terms, so that small odds are all but exact, and least squares for the rest.
    taylor = np.array([1, -1 / 2] if kind == LOGIT else [1 / 2, -1 / 24])[: 1 if degree == ROUGH else 2]
    x = RANGE * np.linspace(0.1, 1, 400) ** (3 if degree == ROUGH else 1.5)
    powers = x[:, None] ** np.arange(1, degree + 1)
    rest = curve_and_derivatives(kind, x)[0] - powers[:, : len(taylor)] @ taylor
    return np.append(taylor, np.linalg.lstsq(powers[:, len(taylor) :] / x[:, None] ** 2, rest / x**2)[0])


def monomials(kind: int, equations: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The polynomial in X = x₁ (+ x₂), multiplied out: each monomial's powers and its coefficient.

    The power of x₂ changes slowest. The constant comes first, with coefficient 0, and the list is padded
    to whole chunks.
    """
    if equations > MOST_SERIES_EQUATIONS or degree == EXACT:
        return np.zeros((equations, 0)), np.zeros(0)
    pairs = [(p, q) for q in range(degree + 1 if equations == 2 else 1) for p in range(degree + 1 - q)]
    pairs += [(0, 0)] * (-len(pairs) % CHUNK)
    by_degree = [0.0, *polynomial(kind, degree)]
    weights = [by_degree[p + q] * math.comb(p + q, p) for p, q in pairs]
    return np.ascontiguousarray(np.array(pairs, float).T[:equations]), np.array(weights)
