"""A Stata dictionary, in its `infile` or `infix` form: where each variable stands on a line."""

import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from multiproc.errors import DataError
from multiproc.files.formats.text import check_file
from multiproc.limits import MAX_DICTIONARY_BYTES, MAX_LINE_BYTES
from multiproc.words import listing

_OPENING = re.compile(r"\s*(infile\s+|infix\s+)?dictionary\b[^{]*\{")
_USING = re.compile(r'dictionary\s+using\s+("[^"]+"|[^\s{]+)')
_OPENING_CHARACTERS = 10_000
_LABEL_OR_COMMENT = re.compile(r'`".*?"\'|".*"|/\*(?s:.*?)\*/|//.*|^[ \t]*\*.*', re.MULTILINE)
_DIRECTIVE = re.compile(r"\s*_(column|skip|lines?|newline|lrecl|first\w*)\b(?:\(\s*(\d+)\s*\))?")
_INFIX_DIRECTIVE = re.compile(r"(\d+)\s+(lines?|first\w*)")
_NAMED = r"(?:(?P<type>byte|int|long|float|double|str\d*)\s+)?(?P<name>\w+)"
_INFILE = re.compile(rf"{_NAMED}(?:\s*:\s*\w+)?\s+%(?P<width>\d+)(?:\.(?P<decimals>\d\d?))?(?P<form>[fgesS])")
_INFIX = re.compile(rf"{_NAMED}\s+(?:1\s*:\s*)?(?P<first>\d+)(?:\s*-\s*(?P<last>\d+))?")


@dataclass(frozen=True)
class Variable:
    """It fills the bytes `start` to `stop` of a line, counted as in a slice."""

    name: str
    start: int
    stop: int
    text: bool
    decimals: int = 0  # implied, where a number is written without a point


@dataclass(frozen=True)
class Dictionary:
    path: Path
    variables: tuple[Variable, ...]
    first_line: int

    @property
    def width(self) -> int:
        return max(variable.stop for variable in self.variables)


def names_as_its_data(dictionary: Path, data: Path) -> bool:
    """Whether a dictionary opens with `dictionary using` this file, in whatever folder."""
    with dictionary.open(encoding="utf-8-sig", errors="replace") as file:
        using = _USING.search(file.read(_OPENING_CHARACTERS))
    return using is not None and PureWindowsPath(using[1].strip('"')).name.lower() == data.name.lower()


def find_dictionary(data: Path) -> Path | None:
    """The `.dct` beside a data file that has its name, or names it.

    A closing "Data" or "Setup" in either name does not count.
    """

    def stem(path: Path) -> str:
        return Path(path.name.lower().removesuffix(".gz")).stem

    def root(path: Path) -> str:
        return re.sub(r"[_-]?(data|setup)$", "", stem(path))

    beside = sorted(data.parent.glob("*.[dD][cC][tT]"))
    found = [path for path in beside if stem(path) == stem(data)]
    found = found or [path for path in beside if root(path) == root(data)]
    found = found or [path for path in beside if names_as_its_data(path, data)]
    if len(found) > 1:
        raise DataError(
            f"{data} has the dictionaries {listing(path.name for path in found)}. Keep one there."
        )
    return found[0] if found else None


def _entries(path: Path) -> list[tuple[int, str]]:
    """The numbered lines between the braces, without labels and comments."""
    check_file(path, MAX_DICTIONARY_BYTES)
    text = path.read_text("utf-8-sig", errors="replace")
    text = _LABEL_OR_COMMENT.sub(lambda found: " " + "\n" * found[0].count("\n"), text)
    opening = _OPENING.match(text)
    if opening is None or "}" not in text:
        raise DataError(
            f"{path} is not a whole Stata dictionary, which reads `infile dictionary {{ ... }}` or "
            "`infix dictionary { ... }`. Check the file, or fetch it again."
        )
    lines = text[opening.end() :].partition("}")[0].split("\n")
    return [(number, line.strip()) for number, line in enumerate(lines, opening[0].count("\n") + 1)]


def _directives(entry: str) -> tuple[list[tuple[str, int]], str]:
    """What a line says before its variable, and the rest of it."""
    if found := _INFIX_DIRECTIVE.fullmatch(entry):
        return [(found[2], int(found[1]))], ""
    directives = []
    while found := _DIRECTIVE.match(entry):
        directives.append((found[1], int(found[2] or 1)))
        entry = entry[found.end() :]
    return directives, entry.strip()


def _variable(entry: str, position: int) -> Variable | None:
    if found := _INFILE.fullmatch(entry):
        text = found["form"] in "sS" or (found["type"] or "").startswith("str")
        return Variable(
            found["name"], position, position + int(found["width"]), text, int(found["decimals"] or 0)
        )
    if found := _INFIX.fullmatch(entry):
        first, last = int(found["first"]), int(found["last"] or found["first"])
        return Variable(found["name"], first - 1, last, (found["type"] or "").startswith("str"))
    return None


def read_dictionary(path: Path) -> Dictionary:
    variables, position, first_line = [], 0, 1
    for number, line in _entries(path):
        directives, entry = _directives(line)
        for word, value in directives:
            if word in ("column", "skip"):
                position = value - 1 if word == "column" else position + value
            elif word.startswith("first"):
                first_line = value
            elif word == "newline" or (word.startswith("line") and value != 1):
                raise DataError(
                    f"{path}, line {number}: records of several lines cannot be read. Read the data in "
                    "Stata, and save them as .dta."
                )
        if entry:
            variable = _variable(entry, position)
            if variable is None or not 0 <= variable.start < variable.stop <= MAX_LINE_BYTES:
                raise DataError(
                    f"{path}, line {number}: '{line[:80]}' gives no variable's place. Write one to a line, "
                    "as in `_column(6) byte age %2f` or `byte age 6-7`."
                )
            variables.append(variable)
            position = variable.stop
    if not variables:
        raise DataError(f"{path} names no variables. Check the file, or fetch it again.")
    return Dictionary(path, tuple(variables), first_line)
