"""The three curves that make up every likelihood here, exactly and through sums of powers.

With X the sum of exp(eta + u) over the competing equations, a record of n periods with y events in all
contributes the sum of y_k (eta_k + u_k), less n * LOGIT(X) under the logit link, or less
(n - y) * SURVIVED(X) + y * FAILED(X) under the cloglog link.
"""

from itertools import product
from typing import Any

from multiproc.inference.quadrature.kernel.elementary import exp, log
from multiproc.inference.quadrature.kernel.tracing import Real, where_below

LOGIT, SURVIVED, FAILED = "logit", "survived", "failed"
_MOST_SERIES_EQUATIONS = 3  # more competing risks have so many monomials that the exact sum is as quick
_SMALL = 0.02


def curve(kind: str, x: Any) -> Any:
    if kind == LOGIT:
        return log(x + 1.0)
    if kind == SURVIVED:
        return x
    return where_below(x, _SMALL, x * (0.5 + x * (x * x / 2880 - 1 / 24)), log(x / (1.0 - exp(-x))))


def slope_and_bend(kind: str, x: Any) -> tuple[Any, Any]:
    """The first derivative, and the second over the square of the first."""
    if kind == LOGIT:
        return 1.0 / (x + 1.0), -1.0
    if kind == SURVIVED:
        return 1.0, 0.0
    held = where_below(x, 700.0, x, 700.0)
    surviving = exp(-held)
    b = held * surviving / (1.0 - surviving)
    slope = where_below(x, _SMALL, 0.5 + x * (x * x / 720 - 1 / 12), (1.0 - b) / x)
    near = (x * x * (1 / 240 - x * x / 6048) - 1 / 12) / (slope * slope)
    return slope, where_below(x, _SMALL, near, (b * (b + held) - 1.0) / ((1.0 - b) * (1.0 - b)))


def monomials(kind: str, equations: int) -> list[tuple[int, ...]]:
    """The powers of each equation's odds that the series needs; none where there is no series.

    FAILED has none since it has only the rows with events, which are few.
    """
    if kind == FAILED or equations > _MOST_SERIES_EQUATIONS:
        return []
    degree = 4 if kind == LOGIT else 1
    return sorted(
        (each for each in product(range(degree + 1), repeat=equations) if 0 < sum(each) <= degree), key=sum
    )


def damping(m2: Any, m3: Any) -> Any:
    """The q of the series M1 - q M2, where Mk is the sum of n X^k over a subject's records.

    That is Padé's [2/1] approximant to the sum of n log(1 + X). It is right to third order and, unlike
    Taylor's polynomial, lies between the true sum and M1 at every X.
    """
    return m2 / (2.0 * m2 + (4 / 3) * m3 + 1e-300)


def excess(q: Any, m1: Any, m2: Any, m3: Any, m4: Any) -> Any:
    """A bound on how far that series lies above the true sum. docs/likelihood.md derives it."""
    if not isinstance(q, Real):  # SURVIVED is its own series
        return 0.0
    near, far = q * (q * m4 - (2 / 3) * (1.0 - 2.0 * q) * m3), (1 + 1e-12 - 2.0 * q) * m1 - q * m2
    return where_below(far, near, far, near)
