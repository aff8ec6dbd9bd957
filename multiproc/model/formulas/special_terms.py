"""The terms of a formula that make no column: random terms in lme4's notation, and `hazard(EQUATION)`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from multiproc.errors import ModelError

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_HAZARD = re.compile(r"hazard\(\s*[`'\"]?([\w-]+)[`'\"]?\s*\)")


@dataclass(frozen=True)
class Bar:
    """`(covariates | level)`. The covariates are a formula. `nested` marks the `b` of `a/b`."""

    covariates: str
    level: str
    nested: bool = False


class Pieces(NamedTuple):
    fixed: str
    bars: list[Bar]
    hazards: list[str]


def hazard_term(equation: str) -> str:
    return f"hazard({equation})"


def _outside_brackets(text: str, signs: str) -> Iterator[int]:
    depth = 0
    for place, sign in enumerate(_QUOTED.sub(lambda found: "_" * len(found[0]), text)):
        depth += (sign in "([{") - (sign in ")]}")
        if depth == 0 and sign in signs:
            yield place


def _bars(term: str, where: str) -> list[Bar]:
    """None unless the term is one bracket with a bar in it. `a/b` stands for both levels."""
    if not term.startswith("(") or list(_outside_brackets(term, ")")) != [len(term) - 1]:
        return []
    inner = term[1:-1]
    places = list(_outside_brackets(inner, "|"))
    if len(places) > 1:
        raise ModelError(
            f"{where}: `{term}` has more than one bar. For uncorrelated effects, set correlation = "
            '"independent".'
        )
    if not places:
        return []
    levels = [level.strip() for level in inner[places[0] + 1 :].split("/")]
    if not all(re.fullmatch(r"[^\W\d][\w.]*|`[^`]+`", level) for level in levels):
        raise ModelError(f"{where}: in `{term}`, only a column's name may follow the bar.")
    return [Bar(inner[: places[0]].strip(), level.strip("`"), k > 0) for k, level in enumerate(levels)]


def _signed_terms(text: str) -> list[str]:
    """A formula cut before each + and - that stands outside all brackets."""
    starts = [0, *_outside_brackets(text, "+-"), len(text)]
    return [text[start:stop] for start, stop in pairwise(starts)]


def written_terms(text: str) -> list[str]:
    """The terms of a formula, as the user spelled and ordered them."""
    return [piece.removeprefix("+").strip() for piece in _signed_terms(text)]


def taken_apart(text: str, where: str) -> Pieces:
    """A formula that has no such terms comes back as it is."""
    kept, bars, hazards = [], [], []
    for piece in _signed_terms(text):
        term = piece.removeprefix("+").strip()
        if own := _bars(term, where):
            bars += own
        elif found := _HAZARD.fullmatch(term):
            hazards.append(found[1])
        elif re.search(r"\bhazard\(", _QUOTED.sub("", term)):
            raise ModelError(f"{where}: in `{term}`, `hazard(EQUATION)` must be added as a term by itself.")
        else:
            kept.append(piece)
    if not bars and not hazards:
        return Pieces(text, [], [])
    return Pieces("".join(kept).strip().removeprefix("+").strip() or "1", bars, list(dict.fromkeys(hazards)))
