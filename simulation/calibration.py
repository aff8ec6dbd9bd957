"""Set the synthetic cohort beside the paper's Tables 1 to 4: python simulation/calibration.py"""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

from multiproc.histories.reading import Histories
from multiproc.records.description import COLUMNS, describe_partnerships, episodes_of
from multiproc.records.partnerships import expand
from multiproc.simulator.partnerships.background import INTERVIEW_AT_33
from multiproc.simulator.partnerships.cohort import simulate

PAPER = tomllib.loads(Path(__file__).with_name("paper_tables.toml").read_text())
SEEDS = range(1, 6)


def surviving(marriages: pd.DataFrame, months: int) -> float:
    """Kaplan and Meier's estimate, in percent, counted from the wedding."""
    ended = np.bincount(marriages["months"], marriages["separated"])
    at_risk = np.bincount(marriages["months"])[::-1].cumsum()[::-1]
    return 100 * float(np.prod(1 - (ended / at_risk)[: months + 1]))


def background(histories: Histories) -> pd.DataFrame:
    women, years = histories.women, histories.changes.groupby("woman_id")["education"].max()
    groups = {"0": (0, 0), "1": (1, 1), "2": (2, 2), "3-5": (3, 5), "6+": (6, 99)}
    classes = ("professional", "skilled", "unskilled", "no_father", "unknown")
    rows = [("Years of education after 16", label, years.between(*span)) for label, span in groups.items()]
    rows += [("Paternal social class", label, women["social_class"] == label) for label in classes]
    rows += [("", "Family disruption", women["family_disruption"])]
    rows += [("", "Last seen at 33", women["interview"] == INTERVIEW_AT_33)]
    return pd.DataFrame([(h, label, "women", 100 * float(x.mean())) for h, label, x in rows], columns=COLUMNS)


def beside_paper(histories: Histories) -> pd.DataFrame:
    """Every figure of one cohort, with the paper's in the column `paper`."""
    records = expand(histories)
    episodes = episodes_of(records)
    marriages = episodes[episodes["state"] == "marriage"]
    totals = (
        episodes.groupby(["woman_id", "union"]).ngroups,
        len(marriages),
        len(episodes) - len(marriages),
        records["conceived"].sum(),
        surviving(marriages, 144),
    )
    rows = [("", label, "all", value) for label, value in zip(PAPER["totals"], totals, strict=True)]
    tables = [
        pd.DataFrame(rows, columns=COLUMNS).assign(table="Totals", paper=list(PAPER["totals"].values()))
    ]
    for title, table in {"Background (%)": background(histories), **describe_partnerships(records)}.items():
        place = table.groupby("column").cumcount()
        paper = [PAPER[title][column][i] for column, i in zip(table["column"], place, strict=True)]
        tables.append(table.assign(table=title, paper=paper))
    return pd.concat(tables, ignore_index=True)


def averaged() -> pd.DataFrame:
    cohorts = [beside_paper(simulate(seed=seed)) for seed in SEEDS]
    return cohorts[0].assign(value=np.mean([cohort["value"] for cohort in cohorts], axis=0))


def markdown(figures: pd.DataFrame) -> str:
    lines = []
    for title, table in figures.groupby("table", sort=False):
        columns = list(table["column"].unique())
        lines += [f"## {title}", "", "| | " + " | ".join(columns) + " |", "|---|" + "--:|" * len(columns)]
        for (heading, label), row in table.groupby(["heading", "label"], sort=False):
            cells = dict.fromkeys(columns, "")
            for each in row.itertuples():
                digits = 0 if each.paper > 100 else 1
                gap = each.value - each.paper
                cells[each.column] = (
                    f"{each.value:,.{digits}f} ({each.paper:,.{digits}f}; {gap:+,.{digits}f})"
                )
            lines.append(
                f"| {heading + ': ' if heading else ''}{label} | " + " | ".join(cells.values()) + " |"
            )
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    page = (
        "# The synthetic cohort beside the paper\n\n"
        "Each cell is **synthetic (paper; difference)**: the mean of five cohorts of 5,142 women (seeds 1 to "
        "5),\n"
        "against Steele et al. (2005), Tables 1 to 4. `python simulation/calibration.py` writes this page, "
        "and\n"
        "[simulation.md](simulation.md) says what was tuned.\n\n"
    ) + markdown(averaged())
    (Path(__file__).parents[1] / "docs" / "cohort.md").write_text(page)
    print(page)
