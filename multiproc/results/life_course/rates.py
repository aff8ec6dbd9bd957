"""A life-course fit's multistate table: ratios of simulated tallies, with draws.

Simulating anew for each draw of the parameters would bury their uncertainty in noise. So lives are simulated
once, at the estimates, and each draw is carried through the tallies' slopes, which `Scores` finds: the delta
method, on the logit scale for a share and the log scale for the rest.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from multiproc.histories.partnerships import LIFE_COURSE, MARRIAGE, SINGLE
from multiproc.model.parameters import Parameters
from multiproc.progress import Reporter
from multiproc.results.fitted.contents import Fitted
from multiproc.results.life_course.observed import ALL
from multiproc.simulator.partnerships.courses import from_age_of, has_fertility
from multiproc.simulator.partnerships.lives import BATCHES, MOVES, ON_BIRTHDAYS, tally
from multiproc.simulator.partnerships.scores import as_vector
from multiproc.uncertainty.intervals import limits_of_draws

BIRTH = "birth"  # among the rates' destinations
_DRAWS, _AT_ONCE = 1000, 50_000
_COUNTS = ("unions", "children")


class Simulated(NamedTuple):
    """A quantity, by age if it has one. The draws, along their first axis, include the Monte Carlo error."""

    estimate: np.ndarray
    draws: np.ndarray
    mc_error: np.ndarray

    def frame(self, ages: Any, level: float) -> pd.DataFrame:
        """A row for each age. The limits always hold the estimate."""
        lower, upper = limits_of_draws(self.draws, level)
        columns = {
            "age": ages,
            "estimate": self.estimate,
            "lower": np.minimum(lower, self.estimate),
            "upper": np.maximum(upper, self.estimate),
            "mc_error": self.mc_error,
        }
        return pd.DataFrame({name: np.atleast_1d(values) for name, values in columns.items()})


@dataclass(frozen=True)
class Totals:
    """One group's tallies.

    Attributes:
        stacks: By name, an array by birthday. Its rows are each batch's mean, and then each draw's shift as
            one half of the women has it, and as the other does. Sums of stacks are stacks.
        noise: Standard normals by draw and batch, which all quantities share.
        level: Of the intervals.
    """

    stacks: Mapping[Any, np.ndarray]
    noise: np.ndarray
    ages: np.ndarray
    fertile: bool
    level: float

    def ratio(self, above: np.ndarray, below: np.ndarray, share: bool = False) -> Simulated:
        """It is missing where nobody is in the denominator."""
        with np.errstate(divide="ignore", invalid="ignore"):
            size = below[:BATCHES].mean(axis=0)
            estimate = above[:BATCHES].mean(axis=0) / size
            batches, shifts = np.split((above - estimate * below) / size, [BATCHES])
            first, second = np.split(shifts, 2)
            # The slopes are noisy too, which would widen the interval. The halves' difference says how much.
            kept = np.fmax(1 - (first - second).var(axis=0) / (first + second).var(axis=0), 0.25)
            batches = batches / np.sqrt(BATCHES * (BATCHES - 1))
            moved = (first + second) / 2 * np.sqrt(kept) + self.noise @ batches
            scale = estimate * (1 - estimate * share)
            steps = np.where(scale > 1e-12, moved / scale, 0).clip(-10, 10)
            draws = expit(logit(estimate.clip(0, 1)) + steps) if share else estimate * np.exp(steps)
        return Simulated(estimate, draws, np.sqrt((batches**2).sum(axis=0)))

    def on_birthdays(self, as_observed: bool = False) -> dict[str, Simulated]:
        """Of everyone, or of those whom the survey still saw at each age."""
        below = self.stacks["seen" if as_observed else "everyone"]
        return {
            name: self.ratio(self.stacks[("seen", name) if as_observed else name], below, name not in _COUNTS)
            for name in ON_BIRTHDAYS
            if self.fertile or name != "children"
        }

    def summary(self) -> dict[str, Simulated]:
        """By the last birthday."""
        last = {name: stack[:, -1] for name, stack in self.stacks.items()}
        summed = {name: stack.sum(axis=1) for name, stack in self.stacks.items()}
        found = {
            f"years_{state.label}": self.ratio(summed["months", state.name] / 12, last["everyone"])
            for state in (SINGLE, *(state for state in LIFE_COURSE.states if state != SINGLE))
        }
        for name in ("ever_partnered", "ever_married", *_COUNTS[: 1 + self.fertile]):
            found[name] = self.ratio(last[name], last["everyone"], name not in _COUNTS)
        if self.fertile:
            births = np.sum([summed["births", name] for name in LIFE_COURSE.names], axis=0)
            found["births_outside_marriage"] = self.ratio(
                births - summed["births", MARRIAGE.name], births, True
            )
            found["births_outside_unions"] = self.ratio(summed["births", SINGLE.name], births, True)
        return found

    def _in_years(self, name: Any, cohortwise: bool = False) -> np.ndarray:
        """By completed age; or, `cohortwise`, with the next age, through which a calendar year takes half
        of those who begin it at this one."""
        stack = self.stacks[name][:, 1:]
        return stack + np.hstack([stack[:, 1:], stack[:, -1:]]) if cohortwise else stack

    def transitions(self, cohortwise: bool = False) -> dict[tuple[str, str], Simulated]:
        """Events in a person-year, by origin and destination."""
        return {
            (state.label, LIFE_COURSE.state(str(way.destination)).label): self.ratio(
                self._in_years((state.name, way.event), cohortwise),
                self._in_years(("months", state.name), cohortwise) / 12,
            )
            for state, way in MOVES
        }

    def fertility(self) -> dict[tuple[str, str], Simulated]:
        """Births in a person-year, in each state and in all."""
        origins = {state.label: [state.name] for state in LIFE_COURSE.states} | {ALL: list(LIFE_COURSE.names)}
        return {
            (label, BIRTH): self.ratio(
                np.sum([self._in_years(("births", name)) for name in names], axis=0),
                np.sum([self._in_years(("months", name)) for name in names], axis=0) / 12,
            )
            for label, names in origins.items()
            if self.fertile
        }

    def shares_of_time(self) -> dict[str, np.ndarray]:
        """Of each year of age, the share spent in each state: what a census finds at that completed age."""
        return {
            state.label: self._in_years(("months", state.name))[:BATCHES].mean(axis=0) / 12
            for state in LIFE_COURSE.states
        }


def _deviations(fit: Fitted, rng: np.random.Generator) -> np.ndarray:
    """Draws of the parameters less their mean, in the order of the tallies' slopes.

    Slopes need no valid covariance matrix, so a normal approximation is drawn as it is.
    """
    layout = fit.layout
    without_correlations = np.eye(layout.size)[: layout.blocks["correlations"].start]
    deviations = fit.estimates.combined(without_correlations).deviations(_DRAWS, rng)
    return as_vector(*layout.unpack(deviations))


def simulated_totals(
    fit: Fitted,
    parameters: Parameters,
    population: pd.DataFrame,
    groups: Mapping[str, np.ndarray],
    to_age: int,
    women: int,
    seed: int,
    progress: bool,
) -> dict[str, Totals]:
    """For everyone, and for each group, which is a weight for each row of the population.

    The groups get equal numbers of the simulated women, and everyone is their weighted sum.
    """
    rng, runs, weights = np.random.default_rng(seed), -(-women // _AT_ONCE), list(groups.values())
    each, ages = -(-women // (runs * len(groups) * BATCHES)), np.arange(from_age_of(fit.spec), to_age + 1)
    draws = _deviations(fit, rng)
    with Reporter(progress).stage("Simulating life courses", runs * (len(ages) - 1), "years of age") as stage:
        found = [
            tally(parameters, population, weights, each, to_age, rng, stage.advance) for _ in range(runs)
        ]
    means, slopes = (
        np.mean([run.means for run in found], axis=0),
        np.mean([run.slopes for run in found], axis=0),
    )
    shifts = np.moveaxis(slopes @ draws.T, -1, 2).reshape(len(groups), -1, *means.shape[2:])
    stacks = dict(zip(groups, np.concatenate([means, shifts], axis=1), strict=True))
    everyone = np.average(list(stacks.values()), axis=0, weights=[own.sum() for own in weights])
    noise = rng.standard_normal((len(draws), BATCHES))
    return {
        name: Totals(
            dict(zip(found[0].names, stack.swapaxes(0, 1), strict=True)),
            noise,
            ages,
            has_fertility(fit.spec),
            fit.level,
        )
        for name, stack in ({ALL: everyone} | stacks).items()
    }
