"""Numbers as statistical offices print them: with thousands marks, and signs for what is not known."""

import re

import numpy as np
import pandas as pd

from multiproc.errors import warn
from multiproc.files.source import Source, per_value

_NOT_KNOWN = (":", "..", "...", "…")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([\s'’]\d{3})+([.,]\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
}


def _marks_thousands(mark: str, texts: list[str], decimal: str | None) -> bool:
    """Whether a mark stands for thousands in these cells: as was declared, or as 1.234.567 would show."""
    marked = [text for text in texts if mark in text]
    if not marked or not all(map(_GROUPED[mark].fullmatch, marked)):
        return False
    proven = any(len(re.findall("[.,]", text)) > 1 for text in marked)
    return proven or decimal not in (None, mark)


def _question_dots(source: Source, name: str, texts: list[str]) -> None:
    """Warn of counts such as 12.375 and 870, which full stops for thousands would explain."""
    dotted = [text for text in texts if "." in text]
    if dotted and all(map(_GROUPED["."].fullmatch, dotted)) and not any(re.match(r"\d{4}", t) for t in texts):
        row = source.frame.index[source.column(name).isin(dotted)][0]
        warn(
            f"{source.name}, row {row}, column '{name}': '{dotted[0]}' was read as a decimal, but the full "
            "stop "
            'may mark thousands. Say which: decimal = "," if it does, and decimal = "." if not.'
        )


def plain_numbers(source: Source, name: str, decimal: str | None, counts: bool) -> Source:
    """The table with one column rid of its thousands marks. `counts` says that it holds people or events."""
    column = source.column(name)
    texts = [cell for cell in column.unique() if isinstance(cell, str)]
    if not texts:
        return source
    plain = {text: re.sub(r"[\s'’]", "", text) if _SPACED.fullmatch(text) else text for text in texts}
    for mark in _GROUPED:
        if _marks_thousands(mark, texts, decimal):
            other = "," if mark == "." else "."
            plain = {text: each.replace(mark, "").replace(other, ".") for text, each in plain.items()}
            break
    else:
        if counts and decimal is None:
            _question_dots(source, name, texts)
    if all(text == each for text, each in plain.items()):
        return source
    cells = pd.Series(per_value(column, lambda cell: plain.get(cell, cell)), column.index, object)
    return source.with_columns({column.name: cells})


def amounts(source: Source, name: str, most: float = np.inf, signed: bool = False) -> np.ndarray:
    """A column of numbers, each of which must be known and lie within bounds."""
    source.refuse(
        source.column(name).isin(_NOT_KNOWN),
        name,
        "marks a figure that is not known. Put an estimate in its place, or 0 if there were none.",
    )
    values = source.numbers(name)
    source.refuse((values < 0) & (not signed), name, "is negative. Correct it.")
    source.refuse(values > most, name, f"is above {most:g}. Correct it; a percentage must be divided by 100.")
    return values
