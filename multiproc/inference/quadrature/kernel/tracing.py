"""Symbols that write LLVM instructions when they are computed with.

numba compiled this kernel in 18 s, and could not keep a subject's small matrices in registers. These few
types do both in a fraction of that, and differentiate straight-line code as well.
"""

import struct
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

LANES = 8  # numbers that are computed side by side; LLVM maps them onto the registers that there are
_local = threading.local()


class Trace:
    """The instructions of one routine."""

    def __init__(self) -> None:
        self.cells: list[str] = []
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}

    def __enter__(self) -> "Trace":
        _local.trace = self
        return self

    def __exit__(self, *_: object) -> None:
        del _local.trace

    def module(self, name: str) -> str:
        head = f"define void @{name}(ptr %arguments, i64 %item) nounwind {{"
        return "\n".join([*self.declarations, head, *self.cells, *self.lines, "ret void", "}"])


def state(instruction: str) -> None:
    _local.trace.lines.append(instruction)


def emit(instruction: str) -> str:
    """Add an instruction that has a result, and return the result's name."""
    name = f"%v{len(_local.trace.lines)}"
    state(f"{name} = {instruction}")
    return name


def llvm_type(width: int, element: str = "double") -> str:
    return element if width == 1 else f"<{width} x {element}>"


def _is(value: Any, number: float) -> bool:
    return not isinstance(value, Real) and value == number


def operand(value: Any, width: int) -> str:
    """A symbol or a number as an operand of this width. A scalar is copied into every lane."""
    if not isinstance(value, Real):
        bits = "0x" + struct.pack(">d", value).hex()
        return bits if width == 1 else f"splat (double {bits})"
    if value.width == width:
        return value.name
    kind = llvm_type(width)
    first = emit(f"insertelement {kind} poison, double {value.name}, i32 0")
    return emit(f"shufflevector {kind} {first}, {kind} poison, <{width} x i32> zeroinitializer")


def _width(*values: Any) -> int:
    return max(getattr(value, "width", 1) for value in values)


def _arithmetic(instruction: str, a: Any, b: Any, by_a: Any, by_b: Any) -> Any:
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return NotImplemented
    width = _width(a, b)
    name = emit(f"{instruction} contract {llvm_type(width)} {operand(a, width)}, {operand(b, width)}")
    return Real(name, width, ((a, by_a), (b, by_b)))


class Real:
    """A double, or `width` of them. `origin` pairs each operand with its step of the chain rule."""

    __slots__ = ("name", "origin", "width")

    def __init__(
        self, name: str, width: int, origin: Sequence[tuple[Any, Callable[[Any], Any]]] = ()
    ) -> None:
        self.name, self.width, self.origin = name, width, origin

    def __add__(self, other: Any) -> Any:
        return self if _zero(other) else _arithmetic("fadd", self, other, lambda d: d, lambda d: d)

    def __sub__(self, other: Any) -> Any:
        return self if _zero(other) else _arithmetic("fsub", self, other, lambda d: d, lambda d: -d)

    def __rsub__(self, other: Any) -> Any:
        return -self if _zero(other) else _arithmetic("fsub", other, self, None, lambda d: -d)

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, np.ndarray) and (_is(other, 0) or _is(other, 1)):
            return self if other else 0.0
        return _arithmetic("fmul", self, other, lambda d: d * other, lambda d: d * self)

    def __truediv__(self, other: Any) -> Any:
        if not isinstance(other, Real):
            return self * (1 / other)
        result: Any = _arithmetic("fdiv", self, other, lambda d: d / other, lambda d: -d * result / other)
        return result

    def __rtruediv__(self, other: float) -> Any:
        result: Any = _arithmetic("fdiv", other, self, None, lambda d: -d * result * result / other)
        return result

    def __neg__(self) -> "Real":
        return Real(emit(f"fneg {llvm_type(self.width)} {self.name}"), self.width, ((self, lambda d: -d),))

    __radd__, __rmul__ = __add__, __mul__

    def spread(self, width: int = LANES) -> "Real":
        return Real(operand(self, width), width)


def _zero(value: Any) -> bool:
    return not isinstance(value, np.ndarray) and _is(value, 0)


def where_below(value: Real, limit: Any, below: Any, otherwise: Any) -> Real:
    """`below` in the lanes where `value` < `limit`; `otherwise` in the rest, and where either is NaN."""
    width, kind = value.width, llvm_type(value.width)
    test = emit(f"fcmp olt {kind} {value.name}, {operand(limit, width)}")
    choices = f"{kind} {operand(below, width)}, {kind} {operand(otherwise, width)}"
    return Real(emit(f"select {llvm_type(width, 'i1')} {test}, {choices}"), width)


def intrinsic(name: str, result: str, *arguments: tuple[str, str], flags: str = "") -> str:
    """Call one of LLVM's own functions. Each argument is a type and an operand."""
    _local.trace.declarations[f"declare {result} @{name}({', '.join(kind for kind, _ in arguments)})"] = None
    return emit(f"call {flags} {result} @{name}({', '.join(map(' '.join, arguments))})")


def total(value: Any) -> Any:
    """The sum over the lanes."""
    if not isinstance(value, Real):
        return value * LANES
    start, vector = ("double", "-0.0"), (llvm_type(value.width), value.name)
    return Real(
        intrinsic(f"llvm.vector.reduce.fadd.v{value.width}f64", "double", start, vector, flags="reassoc"), 1
    )


def pull_back(seeds: Iterable[tuple[Any, Any]], inputs: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Reverse-mode differentiation. From pairs of a result and its gradient, the inputs' gradients."""
    gradients: dict[Real, Any] = {}
    for result, gradient in seeds:
        if isinstance(result, Real):
            gradients[result] = gradients.get(result, 0.0) + gradient
    reached, waiting = set(gradients), list(gradients)
    while waiting:
        for earlier, _ in waiting.pop().origin:
            if isinstance(earlier, Real) and earlier not in reached:
                reached.add(earlier)
                waiting.append(earlier)
    for value in sorted(reached, key=lambda each: -int(each.name[2:])):
        for earlier, step in value.origin:
            if isinstance(earlier, Real):
                gradients[earlier] = gradients.get(earlier, 0.0) + step(gradients[value])
    return [symbols(each.shape, (gradients.get(x, 0.0) for x in each.flat)) for each in inputs]


def symbols(shape: int | tuple[int, ...], values: Iterable[Any]) -> np.ndarray:
    """An array of symbols, on which NumPy's arithmetic and matrix products work."""
    return np.fromiter(values, object).reshape(shape)


class Index:
    """A 64-bit integer."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __str__(self) -> str:
        return self.name

    def __add__(self, other: "Index | int") -> "Index":
        return Index(emit(f"add nsw i64 {self}, {other}"))

    def __sub__(self, other: "Index | int") -> "Index":
        return Index(emit(f"sub nsw i64 {self}, {other}"))

    def __mul__(self, other: "Index | int") -> "Index":
        return Index(emit(f"mul nsw i64 {self}, {other}"))

    __radd__, __rmul__ = __add__, __mul__

    def equals(self, other: int) -> str:
        return emit(f"icmp eq i64 {self}, {other}")


def exceeds(value: Real, limit: Any) -> str:
    """Whether a scalar is above `limit`, or NaN."""
    return emit(f"fcmp ugt double {value.name}, {operand(limit, 1)}")


class Buffer:
    """A flat array. An index counts in units of what is read or written, and is not checked."""

    def __init__(self, pointer: str, name: str, element: str, writable: bool) -> None:
        self.pointer, self.name, self.element, self.writable = pointer, name, element, writable

    def _address(self, index: Any, width: int) -> str:
        return emit(f"getelementptr inbounds [{width} x {self.element}], ptr {self.pointer}, i64 {index}")

    def after(self, index: Any, width: int = LANES) -> "Buffer":
        """The part that begins at this vector."""
        return Buffer(self._address(index, width), self.name, self.element, self.writable)

    def vector(self, index: Any, width: int = LANES) -> Real:
        return Real(emit(f"load {llvm_type(width)}, ptr {self._address(index, width)}, align 8"), width)

    def array(self, index: Any, *shape: int) -> np.ndarray:
        """One of a series of arrays of vectors."""
        size = int(np.prod(shape))
        own = self.after(index * size)
        return symbols(shape, (own.vector(k) for k in range(size)))

    def put_array(self, index: Any, values: np.ndarray) -> None:
        own = self.after(index * values.size)
        for k, value in enumerate(values.flat):
            own.put(k, value)

    def __getitem__(self, index: Any) -> Any:
        if self.element == "double":
            return self.vector(index, 1)
        return Index(emit(f"sext i32 {emit(f'load i32, ptr {self._address(index, 1)}')} to i64"))

    def __setitem__(self, index: Any, value: Any) -> None:
        self.put(index, value, 1)

    def put(self, index: Any, value: Any, width: int = LANES) -> None:
        if not self.writable:
            raise TypeError(f"`{self.name}` is an input. Declare it as an output to write to it.")
        if self.element == "double":
            address = self._address(index, width)
            state(f"store {llvm_type(width)} {operand(value, width)}, ptr {address}, align 8")
        else:
            state(f"store i32 {emit(f'trunc i64 {value} to i32')}, ptr {self._address(index, 1)}")

    def add(self, index: Any, value: Any, width: int = LANES) -> None:
        self.put(index, self.vector(index, width) + value, width)

    def call(self, index: Any, item: Index) -> None:
        """Run one of a list of routines. Each is the address of its arguments, which begin with its own."""
        arguments = emit(f"load ptr, ptr {self._address(index, 1)}")
        state(f"call void {emit(f'load ptr, ptr {arguments}')}(ptr {arguments}, i64 {item})")


def local(size: int, width: int = LANES) -> Buffer:
    """Room on the stack for so many vectors."""
    name = f"%c{len(_local.trace.cells)}"
    _local.trace.cells.append(f"{name} = alloca [{max(size, 1)} x {llvm_type(width)}], align 64")
    return Buffer(name, name, "double", True)


class Variable:
    """A value that changes from one round of a loop to the next."""

    def __init__(self, value: Any = 0.0, width: int = LANES) -> None:
        self._cell, self._width = local(1, width), width
        self.set(value)

    def get(self) -> Real:
        return self._cell.vector(0, self._width)

    def set(self, value: Any) -> None:
        self._cell.put(0, value, self._width)

    def add(self, value: Any) -> None:
        self._cell.add(0, value, self._width)


def _labels(*kinds: str) -> list[str]:
    return [f"{kind}{len(_local.trace.lines)}" for kind in kinds]


def loop(start: Any, stop: Any = None, by: Any = 1) -> Iterator[Index]:
    """Like `range`, but the loop runs in the compiled code. Do not `break` out of it."""
    start, stop = (0, start) if stop is None else (start, stop)
    before, test, body, step, done = _labels("before", "test", "body", "step", "done")
    state(f"br label %{before}\n{before}:\nbr label %{test}\n{test}:")
    index = emit(f"phi i64 [{start}, %{before}], [%next.{step}, %{step}]")
    state(f"br i1 {emit(f'icmp slt i64 {index}, {stop}')}, label %{body}, label %{done}\n{body}:")
    yield Index(index)
    state(f"br label %{step}\n{step}:\n%next.{step} = add nsw i64 {index}, {by}\nbr label %{test}\n{done}:")


@contextmanager
def when(condition: str) -> Iterator[None]:
    then, done = _labels("then", "done")
    state(f"br i1 {condition}, label %{then}, label %{done}\n{then}:")
    yield
    state(f"br label %{done}\n{done}:")


@contextmanager
def repeating() -> Iterator[Variable]:
    """Run a block again for as long as it sets the variable that it is given."""
    top, done = _labels("top", "done")
    state(f"br label %{top}\n{top}:")
    again = Variable(0.0, 1)
    yield again
    state(f"br i1 {exceeds(again.get(), 0.0)}, label %{top}, label %{done}\n{done}:")
