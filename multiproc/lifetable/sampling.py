"""How the rows of a table of durations were drawn: the survey design, the subjects and the imputations."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multiproc.files.source import Source
from multiproc.uncertainty.design import Sample, Survey, read_sample, row_weights
from multiproc.uncertainty.imputations import copy_numbers
from multiproc.words import count

NO_SUBJECT = "none"  # as `subject`, says that the rows are independent
_USUAL_SUBJECT = "woman_id"
_PLACE = "place within its imputation"


@dataclass(frozen=True)
class Sampling:
    """The rows of every imputation together.

    Attributes:
        sample: By row.
        repeated: The column of subjects, if any of them has several rows.
        copy: Each row's imputation, from 0.
        copies: How many imputations there are; 1 if nothing was imputed.
    """

    survey: Survey
    sample: Sample
    repeated: str | None
    copy: np.ndarray
    copies: int

    def take(self, rows: np.ndarray) -> "Sampling":
        return replace(self, sample=self.sample.of_units(rows), copy=self.copy[rows])

    @property
    def clustered(self) -> bool:
        """Whether the rows were drawn in any other way than one by one."""
        return bool(self.survey.strata or self.survey.cluster or self.repeated)

    @property
    def designed(self) -> bool:
        """Whether the errors of a simple random sample would be wrong."""
        return bool(self.survey or self.repeated)

    @property
    def degrees(self) -> float:
        return self.sample.degrees if self.clustered else np.inf

    def note(self) -> str:
        parts = [self.survey.note(self.degrees)]
        if self.repeated and not self.survey.cluster:
            parts.append(f"Errors are clustered by {self.repeated}, as some have several spells.")
        if self.copies > 1:
            parts.append(f"Pooled over {count(self.copies, 'imputation')}.")
        return " ".join(parts)


def subject_column(source: Source, subject: str | None) -> str | None:
    """The column that says whose spell a row is, from what the user gave; None if rows stand alone."""
    if subject is None:
        return _USUAL_SUBJECT if source.has(_USUAL_SUBJECT) else None
    return None if subject == NO_SUBJECT and not source.has(NO_SUBJECT) else subject


def read_sampling(source: Source, survey: Survey, subject: str | None) -> Sampling:
    """`subject` is what `subject_column` gives."""
    copy = copy_numbers(source)
    copies = int(copy.max()) + 1
    if subject is None and copies > 1:  # negative, so that no place is taken for an id in the roster
        places = pd.Series(copy).groupby(copy).cumcount().to_numpy()
        source, subject = source.with_columns({_PLACE: -1 - places}), _PLACE
    sample, unit = read_sample(source, survey, subject)
    repeats = unit.any() and np.bincount(unit * copies + copy).max() > 1
    by_row = replace(sample.of_units(unit), weights=row_weights(source, survey))
    return Sampling(survey, by_row, subject if repeats else None, copy, copies)
