"""Fixed-width files, gzipped or not. They are read a block at a time, and only chosen variables are kept."""

import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multiproc.errors import DataError, warn
from multiproc.files.formats.dictionary import Dictionary, Variable
from multiproc.files.gaps import marked_gap
from multiproc.files.source import Source
from multiproc.limits import MAX_FILE_BYTES, MAX_LINE_BYTES, MAX_ROWS

SUFFIXES = (".dat", ".raw", ".asc", ".gz")
_BYTES = "latin-1"  # one character to a byte, which is what a dictionary counts
_BLOCK_BYTES = 2**22
_EXACT_DIGITS = 15
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MISMATCH = "Check that the file is whole, and that the dictionary is its own."


def _lines(path: Path) -> Iterator[tuple[int, str, bool]]:
    """Each line with its number, and whether it has a line end. The limits hold for what is unzipped."""
    with path.open("rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open  # a browser may have unzipped it
    row = size = 0
    try:
        with opener(path, "rt", encoding=_BYTES) as file:
            for row, line in enumerate(iter(lambda: file.readline(MAX_LINE_BYTES + 2), ""), 1):
                size += len(line)
                if size > MAX_FILE_BYTES:
                    raise DataError(
                        f"{path} unzips to more than the limit of {MAX_FILE_BYTES // 2**20:,} MB. Use a "
                        "sample of subjects."
                    )
                if row > MAX_ROWS:
                    raise DataError(
                        f"{path} has more than the limit of {MAX_ROWS:,} rows. Use a sample of subjects."
                    )
                ended, line = line.endswith("\n"), line.rstrip("\n\x1a")
                if len(line) > MAX_LINE_BYTES:
                    raise DataError(f"{path}, row {row}: the line has no end. Is this a fixed-width file?")
                yield row, line.removeprefix("\xef\xbb\xbf") if row == 1 else line, ended
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise DataError(
            f"{path} is cut short or damaged: unzipping failed after row {row}. Fetch it again."
        ) from None


class _Alignment:
    """Whether lines of UTF-8 are aligned by bytes, as Stata counts, or by characters, as other programs do.

    Attributes:
        by_characters: By row, the text of each line that was found to be aligned by characters.
    """

    def __init__(self, path: Path, dictionary: Dictionary, encoding: str | None) -> None:
        self._path, self._dictionary = path, dictionary
        self._is_utf8 = (encoding or "utf-8").lower().replace("_", "-") in ("utf-8", "utf8", "utf-8-sig")
        self._doubted = False
        self.by_characters: dict[int, str] = {}

    def _numbers(self, line: str) -> list[str] | None:
        """The line's numeric cells; None unless each holds a number or a mark for none."""
        cells = [line[v.start : v.stop].strip() for v in self._dictionary.variables if not v.text]
        sound = all(cell in ("", ".") or marked_gap(cell) or _NUMBER.fullmatch(cell) for cell in cells)
        return cells if sound else None

    def _fits_characters(self, row: int, line: str, text: str) -> bool:
        width = self._dictionary.width
        as_bytes, as_characters = self._numbers(line), self._numbers(text)
        if as_bytes is None or as_characters is None:
            return as_characters is not None
        if width in (len(line), len(text)):
            return len(text) == width
        if line[width:].strip() and not text[width:].strip():
            return True
        if as_bytes != as_characters and not self._doubted:
            self._doubted = True
            warn(
                f"{self._path}, row {row}: the line has letters of several bytes, and its columns were "
                "counted in bytes, as Stata counts them. If they are aligned by characters, its numbers are "
                f"wrong: pad every line to {width} characters, or save the file as cp1252 and name that "
                "`encoding`."
            )
        return False

    def aligned(self, row: int, line: str) -> str:
        """The line with one byte in each of the dictionary's places."""
        if not self._is_utf8 or line.isascii():
            return line
        try:
            text = line.encode(_BYTES).decode("utf-8")
        except UnicodeDecodeError:
            return line
        if not self._fits_characters(row, line, text):
            return line
        self.by_characters[row] = text
        return text.encode("ascii", "replace").decode("ascii")


def _records(path: Path, dictionary: Dictionary, alignment: _Alignment) -> Iterator[tuple[int, str]]:
    """The lines that hold data, each brought to the dictionary's width. One may lack its closing blanks."""
    width, doubts = dictionary.width, dict[str, str]()  # the first line of each sort
    within = {at: v for v in dictionary.variables if not v.text for at in range(v.start + 1, v.stop)}

    def mismatch(line: str) -> str:
        return f"the line has {len(line):,} characters, but {dictionary.path.name} describes {width:,}"

    for row, line, ended in _lines(path):
        if row < dictionary.first_line or not line.strip():
            continue
        line = alignment.aligned(row, line)
        if len(line) < width:
            cut = within.get(len(line))
            if not ended or (cut and line[cut.start :].strip()):
                cut = cut or next(v for v in dictionary.variables if v.stop > len(line))
                raise DataError(
                    f"{path}, row {row}, column '{cut.name.lower()}': {mismatch(line)}. {_MISMATCH}"
                )
            doubts.setdefault("read as blank", f"row {row}: {mismatch(line)}")
        elif line[width:].strip():
            doubts.setdefault("not read", f"row {row}: {mismatch(line)}")
        yield row, line[:width].ljust(width)
    for fate, doubt in doubts.items():
        warn(f"{path}, {doubt}. The rest of such lines was {fate}. {_MISMATCH}")


def _cells(
    path: Path, dictionary: Dictionary, positions: np.ndarray, alignment: _Alignment
) -> tuple[list[int], np.ndarray]:
    """The numbers of the rows, and each row's bytes at these positions."""
    rows, lines, blocks, width = [], [], [], dictionary.width

    def block(texts: list[str]) -> np.ndarray:
        return np.frombuffer("".join(texts).encode(_BYTES), np.uint8).reshape(-1, width)[:, positions]

    for row, line in _records(path, dictionary, alignment):
        rows.append(row)
        lines.append(line)
        if len(lines) * width >= _BLOCK_BYTES:
            blocks.append(block(lines))
            lines = []
    return rows, np.concatenate([*blocks, block(lines)])


def _value(cell: bytes, variable: Variable, encoding: str) -> Any:
    """Text, a number, NaN for a blank, or a Gap for Stata's `.a` to `.z`. Anything else is a ValueError."""
    text = cell.decode(encoding if variable.text else _BYTES).strip()
    if variable.text:
        return text.rstrip("\0") or np.nan
    if text in ("", "."):
        return np.nan
    if gap := marked_gap(text):
        return gap
    if not _NUMBER.fullmatch(text):
        raise ValueError(text)
    if variable.decimals and "." not in text:
        return float(text) / 10**variable.decimals
    return text if text.isdigit() and len(text.lstrip("0")) > _EXACT_DIGITS else float(text)  # a long id


def _column(
    path: Path, variable: Variable, cells: np.ndarray, rows: list[int], encoding: str
) -> tuple[np.ndarray, np.ndarray | None]:
    """A variable's values, and its gaps if it has any."""
    written = np.ascontiguousarray(cells).view(f"S{cells.shape[1]}").ravel()
    distinct, first, codes = np.unique(written, return_index=True, return_inverse=True)
    values = np.empty(len(distinct), object)
    for i in np.argsort(first):
        cell = cells[first[i]].tobytes()  # with any closing zero bytes, which `distinct` drops
        try:
            values[i] = _value(cell, variable, encoding)
        except LookupError:
            raise DataError(f"'{encoding}' is not an encoding. Try utf-8, cp1252 or cp1250.") from None
        except ValueError:
            fault = f"{encoding} text. Name its `encoding`." if variable.text else f"a number. {_MISMATCH}"
            raise DataError(
                f"{path}, row {rows[first[i]]}, column '{variable.name.lower()}' (characters "
                f"{variable.start + 1} to {variable.stop}): {cell.decode(_BYTES)!r} is not {fault}"
            ) from None
    coded = np.array([not isinstance(value, float | str) for value in values])
    gaps = np.where(coded, values, np.array(None))[codes] if coded.any() else None
    values[coded] = np.nan
    if variable.text or any(isinstance(value, str) for value in values):
        return values[codes], gaps
    numbers = values.astype(float)
    whole = np.all(np.abs(numbers) < 2**53) and np.all(numbers % 1 == 0)
    return (numbers.astype(np.int64) if whole else numbers)[codes], gaps


def read_fixed_width(
    path: Path, dictionary: Dictionary, variables: dict[str, Variable], encoding: str | None
) -> Source:
    """These variables of a file, under these names. Its rows are numbered as its lines."""
    spans = [np.arange(variable.start, variable.stop) for variable in variables.values()]
    alignment = _Alignment(path, dictionary, encoding)
    rows, cells = _cells(path, dictionary, np.concatenate(spans), alignment)
    if not rows:
        raise DataError(f"{path} is empty. It needs a line for each row.")
    parts = np.split(cells, np.cumsum([len(span) for span in spans])[:-1], axis=1)
    columns, withheld = {}, {}
    for (name, variable), part in zip(variables.items(), parts, strict=True):
        values, gaps = _column(path, variable, part, rows, encoding or "utf-8")
        if variable.text and alignment.by_characters:
            texts = [
                line[variable.start : variable.stop].strip() for line in alignment.by_characters.values()
            ]
            values[np.searchsorted(rows, list(alignment.by_characters))] = np.array(
                [text or np.nan for text in texts], object
            )
        columns[name] = values
        if gaps is not None:
            withheld[name] = gaps
    frame = pd.DataFrame(columns, pd.Index(rows), copy=False)
    return Source(str(path), frame, typed=False, withheld=withheld)
