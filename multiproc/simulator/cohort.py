"""A synthetic birth cohort like the women of the National Child Development Study."""

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.settings import whole_number
from multiproc.files.source import Source
from multiproc.histories.definitions import GESTATION, NO_UNION
from multiproc.histories.parsing import WOMEN_COLUMNS
from multiproc.histories.reading import Histories, read_histories
from multiproc.histories.states import COHABITATION, CONCEPTION, MARRIAGE, PARTNERSHIPS, SEPARATION, WEDDING
from multiproc.machine import require_memory
from multiproc.model.parameters import Parameters
from multiproc.simulator import background
from multiproc.simulator.background import BORN, INTERVIEW_AT_42, SIXTEEN, Formation
from multiproc.simulator.courses import Courses, coded
from multiproc.simulator.published import steele2005_parameters

PAPER_WOMEN = 5142


class _UnionLog:
    """The dates of every union, gathered as they come."""

    def __init__(self, courses: Courses) -> None:
        self.courses = courses
        self.entries: dict[str, list[np.ndarray]] = {
            name: [] for name in ("start", "marriage", "separation", "widowhood")
        }

    def note(self, what: str, who: np.ndarray, month: int) -> None:
        self.entries[what].append(np.column_stack([who, self.courses.union[who], np.full(len(who), month)]))

    def table(self, interview: np.ndarray) -> pd.DataFrame:
        dates = {}
        for what, entries in self.entries.items():
            woman, union, month = np.concatenate(entries).T
            dates[what] = pd.Series(month, [woman + 1, union + 1])[month <= interview[woman]]
        unions = pd.DataFrame(dates).rename_axis(["woman_id", "union"]).reset_index()
        ends = [unions.pop(reason) for reason in ("separation", "widowhood")]
        reasons = np.select([end.notna() for end in ends], ["separation", "widowhood"], "ongoing")
        return unions.assign(end=ends[0].fillna(ends[1]), end_reason=reasons)


def _live(
    courses: Courses,
    education: pd.DataFrame,
    first_union: np.ndarray,
    formation: Formation,
    rng: np.random.Generator,
) -> _UnionLog:
    n, log = len(first_union), _UnionLog(courses)
    cohabiting, married = (courses.space.code(state.name) for state in (COHABITATION, MARRIAGE))
    studied = {
        month: rows.to_numpy().T for month, rows in education.groupby("month")[["woman_id", "education"]]
    }
    for month in range(SIXTEEN, INTERVIEW_AT_42 + 1):
        age = (month - BORN) / 12
        if month in studied:
            courses.codes["education"][studied[month][0] - 1] = studied[month][1]
        again = (first_union < month) & (rng.random(n) < background.chance_repartnering(age, formation))
        starting = np.flatnonzero((courses.union == NO_UNION) & (again | (first_union == month)))
        direct = rng.random(n)[starting] < background.chance_direct(
            age, first_union[starting] == month, formation
        )
        courses.begin_unions(starting, month, np.where(direct, married, cohabiting))
        log.note("start", starting, month)
        log.note("marriage", starting[direct], month)

        courses.open_month(month)
        events = courses.draw_events(month, rng)
        single = courses.union == NO_UNION
        alone = (
            single
            & (courses.codes["pregnant"] == 0)
            & (rng.random(n) < background.chance_single_conception(age, formation))
        )
        mothers = background.with_twins(np.flatnonzero(events[CONCEPTION] | alone), rng)
        courses.add_children(
            mothers, month + GESTATION, month + GESTATION + background.months_at_home(len(mothers), rng)
        )

        brides = np.flatnonzero(events[WEDDING.event])
        log.note("marriage", brides, month)
        courses.move(brides, WEDDING, month)
        widows = background.widowed(n, rng) & ~(
            single | events[SEPARATION.event] | events[WEDDING.event] | courses.promised
        )
        for reason, ending in (("separation", events[SEPARATION.event]), ("widowhood", widows)):
            log.note(reason, np.flatnonzero(ending), month)
            courses.end_unions(np.flatnonzero(ending))
    return log


def simulate_tables(
    n: int,
    parameters: Parameters,
    covariates: pd.DataFrame | None,
    formation: Formation,
    rng: np.random.Generator,
) -> dict[str, pd.DataFrame]:
    """The history tables, as a survey would have recorded them."""
    women, education = background.draw_women(n, rng), background.draw_education(n, rng)
    first_union = background.first_union_month(
        education.groupby("woman_id")["education"].max().to_numpy(), formation, rng
    )
    if covariates is not None:
        source = Source.of(covariates, "covariates")
        if covariates.empty:
            raise ModelError("`covariates` is empty. Give at least one row and one column.")
        rows = np.arange(n) if len(covariates) == n else rng.integers(len(covariates), size=n)
        for name in source.others(WOMEN_COLUMNS):
            women[name] = covariates[name].iloc[rows].to_numpy()
    known = {name: coded(women[name]) for name in women.columns if name not in WOMEN_COLUMNS}
    if "education" in known:
        education = education.iloc[:0]
    else:
        known["education"] = (np.zeros(n, np.int64), np.arange(background.MOST_EDUCATION + 1))

    effects = rng.standard_normal((n, len(parameters.covariance))) @ parameters._factor()
    courses = Courses(
        PARTNERSHIPS, parameters, women["birth"].to_numpy(), known, INTERVIEW_AT_42 - SIXTEEN, effects
    )
    log = _live(courses, education, first_union, formation, rng)

    interview, children = women["interview"].to_numpy(), pd.DataFrame(courses.children)
    children = children[children["birth"] <= interview[children["woman"]]]
    left = children["gone"].where(children["gone"] <= interview[children["woman"]])
    births = pd.DataFrame({"woman_id": children["woman"] + 1, "birth": children["birth"], "left_home": left})
    tables = {"women": women, "unions": log.table(interview), "births": births}
    return tables | ({"changes": education} if len(education) else {})


def simulate(
    women: int = PAPER_WOMEN,
    seed: int | None = None,
    *,
    parameters: Parameters | None = None,
    covariates: pd.DataFrame | None = None,
) -> Histories:
    """Simulate synthetic histories of women born in March 1958, from age 16 to 42.

    Args:
        women: How many.
        seed: The same seed gives the same histories.
        parameters: The model and its values; by default the paper's.
        covariates: Fixed covariates that add to, or replace, education, social_class and
            family_disruption. One row a woman; any other number of rows is resampled.

    Returns:
        The histories as a survey would have recorded them, ready for `expand`.

    Example:
        >>> import multiproc as mp
        >>> len(mp.simulate(100, seed=1).women)
        100
    """
    women = whole_number(women, "women", 1)
    if parameters is not None and not isinstance(parameters, Parameters):
        raise ModelError("`parameters` must come from steele2005_parameters() or from a fit's parameters().")
    require_memory(women * 4_000, f"Simulating {women:,} women", "Simulate fewer.")
    rng = np.random.default_rng(None if seed is None else whole_number(seed, "seed", 0))
    return read_histories(
        simulate_tables(women, parameters or steele2005_parameters(), covariates, Formation(), rng)
    )
