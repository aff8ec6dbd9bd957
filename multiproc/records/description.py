"""Descriptive tables of partnership records, after Tables 1 to 4 of Steele et al."""

import numpy as np
import pandas as pd

from multiproc.files.source import Source
from multiproc.histories.states import COHABITATION, CONCEPTION, MARRIAGE, PARTNERSHIPS
from multiproc.records.partnerships import record_columns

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
    episodes = records.groupby(["woman_id", "union", "state"], observed=True).agg(summary).reset_index()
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
    rows += [("", "Episodes (number)", state, n) for state, n in episodes["state"].value_counts().items()]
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
        rows.append((heading, "Women (number)", "women", len(alike)))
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


def children_at_ages(records: pd.DataFrame, ages: tuple[int, ...] = (30, 40)) -> pd.DataFrame:
    """Children at home, in percent of the women in a union on each birthday (Table 4)."""
    rows = []
    for age in ages:
        birthday = (records["age_in_months"] <= 12 * age) & (
            records["age_in_months"] + records["months"] > 12 * age
        )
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
                ("", "Women (number)", column, len(own)),
            ]
    return pd.DataFrame(rows, columns=COLUMNS)


def describe_partnerships(
    records: pd.DataFrame, weights: np.ndarray | float = 1.0
) -> dict[str, pd.DataFrame]:
    """All four tables by title, for records made by `expand`."""
    records = records.assign(**{_WEIGHT: weights})
    episodes = episodes_of(records)
    return {
        "Partnership episodes (%)": episode_characteristics(episodes),
        "Sequence of partnerships (%)": partnership_sequences(episodes),
        "Conceptions in each episode (%)": conceptions_per_episode(episodes),
        "Children at home, by age (%)": children_at_ages(records),
    }


def describe_if_partnerships(source: Source, weights: np.ndarray) -> pd.DataFrame | None:
    """The four tables in one frame, if these are records as `expand` makes them."""
    needed = [*record_columns(PARTNERSHIPS), "first_month", "age_in_months"]
    if not set(needed) <= set(source.frame.columns):
        return None
    tables = describe_partnerships(source.covariates(needed), weights)
    return pd.concat(tables, names=["table"]).reset_index(level=0).reset_index(drop=True)
