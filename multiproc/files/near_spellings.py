"""Spellings in one column that are so alike that they may be one value."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping

from multiproc.errors import warn
from multiproc.words import count, listing

# A number keeps its sign and its point. Marks that carry meaning, as in "<5", "A+" and "A-", are words.
_WORD = re.compile(r"(?<!\w)-?\d+(?:[.,]\d+)*|\d+|[^\W\d_]+|[<>=+≤≥%]|-$")
_SHORTEST_WORD = 5  # shorter words differ by one letter on purpose: "type a" and "type b"
_RARER = 3  # a slip is at least this much rarer than the right spelling, unless it stands once


def words_of(text: str) -> list[str]:
    """The words and numbers of a text, without case, accents or stray punctuation."""
    letters = unicodedata.normalize("NFKD", text.strip().casefold())
    return _WORD.findall("".join(each for each in letters if not unicodedata.combining(each)))


def _one_slip(first: str, second: str) -> bool:
    """Whether two long words differ by a letter added or changed, or by two neighbours swapped."""
    if not (first + second).isalpha() or max(len(first), len(second)) < _SHORTEST_WORD:
        return False
    same = sum(1 for _ in itertools.takewhile(bool, map(str.__eq__, first, second)))
    a, b = first[same:], second[same:]
    return a[1:] == b[1:] or a[1:] == b or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])


def near_pairs(rows: Mapping[str, int]) -> list[tuple[str, str]]:
    """Each spelling that is nearly a commoner one, with that one. `rows` counts each spelling's rows."""
    words, pairs = {text: words_of(text) for text in rows}, {}
    for common, rare in itertools.combinations(sorted(rows, key=lambda text: (-rows[text], len(text))), 2):
        a, b = words[common], words[rare]
        if rare in pairs or not a:
            continue
        differing = [(x, y) for x, y in zip(a, b, strict=False) if x != y]
        slip = len(a) == len(b) and len(differing) == 1 and _one_slip(*differing[0])
        respaced = "".join(a) == "".join(b) and "".join(a).isalpha()
        if a == b or respaced or (slip and rows[rare] <= max(1, rows[common] / _RARER)):
            pairs[rare] = common
    return list(pairs.items())


def report_near_spellings(place: str, rows: Mapping[str, int]) -> None:
    """Warn of near-identical spellings, which stay apart. `place` names the file and the column."""
    trimmed = Counter[str]()
    for text, n in rows.items():  # spaces around a value never part two categories
        trimmed[text.strip()] += n
    if pairs := near_pairs(trimmed):
        shown = listing(
            f"'{rare}' ({count(trimmed[rare], 'row')}) is kept apart from '{common}'"
            for rare, common in pairs
        )
        warn(f"{place}: {shown}, though the spellings are nearly the same. If they are one, correct it.")
