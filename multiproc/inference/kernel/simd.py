"""Short vectors of doubles for numba.

The kernel's loops are short and nested, which defeats LLVM's automatic vectoriser. These types make the
vectors explicit; LLVM maps them onto whatever registers the processor has.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16  # subjects that are integrated side by side
CHUNK = 4  # powers of the odds that are summed side by side

allocating = njit(cache=True, nogil=True, error_model="numpy")
# Without numba's runtime a function cannot allocate, and so counts no references on each call.
compiled = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
inlined = njit(error_model="numpy", forceinline=True, _nrt=False)


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Vector{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def aligned_zeros(sizes: Sequence[int]) -> list[np.ndarray]:
    """Flat arrays that each start on a cache line. They share one block, large enough for huge pages."""
    starts = np.cumsum([0, *(-(-size // 8) * 8 + 8 for size in sizes)])
    block = np.zeros(starts[-1] + 8)
    block = block[-block.ctypes.data % 64 // 8 :]
    return [block[start : start + size] for start, size in zip(starts, sizes, strict=False)]


def by_batch(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """Split the first axis into batches of LANES, and move the lanes to `axis`."""
    batched = values.reshape(len(values) // LANES, LANES, *values.shape[1:])
    return np.ascontiguousarray(np.moveaxis(batched, 1, axis))


def _spread(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    """A vector as it is, or a number copied into every lane."""
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(ir.VectorType(ir.DoubleType(), width), ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, types.float64), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), width), None))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, width: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    start = builder.gep(data, [builder.mul(index, index.type(width))], inbounds=True)
    return builder.bitcast(start, ir.VectorType(ir.DoubleType(), width).as_pointer())


def _loader(width: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, array, args[0], args[1], width), align=8)

        return Vector(width)(array, types.intp), build

    return load


def _filler(width: int) -> Any:
    @intrinsic
    def fill(_: Any, number: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _spread(context, builder, args[0], types.float64, width)

        return Vector(width)(types.float64), build

    return fill


# get(array, i) is the i-th vector of a contiguous array of doubles. Indices are not checked.
get, get_chunk = _loader(LANES), _loader(CHUNK)
full, full_chunk = _filler(LANES), _filler(CHUNK)


def _storer(accumulate: bool) -> Any:
    @intrinsic
    def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address, value = _address(context, builder, array, args[0], args[1], vector.width), args[2]
            if accumulate:
                value = builder.fadd(builder.load(address, align=8), value, flags=["contract"])
            builder.store(value, address, align=8)
            return context.get_dummy_value()

        return types.none(array, types.intp, vector), build

    return store


put, add_to = _storer(accumulate=False), _storer(accumulate=True)


def _lanewise(emit: Callable[..., Any]) -> Any:
    """An operation on two arguments, of which either may be a plain number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Vector) else right

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pair = zip(args, signature.args, strict=True)
            return emit(builder, *(_spread(context, builder, arg, kind, result.width) for arg, kind in pair))

        return result(left, right), build

    return apply


def _define_operator(instruction: str, *operators: Any) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    def choose(left: Any, right: Any) -> Any:
        return implementation if isinstance(left, Vector) or isinstance(right, Vector) else None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(choose)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)

# Both pass on a NaN in their first argument.
larger = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))
smaller = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))


@intrinsic
def where_below(_: Any, value: Any, limit: Any, below: Any, otherwise: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (
            _spread(context, builder, *pair, value.width) for pair in zip(args, signature.args, strict=True)
        )
        return builder.select(builder.fcmp_ordered("<", a, b), c, d)

    return value(value, limit, below, otherwise), build


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum over the lanes, always in the same order."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, width = args[0], vector.width
        while width > 1:
            width //= 2
            halves = [ir.VectorType(ir.IntType(32), width)(list(range(i, i + width))) for i in (0, width)]
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in halves))
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(vector), build


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{vector.width}f64"), args
        )

    return vector(vector), build


def _on_bits(*steps: tuple[str, int]) -> Any:
    """Integer instructions, each with a constant, applied to the bits of every lane."""

    @intrinsic
    def apply(_: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            integers = ir.VectorType(ir.IntType(64), vector.width)
            bits = builder.bitcast(args[0], integers)
            for instruction, constant in steps:
                bits = getattr(builder, instruction)(bits, integers([constant] * vector.width))
            return builder.bitcast(bits, args[0].type)

        return vector(vector), build

    return apply


def _bits(number: float) -> int:
    return int(np.float64(number).view(np.int64))


_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which then stands in the lowest bits
_HALF_ROOT, _ONE = _bits(math.sqrt(0.5)), _bits(1.0)
_power_of_two = _on_bits(("add", 1023), ("shl", 52))
_exponent = _on_bits(("add", _ONE - _HALF_ROOT), ("lshr", 52), ("or_", _bits(2.0**52)))
_mantissa = _on_bits(("add", _ONE - _HALF_ROOT), ("and_", 2**52 - 1), ("add", _HALF_ROOT))
_LN2 = math.log(2)
_EXP = tuple(
    np.polynomial.Chebyshev.interpolate(lambda r: np.expm1(r) / r, 9, [-_LN2 / 2, _LN2 / 2])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


@inlined
def exp(x: Any) -> Any:
    """e to the x, to about 1e-13, with x held between -700 and 700."""
    x = smaller(larger(x, -700.0), 700.0)
    rounded = x * (1 / _LN2) + _ROUNDER
    r = x - (rounded - _ROUNDER) * _LN2
    square = r * r
    even = (((_EXP[8] * square + _EXP[6]) * square + _EXP[4]) * square + _EXP[2]) * square + _EXP[0]
    odd = (((_EXP[9] * square + _EXP[7]) * square + _EXP[5]) * square + _EXP[3]) * square + _EXP[1]
    return ((odd * r + even) * r + 1.0) * _power_of_two(rounded)


@inlined
def log(x: Any) -> Any:
    """The logarithm of a positive, normal number, to about 1e-14. NaN and infinity give NaN."""
    mantissa = _mantissa(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    q = s * s
    series = (
        (((((q * (2 / 15) + 2 / 13) * q + 2 / 11) * q + 2 / 9) * q + 2 / 7) * q + 2 / 5) * q + 2 / 3
    ) * q + 2.0
    return (_exponent(x) - (2.0**52 + 1023)) * _LN2 + (s * series + (x - x))
