"""The records' columns of events, named after a column of outcomes."""

import numpy as np
import pandas as pd

from multiproc.files.outcomes import Outcomes
from multiproc.files.source import Source, as_text
from multiproc.words import loose

NO_EVENT = ""


def event_names(source: Source, outcomes: Outcomes, prefix: str | None = None) -> np.ndarray:
    """For each row, the column that counts its event, or NO_EVENT.

    A cause goes by its label, or else as its first row spells it, in lower case if it is from a file. One
    that begins with a digit follows `prefix`, which by default is the name of the column of outcomes.
    """
    cells, labels = source.column(outcomes.column), source.labels.get(outcomes.column, {})
    names = np.full(len(outcomes.names) + 1, NO_EVENT, object)
    for row, code in pd.Series(outcomes.codes).drop_duplicates().items():
        if code >= 0:
            text = as_text(labels.get(cells.iloc[row], cells.iloc[row]))
            text = text if source.typed else loose(text)
            names[code] = f"{(prefix or outcomes.column).strip()}_{text}" if text[:1].isdigit() else text
    return names[outcomes.codes]
