"""A synthetic birth cohort like the women of the National Child Development Study."""

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.settings import whole_number
from multiproc.files.source import Source
from multiproc.histories.definitions import GESTATION, NO_UNION
from multiproc.histories.parsing import WOMEN_COLUMNS
from multiproc.histories.partnerships import COHABITATION, CONCEPTION, MARRIAGE, SEPARATION, SINGLE, WEDDING
from multiproc.histories.reading import Histories, read_histories
from multiproc.machine import require_memory
from multiproc.model.parameters import Parameters
from multiproc.model.specification.spec import ModelSpec
from multiproc.simulator.partnerships import background
from multiproc.simulator.partnerships.background import BORN, INTERVIEW_AT_42, SIXTEEN, Formation
from multiproc.simulator.partnerships.courses import (
    Courses,
    coded,
    forms_unions,
    from_age_of,
    space_of,
    states_at_risk,
)
from multiproc.simulator.partnerships.published import steele2005_parameters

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


def _invented_unions(
    log: _UnionLog, month: int, first_union: np.ndarray, formation: Formation, rng: np.random.Generator
) -> None:
    """Begin this month's unions, for a model that does not say how they begin."""
    courses, n, age = log.courses, len(first_union), (month - BORN) / 12
    cohabiting, married = (courses.space.code(state.name) for state in (COHABITATION, MARRIAGE))
    again = (first_union < month) & (rng.random(n) < background.chance_repartnering(age, formation))
    starting = np.flatnonzero((courses.union == NO_UNION) & (again | (first_union == month)))
    direct = rng.random(n)[starting] < background.chance_direct(
        age, first_union[starting] == month, formation
    )
    courses.begin_unions(starting, month, np.where(direct, married, cohabiting))
    log.note("start", starting, month)
    log.note("marriage", starting[direct], month)


def _live(
    courses: Courses,
    education: pd.DataFrame,
    first_union: np.ndarray,
    formation: Formation,
    rng: np.random.Generator,
) -> _UnionLog:
    n, log, spec, space = len(first_union), _UnionLog(courses), courses.hazards.spec, courses.space
    forms = forms_unions(spec)
    conceives = courses.whole_life and states_at_risk(spec, space, CONCEPTION)[space.code(SINGLE.name)]
    studied = {
        month: rows.to_numpy().T for month, rows in education.groupby("month")[["woman_id", "education"]]
    }
    for month in range(_first_month(spec), INTERVIEW_AT_42 + 1):
        if month in studied:
            courses.codes["education"][studied[month][0] - 1] = studied[month][1]
        if not forms:
            _invented_unions(log, month, first_union, formation, rng)

        courses.open_month(month)
        events = courses.draw_events(month, rng)
        single, conceiving = courses.union == NO_UNION, events[CONCEPTION]
        if not conceives:
            chance = background.chance_single_conception((month - BORN) / 12, formation)
            conceiving = conceiving | (single & (courses.codes["pregnant"] == 0) & (rng.random(n) < chance))
        mothers = background.with_twins(np.flatnonzero(conceiving), rng)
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
            courses.end_unions(np.flatnonzero(ending), month, reason)
        for way in SINGLE.exits if forms else ():
            entering = np.flatnonzero(events[way.event])
            courses.move(entering, way, month)
            log.note("start", entering, month + 1)
            if way.destination == MARRIAGE.name:
                log.note("marriage", entering, month + 1)
    return log


def _first_month(spec: ModelSpec) -> int:
    return min(SIXTEEN, BORN + 12 * from_age_of(spec))


def _effects(parameters: Parameters, women: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """By woman and random term. The women of an area share its effects."""
    spec, area = parameters.model, parameters.model.area()
    normals = rng.standard_normal((len(women), len(parameters.covariance)))
    if area is not None:
        if area not in women:
            raise ModelError(
                f"The model has effects for '{area}'. Give `covariates` (--covariates) a column '{area}' "
                "that names each woman's."
            )
        shared = np.array([term.level != spec.id for term in spec.random_terms()])
        if parameters.covariance.to_numpy()[shared][:, ~shared].any():
            raise ModelError("An area's effects cannot be correlated with a woman's. Set those entries to 0.")
        hers, areas = coded(women[area])
        normals[:, shared] = rng.standard_normal((len(areas), shared.sum()))[hers]
    return normals @ parameters._factor()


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

    spec, effects = parameters.model, _effects(parameters, women, rng)
    education = education.assign(month=education["month"].replace(SIXTEEN, _first_month(spec)))
    months = INTERVIEW_AT_42 - _first_month(spec)
    courses = Courses(space_of(spec), parameters, women["birth"].to_numpy(), known, months, effects)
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
        parameters: The model and its values; by default the paper's. Unions begin, and children are
            conceived outside them, as the model says if it has equations for that.
        covariates: Fixed covariates that add to, or replace, education, social_class and
            family_disruption. One row a woman; any other number of rows is resampled. A model with effects
            for areas needs their column here; those effects are drawn anew.

    Returns:
        The histories as a survey would have recorded them, ready for `expand`.

    Example:
        >>> import multiproc as mp
        >>> len(mp.simulate(100, seed=1).women)
        100
    """
    women = whole_number(women, "women", 1)
    if parameters is not None and not isinstance(parameters, Parameters):
        raise ModelError(
            "`parameters` must come from steele2005_parameters(), life_course_parameters() or a fit's "
            "parameters()."
        )
    require_memory(women * 4_000, f"Simulating {women:,} women", "Simulate fewer.")
    rng = np.random.default_rng(None if seed is None else whole_number(seed, "seed", 0))
    return read_histories(
        simulate_tables(women, parameters or steele2005_parameters(), covariates, Formation(), rng)
    )
