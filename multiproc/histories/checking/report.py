"""The check report: what was wrong, which ties were settled, and what was left out."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from multiproc.histories.checking.problems import PROBLEMS
from multiproc.histories.definitions import SMALL_OVERLAP
from multiproc.histories.single import SINGLE_TIES, SingleLife
from multiproc.histories.timeline import TIES
from multiproc.histories.wording import FEMALE, worded
from multiproc.words import count, listing

WAYS_ON = (
    "Correct these rows, or choose a way on with --on-problem (in Python, on_problem=):\n"
    "  impute  draws missing and partly known dates several times, and censors what it cannot mend\n"
    "  censor  keeps each history up to the last month known to be sound\n"
    "  drop    leaves these women out"
)
_EXAMPLES = 3
_TIES = TIES | SINGLE_TIES
_DRAWN = {
    "woman_birth": "woman's birth date",
    "interview": "interview date",
    "start": "union start",
    "marriage": "wedding date",
    "end": "union end",
    "end_reason": "end reason",
    "birth": "child's birth date",
    "left_home": "home-leaving date",
    "died": "child's death date",
    "month": "change date",
}


def _women(n: int) -> str:
    return count(n, "woman", "women")


def _drawn(summary: Mapping[str, Any]) -> str:
    *others, last = [count(n, _DRAWN[kind]) for kind, n in summary["imputed"].items()] or ["no date"]
    return f"{listing(others)} and {last}" if others else last


def _with_intervals(summary: Mapping[str, Any]) -> str:
    women = summary.get("women_with_intervals")
    if not women:
        return ""
    return (
        f"A further {_women(women)} had only dates that the survey gives as intervals, which are drawn too. "
    )


def describe_prospect(summary: Mapping[str, Any]) -> str:
    """What "impute" would do, from the counts of a trial."""
    left = [f"{n:,} {kind}" for kind, n in summary["censored"].items()]
    return (
        f"{_with_intervals(summary)}--on-problem impute would draw {_drawn(summary)}, and repair "
        f"{count(summary['repaired'].get('overlap', 0), 'overlap')} of up to {SMALL_OVERLAP} months. "
        + (f"It would still censor at: {listing(left, len(left))}." if left else "No problem would be left.")
    )


def _imputed(summary: Mapping[str, Any]) -> str:
    """Fits that were saved before there was imputation have none of these keys."""
    text = ""
    if summary.get("imputations"):
        text += (
            f"The policy 'impute' drew {_drawn(summary)}, in "
            f"{count(summary['imputations'], 'imputation')} (seed {summary['seed']}). "
        )
    if overlaps := summary.get("repaired", {}).get("overlap"):
        text += (
            f"In {count(overlaps, 'overlap')} of up to {SMALL_OVERLAP} months, the earlier union was ended "
            "when the later one began. "
        )
    return text


def describe_life_course(summary: Mapping[str, Any]) -> str:
    """What a life course's records lack, beyond the events that a policy removed."""
    lost, ties = summary["life_course"], summary["ties"]
    unentered = ties.get("union_by_from_age", 0) + ties.get("no_single_month", 0)
    return (
        f"Life courses run from age {lost['from_age']}, and problems cost {count(lost['months'], 'month')} "
        f"of them. No record holds {count(lost['conceptions_too_early'], 'conception')} outside a union "
        f"before that age, or {lost['conceptions_too_late']:,} just past the last month kept. No entry is "
        f"counted for {count(unentered, 'union')} with no single month to carry it."
    )


def describe_left_out(summary: Mapping[str, Any]) -> str:
    """Say in one passage what the records lack, from the counts that are stored with a fit."""
    text = _removed(summary) + (f" {describe_life_course(summary)}" if "life_course" in summary else "")
    return worded(text, summary.get("sex"))


def _removed(summary: Mapping[str, Any]) -> str:
    lost = summary["left_out"]
    if not summary["problems"]:
        text = f"The histories of {_women(summary['women_read'])} have no problems; nothing was left out."
        return " ".join([f"{text} {_imputed(summary)}".strip(), *summary["cautions"]])
    text = (
        f"Of {_women(summary['women_read'])}, {summary['women_with_problems']:,} had problems in their "
        f"histories. {_with_intervals(summary)}{_imputed(summary)}"
    )
    removed = (
        f"left out {_women(lost['women_left_out'])} and cut "
        f"{lost['women_cut_short']:,} short, removing {count(lost['separations'], 'separation')}, "
        f"{count(lost['weddings'], 'wedding')}, {count(lost['conceptions'], 'conception')} and about "
        f"{count(lost['union_months'], 'month')} in unions."
    )
    if summary["on_problem"] != "impute":
        text += f"The policy '{summary['on_problem']}' {removed}"
    elif left := sum(summary["censored"].values()):
        text += f"Censoring at the {count(left, 'problem')} that could not be mended {removed}"
    else:
        text += "Nothing was left out."
    if lost["rows_of_unknown_women"]:
        text += f" It also left out {count(lost['rows_of_unknown_women'], 'row')} with an unknown id."
    return " ".join([text, *summary["cautions"]])


@dataclass(frozen=True)
class Mending:
    """What "impute" did. The counts are by kind, and those of the first imputation."""

    imputations: int = 0
    seed: int | None = None
    covariates: list[str] = field(default_factory=list)
    imputed: dict[str, int] = field(default_factory=dict)
    repaired: dict[str, int] = field(default_factory=dict)
    censored: dict[str, int] = field(default_factory=dict)  # the problems that were left
    women_with_intervals: int = 0  # with no problem, but with dates that their survey gives as intervals


@dataclass(frozen=True, repr=False)
class CheckReport:
    """What reading the histories found. Print it, or look through its tables.

    Attributes:
        problems: One row a problem: kind, file, row, column, value, woman_id and sound_until.
        ties: One row for each tie that a rule settled: kind, woman_id and month.
        left_out: How many women, months and events the policy removed.
        comparison: The women with problems beside the others.
        cautions: What that comparison means for the results.
        mending: Under "impute": the number of `imputations`, their `seed` and `covariates`, and counts by
            kind of what was `imputed`, `repaired` and still `censored`.
        sex: Whose histories they are, "female" or "male".
        ages_lost: For each woman who loses months, her age in months in the first and the last of them.
        life_course: In a life course's report: `from_age`, the `months` from then on that problems cost,
            and the conceptions of the kept histories that come too early or too late for a record.
    """

    on_problem: str
    women_read: int
    problems: pd.DataFrame
    ties: pd.DataFrame
    left_out: Mapping[str, int]
    comparison: pd.DataFrame
    cautions: tuple[str, ...]
    mending: Mending = field(default_factory=Mending)
    sex: str = FEMALE
    ages_lost: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))
    life_course: Mapping[str, int] | None = None

    def _with_single(self, single: SingleLife, from_age: int) -> "CheckReport":
        first, last = self.ages_lost.T
        months = int((last - np.maximum(first, 12 * from_age) + 1).clip(0).sum()) + single.left_out["months"]
        return replace(
            self,
            ties=pd.concat([self.ties, single.ties], ignore_index=True),
            life_course={"from_age": from_age, **single.left_out, "months": months},
        )

    def summary(self) -> dict[str, Any]:
        """The counts alone, with nothing about any one person."""
        hers = self.problems[self.problems["kind"] != "unknown_id"]
        return {
            "on_problem": self.on_problem,
            "women_read": self.women_read,
            "women_with_problems": int(hers["woman_id"].nunique()) - self.mending.women_with_intervals,
            "problems": {str(k): int(n) for k, n in self.problems["kind"].value_counts().items()},
            "ties": {str(k): int(n) for k, n in self.ties["kind"].value_counts().items()},
            "left_out": dict(self.left_out),
            "cautions": list(self.cautions),
            **asdict(self.mending),
            **({"sex": self.sex} if self.sex != FEMALE else {}),
            **({"life_course": dict(self.life_course)} if self.life_course else {}),
        }

    def full_list(self) -> pd.DataFrame:
        """Every problem and then every tie, each with what it means."""
        until = self.problems["sound_until"].replace([np.inf, -np.inf], np.nan).astype("Int64")
        problems = self.problems.assign(
            type="problem", month=until, meaning=self.problems["kind"].map(PROBLEMS)
        )
        both = pd.concat(
            [problems, self.ties.assign(type="tie", meaning=self.ties["kind"].map(_TIES))], ignore_index=True
        )
        both["meaning"] = [worded(text, self.sex) for text in both["meaning"]]
        columns = ["type", "kind", "woman_id", "file", "row", "column", "value", "month", "meaning"]
        return both[columns].astype({"row": "Int64", "month": "Int64"})

    def problems_text(self) -> str:
        """The problems by kind, each with its first examples."""
        woman, women = worded("woman", self.sex), worded(_women(self.women_read), self.sex)
        lines = [f"{count(len(self.problems), 'problem')} in the histories of {women}:"]
        for kind, n in self.problems["kind"].value_counts().items():
            lines.append(f"{n:>7,}  {kind}: {worded(PROBLEMS[kind], self.sex)}")
            for row in self.problems[self.problems["kind"] == kind].head(_EXAMPLES).itertuples():
                value = f" ('{row.value}')" if row.value else ""
                lines.append(
                    f"{'':11}{row.file}, row {row.row}, column '{row.column}'{value}, {woman} {row.woman_id}"
                )
        return "\n".join(lines)

    def __str__(self) -> str:
        parts = [self.problems_text()] if len(self.problems) else []
        if len(self.ties):
            lines = ["Ties and oddities, each settled by a rule:"]
            for kind, n in self.ties["kind"].value_counts().items():
                women = self.ties["woman_id"][self.ties["kind"] == kind].unique()[:_EXAMPLES]
                lines.append(f"{n:>7,}  {kind}: {_TIES[kind]}")
                lines.append(f"{'':11}such as {worded('woman', self.sex)} {listing(women)}")
            parts.append("\n".join(lines))
        if len(self.comparison):
            table = self.comparison.to_string(float_format="{:,.1f}".format)
            parts.append(worded("The women with problems beside the others:\n", self.sex) + table)
        return "\n\n".join([*parts, describe_left_out(self.summary())])

    __repr__ = __str__
