"""The logit link: a binomial logit for one event, and a multinomial one for several that compete."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from multiproc.model.families.curves import Curve, Functions
from multiproc.model.families.family import Family, Ratio


@dataclass(frozen=True)
class LogOfOnePlus(Curve):
    """The curve log(1 + X)."""

    series_degree = 4

    def value(self, x: Any, functions: Functions) -> Any:
        return functions.log1p(x)

    def slope_and_bend(self, x: Any, functions: Functions) -> tuple[Any, Any]:
        return 1.0 / (x + 1.0), -1.0


class Logit(Family):
    """An event's chance in one period is its odds over 1 + X."""

    link = "logit"
    nodes_per_variance = 8

    def curves(self, events: Any, exposure: Any) -> list[tuple[Curve, Any]]:
        return [(LogOfOnePlus(), exposure)]

    def ratio(self, competing: bool) -> Ratio:
        if competing:
            return Ratio("relative-risk ratio", "odds of this event against none in one {}")
        return Ratio("odds ratio", "odds of the event in one {}")

    def chance_per_odds(self, summed_odds: np.ndarray) -> Iterator[np.ndarray]:
        ratio = 1 / (1 + summed_odds)
        yield ratio
        slope = -ratio * ratio
        yield slope
        yield -2 * slope * ratio
