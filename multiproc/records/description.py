"""Descriptive tables of partnership records, after Tables 1 to 4 of Steele et al."""

import numpy as np
import pandas as pd

from multiproc.files.source import Source
from multiproc.histories.partnerships import (
    COHABITATION,
    CONCEPTION,
    LIFE_COURSE,
    MARRIAGE,
    PARTNERSHIPS,
    SINGLE,
)
from multiproc.histories.wording import MALE, worded
from multiproc.records.partnerships import record_columns
from multiproc.records.provenance import origin_of

_EPISODES = "Episodes (number)"
_WOMEN = "Women (number)"
COUNT_LABELS = (_EPISODES, _WOMEN, worded(_WOMEN, MALE))  # the rows that are no percentages or means
_STATES = PARTNERSHIPS.names[::-1]  # the paper puts marriage first
_AGES = {"<20": 0, "20-24": 20, "25-29": 25, "30-34": 30, "35+": 35}
_SEQUENCES = {
    "1 marriage, 1 cohabitation": {
        "CM": "Cohabitation, then marriage to him",
        "M C": "Marriage, then cohabitation",
        "C M": "Cohabitation, then marriage to another",
    },
    "2 marriages, 1 cohabitation": {
        "M CM": "Marriage, then cohabitation to marriage",
        "CM M": "Cohabitation to marriage, then marriage",
    },
    "1 marriage, 2 cohabitations": {
        "C CM": "Cohabitation, then cohabitation to marriage",
        "CM C": "Cohabitation to marriage, then cohabitation",
    },
}
_WEIGHT = " weight"  # a working column; the space keeps it apart from any of the user's
COLUMNS = ["heading", "label", "column", "value"]


def episodes_of(records: pd.DataFrame) -> pd.DataFrame:
    """One row for each cohabitation and marriage, in order of time."""
    first = (
        "first_month",
        "age_at_start",
        "previously_married",
        "previously_cohabited",
        "premarital_cohabitation",
    )
    summary = {
        **dict.fromkeys([*first, *records.columns.intersection([_WEIGHT])], "min"),
        **dict.fromkeys(("months", *PARTNERSHIPS.events), "sum"),
    }
    unions = records[records["state"] != SINGLE.name]
    episodes = unions.groupby(["woman_id", "union", "state"], observed=True).agg(summary).reset_index()
    return episodes.sort_values(["woman_id", "first_month"], ignore_index=True)


def _percent(chosen: pd.Series, rows: pd.DataFrame) -> float:
    return 100 * float(np.average(chosen, weights=rows[_WEIGHT])) if len(rows) >= 5 else np.nan


def episode_characteristics(episodes: pd.DataFrame) -> pd.DataFrame:
    """Percentages of marriages and of cohabitations (Table 1)."""
    rows = []
    for state in _STATES:
        own = episodes[episodes["state"] == state]
        group = pd.Series(np.searchsorted(list(_AGES.values()), own["age_at_start"], side="right") - 1)
        rows += [
            ("Age at start of partnership", label, state, _percent(group == i, own))
            for i, label in enumerate(_AGES)
        ]
        rows.append(("", "Previously married", state, _percent(own["previously_married"], own)))
        if state == COHABITATION.name:
            rows.append(("", "Previously cohabited", state, _percent(own["previously_cohabited"], own)))
        else:
            kind = own["premarital_cohabitation"] + 2 * own["previously_cohabited"]
            labels = ("No one", "Current partner", "Previous partner(s)", "Both")
            rows += [
                ("Previously cohabited with", label, state, _percent(kind == i, own))
                for i, label in enumerate(labels)
            ]
    rows += [
        ("", _EPISODES, state, n)
        for state, n in episodes["state"].value_counts().items()
        if state != SINGLE.name
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def partnership_sequences(episodes: pd.DataFrame) -> pd.DataFrame:
    """The order of episodes in the commonest kinds of history, in percent (Table 2)."""
    letters = np.where(
        episodes["state"] == MARRIAGE.name, np.where(episodes["premarital_cohabitation"], "M", " M"), " C"
    )
    history = pd.Series(letters, dtype=object).groupby(episodes["woman_id"].to_numpy()).sum().str.strip()
    rows, women = [], episodes.groupby("woman_id")[[_WEIGHT]].min()
    for heading, orders in _SEQUENCES.items():
        example = next(iter(orders))
        alike = history[
            (history.str.count("M") == example.count("M")) & (history.str.count("C") == example.count("C"))
        ]
        rows += [
            (heading, label, "women", _percent(alike == order, women.loc[alike.index]))
            for order, label in orders.items()
        ]
        rows.append((heading, _WOMEN, "women", len(alike)))
    return pd.DataFrame(rows, columns=COLUMNS)


def conceptions_per_episode(episodes: pd.DataFrame) -> pd.DataFrame:
    """Percentages of episodes by their number of conceptions (Table 3)."""
    by_state = {state: episodes[episodes["state"] == state] for state in _STATES}
    rows = [
        ("Conceptions", label, state, _percent(own[CONCEPTION].clip(upper=3) == i, own))
        for state, own in by_state.items()
        for i, label in enumerate(("0", "1", "2", "3+"))
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def _on_birthday(records: pd.DataFrame, age: int) -> pd.Series:
    return (records["age_in_months"] <= 12 * age) & (records["age_in_months"] + records["months"] > 12 * age)


def states_at_ages(records: pd.DataFrame, ages: tuple[int, ...] = (20, 25, 30, 35, 40)) -> pd.DataFrame:
    """The percentage in each state on each birthday, from the first age at which single months count."""
    rows, youngest = [], records["age_in_months"][records["state"] == SINGLE.name].min()
    for age in (age for age in ages if 12 * age >= youngest):
        own = records[_on_birthday(records, age)]
        single, partnered = own["state"] == SINGLE.name, own["earlier_unions"] > 0
        groups = {
            "Single, never in a union": single & ~partnered,
            "Single, after a union": single & partnered,
            **{state.label.title(): own["state"] == state.name for state in PARTNERSHIPS.states},
        }
        rows += [("", label, f"at {age}", _percent(chosen, own)) for label, chosen in groups.items()]
        rows.append(("", _WOMEN, f"at {age}", len(own)))
    return pd.DataFrame(rows, columns=COLUMNS)


def conceptions_by_state(records: pd.DataFrame) -> pd.DataFrame:
    """The percentage of all months, and of all conceptions, that falls in each state."""
    rows = []
    for column, name in (("months", "months"), ("conceptions", CONCEPTION)):
        own = records[records[name] > 0]
        own = own.assign(**{_WEIGHT: own[_WEIGHT] * own[name]})
        rows += [
            ("", state.label.title(), column, _percent(own["state"] == state.name, own))
            for state in LIFE_COURSE.states
        ]
    return pd.DataFrame(rows, columns=COLUMNS)


def children_at_ages(records: pd.DataFrame, ages: tuple[int, ...] = (30, 40)) -> pd.DataFrame:
    """Children at home, in percent of the women in a union on each birthday (Table 4)."""
    rows = []
    for age in ages:
        birthday = _on_birthday(records, age)
        for state in _STATES:
            own, column = records[birthday & (records["state"] == state)], f"{state} at {age}"
            for kind in ("preschool", "older"):
                heading, number = (
                    f"{kind.title()} children with current partner",
                    own[f"{kind}_current"].clip(upper=2),
                )
                rows += [
                    (heading, label, column, _percent(number == i, own))
                    for i, label in enumerate(("0", "1", "2+"))
                ]
            rows += [
                (
                    "",
                    "Preschool child with previous partner",
                    column,
                    _percent(own["preschool_previous"] > 0, own),
                ),
                ("", "Older child with previous partner", column, _percent(own["older_previous"] > 0, own)),
                (
                    "",
                    "Child with non co-resident partner",
                    column,
                    _percent(own["children_noncoresident"] > 0, own),
                ),
                ("", _WOMEN, column, len(own)),
            ]
    return pd.DataFrame(rows, columns=COLUMNS)


def describe_partnerships(
    records: pd.DataFrame, weights: np.ndarray | float = 1.0
) -> dict[str, pd.DataFrame]:
    """The tables by title, for records made by `expand`: the paper's four, and two more of a life course."""
    records = records.assign(**{_WEIGHT: weights})
    episodes = episodes_of(records)
    tables = {
        "Partnership episodes (%)": episode_characteristics(episodes),
        "Sequence of partnerships (%)": partnership_sequences(episodes),
        "Conceptions in each episode (%)": conceptions_per_episode(episodes),
        "Children at home, by age (%)": children_at_ages(records),
    }
    if "earlier_unions" in records and (records["state"] == SINGLE.name).any():
        tables["State, by age (%)"] = states_at_ages(records)
        tables["Months and conceptions, by state (%)"] = conceptions_by_state(records)
    return tables


def describe_if_partnerships(source: Source, weights: np.ndarray) -> pd.DataFrame | None:
    """The tables in one frame, if these are records as `expand` makes them."""
    needed = [*record_columns(PARTNERSHIPS), "first_month", "age_in_months"]
    if not set(needed) <= set(source.frame.columns):
        return None
    needed += ["earlier_unions"] * source.has("earlier_unions")
    tables, sex = (
        describe_partnerships(source.covariates(needed), weights),
        origin_of(source.frame).get("sex"),
    )
    table = pd.concat(tables, names=["table"]).reset_index(level=0).reset_index(drop=True)
    return table.assign(**{name: [worded(text, sex) for text in table[name]] for name in ("label", "column")})
