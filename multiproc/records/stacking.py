"""The records of several imputations as one table. What they share is expanded only once."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from multiproc.errors import DataError
from multiproc.histories.reading import OWN_TABLES, Histories
from multiproc.uncertainty.imputations import IMPUTATION

_TABLES = (*OWN_TABLES, "after_cut")


def _varying(copies: Sequence[Histories], ids: pd.Index) -> np.ndarray:
    """Which women's rows are not the same in every copy."""
    sums = np.zeros((len(copies), len(ids)), np.uint64)
    for name in _TABLES:
        tables = [getattr(copy, name) for copy in copies]
        if any(not table.columns.equals(tables[0].columns) for table in tables):
            raise DataError(
                f"The imputations differ in the columns of `{name}`. Change the data before they are read, "
                "or change every one of `imputations`."
            )
        if any(table is not tables[0] for table in tables):
            for total, table in zip(sums, tables, strict=True):
                woman = ids.get_indexer(table["woman_id"])
                hashes = pd.util.hash_pandas_object(table, index=False).to_numpy()
                np.add.at(total, woman[woman >= 0], hashes[woman >= 0])
    return (sums != sums[0]).any(axis=0)


def stacked_records(histories: Histories, expand: Callable[[Histories], pd.DataFrame]) -> pd.DataFrame:
    """Each later version of a woman with drawn dates is expanded as if she were one more woman."""
    copies = histories.imputations
    ids = pd.Index(pd.concat([copy.women["woman_id"] for copy in copies]).unique())
    varying = _varying(copies, ids)

    def versions(name: str) -> pd.DataFrame:
        parts = []
        for k, copy in enumerate(copies):
            table = getattr(copy, name)
            woman = ids.get_indexer(table["woman_id"])
            wanted = (woman >= 0) & (varying[woman] | (k == 0))
            parts.append(table[wanted].assign(woman_id=woman[wanted] + k * len(ids)))
        return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)

    tables = {name: versions(name) for name in _TABLES}
    records = expand(replace(histories, **tables, imputations=()))  # type: ignore[arg-type]
    version, woman = np.divmod(records["woman_id"].to_numpy(), len(ids))
    records["woman_id"] = ids[woman]
    order = np.argsort(woman, kind="stable")
    rows = [order[((version == k) | ~varying[woman])[order]] for k in range(len(copies))]
    stacked = records.take(np.concatenate(rows))
    stacked.index = pd.RangeIndex(len(stacked))
    stacked[IMPUTATION] = np.repeat(np.arange(1, len(copies) + 1), [len(each) for each in rows])
    return stacked
