"""Rates from events and exposures, smoothed over age: Whittaker's graduation of the log rate."""

import numpy as np

from multiproc.errors import DataError

_PENALTIES = 10.0 ** np.arange(-1, 6.5, 0.5)


def _graduate(
    events: np.ndarray, exposure: np.ndarray, penalty: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The log rates, their precision matrix, and the BIC."""
    differences = np.diff(np.eye(len(events)), 2, axis=0)
    overall = np.log(events.sum() / exposure.sum())
    ridge = 1e-4 * np.eye(len(events))  # keeps a run of ages without events from sinking for ever
    roughness, log_rate = penalty * differences.T @ differences + ridge, np.zeros(len(events))
    for _ in range(200):
        expected = exposure * np.exp(overall + log_rate)
        step = np.linalg.solve(np.diag(expected) + roughness, events - expected - roughness @ log_rate)
        log_rate += step / max(1, np.abs(step).max() / 2)
        if np.abs(step).max() < 1e-8:
            break
    log_rate += overall + np.log(events.sum() / expected.sum())
    precision = np.diag(expected) + roughness
    freedom = np.diag(np.linalg.inv(precision)) @ expected
    return (
        log_rate,
        precision,
        float(2 * (events.sum() - events @ log_rate) + np.log((exposure > 0).sum()) * freedom),
    )


class CountedRates:
    """One transition's rates by age, and draws of them. They always reproduce the total of the events.

    Args:
        smoothing: The penalty on second differences; 0 for none, or "auto" to choose it by BIC.
        open_ended: Whether the last age is an open group. That is no single age, so it is not smoothed.
    """

    def __init__(
        self,
        events: np.ndarray,
        exposure: np.ndarray,
        smoothing: float | str,
        name: str,
        open_ended: bool = False,
    ) -> None:
        self._events, self._exposure = events, exposure
        # A factor of the covariance of the log rates that are smoothed, which come first.
        self._factor = np.zeros((0, 0))
        self.rates = np.divide(events, exposure, out=np.zeros(len(events)), where=exposure > 0)
        single = len(events) - (open_ended and exposure[-1] > 0)
        events, exposure = events[:single], exposure[:single]
        if smoothing != 0 and events.any() and single > 2:
            if (exposure > 0).sum() < 2:
                raise DataError(
                    f"{name}: only one age has any exposure, so it cannot be smoothed. Set smoothing = 0."
                )
            penalties = _PENALTIES if smoothing == "auto" else [float(smoothing)]
            fits = [_graduate(events, exposure, penalty) for penalty in penalties]
            log_rate, precision, _ = min(fits, key=lambda fit: fit[2])
            self._factor = np.linalg.cholesky(np.linalg.inv(precision))
            self.rates[:single] = np.exp(log_rate)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Other rates that the counts allow. Their total is as uncertain as that of the events."""
        smoothed = len(self._factor)
        rates = self.rates.copy()
        if smoothed:
            # Where an age has next to no events the normal approximation is wild, though the rate is tiny.
            moves = (self._factor @ rng.standard_normal(smoothed)).clip(-3, 3)
            expected = (self.rates * self._exposure)[:smoothed]
            # Without this, the uncertainty of each age would add to the total.
            excess = np.average(np.exp(moves), weights=expected) / np.exp(np.average(moves, weights=expected))
            rates[:smoothed] *= np.exp(moves) / excess
        events, exposure = self._events[smoothed:], self._exposure[smoothed:]
        if self._events.any() and exposure.any():
            # Jeffreys' half an event is the whole series', and is shared among its ages.
            shape = events + 0.5 * exposure / self._exposure.sum()
            rates[smoothed:] = np.divide(rng.gamma(shape), exposure, out=rates[smoothed:], where=exposure > 0)
        return rates
