"""Reading TOML settings (models, mappings, studies, scenarios) with every key and type checked."""

import math
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from multiproc.errors import MultiprocError
from multiproc.files.atomic import PathLike
from multiproc.files.formats.text import check_file, read_text
from multiproc.limits import MAX_SETTINGS_BYTES
from multiproc.words import suggestion

_KINDS: dict[type, str] = {
    str: "text in quotes",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    list: "a list in square brackets",
    dict: "a table",
}
Kind = type | tuple[type, ...]


def read_toml(path: PathLike, error: type[MultiprocError]) -> dict[str, Any]:
    """Parse a TOML file, raising `error` with the line if it is malformed."""
    check_file(Path(path), MAX_SETTINGS_BYTES)
    text = read_text(Path(path))
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as problem:
        hint = "Text needs quotes, and each key may stand once."
        if set(text) & set("“”‘’\u00a0"):
            hint = "It holds curly quotes or no-break spaces from a word processor; type plain ones."
        raise error(f"{path} is not valid TOML: {problem}. {hint}") from None


def is_kind(value: object, kind: type) -> bool:
    """Like isinstance, except that a flag is no number and a whole number is one."""
    if kind in (int, float):
        return isinstance(value, int | kind) and not isinstance(value, bool) and math.isfinite(value)  # type: ignore[arg-type]
    return isinstance(value, {list: list | tuple, dict: Mapping}.get(kind, kind))  # type: ignore[arg-type]


def checked(
    table: object,
    where: str,
    error: type[MultiprocError],
    required: Mapping[str, Kind] | None = None,
    optional: Mapping[str, Kind] | None = None,
) -> dict[str, Any]:
    """Return a copy of `table`, refusing unknown keys, absent keys and values of the wrong kind."""
    if not isinstance(table, Mapping):
        raise error(f"{where} must be a table of settings, not {table!r}.")
    kinds = {**(required or {}), **(optional or {})}
    for key, value in table.items():
        if key not in kinds:
            raise error(f"{where}: '{key}' is not a setting. {suggestion(key, kinds)}")
        kind = kinds[key]
        allowed = kind if isinstance(kind, tuple) else (kind,)
        if not any(is_kind(value, each) for each in allowed):
            wanted = " or ".join(_KINDS[each] for each in allowed)
            raise error(f"{where}: '{key}' must be {wanted}, not {value!r}.")
    for key in required or {}:
        if key not in table:
            raise error(f"{where}: '{key}' is missing. Add it.")
    return dict(table)


def whole_number(value: Any, name: str, least: int, error: type[MultiprocError] = MultiprocError) -> int:
    """Check an argument that counts something."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise error(f"`{name}` must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def one_of(value: Any, name: str, choices: Any, error: type[MultiprocError] = MultiprocError) -> None:
    """Check an argument that names one of a few choices."""
    if not isinstance(value, str) or value not in choices:
        raise error(f"`{name}` cannot be {value!r}. {suggestion(value, choices)}")
