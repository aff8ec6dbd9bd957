"""Columns that describe how a sample was drawn, as far as their names and values show."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import warn
from multiproc.files.near_spellings import words_of
from multiproc.files.source import Source

# These patterns read a column's name as words, joined by single spaces.
_WEIGHT = re.compile(r"((survey|sampl\w+|case|final|person|freq\w*) ?|[pf] ?)?(weights?|wt)( ?\d+)?|\w*wgt.*")
_REPLICATE = re.compile(
    r"(rep|replicate|brr|jk|jkn|boot|bootstrap) ?(w|wt|wgt|weights?)? ?\d+"
    r"|(r|bs) ?(w|wt) ?\d+|.*(wt|wgt\w?|weight) ?\d+"
)
_COUNT = re.compile(r"(freq(uency)?|f) ?(weights?|wt)|freq(uency)?|counts?|n|n ?(obs|cases|people)|number")
_ROLES = {
    "strata": re.compile(r"((sampl\w+|design|var|sdmv|v) ?)?(strat(a|um)?|stra|sest)( ?id)?"),
    "cluster": re.compile(r"((sampl\w+|design|var|sdmv|v) ?)?(cluster|psu|secu)( ?id)?"),
}
_LEAST_REPLICATES = 20  # in a series whose name says nothing
_ALIKE = 0.1  # how far the means of replicate weights may lie from their median
_DOTTED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def _words(name: object) -> str:
    return " ".join(words_of(str(name)))


def likely_weights(columns: Iterable[Any]) -> list[Any]:
    """Those that are named like survey weights."""
    return [name for name in columns if _WEIGHT.fullmatch(_words(name))]


def likely_counts(columns: Iterable[Any]) -> list[Any]:
    """Those that are named like frequencies."""
    return [name for name in columns if _COUNT.fullmatch(_words(name))]


def design_role(name: object) -> str | None:
    """The key of [survey] that a column is named for, "strata" or "cluster"; or None."""
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(_words(name))), None)


def replicate_weights(source: Source, columns: Iterable[Any]) -> list[Any]:
    """Those in a numbered series that is named like replicate weights, or is long and holds such numbers."""
    series = defaultdict(list)
    for name in columns:
        if numbered := re.fullmatch(r"(.*?)\d+", str(name)):
            series[numbered[1]].append(name)
    found = []
    for names in series.values():
        named = _REPLICATE.fullmatch(_words(names[0]))
        if len(names) >= (2 if named else _LEAST_REPLICATES) and (named or _alike(source, names)):
            found += names
    return found


def _alike(source: Source, names: list[Any]) -> bool:
    values = np.array([source.floats(source.column(name)) for name in names])
    if not np.isfinite(values).all() or (values < 0).any() or not (values > 1).any():
        return False
    means = values.mean(axis=1)
    return bool(np.allclose(means, np.median(means), rtol=_ALIKE))


def question_weights(source: Source, name: str, weights: np.ndarray) -> None:
    """Warn of weights that look like counts, or that seem to have thousands marks."""
    if likely_counts([name]) and (weights % 1 == 0).all() and weights.max() > 1:
        warn(
            f"{source.name}: '{name}' was taken as a sampling weight, so errors rest on the number of rows. "
            f"If it counts identical people, say --frequency {name} instead (`frequency` in Python); if not, "
            "rename it."
        )
    plain = weights % 1 == 0
    if source.typed or plain.all() or not plain.any() or np.median(weights[plain]) < 100:
        return
    marked = pd.Series(source.column(name).to_numpy()[~plain]).astype(str)
    if weights[~plain].max() < weights[plain].min() and marked.str.fullmatch(_DOTTED).all():
        warn(
            f"{source.name}, row {source.frame.index[~plain][0]}, column '{name}': '{marked[0]}' was read as "
            f"{weights[~plain][0]:g}, beside weights such as {weights[plain][0]:g}. If the mark stands for "
            "thousands, save the weights without it."
        )
