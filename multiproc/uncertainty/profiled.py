"""Maximum-likelihood estimates, some of which take their intervals from the profile likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from multiproc.uncertainty.intervals import STRICT_LEVEL, USUAL_LEVEL, Limits, Scale, critical, plain_scale
from multiproc.uncertainty.linearised import Linearised


@dataclass(frozen=True, kw_only=True)
class Profiled(Linearised):
    """Functions of these quantities are linearised. But the last few have limits of their own.

    Those limits take the records to find, so they are known only at some levels, and are NaN at any other.

    Attributes:
        profiles: By level, the limits of the last quantities. The usual and the strict level are there.
    """

    profiles: Mapping[float, Limits]

    @property
    def _profiled(self) -> slice:
        return slice(self.estimates.shape[1] - len(self.profiles[USUAL_LEVEL].lower), None)

    def has_limits(self, level: float) -> bool:
        return level in self.profiles or not len(self.profiles[USUAL_LEVEL].lower)

    def limits(self, level: float, scale: Scale = plain_scale) -> Limits:
        lower, upper = super().limits(level, scale)
        lower[self._profiled], upper[self._profiled] = self.profiles.get(level, (np.nan, np.nan))
        return Limits(lower, upper)

    def chance_of_positive(self) -> np.ndarray:
        """For a profiled quantity, it is read off the limits that lie towards 0, as if they were normal."""
        estimate = self.estimate[self._profiled]
        sign = np.where(estimate > 0, 1, -1)
        size = sign * estimate
        usual, strict = (
            np.where(sign > 0, self.profiles[level].lower, -self.profiles[level].upper)
            for level in (USUAL_LEVEL, STRICT_LEVEL)
        )
        z_usual = critical(np.inf, USUAL_LEVEL)
        z_strict = critical(np.inf, STRICT_LEVEL)
        with np.errstate(all="ignore"):
            within_usual = z_usual * size / (size - usual)
            beyond_usual = z_usual + (z_strict - z_usual) * usual / (usual - strict)

        chances = super().chance_of_positive()
        chances[self._profiled] = ndtr(sign * np.where(usual <= 0, within_usual, beyond_usual))
        return chances
