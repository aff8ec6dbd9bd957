"""The complementary log-log link: hazards that are constant within a period, and proportional."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from multiproc.model.families.curves import Curve, Functions
from multiproc.model.families.family import Family, Ratio

_SMALL = 0.02  # below this X, Taylor's series is more precise than the formula
_LARGE = 700.0  # above this X, exp(-X) is 0


@dataclass(frozen=True)
class Survived(Curve):
    """The curve X, for a period with no event."""

    series_degree = 1

    def value(self, x: Any, functions: Functions) -> Any:
        return x

    def slope_and_bend(self, x: Any, functions: Functions) -> tuple[Any, Any]:
        return 1.0, 0.0


@dataclass(frozen=True)
class Failed(Curve):
    """The curve log(X / (1 - exp(-X))), for a period with an event."""

    def value(self, x: Any, functions: Functions) -> Any:
        series = x * (0.5 + x * (x * x / 2880 - 1 / 24))
        return functions.where_below(x, _SMALL, series, functions.log(x / -functions.expm1(-x)))

    def slope_and_bend(self, x: Any, functions: Functions) -> tuple[Any, Any]:
        held = functions.where_below(x, _LARGE, x, _LARGE)
        surviving = functions.exp(-held)
        b = held * surviving / (1.0 - surviving)
        slope = functions.where_below(x, _SMALL, 0.5 + x * (x * x / 720 - 1 / 12), (1.0 - b) / x)
        bend_by_series = (x * x * (1 / 240 - x * x / 6048) - 1 / 12) / (slope * slope)
        bend = (b * (b + held) - 1.0) / ((1.0 - b) * (1.0 - b))
        return slope, functions.where_below(x, _SMALL, bend_by_series, bend)


class Cloglog(Family):
    """The chance of some event in one period is 1 - exp(-X). The events share it as their hazards do."""

    link = "cloglog"

    def curves(self, events: Any, exposure: Any) -> list[tuple[Curve, Any]]:
        return [(Survived(), exposure - events), (Failed(), events)]

    def ratio(self, competing: bool) -> Ratio:
        return Ratio("hazard ratio", "hazards per {}")

    def chance_per_odds(self, summed_odds: np.ndarray) -> Iterator[np.ndarray]:
        ratio = -np.expm1(-summed_odds) / summed_odds
        yield ratio
        surviving = np.exp(-summed_odds)
        slope = (surviving - ratio) / summed_odds
        yield slope
        yield -(surviving + 2 * slope) / summed_odds
