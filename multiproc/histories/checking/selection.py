"""Whether the women with problems differ from the rest, so that leaving them out biases a result."""

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from multiproc.histories.parsing import Parsed
from multiproc.histories.wording import worded
from multiproc.uncertainty.design_columns import design_role, replicate_weights
from multiproc.words import count

_MOST_CATEGORIES = 12


def compare_women(parsed: Parsed, problems: pd.DataFrame, sex: str) -> pd.DataFrame:
    """Means and percentages, from the histories as reported, for women with and without problems."""
    women, n = parsed.women, len(parsed.women)
    affected = np.isin(women["woman"], problems["woman"])
    if affected.all() or not affected.any():
        return pd.DataFrame()
    unions = parsed.unions[parsed.unions["woman"] >= 0]
    wed = (unions["married"] == 1) | np.isfinite(unions["marriage"])
    separated = unions["end_reason"] == "separation"

    def ever(rows: pd.Series) -> np.ndarray:
        return 100.0 * np.isin(np.arange(n), unions["woman"][rows])

    age = (women["interview"] - women["birth"]).to_numpy() / 12
    traits = {
        "Age at interview": np.where(np.isfinite(age), age, np.nan),
        "Unions": np.bincount(unions["woman"], minlength=n),
        "Children": np.bincount(parsed.births["woman"][parsed.births["woman"] >= 0], minlength=n),
        "Ever married, %": ever(wed),
        "Ever separated, %": ever(separated),
        worded("Ever separated from a husband, %", sex): ever(wed & separated),
    }
    replicates = replicate_weights(parsed.sources["women"], parsed.fixed)
    for name, values in parsed.fixed.items():
        if design_role(name) or name in replicates:  # their means say nothing
            continue
        if is_numeric_dtype(values):
            flag = values.dropna().isin([0, 1]).all()
            traits[f"{name}, %" if flag else str(name)] = values.to_numpy(float) * (100 if flag else 1)
        elif values.nunique() <= _MOST_CATEGORIES:
            for level in sorted(values.dropna().unique(), key=str):
                traits[f"{name}: {level}, %"] = 100.0 * (values == level).fillna(False).to_numpy(float)
    table = pd.DataFrame(traits).groupby(affected).mean().T
    table.loc[worded("Women", sex)] = [(~affected).sum(), affected.sum()]
    return pd.DataFrame({"with problems": table[True], "others": table[False]})


def cautions(parsed: Parsed) -> tuple[str, ...]:
    """What to bear in mind when reading the list of problems."""
    return (*_unknown_weddings(parsed), *_undated_ends(parsed))


def _unknown_weddings(parsed: Parsed) -> tuple[str, ...]:
    n = parsed.unions["wedding_unknown"].sum()
    if not n:
        return ()
    return (
        f"The wedding of {count(n, 'union')} is marked as not known, which is not the same as no wedding. If "
        "a mark does mean that they never married, list it as missing, as in `--missing marriage=.a`.",
    )


def _undated_ends(parsed: Parsed) -> tuple[str, ...]:
    """Warn when the unions that cannot be used are mostly ones that ended."""
    unions = parsed.unions
    undated = ~np.isfinite(unions["end"]) & (unions["end_reason"] != "ongoing")
    if not undated.any():
        return ()
    wed = (unions["married"] == 1) | np.isfinite(unions["marriage"])
    ended = unions["end_reason"] != "ongoing"
    shares = [
        f"{(undated & kind).sum():,} of the {(ended & kind).sum():,} ended {name} "
        f"({(undated & kind).sum() / (ended & kind).sum():.0%})"
        for name, kind in (("marriages", wed), ("cohabitations", ~wed))
        if (undated & kind).any()
    ]
    return (
        f"The end date is unknown for {' and '.join(shares)}. Only a union that ended can lack one, so "
        "censoring or dropping these flatters survival: separation will look rarer than it was.",
    )
