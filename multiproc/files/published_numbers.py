"""Numbers as statistical offices print them: with thousands marks, and signs for what is not known."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from multiproc.errors import warn
from multiproc.files.source import Source, per_value

_NOT_KNOWN = (":", "..", "...", "…")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([\s'’]\d{3})+([.,]\d+)?")
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
}


def _texts(source: Source, name: str) -> list[str]:
    return [cell for cell in source.column(name).unique() if isinstance(cell, str)]


def _shown_decimal(source: Source, names: Sequence[str]) -> str | None:
    """The decimal mark, if a cell such as 1.234.567 or 1.234,5 leaves no doubt of it."""
    for text in (text for name in names for text in _texts(source, name)):
        for mark, pattern in _GROUPED.items():
            if pattern.fullmatch(text) and len(re.findall("[.,]", text)) > 1:
                return _OTHER_MARK[mark]
    return "," if source.decimal_comma else None


def _question_dots(source: Source, name: str, texts: list[str]) -> None:
    """Warn of counts such as 12.375 and 870, which full stops for thousands would explain."""
    dotted = [text for text in texts if "." in text]
    if dotted and all(map(_GROUPED["."].fullmatch, dotted)) and not any(re.match(r"\d{4}", t) for t in texts):
        row = source.frame.index[source.column(name).isin(dotted)][0]
        warn(
            f"{source.name}, row {row}, column '{name}': '{dotted[0]}' was read as a decimal, but the full "
            "stop may mark thousands. If it does, give a comma as `decimal`; and if not, a full stop. In a "
            'scenario that is decimal = ",", and on the command line --decimal ,'
        )


def _plain_column(source: Source, name: str, decimal: str | None) -> Source:
    texts = _texts(source, name)
    plain = {text: re.sub(r"[\s'’]", "", text).replace(",", ".") for text in texts if _SPACED.fullmatch(text)}
    if decimal is not None:
        mark = _OTHER_MARK[decimal]
        marked = [text for text in texts if mark in text]
        # A scenario's tables may come from several offices. A cell such as 0.05 shows that this one differs.
        if all(map(_GROUPED[mark].fullmatch, marked)):
            plain |= {text: text.replace(mark, "").replace(",", ".") for text in marked}
    if not plain:
        return source
    column = source.column(name)
    cells = pd.Series(per_value(column, lambda cell: plain.get(cell, cell)), column.index, object)
    return source.with_columns({column.name: cells})


def plain_numbers(
    source: Source, counts: Sequence[str], ratios: Sequence[str], decimal: str | None
) -> Source:
    """The table with no thousands marks in those of these columns that it has.

    `counts` hold people, years or events, and so may well run to thousands.
    """
    names = [name for name in (*counts, *ratios) if source.has(name)]
    decimal = decimal or _shown_decimal(source, names)
    for name in names:
        if decimal is None and name in counts:
            _question_dots(source, name, _texts(source, name))
        source = _plain_column(source, name, decimal)
    return source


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
