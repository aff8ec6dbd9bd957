"""Partnership and birth histories as spells, changes and events for the general expander."""

from functools import partial

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.source import Source
from multiproc.histories.definitions import (
    CHILD_COUNTS,
    FROM_AGE,
    LIFE_COURSE_COVARIATES,
    NEVER,
    age_in,
    calendar_year,
    child_counts,
    is_pregnant,
    turning_points,
)
from multiproc.histories.extras import UNION_COLUMNS
from multiproc.histories.parsing import NO_FATHER, WOMEN_COLUMNS
from multiproc.histories.partnerships import (
    COHABITATION,
    CONCEPTION,
    LIFE_COURSE,
    MARRIAGE,
    PARTNERSHIPS,
    SEPARATION,
    SINGLE,
    UNION_CLOCK,
    WEDDING,
)
from multiproc.histories.reading import Histories
from multiproc.histories.single import checked_age, single_life
from multiproc.histories.states import State, StateSpace
from multiproc.histories.timeline import Timeline, build_timeline
from multiproc.records.events import NO_EVENT
from multiproc.records.periods import Calendar, Periods
from multiproc.records.provenance import describe_origin
from multiproc.records.spells import MADE_COLUMNS, cut_spells, free_names
from multiproc.records.splitting import Stretches, moment
from multiproc.records.stacking import stacked_records
from multiproc.uncertainty.imputations import IMPUTATION
from multiproc.uncertainty.roster import attach_roster

_UNION_COVARIATES = ("age_at_start", "previously_married", "previously_cohabited")
COHORT = "birth_cohort"
# The expander's subject is the union or the single spell, because whose child is whose depends on its place
# among her unions. The leading space keeps these working columns apart from any of the user's.
_KEY, _START, _ENTRY, _END, _OUTCOME = " union", " start", " entry", " end", " outcome"
_PLACE, _ROW = " place", " row"


def record_columns(space: StateSpace) -> tuple[str, ...]:
    """The columns with which the records of these states begin."""
    return (
        *("woman_id", "union", "state", "t", "months"),
        *space.events,
        "pregnant",
        *CHILD_COUNTS,
        *_UNION_COVARIATES,
        "premarital_cohabitation",
        *(LIFE_COURSE_COVARIATES if space.covers_whole_life else ()),
    )


def _episodes(timeline: Timeline, space: StateSpace) -> pd.DataFrame:
    """One row for each cohabitation and marriage that has a month under observation."""
    unions = timeline.unions
    until = timeline.until[unions["woman"]]
    separation = np.where(unions["separated"], SEPARATION.event, NO_EVENT)
    wed = unions["wedding"] < NEVER
    covariates = unions.columns.intersection(record_columns(space)).difference(space.events)
    shared = unions[["woman", *covariates]].assign(
        **{_KEY: unions.index, _PLACE: unions.index, _ROW: unions["row"]}
    )
    clock_starts = {UNION_CLOCK: unions["start"]}

    def episode(state: State, entry: pd.Series, end: pd.Series, outcome: np.ndarray) -> pd.DataFrame:
        columns = {
            _START: clock_starts[state.clock],
            _ENTRY: entry,
            _END: np.minimum(end, until),
            _OUTCOME: np.where(end <= until, outcome, NO_EVENT),
        }
        lived_together = ~unions["direct"] & (state == MARRIAGE)
        return shared.assign(
            state=state.name, premarital_cohabitation=lived_together.astype(np.int64), **columns
        )

    last = np.minimum(unions["wedding"], unions["end"])
    cohabitations = episode(COHABITATION, unions["entry"], last, np.where(wed, WEDDING.event, separation))
    first = unions["entry"].where(unions["direct"], unions["wedding"] + 1)
    marriages = episode(MARRIAGE, first, unions["end"], separation)
    episodes = pd.concat([cohabitations[~unions["direct"]], marriages[wed]], ignore_index=True)
    return episodes[episodes[_ENTRY] <= episodes[_END]].reset_index(drop=True)


def _with_single(episodes: pd.DataFrame, spells: pd.DataFrame) -> pd.DataFrame:
    """The episodes and the single spells, with keys that follow each woman's life."""
    events = {way.destination: way.event for way in SINGLE.exits} | {"": NO_EVENT}
    single = spells.rename(columns={"start": _START, "entry": _ENTRY, "end": _END, "place": _PLACE}).assign(
        union=0 if episodes.empty or pd.api.types.is_numeric_dtype(episodes["union"]) else NO_FATHER,
        state=SINGLE.name,
        premarital_cohabitation=0,
        **{_OUTCOME: spells["enters"].map(events), _ROW: -1},
    )[episodes.columns.drop(_KEY)]
    parts = [part for part in (episodes.drop(columns=_KEY), single) if len(part)]
    both = pd.concat(parts or [single], ignore_index=True)
    return both.assign(**{_KEY: both.groupby(["woman", _PLACE]).ngroup()})


def _birthdays(episodes: pd.DataFrame, born: np.ndarray) -> pd.DataFrame:
    """Each birthday within a single spell, as a change of `age`."""
    single = episodes[episodes["state"] == SINGLE.name]
    birth = born[single["woman"]]
    first, last = ((single[name].to_numpy() - birth)[:, None] for name in (_ENTRY, _END))
    birthdays = np.arange(0, last.max(initial=0) + 1, 12)
    spell, age = np.nonzero((first < birthdays) & (birthdays <= last))
    return pd.DataFrame({_KEY: single[_KEY].to_numpy()[spell], "month": birth[spell] + 12 * age, "age": age})


def _family_changes(timeline: Timeline, subjects: pd.DataFrame) -> pd.DataFrame:
    """Pregnancy and the counts of children, as each key sees them, from every month that changes one."""
    pairs = subjects[["woman", _PLACE, _KEY]].merge(timeline.children, on="woman")
    names = ("conception", "birth", "gone", "father", _PLACE, _KEY)
    conception, birth, gone, father, union, key = (pairs[name].to_numpy()[:, None] for name in names)
    months = np.sort(turning_points(conception[:, 0], birth[:, 0], gone[:, 0]), axis=1)
    distinct = (np.diff(months, axis=1, prepend=-NEVER) > 0) & (months < NEVER)

    def status(month: np.ndarray) -> dict[str, np.ndarray]:
        counts = child_counts(month, birth, gone, father, union)
        return {"pregnant": is_pregnant(month, conception, birth), **counts}

    now, before = status(months), status(months - 1)
    steps = pd.DataFrame({name: (now[name].astype(np.int64) - before[name])[distinct] for name in now})
    steps[_KEY], steps["month"] = np.broadcast_to(key, months.shape)[distinct], months[distinct]
    levels = steps.groupby([_KEY, "month"]).sum().groupby(_KEY).cumsum().reset_index()
    return levels.assign(pregnant=levels["pregnant"].clip(upper=1))


def _conceptions(timeline: Timeline, episodes: pd.DataFrame) -> pd.DataFrame:
    children, episodes = (
        timeline.children[~timeline.children["twin"]],
        episodes.sort_values(["woman", _ENTRY]),
    )
    woman, month = episodes["woman"].to_numpy(), children["conception"].to_numpy()
    at_risk = Stretches(*(moment(woman, episodes[name].to_numpy()) for name in (_ENTRY, _END)))
    at = at_risk.holding(moment(children["woman"].to_numpy(), month))
    return pd.DataFrame({_KEY: episodes[_KEY].to_numpy()[at], "month": month, "event": CONCEPTION})[at >= 0]


def _union_covariates(histories: Histories, taken: list[str]) -> pd.DataFrame:
    """The extra columns of the unions, under names that no covariate of the woman's has."""
    own = histories.unions.drop(columns=list(UNION_COLUMNS), errors="ignore")
    for name in [name for name in own.columns if name in taken]:
        new = f"{name}_union"
        while new in (*taken, *own.columns):
            new += "_"
        warn(f"'{name}' is a covariate in another table too, so that of the unions is called '{new}'.")
        own = own.rename(columns={name: new})
    return own


def expand(
    histories: Histories,
    width: int = 6,
    *,
    scheme: str = "exact",
    calendar: Calendar = None,
    life_course: bool = False,
    from_age: int | None = None,
) -> pd.DataFrame:
    """Turn histories into records: one row for each stretch of a union in which nothing changes.

    Args:
        histories: From `read_histories` or `simulate`.
        width: The months in each interval of the duration `t`.
        scheme: "exact" ends a record wherever a covariate changes, so that grouping loses nothing.
            "coarse" is the scheme of Steele et al.: covariates stay as they were when the record opened.
        calendar: Cut the records at calendar periods too: "year" gives them a `calendar_year`, and a list
            of beginnings, such as [1980, "1992-07"], a `calendar_period`.
        life_course: Make records of the months outside unions too, in the state "single", with the events
            `started_cohabiting` and `married_directly`. All gain `age`, `earlier_unions` and
            `last_union_ended`.
        from_age: With `life_course`, the birthday from which single months count; by default 16.

    Returns:
        The records by woman and time: `woman_id`, `union`, `state`, `t`, the exposure `months`, the events
        `separated`, `married` and `conceived`, and the covariates as the record opens. Imputed histories
        give one copy of the records for each imputation, numbered from 1 in a last column `_imputation`.

    Example:
        A union from month 1000, with a wedding in 1008 and a birth in 1012:

        >>> import pandas as pd
        >>> import multiproc as mp
        >>> union = {"start": 1000, "marriage": 1008, "end": None, "end_reason": "ongoing"}
        >>> tables = {
        ...     "women": pd.DataFrame([{"woman_id": 1, "birth": 700, "interview": 1023}]),
        ...     "unions": pd.DataFrame([{"woman_id": 1, **union}]),
        ...     "births": pd.DataFrame([{"woman_id": 1, "birth": 1012}]),
        ... }
        >>> records = mp.expand(mp.read_histories(tables))
        >>> records[["state", "t", "months", "pregnant", "married", "conceived"]]
                  state  t  months  pregnant  married  conceived
        0  cohabitation  1       4         0        0          1
        1  cohabitation  1       2         1        0          0
        2  cohabitation  2       3         1        1          0
        3      marriage  2       3         1        0          0
        4      marriage  3       1         1        0          0
        5      marriage  3       2         0        0          0
    """
    if not isinstance(histories, Histories):
        raise DataError("`expand` needs the result of `read_histories` or `simulate`.")
    if from_age is not None and not life_course:
        raise DataError(
            "`from_age` is for life courses. Add life_course=True (--life-course), or leave it out."
        )
    if life_course:
        from_age = checked_age(FROM_AGE if from_age is None else from_age)
    of_one = partial(_records, width=width, scheme=scheme, calendar=calendar, from_age=from_age)
    records = stacked_records(histories, of_one) if histories.imputations else of_one(histories)
    report = histories.report if from_age is None else histories.life_course_report(from_age)
    describe_origin(
        records,
        width=int(width),
        scheme=scheme,
        histories=report.summary(),
        life_course=bool(life_course),
        from_age=from_age,
        sex=histories.sex,
    )
    attach_roster(records, histories.roster)
    return records


def _records(
    histories: Histories, width: int, scheme: str, calendar: Calendar, from_age: int | None
) -> pd.DataFrame:
    """With a `from_age`, the records of life courses."""
    space = PARTNERSHIPS if from_age is None else LIFE_COURSE
    timeline = build_timeline(histories)
    unions = timeline.unions
    if (unions["entry"] <= unions.groupby("woman")["end"].shift()).any():
        raise DataError(
            "The histories were edited, and now hold unions that overlap. Read them again with "
            "read_histories."
        )
    episodes = _episodes(timeline, space)
    if from_age is not None:
        episodes = _with_single(episodes, single_life(histories, from_age, timeline).spells)
    if episodes.empty:
        raise DataError(
            "No union has a month under observation, so there are no records. Observation ends nine months "
            "before the interview; check the dates."
        )
    fixed = histories.women.drop(columns=list(WOMEN_COLUMNS))
    varying = histories.changes.drop(columns=["woman_id", "month"])
    series = histories.calendar_series
    users = [*fixed.columns, *varying.columns, *series.columns.drop("month")]
    by_union = _union_covariates(histories, users)
    leading = record_columns(space)
    renamed = free_names([*users, *by_union.columns], [*leading, *MADE_COLUMNS, "age_in_months", IMPUTATION])
    women = pd.concat([histories.women["woman_id"], fixed.rename(columns=renamed)], axis=1)
    carried = [
        women.iloc[episodes["woman"]],
        by_union.rename(columns=renamed).reset_index(drop=True).reindex(episodes[_ROW]),
    ]
    spells = pd.concat(
        [
            episodes.drop(columns=["woman", _PLACE, _ROW]),
            *(table.reset_index(drop=True) for table in carried),
        ],
        axis=1,
    )
    spells[["pregnant", *CHILD_COUNTS]] = 0

    born, subjects = histories.women["birth"].to_numpy(np.int64), episodes.drop_duplicates(_KEY)
    keys = pd.DataFrame({"woman_id": women["woman_id"].to_numpy()[subjects["woman"]], _KEY: subjects[_KEY]})
    changes = [_family_changes(timeline, subjects)]
    if from_age is not None:
        spells["age"] = -1  # only the cuts are wanted here: `age_in` gives the values
        changes.append(_birthdays(episodes, born))
    if len(varying.columns):
        changes.append(keys.merge(histories.changes.rename(columns=renamed)).drop(columns="woman_id"))
    shared = [Source.of(series.rename(columns=renamed), "The calendar series")] if len(series) else []
    records = cut_spells(
        Source.of(spells, "spells"),
        changes=[*(Source.of(table, "changes") for table in changes), *shared],
        events=Source.of(_conceptions(timeline, episodes), "events"),
        width=width,
        scheme=scheme,
        periods=Periods.of(calendar),
        columns=(_KEY, _START, _END, _OUTCOME, _ENTRY),
    )
    own = pd.Index(subjects[_KEY]).get_indexer(records[_KEY])
    birth, month = born[subjects["woman"]][own], records["first_month"].to_numpy()
    records["age_in_months"] = month - birth
    if from_age is not None:
        single = (records["state"] == SINGLE.name).to_numpy()
        records["age"] = age_in(month, birth, subjects[_START].to_numpy()[own], width, single)
    if COHORT not in records:  # a user's own column of this name stands
        records[COHORT] = calendar_year(birth)
    order = [*leading, *(name for name in records.columns if name not in (*leading, _KEY))]
    absent = {name: np.zeros(len(records), np.int64) for name in order if name not in records}
    return pd.DataFrame({name: records.get(name, absent.get(name)) for name in order}, copy=False)


def age_column(
    age_in_months: np.ndarray, elapsed: np.ndarray, states: pd.Series | None, width: int
) -> np.ndarray:
    """The records' `age`, so many months after each subject entered her state; by default, single life."""
    single = np.array(True) if states is None else (states == SINGLE.name).to_numpy()
    return age_in(elapsed, -age_in_months, np.array(0), width, single)
