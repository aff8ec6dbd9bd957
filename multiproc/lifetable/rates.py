"""A life table's rates with their uncertainty, and the limits of what follows from them.

Few events in many cells are the usual case. So no event is ever added to a cell: a figure's variance comes
from the events that were seen, and only a figure with no events at all needs a limit of another kind.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from multiproc.uncertainty.estimates import Estimates
from multiproc.uncertainty.intervals import Limits, logit_scale, tails
from multiproc.uncertainty.linearised import Linearised


@dataclass(frozen=True)
class UncertainRates:
    """A table's rates per year.

    Attributes:
        estimates: By interval and cause, along one axis.
        level: Of the intervals; None if nothing is known of the rates' uncertainty.
        exposure: By interval, the years at risk; under a design, those of an equally good simple sample.
        counted: Whether each rate is a Poisson count over that exposure.
    """

    estimates: Estimates
    level: float | None
    exposure: np.ndarray | None = None
    counted: bool = False

    @classmethod
    def of_counts(cls, events: np.ndarray, exposure: np.ndarray, level: float) -> "UncertainRates":
        """From events by interval and cause, and the years at risk in each interval."""
        rates = events / exposure[:, None]
        variances = np.diag((rates / exposure[:, None]).ravel())
        return cls(Linearised(rates.reshape(1, -1), variances), level, exposure, counted=True)

    def limits_of_rates(self, rates: np.ndarray, usual: Limits) -> Limits:
        """One cause's, by interval. A count gets Jeffreys' interval, and so does any rate with no events."""
        if self.exposure is None or self.level is None:
            return usual
        lower, upper = (
            gammaincinv(rates * self.exposure + 0.5, tail) / self.exposure for tail in tails(self.level)
        )
        own = self.counted | (rates == 0)
        return Limits(np.where(own, lower * (rates > 0), usual.lower), np.where(own, upper, usual.upper))

    def unseen_share(self, years_lived: np.ndarray) -> np.ndarray:
        """By interval, the upper limit of the share that has left by a cause with no event so far."""
        if self.exposure is None or self.level is None:
            return np.zeros(len(years_lived))
        rate = gammaincinv(0.5, tails(self.level)[1]) / self.exposure.cumsum()
        return np.maximum.accumulate(-np.expm1(-rate * years_lived.cumsum()))


def crossing_limits(
    gone_by: Callable[[np.ndarray], Estimates], times: np.ndarray, shares: np.ndarray, level: float
) -> Limits:
    """Limits of the times by which some shares have left: where the band of the share gone crosses them.

    This is Brookmeyer and Crowley's interval. The delta method would rest on one interval's few events.
    """
    band = gone_by(times).limits(level, logit_scale)

    def first_reached(curve: np.ndarray) -> np.ndarray:
        rising = np.maximum.accumulate(np.nan_to_num(curve))
        place = np.searchsorted(rising, shares).clip(1, len(times) - 1)
        low, high = rising[place - 1], rising[place]
        part = np.divide(shares - low, high - low, out=np.ones(len(shares)), where=high > low)
        return np.where(shares > rising[-1], np.inf, times[place - 1] + part * np.diff(times)[place - 1])

    return Limits(first_reached(band.upper), first_reached(band.lower))
