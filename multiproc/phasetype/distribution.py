"""A phase-type distribution with known rates."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.settings import whole_number
from multiproc.lifetable.durations import KNOWN_CAUSES
from multiproc.lifetable.units import per_year
from multiproc.phasetype import coxian
from multiproc.render.curves import CurveDraws, Curves
from multiproc.uncertainty.drawn import Drawn
from multiproc.uncertainty.intervals import USUAL_LEVEL

LE_GOFF = {
    1: (0.15, 0.08, 0.01, 0.01, 0.01),
    2: (0.15, 0.08, 0.20, 0.01, 0.01),
    3: (0.01, 0.01, 0.20, 0.20, 0.15),
    4: (0.01, 0.15, 0.20, 0.15, 0.01),
}


def rate_names(outcomes: Sequence[str], phases: int) -> list[str]:
    return [f"{name}_{phase}" for phase in range(1, phases + 1) for name in (*outcomes, "progress")][:-1]


def curves_of(
    rates: Drawn,
    outcomes: Sequence[str],
    times: Sequence[float],
    unit: str,
    level: float = USUAL_LEVEL,
    notes: Sequence[str] = (),
) -> Curves:
    """The curves that these rates give, with bands if the rates have draws."""
    grid = np.asarray(times, float)
    phases = (len(rates.estimate) + 1) // (len(outcomes) + 1)
    if grid.ndim != 1 or not len(grid) or not (np.isfinite(grid) & (grid >= 0)).all():
        raise ModelError("`times` must be a list of durations, none negative.")
    found = coxian.curves(*coxian.split(rates.arguments, phases), grid / per_year(unit))
    draws = {
        ("", quantity, name): found[quantity][..., k]
        for quantity in ("incidence", "hazard")
        for k, name in enumerate(outcomes)
    }
    draws |= {("", "phase", f"phase {k + 1}"): found["phase"][..., k] for k in range(phases)}
    curves = {key: rates.with_results(values) for key, values in draws.items()}
    return Curves(CurveDraws(grid, curves, level), {}, ["Hazards are per year.", *notes], unit.capitalize())


class PhaseType:
    """A spell that starts in phase 1, and from each phase either exits or moves on to the next.

    Args:
        exits: For each outcome, its rate per year from each phase.
        progress: The rate per year of moving on, from each phase but the last.

    Example:
        >>> import multiproc as mp
        >>> spell = mp.PhaseType({"marriage": [0.1, 0.3], "separation": [0.2, 0.1]}, progress=[0.5])
        >>> spell.phases
        2
        >>> list(spell.simulate(100, seed=1).columns)
        ['months', 'outcome']
    """

    def __init__(self, exits: Mapping[str, Sequence[float]], progress: Sequence[float] = ()) -> None:
        if not exits or any(np.shape(each) != (len(progress) + 1,) for each in exits.values()):
            raise ModelError("Give each outcome a rate for every phase, and `progress` one rate fewer.")
        self.outcomes = list(exits)
        self._rates = np.column_stack([*exits.values(), [*progress, 0]]).astype(float).ravel()[:-1]
        self.phases = len(progress) + 1
        if not (np.isfinite(self._rates) & (self._rates >= 0)).all():
            raise ModelError("Rates must be finite and not negative.")

    @classmethod
    def _of(cls, rates: np.ndarray, outcomes: Sequence[str]) -> "PhaseType":
        exits, progress = coxian.split(rates, (len(rates) + 1) // (len(outcomes) + 1))
        return cls(dict(zip(outcomes, exits.T, strict=True)), list(progress))

    @classmethod
    def le_goff(cls, scenario: int) -> "PhaseType":
        """One of the four scenarios in Table 1 of Le Goff (2016).

        Args:
            scenario: 1, 2, 3 or 4.

        Returns:
            A distribution with the outcomes "marriage" and "separation".
        """
        if scenario not in LE_GOFF:
            raise ModelError("Le Goff's scenarios are 1, 2, 3 and 4.")
        return cls._of(np.array(LE_GOFF[scenario]), ["marriage", "separation"])

    @property
    def rates(self) -> pd.Series:
        """The rates per year, by name."""
        return pd.Series(self._rates, rate_names(self.outcomes, self.phases))

    def __repr__(self) -> str:
        return f"Rates per year:\n{self.rates.to_string()}"

    def curves(self, times: Sequence[float] = range(121), *, unit: str = "months") -> Curves:
        """Each outcome's cumulative incidence and hazard, and the chance of being in each phase.

        Args:
            times: The durations at which to give them.
            unit: Of the times: "months" or "years".

        Returns:
            The curves, without bands.
        """
        known = Drawn(np.zeros((0, len(self._rates))), self._rates)
        return curves_of(known, self.outcomes, times, unit)

    def twin(self) -> "PhaseType | None":
        """The other two-phase model that no data could tell from this one, if there is one.

        Returns:
            That model, or None.
        """
        if self.phases != 2:
            raise ModelError("Twins are worked out for two phases only.")
        rates = coxian.twin(self._rates)
        return None if rates is None else self._of(rates, self.outcomes)

    def simulate(
        self, n: int, seed: int | None = None, *, censor_at: float = 600, month_dated: bool = True
    ) -> pd.DataFrame:
        """Draw synthetic durations.

        Args:
            n: How many.
            seed: The same seed gives the same durations.
            censor_at: The month at which those who remain are censored.
            month_dated: Whether to give the month in which the exit fell, instead of its exact time.

        Returns:
            A row for each spell, with `months` and `outcome`.
        """
        rng, (exits, progress) = np.random.default_rng(seed), coxian.split(self._rates, self.phases)
        months, way = np.zeros(whole_number(n, "n", 1, ModelError)), np.full(n, len(self.outcomes))
        for phase in range(self.phases):
            inside = way == len(self.outcomes)
            with np.errstate(divide="ignore"):
                clocks = (
                    12
                    * rng.standard_exponential((inside.sum(), len(self.outcomes) + 1))
                    / [*exits[phase], [*progress, 0][phase]]
                )
            months[inside] += clocks.min(axis=1)
            way[inside] = clocks.argmin(axis=1)
        outcome = np.where(
            months > censor_at, "censored", np.array([*self.outcomes, "censored"], object)[way]
        )
        months = months.clip(max=censor_at)
        table = pd.DataFrame(
            {"months": np.ceil(months).astype(int) if month_dated else months, "outcome": outcome}
        )
        table.attrs[KNOWN_CAUSES] = list(self.outcomes)
        return table
