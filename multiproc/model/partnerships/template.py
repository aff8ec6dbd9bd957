"""A commented model file for partnership records, made from a built-in model."""

from multiproc.files.source import Source
from multiproc.histories.definitions import calendar_year
from multiproc.histories.partnerships import partnership_space
from multiproc.model.formulas.special_terms import written_terms
from multiproc.model.partnerships.origins import suited_to
from multiproc.model.specification.spec import ModelSpec
from multiproc.model.template import commented_text, supported_model, usable_covariates
from multiproc.records.partnerships import COHORT, record_columns

_PAPERS_BACKGROUND = ("education", "social_class", "family_disruption")


def _made_cohort(source: Source) -> list[str]:
    """The column of birth cohorts, if it is the records' own and not a covariate of the user's."""
    names = (COHORT, "first_month", "age_in_months")
    if not all(map(source.has, names)):
        return []
    cohort, month, age = (source.floats(source.column(name)) for name in names)
    return [COHORT] if (cohort == calendar_year(month - age)).all() else []


def holds_partnerships(source: Source, life_course: bool) -> bool:
    """Whether a table has the columns of expanded histories: those of a life course, or of unions."""
    return all(map(source.has, record_columns(partnership_space(life_course))))


def for_partnerships(source: Source, life_course: bool) -> str:
    """The built-in model, with the user's covariates in place of Steele et al.'s background ones."""
    space = partnership_space(life_course)
    paper, notes = suited_to(ModelSpec.load(space.model), source), list[str]()
    own = list(usable_covariates(source, [*record_columns(space), *_made_cohort(source)], notes))
    variables = {name: each for name, each in paper.variables.items() if name not in _PAPERS_BACKGROUND}
    wanted = {
        name: [term for term in written_terms(equation.parsed(name).text) if term not in _PAPERS_BACKGROUND]
        + [term for term in own if term not in variables]
        for name, equation in paper.equations.items()
    }
    return commented_text(
        supported_model(paper.replace(variables=variables), wanted, source, notes), notes, source
    )
