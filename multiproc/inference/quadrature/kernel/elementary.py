"""Elementary functions of vectors, which LLVM would otherwise hand to the C library a lane at a time."""

import math
from functools import cache

import numpy as np

from multiproc.inference.quadrature.kernel.tracing import Real, emit, intrinsic, llvm_type, where_below

_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which then stands in the lowest bits
_LN2 = math.log(2)
_HALF_ROOT, _ONE = np.array([math.sqrt(0.5), 1.0]).view(np.int64).tolist()
_TWO_TO_52 = int(np.float64(2.0**52).view(np.int64))


def _on_bits(x: Real, *steps: tuple[str, int]) -> Real:
    """Integer instructions, each with a constant, applied to the bits of every lane."""
    integers = llvm_type(x.width, "i64")
    bits = emit(f"bitcast {llvm_type(x.width)} {x.name} to {integers}")
    for instruction, constant in steps:
        bits = emit(f"{instruction} {integers} {bits}, splat (i64 {constant})")
    return Real(emit(f"bitcast {integers} {bits} to {llvm_type(x.width)}"), x.width)


def _polynomial(x: Real, coefficients: list[float]) -> Real:
    """The even and the odd powers by Horner's rule, side by side."""
    square, halves = x * x, []
    for half in (coefficients[::2], coefficients[1::2]):
        value = half[-1] * square + half[-2]
        for coefficient in half[-3::-1]:
            value = value * square + coefficient
        halves.append(value)
    return halves[1] * x + halves[0]


@cache
def _expm1_series() -> list[float]:
    fitted = np.polynomial.Chebyshev.interpolate(lambda r: np.expm1(r) / r, 9, [-_LN2 / 2, _LN2 / 2])
    return fitted.convert(kind=np.polynomial.Polynomial).coef.tolist()


def exp(x: Real, limit: float = 700.0) -> Real:
    """e to the x, to about 1e-13. Below -700 it stays at its value there; above `limit` it is NaN."""
    held = where_below(x, -700.0, -700.0, x)
    rounded = held * (1 / _LN2) + _ROUNDER
    rest = held - (rounded - _ROUNDER) * _LN2
    power_of_two = _on_bits(rounded, ("add", 1023), ("shl", 52))
    return where_below(x, limit, (_polynomial(rest, _expm1_series()) * rest + 1.0) * power_of_two, math.nan)


def log(x: Real) -> Real:
    """The logarithm of a positive, normal number, to about 1e-14. NaN and infinity give NaN."""
    exponent = _on_bits(x, ("add", _ONE - _HALF_ROOT), ("lshr", 52), ("or", _TWO_TO_52)) - (2.0**52 + 1023)
    mantissa = _on_bits(x, ("add", _ONE - _HALF_ROOT), ("and", 2**52 - 1), ("add", _HALF_ROOT))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    result = exponent * _LN2 + (s * _polynomial(s * s, [2 / k for k in range(1, 16, 2)]) + (x - x))
    return Real(result.name, x.width, ((x, lambda d: d / x),))


def inverse_root(x: Real) -> Real:
    kind = llvm_type(x.width)
    root = Real(intrinsic(f"llvm.sqrt.v{x.width}f64", kind, (kind, x.name)), x.width)
    result: Real = Real((1.0 / root).name, x.width, ((x, lambda d: -0.5 * d * result * result * result),))
    return result


def largest(x: Real) -> Real:
    """The largest lane."""
    kind, lanes = llvm_type(x.width), range(x.width)
    for distance in (2**k for k in range(x.width.bit_length() - 1)):
        swap = f"<{x.width} x i32> <{', '.join(f'i32 {lane ^ distance}' for lane in lanes)}>"
        other = Real(emit(f"shufflevector {kind} {x.name}, {kind} poison, {swap}"), x.width)
        x = where_below(other, x, x, other)
    return Real(emit(f"extractelement {kind} {x.name}, i32 0"), 1)
