"""Columns beyond the standard ones: covariates in `unions`, and unused in `births`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import warn
from multiproc.files.source import Source, as_text, tidy_ids
from multiproc.histories.checking.problems import union_labels
from multiproc.histories.parsing import Parsed
from multiproc.histories.surveys.mapping import FIELDS
from multiproc.words import listing

UNION_COLUMNS = tuple(name for name in FIELDS["unions"] if name != "state")  # only episodes have a state


def extra_columns(source: Source, standard: Sequence[str]) -> list[Any]:
    """The columns that are neither standard nor the year and month of a standard date."""
    parts = [f"{name}_{part}" for name in standard if not source.has(name) for part in ("year", "month")]
    return source.others([*standard, *parts])


def report_unused(births: Source) -> None:
    if unused := extra_columns(births, FIELDS["births"]):
        warn(
            f"{births.name}: no use is made of {listing(repr(name) for name in unused)}. A child's columns "
            f"are {listing(FIELDS['births'])}. Rename or remove the others; a covariate that a birth "
            "changes belongs in `changes`."
        )


def with_covariates(unions: pd.DataFrame, parsed: Parsed, kept: np.ndarray) -> pd.DataFrame:
    """The sound `unions` of the women who are `kept`, each with the extra columns of its own row."""
    source, reported = parsed.sources["unions"], parsed.unions
    covariates = source.covariates(extra_columns(source, UNION_COLUMNS))
    if covariates.columns.empty:
        return unions
    if unions.empty:
        return pd.concat([unions, covariates.iloc[:0]], axis=1)

    def keys(ids: pd.Series, labels: pd.Series, start: pd.Series) -> pd.MultiIndex:
        texts = [ids.astype(str).to_numpy(), tidy_ids(labels).map(as_text).to_numpy()]
        return pd.MultiIndex.from_arrays([*texts, start.to_numpy(float)])

    rows = np.flatnonzero((reported["woman"] >= 0) & kept[reported["woman"]])
    ids = tidy_ids(parsed.women["woman_id"][kept]).loc[reported["woman"].iloc[rows]]
    known = keys(ids, union_labels(reported).iloc[rows], reported["start"].iloc[rows])
    own = pd.Series(rows, known)[~known.duplicated()]
    own = own.loc[keys(unions["woman_id"], unions["union"], unions["start"])]
    return pd.concat([unions, covariates.iloc[own.to_numpy()].reset_index(drop=True)], axis=1)
