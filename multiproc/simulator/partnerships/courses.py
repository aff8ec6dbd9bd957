"""Life courses, month by month: the model's hazards, with children and unions feeding back on each other."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.histories.definitions import (
    CHILD_COUNTS,
    FROM_AGE,
    GESTATION,
    LIFE_COURSE_COVARIATES,
    NEVER,
    NO_EARLIER_UNION,
    NO_UNION,
    age_in,
    between_unions,
    child_counts,
    completed_years,
    father_of,
    first_observed,
    is_pregnant,
)
from multiproc.histories.partnerships import (
    CONCEPTION,
    LIFE_COURSE,
    MARRIAGE,
    PARTNERSHIPS,
    SEPARATION,
    SINGLE,
    WEDDING,
)
from multiproc.histories.states import StateSpace, Transition
from multiproc.model.basis import raw_columns
from multiproc.model.parameters import Parameters
from multiproc.model.specification.spec import ModelSpec
from multiproc.records.splitting import interval
from multiproc.simulator.calendar import Calendar
from multiproc.simulator.hazards import Hazards
from multiproc.words import listing

MOST_CHILDREN, OLDEST = 99, 220
ENDINGS = (NO_EARLIER_UNION, SEPARATION.outcome, "widowhood", "unknown")
_FLAGS = ("pregnant", "previously_married", "previously_cohabited", "premarital_cohabitation")
_UNION_COLUMNS = ("state", "t", "union", "age_at_start", *_FLAGS, *CHILD_COUNTS)


def forms_unions(spec: ModelSpec) -> bool:
    return any(each.event == way.event for each in spec.equations.values() for way in SINGLE.exits)


def space_of(spec: ModelSpec) -> StateSpace:
    return LIFE_COURSE if spec.life_course or forms_unions(spec) else PARTNERSHIPS


def own_columns(space: StateSpace) -> tuple[str, ...]:
    """The columns that follow from a life course."""
    return (*_UNION_COLUMNS, *(LIFE_COURSE_COVARIATES if space.covers_whole_life else ()))


def model_columns(spec: ModelSpec) -> list[str]:
    """The columns that the formulas and the risk sets read."""
    found = []
    for name, equation in spec.equations.items():
        condition = equation.condition(name)
        found += raw_columns(spec, equation.parsed(name).names) + (condition.columns if condition else [])
    return list(dict.fromkeys(found))


def from_age_of(spec: ModelSpec) -> int:
    return FROM_AGE if spec.from_age is None else spec.from_age


def states_at_risk(spec: ModelSpec, space: StateSpace, event: str) -> list[bool]:
    """For each state, whether someone in it who is not pregnant may be at risk of the event."""
    known = {"state": pd.Series(space.names), "pregnant": pd.Series([0] * len(space.states))}
    found = np.zeros(len(space.states), bool)
    for name, equation in spec.equations.items():
        if equation.event == event:
            condition = equation.condition(name)
            found |= True if condition is None else condition.may_hold(known, len(found))
    return list(found & space.allows(event))


def has_fertility(spec: ModelSpec) -> bool:
    return any(each.event == CONCEPTION for each in spec.equations.values())


def check_whole_life(spec: ModelSpec) -> None:
    """Refuse a model that leaves some event of a life out, since it would never happen.

    Conception may be left out in every state, if nothing depends on it.
    """
    needs_children = has_fertility(spec) or {"pregnant", *CHILD_COUNTS} & set(model_columns(spec))
    lacking = [
        f"'{event}' in the state '{state}'"
        for event in LIFE_COURSE.events
        for state, possible, modelled in zip(
            LIFE_COURSE.names,
            LIFE_COURSE.allows(event),
            states_at_risk(spec, LIFE_COURSE, event),
            strict=True,
        )
        if possible and not modelled and (event != CONCEPTION or needs_children)
    ]
    if lacking:
        raise ModelError(
            f"A whole life cannot be followed, as the model has no equation for {listing(lacking)}. Fit the "
            "built-in life_course, or the model that `multiproc init --life-course` writes."
        )


class Courses:
    """Women who are followed together. Arrays by woman describe the start of the current month.

    All begin outside a union, and childless. Where the state space has no such state, they are at risk of
    nothing until the caller begins one.

    Args:
        covariates: Each one's codes and values.
        months: The longest that any clock will run.
        draws: As for `Hazards`.
        shift: What turns a month into a century month, for each woman or for all.

    Attributes:
        codes: Each record column, as positions among its values; counts and flags are their own positions.
        union: The number, from 0, of her current union, or NO_UNION.
        begun: How many unions she has begun.
        clock_start: The month from which her `t` counts.
        children: Arrays `woman`, `conception`, `birth`, `gone` and `father`, the unborn included.
        drawn: For each equation, the women who were given its event in the last month.
        closing: If set, it is told the women whose records are about to close, and the month after.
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
        *,
        shift: np.ndarray | int = 0,
    ) -> None:
        n, spec = len(born), parameters.model
        self.space, self.width, self.born, self.whole_life = (
            space,
            parameters.width,
            born,
            space.covers_whole_life,
        )
        self.shift = np.broadcast_to(shift, n)
        self.calendar = Calendar(parameters, [name for name in model_columns(spec) if name not in covariates])
        self.calendar.check((born + shift).min(), (born + shift).max() + 12 * 120)
        possible: dict[str, np.ndarray] = {
            "state": np.array(space.names, object),
            "t": np.arange(months // parameters.width + 2).clip(1),  # no record has 0, nor so log(0)
            "last_union_ended": np.array(ENDINGS, object),
            **dict.fromkeys(("union", "earlier_unions"), np.arange(months + MOST_CHILDREN + 2)),
            **dict.fromkeys(("age", "age_at_start"), np.arange(max(OLDEST, 121 + months // 12))),
            **dict.fromkeys(_FLAGS, np.arange(2)),
            **dict.fromkeys(CHILD_COUNTS, np.arange(MOST_CHILDREN + 1)),
        }
        values = {name: possible[name] for name in own_columns(space)} | self.calendar.values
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
        self.hazards = Hazards(parameters, values, effects, draws)
        self.union, self.clock_start = np.full(n, NO_UNION), np.zeros(n, np.int64)
        self.begun, self.promised = np.zeros(n, np.int64), np.zeros(n, bool)
        self.children = {
            name: np.zeros(0, np.int64) for name in ("woman", "conception", "birth", "gone", "father")
        }
        self.drawn: dict[str, np.ndarray] = {}
        self.closing: Callable[[np.ndarray, int], None] | None = None
        if self.whole_life:
            self.begin_single(np.arange(n), first_observed(born, from_age_of(spec)))

    def _restart_clock(self, who: np.ndarray, month: np.ndarray | int) -> None:
        self.clock_start[who] = month
        self.codes["age_at_start"][who] = completed_years(month, self.born[who])
        self.codes["premarital_cohabitation"][who] = 0
        if self.whole_life:
            self.codes["earlier_unions"][who] = self.begun[who]

    def begin_single(self, who: np.ndarray, month: np.ndarray | int) -> None:
        self._restart_clock(who, month)
        self.codes["state"][who], self.codes["union"][who] = self.space.code(SINGLE.name), 0

    def begin_unions(self, who: np.ndarray, month: int, state: np.ndarray | int) -> None:
        """Start a union for each of `who`, in the state with her code."""
        self._restart_clock(who, month)
        self.union[who], self.promised[who] = self.begun[who], False
        self.begun[who] += 1
        self.codes["state"][who], self.codes["union"][who] = state, self.begun[who]

    def end_unions(self, who: np.ndarray, month: int, reason: str = SEPARATION.outcome) -> None:
        """`month` is the union's last."""
        married = self.codes["state"][who] == self.space.code(MARRIAGE.name)
        self.codes["previously_married"][who] |= married
        self.codes["previously_cohabited"][who] |= ~married | self.codes["premarital_cohabitation"][who]
        self.union[who] = NO_UNION
        if self.whole_life:
            self.codes["last_union_ended"][who] = ENDINGS.index(reason)
            self.begin_single(who, month + 1)

    def move(self, who: np.ndarray, way: Transition, month: int) -> None:
        """Take these women through a transition at the end of `month`."""
        if way.destination in (None, SINGLE.name):
            self.end_unions(who, month)
            return
        destination = self.space.state(str(way.destination))
        if way in SINGLE.exits:
            self.begin_unions(who, month + 1, self.space.code(destination.name))
            return
        restarts = np.array([state.clock != destination.clock for state in self.space.states])
        self.clock_start[who[restarts[self.codes["state"][who]]]] = month + 1
        self.codes["state"][who] = self.space.code(destination.name)
        self.codes["premarital_cohabitation"][who] = way == WEDDING

    def move_all(self, events: Mapping[str, np.ndarray], month: int) -> None:
        """Make every transition among the month's events."""
        for way in self.space.transitions:
            self.move(np.flatnonzero(events[way.event]), way, month)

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

    def children_born(self, before: int, since: int = -NEVER) -> np.ndarray:
        birth = self.children["birth"]
        return np.bincount(
            self.children["woman"][(since <= birth) & (birth < before)], minlength=len(self.born)
        )

    def open_month(self, month: int) -> None:
        """Bring the covariates up to the start of `month`. Call it after that month's unions have begun."""
        woman, conception, birth, gone, father = self.children.values()
        due = np.flatnonzero(birth == month)
        father[due] = father_of(father[due], self.union[woman[due]])
        n, single = len(self.born), self.union == NO_UNION
        place = np.where(single, between_unions(self.begun), self.union)
        for name, member in child_counts(month, birth, gone, father, place[woman]).items():
            self.codes[name] = np.bincount(woman, member, n).astype(np.int64).clip(max=MOST_CHILDREN)
        self.codes["pregnant"] = np.bincount(woman[is_pregnant(month, conception, birth)], minlength=n).clip(
            max=1
        )
        self.codes["t"] = interval(month - self.clock_start, self.width) * self._inside(month)
        if self.whole_life:
            self.codes["age"] = age_in(month, self.born, self.clock_start, self.width, single)
        self.codes |= self.calendar.cutting(month + self.shift)

    def _inside(self, month: int) -> np.ndarray:
        """Who has a record this month."""
        return self.clock_start <= month if self.whole_life else self.union != NO_UNION

    def draw_events(self, month: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """For each event, whether each woman has it this month. The caller applies them."""
        who = self.hazards.outdated(self.codes)
        if self.closing:
            self.closing(who, month)
        for name, codes in self.calendar.opening(month + self.shift[who], month - self.born[who]).items():
            self.codes[name][who] = codes
        self.hazards.open_records(self.codes, who, self._inside(month))
        self.drawn = self.hazards.drawn(rng)

        happens = {event: np.zeros(len(self.born), bool) for event in self.space.events}
        for name, chosen in self.drawn.items():
            event = self.hazards.spec.equations[name].event
            happens[event][chosen[np.array(self.space.allows(event))[self.codes["state"][chosen]]]] = True
        happens[CONCEPTION] &= self.codes["pregnant"] == 0
        # A wedding in a cohabitation's first month would read as a direct marriage, and be lost from the
        # hazard. It is held a month later instead.
        marrying = happens[WEDDING.event] | self.promised
        happens[SEPARATION.event] &= ~marrying
        self.promised = marrying & (self.clock_start == month)
        happens[WEDDING.event] = marrying & ~self.promised
        if self.whole_life:  # if the model does not make them compete
            first, second = (way.event for way in SINGLE.exits)
            happens[first] &= ~happens[second]
        return happens


def coded(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A covariate as `Courses` takes it."""
    if values.isna().any():
        raise ModelError(f"The covariate '{values.name}' has missing values. Fill them in.")
    codes, known = pd.factorize(values)
    return codes, np.asarray(known)
