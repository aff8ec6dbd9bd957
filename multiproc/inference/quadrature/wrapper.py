"""What a likelihood that is built on another has in common with it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

from multiproc.inference.quadrature import rules
from multiproc.inference.quadrature.layout import Layout
from multiproc.inference.quadrature.likelihood import EXACT
from multiproc.model.parameter_layout import Point


@dataclass(frozen=True, eq=False)
class Wrapper(ABC):
    """It has the methods of a `Likelihood`, and `inner` follows any change in its level or tolerance."""

    inner: Any
    level: int
    tolerance: float

    def __post_init__(self) -> None:
        if (self.inner.level, self.inner.tolerance) != (self.level, self.tolerance):
            object.__setattr__(self, "inner", replace(self.inner, level=self.level, tolerance=self.tolerance))

    @property
    def layout(self) -> Layout:
        return self.inner.layout

    def finer(self, levels: int = 1) -> Self:
        return replace(self, level=min(self.level + levels, rules.FINEST))

    def exact(self) -> Self:
        return replace(self, tolerance=EXACT)

    @abstractmethod
    def _smooth_inner(self, at: Point) -> Any: ...

    def smooth_near(self, at: Point) -> Self:
        inner = self._smooth_inner(at)
        return replace(self, inner=inner, tolerance=inner.tolerance)
