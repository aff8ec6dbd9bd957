"""Where a simulated life course starts: a state, and the history behind it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from multiproc.errors import ModelError
from multiproc.files.settings import Kind, checked, is_kind, one_of, whole_number
from multiproc.histories.definitions import GESTATION, NO_UNION
from multiproc.histories.partnerships import MARRIAGE, SINGLE
from multiproc.simulator.partnerships.courses import ENDINGS, MOST_CHILDREN, Courses

FLAGS = ("previously_married", "previously_cohabited", "premarital_cohabitation")
FATHERS = ("current", "previous", "other")
HISTORY: dict[str, Kind] = {
    "age": float,
    **dict.fromkeys(("duration", "pregnant", "earlier_unions", *FLAGS), int),
    "last_union_ended": str,
    "children": (list, dict),
}


@dataclass(frozen=True)
class Start:
    """A woman as her first simulated month begins. Times are in months.

    Attributes:
        duration: How long her clock has run.
        pregnant: The months since she conceived, or 0.
        children: The age of each child at home, and which of FATHERS is its.
    """

    state: str
    age: int
    duration: int = 0
    pregnant: int = 0
    children: tuple[tuple[int, str], ...] = ()
    earlier_unions: int = 0
    last_union_ended: str = ENDINGS[0]
    previously_married: int = 0
    previously_cohabited: int = 0
    premarital_cohabitation: int = 0

    def place(self, courses: Courses, who: np.ndarray, month: int) -> None:
        """Give these women this history, as `month` begins."""
        courses.begun[who] = self.earlier_unions
        if self.state == SINGLE.name:
            courses.begin_single(who, month - self.duration)
        else:
            courses.begin_unions(who, month - self.duration, courses.space.code(self.state))
        for name in FLAGS:
            courses.codes[name][who] = getattr(self, name)
        if courses.whole_life:
            courses.codes["last_union_ended"][who] = ENDINGS.index(self.last_union_ended)
        unions = dict(zip(FATHERS, (self.earlier_unions, self.earlier_unions - 1, NO_UNION), strict=True))
        for age, father in self.children:
            courses.add_children(who, month - age, father=unions[father])
        if self.pregnant:
            courses.add_children(who, month - self.pregnant + GESTATION)


def _children(given: Any, state: str, earlier: int, age: int) -> tuple[tuple[int, str], ...]:
    """A plain list has the likeliest father: her partner, else her last one, else another."""
    possible = [state != SINGLE.name, earlier > 0, True]
    if not isinstance(given, Mapping):
        given = {FATHERS[possible.index(True)]: given}
    found = []
    for father, ages in checked(given, "`children`", ModelError, None, dict.fromkeys(FATHERS, list)).items():
        if ages and not possible[FATHERS.index(father)]:
            raise ModelError(f"`children`: she has no {father} partner. Correct the history, or use 'other'.")
        if not all(is_kind(each, float) and 0 <= 12 * each < age for each in ages):
            raise ModelError("`children` must list their ages in years, each below her own.")
        found += [(max(1, round(12 * each)), father) for each in ages]
    return tuple(found)


def read_start(state: str, age: int, history: Mapping[str, Any], from_age: int) -> Start:
    """From a user's history, whose keys are those of HISTORY. `age` is in months."""
    counts = {name: whole_number(history.get(name, 0), name, 0, ModelError) for name in ("pregnant", *FLAGS)}
    if not 0 <= age <= 1200 or max(counts[name] for name in FLAGS) > 1:
        raise ModelError("Her age must be in years, and the flags of earlier unions 0 or 1.")
    if counts["pregnant"] > GESTATION:
        raise ModelError(f"`pregnant` counts the months since she conceived, from 1 to {GESTATION}.")
    if counts["premarital_cohabitation"] and state != MARRIAGE.name:
        raise ModelError("`premarital_cohabitation` is for a marriage. Leave it out.")
    partnered = max(counts["previously_married"], counts["previously_cohabited"])
    earlier = whole_number(history.get("earlier_unions", partnered), "earlier_unions", 0, ModelError)
    ended = history.get("last_union_ended", ENDINGS[bool(earlier)])
    one_of(ended, "last_union_ended", ENDINGS, ModelError)
    if not bool(earlier) == bool(partnered) == (ended != ENDINGS[0]) or earlier > MOST_CHILDREN:
        raise ModelError(
            "`earlier_unions` and `last_union_ended` must agree with `previously_married` and "
            "`previously_cohabited`: after an earlier union, one of those two is 1."
        )
    duration = whole_number(history.get("duration", 0), "duration", 0, ModelError)
    if state == SINGLE.name and age < 12 * from_age:
        raise ModelError(f"The model knows single life only from {from_age}. Give a later age.")
    if state == SINGLE.name and not earlier:
        if "duration" in history:
            raise ModelError(
                f"Before her first union the clock runs from age {from_age}. Leave out `duration`."
            )
        duration = age - 12 * from_age
    if duration > age:
        raise ModelError("`duration` is in months, and cannot exceed her age.")
    children = _children(history.get("children", []), state, earlier, age)
    return Start(
        state, age, duration, children=children, earlier_unions=earlier, last_union_ended=ended, **counts
    )
