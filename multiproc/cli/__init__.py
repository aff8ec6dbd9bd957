"""The command line. Commands import their work only when they run, so that --help is quick."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from multiproc.cli.arguments import build_parser
from multiproc.cli.repeats import OVERRIDDEN
from multiproc.errors import MultiprocError, MultiprocWarning, warn

BAD_INPUT, INTERRUPTED = 2, 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def run() -> NoReturn:
    """`main` as a program of its own, which may therefore tune the interpreter."""
    gc.set_threshold(100_000)  # the libraries' imports make few cycles, and would be searched again and again
    sys.setswitchinterval(2e-4)  # a thread that returns from the kernel needs the interpreter only briefly
    status = main()
    gc.freeze()  # and once more on the way out
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a Windows console may lack characters such as ³
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", MultiprocWarning)
            warnings.showwarning = _show_warning
            for complaint in getattr(arguments, OVERRIDDEN, ()):
                warn(complaint)
            module, function = arguments.run.split(".")
            return int(getattr(import_module(f"multiproc.cli.{module}"), function)(arguments) or 0)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (MultiprocError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("\nStopped. Earlier results are unchanged.", file=sys.stderr)
        return INTERRUPTED
