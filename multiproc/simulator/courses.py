"""Life courses, month by month: the model's hazards, with children and unions feeding back on each other."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from multiproc.errors import ModelError, warn
from multiproc.histories.definitions import (
    CHILD_COUNTS,
    GESTATION,
    NEVER,
    NO_UNION,
    child_counts,
    completed_years,
    father_of,
    is_pregnant,
)
from multiproc.histories.states import CONCEPTION, MARRIAGE, SEPARATION, WEDDING, StateSpace, Transition
from multiproc.model.hazards import event_chances
from multiproc.model.parameters import Parameters
from multiproc.model.support import unmatched_categories
from multiproc.model.terms import linear_predictor
from multiproc.records.splitting import interval
from multiproc.simulator.predictors import Predictor

MOST_CHILDREN = 99
_FLAGS = ("pregnant", "previously_married", "previously_cohabited", "premarital_cohabitation")
OWN_COLUMNS = ("state", "t", "union", "age_at_start", *_FLAGS, *CHILD_COUNTS)


def _check_categories(predictor: Predictor) -> None:
    """Say if an equation looks for a state, or a covariate's category, that no simulated woman can have."""
    spec, name = predictor.spec, predictor.name
    condition, states = spec.equations[name].condition(name), {"state": pd.Series(predictor.values["state"])}
    unknown = condition.unmatched(states) if condition else []
    remedy = "These are the only states that the simulator knows; give the model's states their names."
    if unknown and not predictor.in_risk.any():
        raise ModelError(f"{unknown[0]} Nobody would ever be at risk. {remedy}")
    for complaint in unknown + unmatched_categories(spec, name, states):
        warn(f"{complaint} {remedy}")
    # A covariate with one value was set for everyone on purpose.
    varied = {c: pd.Series(known) for c, known in predictor.values.items() if c != "state" and len(known) > 1}
    for complaint in condition.unmatched(varied) if condition else []:
        warn(f"{complaint} Check the condition against the simulated women's covariates.")


class Courses:
    """Women who are followed together. Arrays by woman describe the start of the current month.

    Attributes:
        codes: Each record column, as positions among its values; counts and flags are their own positions.
        union: The number, from 0, of her current union, or NO_UNION.
        clock_start: The month from which her `t` counts.
        children: Arrays `woman`, `conception`, `birth`, `gone` and `father`, the unborn included.
    """

    def __init__(
        self,
        space: StateSpace,
        parameters: Parameters,
        born: np.ndarray,
        covariates: Mapping[str, tuple[np.ndarray, np.ndarray]],
        months: int,
        effects: np.ndarray,
        draws: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """`covariates` gives each one's codes and values; `draws`, coefficients and each woman's row of
        them."""
        n, spec = len(born), parameters.model
        self.space, self.parameters, self.born, self.effects = space, parameters, born, effects
        values: dict[str, np.ndarray] = {
            "state": np.array(space.names, object),
            "t": np.arange(months // parameters.width + 2),
            "union": np.arange(months + 2),
            "age_at_start": np.arange(121),
            **dict.fromkeys(_FLAGS, np.arange(2)),
            **dict.fromkeys(CHILD_COUNTS, np.arange(MOST_CHILDREN + 1)),
        }
        self.codes = {name: np.zeros(n, np.int64) for name in values}
        for name, (codes, known) in covariates.items():
            if name in values:
                raise ModelError(
                    f"'{name}' follows from the life course, so it cannot be a covariate. Remove it."
                )
            self.codes[name], values[name] = codes.copy(), known
        for name, equation in spec.equations.items():
            if equation.event not in space.events:
                raise ModelError(
                    f"Equation '{name}': the simulator knows the events {space.events}, not "
                    f"'{equation.event}'."
                )
        self.predictors = {
            name: Predictor(parameters, name, values, draws and draws[0]) for name in spec.equations
        }
        for predictor in self.predictors.values():
            _check_categories(predictor)
        self.draw = draws[1] if draws else np.zeros(n, np.int64)
        self.union, self.clock_start = np.full(n, NO_UNION), np.zeros(n, np.int64)
        self.promised = np.zeros(n, bool)
        self.children = {
            name: np.zeros(0, np.int64) for name in ("woman", "conception", "birth", "gone", "father")
        }

    def begin_unions(self, who: np.ndarray, month: int, state: np.ndarray) -> None:
        """Start a union for each of `who`, in the state with her code."""
        codes = self.codes
        self.union[who], self.clock_start[who], self.promised[who] = codes["union"][who], month, False
        codes["union"][who] += 1
        codes["state"][who], codes["premarital_cohabitation"][who] = state, 0
        codes["age_at_start"][who] = completed_years(month, self.born[who])

    def move(self, who: np.ndarray, way: Transition, month: int) -> None:
        """Take these women through a transition at the end of `month`."""
        if way.destination is None:
            self.end_unions(who)
            return
        clock = self.space.state(way.destination).clock
        restarts = np.array([state.clock != clock for state in self.space.states])
        self.clock_start[who[restarts[self.codes["state"][who]]]] = month + 1
        self.codes["state"][who] = self.space.code(way.destination)
        self.codes["premarital_cohabitation"][who] = way == WEDDING

    def end_unions(self, who: np.ndarray) -> None:
        married = self.codes["state"][who] == self.space.code(MARRIAGE.name)
        self.codes["previously_married"][who] |= married
        self.codes["previously_cohabited"][who] |= ~married | self.codes["premarital_cohabitation"][who]
        self.union[who] = NO_UNION

    def add_children(
        self,
        who: np.ndarray,
        birth: np.ndarray | int,
        gone: np.ndarray | int = NEVER,
        father: np.ndarray | int | None = None,
    ) -> None:
        """Add children, by default to her current partner. Name a woman twice for twins."""
        new = {
            "woman": who,
            "conception": birth - GESTATION,
            "birth": birth,
            "gone": gone,
            "father": self.union[who] if father is None else father,
        }
        self.children = {k: np.append(v, np.broadcast_to(new[k], len(who))) for k, v in self.children.items()}

    def open_month(self, month: int) -> None:
        """Bring the covariates up to the start of `month`. Call it after that month's unions have begun."""
        woman, conception, birth, gone, father = self.children.values()
        due = np.flatnonzero(birth == month)
        father[due] = father_of(father[due], self.union[woman[due]])
        n = len(self.born)
        for name, member in child_counts(month, birth, gone, father, self.union[woman]).items():
            self.codes[name] = np.bincount(woman[member], minlength=n).clip(max=MOST_CHILDREN)
        self.codes["pregnant"] = np.bincount(woman[is_pregnant(month, conception, birth)], minlength=n).clip(
            max=1
        )
        self.codes["t"] = np.where(
            self.union == NO_UNION, 0, interval(month - self.clock_start, self.parameters.width)
        )

    def chances(self) -> list[tuple[np.ndarray, list[str], np.ndarray]]:
        """For each block: the women at risk this month, its events, and their chances."""
        spec, found = self.parameters.model, []
        terms = spec.random_terms()
        for block in spec.blocks():
            who = np.flatnonzero(
                (self.union != NO_UNION) & self.predictors[block[0]].at_risk(self.codes, len(self.born))
            )
            fixed = {name: self.predictors[name](self.codes, who, self.draw[who]) for name in block}
            eta = np.array([linear_predictor(fixed[name], terms, name, self.effects, who) for name in block])
            events = [spec.equations[name].event for name in block]
            found.append((who, events, event_chances(eta, spec.equations[block[0]].link)))
        return found

    def draw_events(self, month: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """For each event, whether each woman has it this month. The caller applies them."""
        n = len(self.born)
        happens = {event: np.zeros(n, bool) for event in self.space.events}
        for who, events, chances in self.chances():
            chosen = (rng.random(n)[who] >= chances.cumsum(axis=0)).sum(axis=0)
            for k, event in enumerate(events):
                happens[event][who[chosen == k]] = True
        for event, happening in happens.items():
            if not all(allowed := self.space.allows(event)):
                happening &= np.array(allowed)[self.codes["state"]]
        happens[CONCEPTION] &= self.codes["pregnant"] == 0
        # A wedding in a cohabitation's first month would read as a direct marriage, and be lost from the
        # hazard. It is held a month later instead.
        marrying = happens[WEDDING.event] | self.promised
        happens[SEPARATION.event] &= ~marrying
        self.promised = marrying & (self.clock_start == month)
        happens[WEDDING.event] = marrying & ~self.promised
        return happens


def coded(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A covariate as `Courses` takes it."""
    if values.isna().any():
        raise ModelError(f"The covariate '{values.name}' has missing values. Fill them in.")
    codes, known = pd.factorize(values)
    return codes, np.asarray(known)
