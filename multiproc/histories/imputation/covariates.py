"""The user's covariates as standardised numbers for the models that dates are drawn from."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from multiproc.errors import DataError
from multiproc.histories.extras import UNION_COLUMNS, extra_columns
from multiproc.histories.parsing import Parsed
from multiproc.uncertainty.design_columns import replicate_weights
from multiproc.words import loose, suggestion

MOST_LEVELS = 12
_MOST_BY_DEFAULT = 20
_LABEL = re.compile(r"(^|_)(id|psu|secu|cluster|stratum|strata)($|_)")


def available(parsed: Parsed) -> list[str]:
    return list(dict.fromkeys([*parsed.fixed, *extra_columns(parsed.sources["unions"], UNION_COLUMNS)]))


def by_default(parsed: Parsed) -> list[str]:
    replicates = replicate_weights(parsed.sources["women"], parsed.fixed)

    def usable(name: str, values: pd.Series) -> bool:
        levels = values.nunique()
        return (
            not _LABEL.search(loose(name))
            and name not in replicates
            and levels > 1
            and (is_numeric_dtype(values) or levels <= MOST_LEVELS)
        )

    return [name for name, values in parsed.fixed.items() if usable(name, values)][:_MOST_BY_DEFAULT]


def chosen(parsed: Parsed, names: Sequence[str] | None) -> list[str]:
    """In the order of the tables, so that the order in which they are named does not change the draws."""
    if names is None:
        return by_default(parsed)
    names, known = [names] if isinstance(names, str) else names, available(parsed)
    for name in names:
        if name not in known:
            raise DataError(
                f"`covariates`: '{name}' is not a covariate of the women or the unions. Ages, durations and "
                f"children are always used. {suggestion(name, known) if known else 'These data have none.'}"
            )
    return [name for name in known if name in names]


def _columns(values: pd.Series) -> Iterator[np.ndarray]:
    """An amount, by its log if it is skewed as weights are; or flags for the commonest levels."""
    if is_numeric_dtype(values) and values.nunique() > MOST_LEVELS:
        amounts = pd.Series(values.to_numpy(float, na_value=np.nan)).replace([np.inf, -np.inf], np.nan)
        if amounts.min() >= 0 and amounts.skew() > 1:
            amounts = np.log(amounts + amounts.mean() / 100)
        yield ((amounts - amounts.mean()) / amounts.std()).fillna(0).clip(-4, 4).to_numpy()
        flags = [amounts.isna().to_numpy()]
    else:
        codes = pd.factorize(values)[0] + 1
        flags = [
            codes == code for code in np.argsort(-np.bincount(codes), kind="stable")[1 : 2 * MOST_LEVELS]
        ]
    yield from (2 * (flag - flag.mean()) for flag in flags if flag.any())


def matrices(parsed: Parsed, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """A row for each woman, and one for each union with hers and its own."""
    source = parsed.sources["unions"]

    def matrix(table: pd.DataFrame) -> np.ndarray:
        columns = [column for name in names if name in table for column in _columns(table[name])]
        return np.array(columns, float).reshape(len(columns), len(table)).T

    own = source.covariates([name for name in extra_columns(source, UNION_COLUMNS) if name in names])
    women = matrix(parsed.fixed)
    return women, np.hstack([women[parsed.unions["woman"]], matrix(own)])
