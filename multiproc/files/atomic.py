"""Writing that never leaves half a result in place of a whole one."""

import os
import secrets
import shutil
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from multiproc.errors import DataError

PathLike = str | os.PathLike[str]


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if received:
        signal.raise_signal(signal.SIGINT)


def check_writable(folder: PathLike) -> None:
    """Refuse, before any long work, a folder that could not be written."""
    existing = Path(folder).absolute()
    while not existing.exists():
        existing = existing.parent
    if not existing.is_dir():
        raise DataError(f"Cannot write into {folder}: {existing} is a file. Name a folder instead.")
    if not os.access(existing, os.W_OK):
        raise DataError(f"Cannot write into {folder}: no permission. Choose another place.")


@contextmanager
def atomic_folder(folder: PathLike, obsolete: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files all move into `folder` if the block succeeds.

    Other files in `folder` stay, except those named in `obsolete`: outputs of an earlier run that
    would be mistaken for part of this one.
    """
    check_writable(folder)
    target = Path(folder)
    target.mkdir(parents=True, exist_ok=True)
    # Not mkdtemp: on Windows, files would take its owner-only permissions with them when they move.
    scratch = target / f".partial-{secrets.token_hex(6)}"
    scratch.mkdir()
    new, old = scratch / "new", scratch / "old"
    new.mkdir()
    old.mkdir()
    try:
        yield new
        with _uninterrupted():
            _swap(new, old, target, obsolete)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _swap(new: Path, old: Path, target: Path, obsolete: Sequence[str]) -> None:
    """Move the files in, and undo every move if one fails (as when Excel holds a file open)."""
    names = sorted(path.name for path in new.iterdir())
    for name in names:
        if (target / name).is_dir():
            raise DataError(f"Cannot write {target / name}: it is a folder. Name a file instead.")
    replaced = [name for name in {*names, *obsolete} if (target / name).is_file()]
    if len({*names, *replaced}) == 1:
        replaced = []  # a single rename is atomic by itself
    moves = [(target / name, old / name) for name in replaced] + [(new / n, target / n) for n in names]
    done: list[tuple[Path, Path]] = []
    try:
        for source, destination in moves:
            os.replace(source, destination)
            done.append((source, destination))
    except OSError as error:
        for source, destination in reversed(done):
            os.replace(destination, source)
        raise DataError(
            f"Cannot write into {target}: {error}. Close any program that has the file open. "
            "The earlier files are unchanged."
        ) from error


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` if the block succeeds."""
    target = Path(path)
    with atomic_folder(target.parent) as scratch:
        yield scratch / target.name
