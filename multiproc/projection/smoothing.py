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
    """

    def __init__(self, events: np.ndarray, exposure: np.ndarray, smoothing: float | str, name: str) -> None:
        self._events, self._exposure, self._factor = events, exposure, None
        self.rates = np.divide(events, exposure, out=np.zeros(len(events)), where=exposure > 0)
        if smoothing != 0 and events.any() and len(events) > 2:
            if (exposure > 0).sum() < 2:
                raise DataError(
                    f"{name}: only one age has any exposure, so it cannot be smoothed. Set smoothing = 0."
                )
            fits = [
                _graduate(events, exposure, penalty)
                for penalty in (_PENALTIES if smoothing == "auto" else [float(smoothing)])
            ]
            log_rate, precision, _ = min(fits, key=lambda fit: fit[2])
            self._factor = np.linalg.cholesky(np.linalg.inv(precision))
            self.rates = np.exp(log_rate)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        if self._factor is not None:
            # Where an age has next to no events the normal approximation is wild, though the rate is tiny.
            return self.rates * np.exp((self._factor @ rng.standard_normal(len(self.rates))).clip(-3, 3))
        seen = (self._exposure > 0) & self._events.any()
        return np.divide(rng.gamma(self._events + 0.5), self._exposure, out=np.zeros(len(seen)), where=seen)
