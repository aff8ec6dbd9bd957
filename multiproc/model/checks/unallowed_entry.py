"""Warnings of late entry for which a fit makes no allowance."""

import numpy as np
import pandas as pd

from multiproc.model.before_entry import is_ignored, selecting_equations
from multiproc.model.checks.cautions import Caution
from multiproc.model.design import Design
from multiproc.records.late_entry import INTERVAL_MONTHS, before_entry_column
from multiproc.records.provenance import origin_of
from multiproc.records.spells import MADE_COLUMNS
from multiproc.words import count

_FEW = 0.05  # of the subjects: so many may lose their first months to a subset, without remark
_FEW_EARLY_UNIONS = 0.1  # for each subject
_BIAS = (
    "Those who last are a selected lot, and the fit takes their effects for the population's. That makes the "
    "hazards and the variances too low."
)


def _late_subjects(design: Design) -> int:
    """How many are first seen after the first interval of `t`, with nothing said of the time before."""
    source = design.source
    subject = design.subjects.get_indexer(source.ids(design.spec.id))
    rows = np.flatnonzero(design.included & (subject >= 0))
    t, month = (source.floats(source.column(name))[rows] for name in ("t", "first_month"))
    is_first = month == pd.Series(month).groupby(subject[rows]).transform("min").to_numpy()
    first_t = pd.Series(t[is_first]).groupby(subject[rows][is_first]).min()
    allowed_for = np.zeros(0) if design.before_entry is None else design.before_entry.subjects
    return len(np.setdiff1d(first_t.index[first_t > 1], allowed_for))


def _without_columns(design: Design, equations: list[str]) -> list[Caution]:
    found = []
    for name in equations:
        column = before_entry_column(design.spec.equations[name].event)
        if not design.source.has(column):
            text = (
                f"Equation '{name}': some subjects entered late, but the records have no column '{column}' "
                f"to say for how long they had lasted. {_BIAS} Copy that column from another event's; or "
                "fill it with 0, if this event may have happened before entry."
            )
            found.append(Caution(text, (name,), covariance=True))
    return found


def _late_life_courses(design: Design, equations: list[str]) -> list[Caution]:
    """A life course that begins after many have entered a union sees only those who waited."""
    histories = origin_of(design.source.frame).get("histories", {})
    early = histories.get("ties", {}).get("union_by_from_age", 0)
    if early <= _FEW_EARLY_UNIONS * len(design.subjects):
        return []
    text = (
        f"{count(early, 'union')} had begun by the age at which the life courses do, so entry into a first "
        f"union is seen only for those who waited. {_BIAS} Choose a lower `from_age`."
    )
    return [Caution(text, tuple(equations), covariance=True)]


def entry_cautions(design: Design) -> list[Caution]:
    """What to bear in mind about subjects who came under observation in the middle of a spell."""
    spec, source = design.spec, design.source
    equations = selecting_equations(spec)
    if is_ignored(spec) or not equations or not all(map(source.has, MADE_COLUMNS)):
        return []
    found = [] if design.before_entry is None else list(design.before_entry.cautions)
    found += _late_life_courses(design, equations)
    described = source.has(INTERVAL_MONTHS)
    if described:
        found += _without_columns(design, equations)
    late = _late_subjects(design)
    if spec.subset is not None and late > _FEW * len(design.subjects):
        cause = f"In the subset, {count(late, 'subject')} are first seen in the middle of a spell."
        remedy = (
            "Choose whole spells; or give the first month of observation as `entry` in a table of spells."
        )
    elif spec.subset is None and late and not described:
        cause = f"The records of {count(late, 'subject')} begin in the middle of a spell."
        remedy = (
            'If they had to last until then to be seen, expand with late_entry = "conditional" in [spells].'
        )
    else:
        return found
    text = f'{cause} {_BIAS} {remedy} If there was no such selection, put late_entry = "ignore" in [spells].'
    return [*found, Caution(text, tuple(equations), covariance=True)]
