"""Cutting histories back to their sound part, and counting what that leaves out."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from multiproc.files.source import tidy_ids
from multiproc.histories.checking.problems import EVERYTHING, NOTHING, union_labels
from multiproc.histories.definitions import GESTATION
from multiproc.histories.parsing import AFTER_CUT, NO_FATHER, UNION_ORDER, UNKNOWN_STATE, Parsed
from multiproc.histories.partnerships import COHABITATION, MARRIAGE


@dataclass(frozen=True)
class Sound:
    """Tables free of problems, sorted by woman and time, with dates as nullable integers.

    `after_cut` has the women whose history is cut just before a union begins, or may begin: `woman_id`, and
    the `state` in which it does, or "unknown".
    """

    women: pd.DataFrame
    unions: pd.DataFrame
    births: pd.DataFrame
    changes: pd.DataFrame
    after_cut: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=["woman_id", "state"]), kw_only=True
    )


def cut_months(parsed: Parsed, problems: pd.DataFrame, policy: str) -> np.ndarray:
    """The last month kept for each woman: EVERYTHING, NOTHING or a century month."""
    hers = problems[problems["woman"] >= 0]
    cut = np.full(len(parsed.women), EVERYTHING)
    np.minimum.at(cut, hers["woman"].to_numpy(), NOTHING if policy == "drop" else hers["sound_until"])
    cut = cut[parsed.women["woman"]]  # rows that share an id share its fate
    cut[cut < parsed.women["birth"]] = NOTHING
    return cut


def _cut_of(table: pd.DataFrame, cut: np.ndarray) -> np.ndarray:
    return np.where(table["woman"] >= 0, cut[table["woman"]], NOTHING)


def _sound_unions(parsed: Parsed, cut: np.ndarray) -> pd.DataFrame:
    unions = parsed.unions.assign(union=union_labels(parsed.unions), cut=_cut_of(parsed.unions, cut))
    born, interview = (parsed.women[name].to_numpy()[unions["woman"]] for name in ("birth", "interview"))
    unions = unions[unions["start"].between(born, interview) & (unions["start"] <= unions["cut"])].copy()
    last = np.minimum(unions["cut"], parsed.women["interview"].to_numpy()[unions["woman"]])
    ended = unions["end"].between(unions["start"], last) & (unions["end_reason"] != "ongoing")
    unions["end"] = unions["end"].where(ended)
    unions["end_reason"] = unions["end_reason"].where(ended, "ongoing")
    unions["marriage"] = unions["marriage"].where(unions["marriage"].between(unions["start"], last))
    unions["married"] = unions["marriage"].notna().astype(np.int64)
    return unions


def _sound_births(parsed: Parsed, cut: np.ndarray, unions: pd.DataFrame) -> pd.DataFrame:
    births = parsed.births.assign(cut=_cut_of(parsed.births, cut))
    births = births[np.isfinite(births["birth"]) & (births["birth"] - GESTATION <= births["cut"])].copy()
    interview = parsed.women["interview"].to_numpy()[births["woman"]]
    for column in ("left_home", "died"):
        births[column] = births[column].where(births[column].between(births["birth"], interview))
    # A father whose union was cut away has not lived with her in the months that are kept.
    named = births["union"].notna().to_numpy()
    if named.any():
        kept = set(zip(unions["woman"], unions["union"], strict=True))
        pairs = zip(births["woman"][named], births["union"][named], strict=True)
        births.loc[named, "union"] = [pair[1] if pair in kept else NO_FATHER for pair in pairs]
    return births


def _states_after(parsed: Parsed, cut: np.ndarray) -> np.ndarray:
    """For each woman, the state of a union that the cut removes and that begins in the next month, or "".

    A problem often lies in that very union. Losing its entry while keeping the single months before it would
    make unions look rarer than they are.
    """
    unions, following = parsed.unions, _cut_of(parsed.unions, cut) + 1
    start, marriage = unions["start"], unions["marriage"]
    doubtful = ~start.between(*parsed.life(unions)) | (np.fmin(marriage, unions["end"]) < start)
    doubtful &= ~(np.isinf(start) & (unions["start_earliest"] > following))
    unwed = marriage.isna() & (unions["married"] != 1) & ~unions["divorced"]
    kinds = {
        COHABITATION.name: unwed | (unions["marriage_earliest"] > start),
        MARRIAGE.name: (marriage == start) & (unions["married"] != 0),
    }
    state = np.select([doubtful, *kinds.values()], [UNKNOWN_STATE, *kinds], UNKNOWN_STATE)
    rows = unions.assign(state=state)[np.isfinite(following) & (doubtful | (start == following))]
    hers = rows.groupby("woman")["state"]
    found = hers.first().where(hers.nunique() == 1, UNKNOWN_STATE).reindex(range(len(cut)), fill_value="")
    until = parsed.women["observed_until"].to_numpy()
    return np.where((cut > until) | ((cut == until) & (found == "")), parsed.women[AFTER_CUT], found)


def _whole_months(months: np.ndarray) -> pd.Series:
    return pd.Series(pd.arrays.IntegerArray(np.nan_to_num(months).astype(np.int64), np.isnan(months)))


def keep_sound(parsed: Parsed, cut: np.ndarray) -> Sound:
    """Keep each history up to its month in `cut`."""
    kept = cut > NOTHING
    own = tidy_ids(parsed.women["woman_id"][kept])
    ids = np.zeros(len(kept), np.int64 if own.dtype == np.int64 else object)
    ids[kept] = own.to_numpy()

    def tidy(table: pd.DataFrame, dates: list[str], rest: pd.DataFrame) -> pd.DataFrame:
        columns = {"woman_id": pd.Series(ids[table["woman"]]).infer_objects()}
        columns |= {name: _whole_months(table[name].to_numpy(float)) for name in dates}
        whole = pd.concat([pd.DataFrame(columns), rest.reset_index(drop=True)], axis=1)
        order = ["woman_id", *(UNION_ORDER if "end" in dates else dates)]
        return whole.sort_values(order, ignore_index=True)

    women = parsed.women.assign(observed_until=np.minimum(parsed.women["observed_until"], cut))[kept]
    unions = _sound_unions(parsed, cut)
    births = _sound_births(parsed, cut, unions)
    labels = unions["union"] if unions.empty else tidy_ids(unions["union"])
    changed = (parsed.changes["month"] <= _cut_of(parsed.changes, cut)).to_numpy()
    states = _states_after(parsed, cut)
    entering = kept & (states != "")
    return Sound(
        tidy(women, ["birth", "interview", "observed_until"], parsed.fixed[kept]),
        tidy(unions, ["start", "marriage", "end"], unions[["end_reason", "married"]].assign(union=labels)),
        tidy(births, ["birth", "left_home", "died"], births[["union"]]),
        tidy(parsed.changes[changed], ["month"], parsed.varying[changed]),
        after_cut=tidy(women[entering[kept]], [], pd.DataFrame({"state": states[entering]})),
    )


def _months_lost(unions: pd.DataFrame) -> int:
    """Months in a union after the cut. An undated end is put as late as the next union allows."""
    spans = unions.assign(first=np.fmin(unions["start"], unions["marriage"]))
    spans = spans[np.isfinite(spans["first"]) & np.isfinite(spans["until"])].sort_values(["woman", "first"])
    latest = np.fmin(spans.groupby("woman")["first"].shift(-1) - 1, spans["until"])
    last = np.fmin(spans["end"].where(np.isfinite(spans["end"]), latest), spans["until"])
    reach = last.groupby(spans["woman"]).cummax().groupby(spans["woman"]).shift()
    first = np.fmax(spans["first"], np.fmax(reach, spans["cut"]) + 1)
    return int((last - first + 1).clip(lower=0).sum())


def ages_lost(parsed: Parsed, cut: np.ndarray) -> np.ndarray:
    """A row for each woman of known age who loses months: her age in months in the first and the last."""
    women = parsed.women[~parsed.women["woman_id"].duplicated()]
    born, until = parsed.life(women)[0], women["observed_until"].to_numpy()
    ages = np.column_stack([np.maximum(cut[women.index] + 1, born), until]) - born[:, None]
    return ages[ages[:, 0] <= ages[:, 1]].astype(np.int64)


def count_left_out(parsed: Parsed, cut: np.ndarray) -> dict[str, int]:
    """The women, months and reported events (dated or not) that the cuts remove."""
    until = parsed.women["observed_until"].to_numpy()

    def affected(table: pd.DataFrame) -> pd.DataFrame:
        ends = np.where(table["woman"] >= 0, until[table["woman"]], np.nan)
        table = table.assign(cut=_cut_of(table, cut), until=ends)
        return table[~(table["cut"] >= table["until"])]

    def lost(table: pd.DataFrame, month: pd.Series) -> pd.Series:
        return ~np.isfinite(month) | ~((month <= table["cut"]) | (month > table["until"]))

    unions, births = affected(parsed.unions), affected(parsed.births)
    # An undated end cannot have been observed if the union is known to have outlasted the observation.
    begun = (unions[["start", "marriage"]] + [0, 1]).replace(np.inf, np.nan)
    ends = unions["end"].where(
        np.isfinite(unions["end"]) | ~(begun.max(axis=1) > unions["until"]), begun.max(axis=1)
    )
    wed = (unions["married"] == 1) | unions["divorced"] | np.isfinite(unions["marriage"])
    wed &= unions["marriage"] != unions["start"]
    births = births[births["birth"].isna() | ~births.duplicated(["woman_id", "birth"])]
    return {
        "women_left_out": int((cut == NOTHING).sum()),
        "women_cut_short": int(((cut > NOTHING) & (cut < until)).sum()),
        "union_months": _months_lost(unions),
        "separations": int(((unions["end_reason"] == "separation") & lost(unions, ends)).sum()),
        "weddings": int((wed & lost(unions, unions["marriage"])).sum()),
        "conceptions": int(lost(births, births["birth"] - GESTATION).sum()),
        "rows_of_unknown_women": sum(
            int((table["woman"] < 0).sum()) for table in (parsed.unions, parsed.births, parsed.changes)
        ),
    }
