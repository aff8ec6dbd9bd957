"""Fitting a panel to a line or a page: the widths of its columns, and blocks of them where it is too wide."""

import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from multiproc.render.panels import Cell, Panel, Row

_LEAST_LABEL = 12  # a narrower column of labels is unreadable, so the table is split instead
_LONGEST_TEXT = 30  # a longer word, or cell of words, is left to the format to break
_GLYPHS = {**dict.fromkeys(" .,:;'|!ijl", 0.62), **dict.fromkeys("()[]frtI", 0.8), "-": 1.55, "–": 1.1}
_GLYPHS |= dict.fromkeys("mwMW%+<>=×", 1.65)


def one_line(text: str) -> str:
    """Without line breaks or control characters, which no format here can hold in a cell."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text)


@lru_cache(4096)
def typeset(text: str) -> float:
    """About how many digits wide it is in a proportional font."""
    return sum(_GLYPHS.get(character, 1.45 if character.isupper() else 1.0) for character in text)


@dataclass(frozen=True)
class Ruler:
    """How a format measures, in the width of a digit: its line, the gap between columns, and a text."""

    room: float
    gap: float
    size: Callable[[str], float] = typeset

    def _word(self, text: str) -> float:
        return min(max(map(self.size, text.split()), default=0), _LONGEST_TEXT)

    def columns(self, panel: Panel) -> list[float]:
        """The least width of each. Headings wrap between words, and numbers never."""
        widths = [self._word(name) for name in panel.columns]
        for j in range(len(widths)):
            stars = panel.stars(j)
            for cell in panel.column(j):
                size = self.size(one_line(cell.text) + cell.trailing(stars))
                widths[j] = max(widths[j], size if cell.numeric else min(size, _LONGEST_TEXT))
        for name, own in panel.groups():
            widths[own[0]] += max(0, self._word(name) - sum(widths[j] + self.gap for j in own) + self.gap)
        return widths

    def labels(self, panel: Panel) -> tuple[float, float]:
        """The least width of the labels when they wrap, and their width when they do not."""
        rows = [row for row in panel.rows if row.cells]
        whole = max((self.size(one_line(row.label)) + 2 * row.indented for row in rows), default=0)
        word = max((self._word(row.label) + 2 * row.indented for row in rows), default=0)
        return min(whole, max(word, _LEAST_LABEL, min(whole / 3, _LONGEST_TEXT))), whole

    def spare(self, panel: Panel) -> float:
        """What the columns leave for the labels."""
        return self.room - sum(width + self.gap for width in self.columns(panel))

    def blocks(self, panel: Panel) -> list[Panel]:
        """The panel, or as few blocks of its columns as fit. Columns under one heading stay together."""
        widths, room = self.columns(panel), self.room - self.labels(panel)[0]

        def fits(columns: Sequence[int]) -> bool:
            return sum(widths[j] + self.gap for j in columns) <= room

        chosen: list[list[int]] = [[]]
        for _, group in panel.groups():
            for own in [group] if fits(group) else [[j] for j in group]:
                if chosen[-1] and not fits([*chosen[-1], *own]):
                    chosen.append([])
                chosen[-1] += own
        return [panel] if len(chosen) == 1 else continued([_of_columns(panel, own) for own in chosen])


def entries(rows: Sequence[Row]) -> list[list[Row]]:
    """Each row, with those after it that have no label of their own."""
    found: list[list[Row]] = []
    for row in rows:
        if row.label or not row.cells or not found or not found[-1][0].cells:
            found.append([])
        found[-1].append(row)
    return found


def _of_columns(panel: Panel, columns: list[int]) -> Panel:
    """Rows that have nothing in these columns, as in a triangle, are left out."""
    rows = []
    for entry in entries(panel.rows):
        first, *rest = (
            replace(row, cells=[panel.padded(row)[j] for j in columns]) if row.cells else row for row in entry
        )
        rest = [row for row in rest if any(cell.text for cell in row.cells)]
        if rest or not first.cells or first.ruled or any(cell.text for cell in first.cells):
            rows += [first, *rest]
    spans = [(name, len(set(own) & set(columns))) for name, own in panel.groups()] if panel.spans else []
    return replace(
        panel, columns=[panel.columns[j] for j in columns], rows=rows, spans=[s for s in spans if s[1]]
    )


def continued(parts: Sequence[Panel]) -> list[Panel]:
    """The parts of one table. Its notes follow the last."""
    return [
        replace(part, continues=part.continues or i > 0, notes=part.notes if i == len(parts) - 1 else ())
        for i, part in enumerate(parts)
    ]


def wrap(text: str, width: float, size: Callable[[str], float] = len) -> list[str]:
    """Its lines. Only a word that is very long is broken."""
    text = one_line(text)
    if size(text) <= width:
        return [text]
    lines: list[str] = []
    for word in (part for each in text.split() for part in textwrap.wrap(each, _LONGEST_TEXT)):
        if lines and size(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines or [""]


def with_labels_wrapped(panel: Panel, ruler: Ruler) -> Panel:
    """A row for each line. A long label runs on beside the rest of its entry, and then below it."""
    width, rows = max(ruler.spare(panel), ruler.labels(panel)[0]), []
    for entry in entries(panel.rows):
        first = entry[0]
        lines = wrap(first.label, (width if first.cells else ruler.room) - 2 * first.indented, ruler.size)
        below = replace(first, cells=[Cell("")] * bool(first.cells), ruled=False, spaced=False)
        for i in range(max(len(lines), len(entry))):
            rows.append(replace(entry[i] if i < len(entry) else below, label="".join(lines[i : i + 1])))
    return replace(panel, rows=rows)
