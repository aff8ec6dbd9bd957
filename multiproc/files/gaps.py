"""Cells that hold no value, and why: a date that is not known is not the same as no date."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

UNCALCULATED = "#NOT CALCULATED"  # stands for a formula that was saved without its result
ERROR_CELLS = (
    *("#N/A", "#VALUE!", "#REF!", "#DIV/0!", "#NUM!", "#NAME?", "#NULL!", "#SPILL!", "#CALC!"),
    UNCALCULATED,
)
UNKNOWN_DATE = "?/?"  # a month and a year of which neither is known
_MARK = re.compile(r"\.[a-zA-Z_]|\?/\?")
_NOT_KNOWN = re.compile(
    r"(?i)\b(refus\w*|declined|unknown|\w*n[o'’]?t (to )?(know|remember|recall|say)\w*|dk|missing|no answer"
    r"|non-?response|not (stated|answered|ascertained|reported|recorded|available|given|asked))\b"
)
_NOT_APPLICABLE = re.compile(
    r"(?i)\b((not |in)applicable|\w*n[o'’]?t apply|inap|nap|n/a|niu|not in universe"
    r"|(valid|legitimate) skip)\b"
)
_NOT_HAPPENED = re.compile(r"(?i)\b(never|not yet|still|ongoing|(not |un)married|no (wedding|marriage))\b")
_SENTINEL = re.compile(r"-\d+|9+\d|77+|88+")
_AMOUNT = re.compile(r"(?i)\d|\b(or|and) (more|over|above|less|under|below)\b")


@dataclass(frozen=True)
class Gap:
    """What stood in a cell that holds no value.

    `reason` is "unknown" where a value may exist, "none" where there is known to be none, and "listed" where
    the user gave the code for all columns at once, and so may not have meant this one.
    """

    code: Any
    reason: Literal["unknown", "none", "listed"] = "unknown"
    label: str | None = None

    @classmethod
    def declared(cls, code: Any, label: str | None) -> "Gap":
        """A code that its file calls missing. It is unknown unless its label says that there is no value."""
        text = label or ""
        none = (_NOT_APPLICABLE.search(text) or _NOT_HAPPENED.search(text)) and not _NOT_KNOWN.search(text)
        return cls(code, "none" if none else "unknown", label)

    def __str__(self) -> str:
        code = f"{self.code:.15g}" if isinstance(self.code, float) else str(self.code)
        return f"{code} ({self.label})" if self.label else code


def marked_gap(value: Any) -> Gap | None:
    """The gap that a text such as Stata's `.a` stands for."""
    return Gap(value) if isinstance(value, str) and _MARK.fullmatch(value) else None


def labelled_gaps(labels: Mapping[Any, str], *, by_shape: bool = True) -> dict[Any, Gap]:
    """The codes whose labels show that they are no amounts, such as 997 for "Refused".

    With `by_shape`, so is a code such as -2 or 998 whose label, in whatever language, names no amount.
    """
    if set(labels) <= {0, 1}:
        return {}

    def is_gap(code: Any, label: str) -> bool:
        shaped = by_shape and _SENTINEL.fullmatch(str(Gap(code))) and not _AMOUNT.search(label)
        return bool(shaped or _NOT_KNOWN.search(label) or _NOT_APPLICABLE.search(label))

    return {code: Gap.declared(code, label) for code, label in labels.items() if is_gap(code, label)}
